"""The diagnostics in plain words."""

from __future__ import annotations

from collections.abc import Iterator

from hdsa_tape.aliases import Record

# A sentence, and whether it is a warning.
_Sentences = Iterator[tuple[str, bool]]


def describe(
    diagnostics: Record, rank: int, lambda_min: float, evidence: Record
) -> tuple[list[str], list[str]]:
    """Return the findings and the warnings."""
    remarks = [(text, warns) for text, warns in evidence.get("remarks", ())]
    sentences = [
        *(remark for remark in remarks if remark[1]),
        *_subspace(diagnostics, rank, lambda_min, evidence),
        *_convergence(diagnostics, rank),
        *_curvature(diagnostics, evidence["regularized"]),
        *_accuracy(diagnostics, evidence),
        *_update(diagnostics, evidence["alpha"]),
        *_ranking(diagnostics["ranking"], lambda_min, diagnostics["largest_index"]),
        *(remark for remark in remarks if not remark[1]),
    ]
    return [s for s, warns in sentences if not warns], [s for s, warns in sentences if warns]


def _share(fraction: float) -> str:
    if fraction >= 0.99:
        return f"{fraction:.2g} times"
    return f"{fraction:.0e} of" if 0 < fraction < 1e-3 else f"{100 * fraction:.2g}% of"


def _subspace(d: Record, rank: int, lambda_min: float, e: Record) -> _Sentences:
    if not e["regularized"]:
        yield (
            "There is no regularisation, and so no informed subspace: the indices are the "
            "unprojected ‖H⁻¹B eᵢ‖, and the eigenvalues are those of H.",
            False,
        )
    elif not e["projected"]:
        yield (
            "The indices are the unprojected ‖H⁻¹B eᵢ‖, so they include directions that only the "
            "regularisation fixes.",
            False,
        )
    elif rank == 0:
        values = e["accuracy"]["values"]
        yield (
            f"No eigenvalue reaches λ_min = {lambda_min:g} (the largest is {values[0]:.3g}): the "
            "data inform nothing as much as the regularisation does, and every index is zero. "
            "Lower λ_min or the regularisation, or ask for unprojected indices.",
            True,
        )
    if e["gauss_newton"]:
        yield "The Hessian and B are their Gauss–Newton approximations.", False
    if d["nullity"]:
        yield (
            f"The regularisation leaves {d['nullity']} direction{'s' * (d['nullity'] > 1)} free, "
            "which the data alone fix. An eigenvalue of 1e16 stands for an infinite one.",
            False,
        )
    if d["cluster"]:
        yield (
            "λ_min cuts a cluster of eigenvalues: {:.5g} is kept and {:.5g} is not. A small change "
            "of the problem could swap them, so compare a threshold in a wider gap.".format(
                *d["cluster"]
            ),
            True,
        )


def _convergence(d: Record, rank: int) -> _Sentences:
    step = f"‖Pn‖ = {d['newton_step']:.2g}, {_share(d['newton_step_relative'])} its own scale"
    if rank and d["converged"]:
        yield f"The estimate is converged where the data inform it: {step}.", False
    elif rank:
        yield (
            f"The estimate is not converged where the data inform it: {step}. The indices are "
            "those of the updated problem that it does solve, and may change with more iterations.",
            True,
        )


def _curvature(d: Record, regularized: bool) -> _Sentences:
    smallest = f"the smallest eigenvalue found is {d['smallest_eigenvalue']:.4g}"
    fails = "The Hessian is not positive definite, so the estimate is no minimiser"
    if d["positive_definite"]:
        above = ", above −1" * regularized
        yield f"The Hessian is positive definite as far as explored: {smallest}{above}.", False
    elif d["smallest_eigenvalue"] > -1:
        yield f"{fails}. The first-order update mends that: with it {smallest}, above −1.", True
    else:
        yield (
            f"{fails}: {smallest}, below −1. The second-order update mends that and leaves the "
            "indices as they are.",
            True,
        )


def _accuracy(d: Record, e: Record) -> _Sentences:
    if d["limit_reached"]:
        yield (
            f"The solver stopped at its limit of {e['limit']} actions before it converged. Modes "
            "may be missing, and the error of the indices is unknown. Raise max_actions or λ_min.",
            True,
        )
        return
    if any(d["residuals"]):
        yield f"The eigenpairs' relative residuals are at most {max(d['residuals']):.0e}.", False
    elif d["residuals"]:
        yield "The eigenpairs are exact but for rounding.", False
    if d["largest_index"] > 0:
        error = d["index_error"] / d["largest_index"]
        if error <= 1e-3:
            yield (
                f"The indices' numerical error is estimated at {error:.0e} of the largest.",
                False,
            )
        else:
            remedy = " Lanczos, the default eigensolver, controls it." * e["randomized"]
            size = f"reach {_share(error)}" if error < 1 else "be as large as"
            yield f"The indices' numerical error may {size} the largest index.{remedy}", True


def _update(d: Record, alpha: float) -> _Sentences:
    changes = d["alpha_changes"]
    if changes and d["largest_index"] > 0 and max(changes.values()) < 1e-12:
        yield f"Neither the first-order update nor its α = {alpha:.4g} moves any index.", False
    elif changes and d["largest_index"] > 0:
        moved = max(changes["half"], changes["twice"])
        yield (
            f"Halving or doubling α = {alpha:.4g} moves an index by at most {_share(moved)} the "
            f"largest, and dropping the first-order update by {_share(changes['none'])} that.",
            moved > 0.05,
        )
    if d["no_bounds_because"]:
        yield f"Theorems 3 and 4 give no bound here: {d['no_bounds_because']}.", False
    else:
        yield (
            f"For a fixed subspace, the update changes an index by at most {d['update_bound']:.2g} "
            f"times its unprojected value (Theorem 3), and halving α by {d['alpha_bound']:.2g} "
            "times (Theorem 4).",
            False,
        )


def _ranking(ranking: Record | None, lambda_min: float, largest: float) -> _Sentences:
    if ranking is None or largest == 0:
        return
    for label, other in ranking.items():
        if other is None:
            yield (
                "The ranking at half λ_min is not known: to check it, analyse with "
                f"lambda_floor={lambda_min / 2:g}.",
                False,
            )
            continue
        where = f"At {label} λ_min (rank {other['rank']})"
        moved = f"an index moves by at most {_share(other['change'])} the largest"
        moved = moved if other["change"] else "no index moves"
        if other["holds"]:
            yield f"{where} the ranking holds; {moved}.", False
        elif other["rank"] == 0:
            yield f"{where} no direction is informed, and every index is zero.", True
        elif other["same_order_of_names"]:
            yield (
                f"{where} the set indices keep their order, but the top five change; {moved}.",
                False,
            )
        else:
            yield f"{where} the set indices change their order; {moved}.", True
