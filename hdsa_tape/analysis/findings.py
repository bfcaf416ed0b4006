"""The diagnostics in plain words."""

from __future__ import annotations

from collections.abc import Iterator

from hdsa_tape.aliases import Record

# A sentence, and whether it is a warning.
_Sentences = Iterator[tuple[str, bool]]
_UPDATE = "The first-order update, a term that makes an unconverged estimate stationary,"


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
        *((text, warns) for text, warns in evidence.get("on_effects", ())),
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
            "There is no regularisation, so the data alone fix the estimate, and the indices are "
            "unprojected: they count all of its change.",
            False,
        )
    elif not e["projected"]:
        yield (
            "The indices are unprojected, so they include directions that only the regularisation "
            "fixes.",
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
        yield "The second derivatives of J are their Gauss–Newton approximations.", False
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
    step = f"one more Newton step would move it by {_share(d['newton_step_relative'])} its scale"
    if rank and d["converged"]:
        yield f"The estimate is converged where the data inform it: {step}.", False
    elif rank:
        yield (
            f"The estimate is not converged where the data inform it: {step}. The indices are "
            "those of the updated problem, a nearby one that it does solve. They may change with "
            "more iterations.",
            True,
        )


def _curvature(d: Record, regularized: bool) -> _Sentences:
    smallest = f"the smallest eigenvalue found is {d['smallest_eigenvalue']:.4g}"
    fails = "The Hessian is not positive definite, so the estimate is no minimiser"
    if d["positive_definite"]:
        text = "J curves upwards in every direction explored: its Hessian is positive definite."
        if regularized and (cancelled := -d["smallest_eigenvalue"]) > 0.01:
            text += f" In the flattest, the misfit cancels {_share(cancelled)} R's curvature."
        yield text, False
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
                f"The eigensolver's error in the indices is about {error:.0e} of the largest.",
                False,
            )
        else:
            remedy = " Lanczos, the default eigensolver, controls it." * e["randomized"]
            size = f"reach {_share(error)}" if error < 1 else "be as large as"
            yield f"The indices' numerical error may {size} the largest index.{remedy}", True


def _update(d: Record, alpha: float) -> _Sentences:
    changes = d["alpha_changes"]
    if changes and d["largest_index"] > 0 and max(changes.values()) < 1e-8:
        yield f"{_UPDATE} hardly moves an index.", False
    elif changes and d["largest_index"] > 0:
        moved = max(changes["half"], changes["twice"])
        yield (
            f"{_UPDATE} has the length scale α = {alpha:.4g}. Halving or doubling α moves an index "
            f"by at most {_share(moved)} the largest, and dropping the update by "
            f"{_share(changes['none'])} that.",
            moved > 0.05,
        )
    if d["no_bounds_because"]:
        yield f"The theorems give no bound on the update: {d['no_bounds_because']}.", False
    elif not changes or max(changes.values()) >= 1e-8:
        yield (
            f"For a fixed subspace, the update changes an index by at most {d['update_bound']:.2g} "
            f"times its unprojected value, and halving its length by {d['alpha_bound']:.2g} times.",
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
