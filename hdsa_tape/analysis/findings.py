"""The diagnostics in plain words."""

from __future__ import annotations

from collections.abc import Iterator

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import listed
from hdsa_tape.notes import Note

_UPDATE = "The first-order update, a term that makes an unconverged estimate stationary,"
_ROUGH = 0.03  # an error of an effect that deserves a warning


def describe(
    diagnostics: Record, rank: int, lambda_min: float, evidence: Record, on_effects: list[Note]
) -> list[Note]:
    """Return the findings and the warnings."""
    remarks = [Note(text, warns) for text, warns in evidence.get("remarks", ())]
    bounds = diagnostics["bounds"]
    if bounds and bounds["share"] == 1:  # there is no Hessian and no subspace to speak of
        return [note for note in on_effects if note.warns] + remarks
    # What was said of the effects at the analysis holds for its rank alone.
    stored = evidence.get("on_effects", ()) if rank == evidence["rank"] else ()
    return [
        *(note for note in on_effects if note.warns),
        *(note for note in remarks if note.warns),
        *_subspace(diagnostics, rank, lambda_min, evidence),
        *_convergence(diagnostics, rank, evidence.get("left_to_gain")),
        *_curvature(diagnostics, evidence["regularized"]),
        *_method(diagnostics, lambda_min, evidence),
        *(Note(text, warns) for text, warns in stored),
        *(note for note in on_effects if not note.warns),
        *(note for note in remarks if not note.warns),
    ]


def _method(diagnostics: Record, lambda_min: float, evidence: Record) -> Iterator[Note]:
    """Say how exact the method is, and what the update and the threshold change."""
    if "recurrence" not in evidence:
        yield from on_eigensolver(evidence) or _accuracy(diagnostics, evidence)
        yield from _update(diagnostics, evidence["alpha"])
        yield from _ranking(diagnostics["ranking"], lambda_min, diagnostics["largest_index"])
        return
    yield from _recurrence(evidence)
    yield from _update_of_recurrence(evidence["recurrence"]["alpha"], evidence["alpha"])
    for label, other in (diagnostics["ranking"] or {}).items():
        yield _order_of_effects(f"At {label} λ_min", other)


def _about(fraction: float) -> str:
    return "0.1%" if fraction < 1e-3 else f"about {100 * fraction:.2g}%"


def _recurrence(evidence: Record) -> Iterator[Note]:
    own = evidence["recurrence"]
    if own["method"] == "factor":
        how = (
            "all comes from one sparse factor of the Hessian, whose solves are good to "
            f"{max(own['solve_error'], 1e-16):.0e}."
        )
    else:
        how = (
            f"{own['vectors']:,} vectors were kept, and short recurrences did the rest. The rank "
            f"is estimated, to ± {own['rank_error']:.0f}."
        )
    yield Note(f"No eigenpairs were needed: {how}", code="method")
    if evidence["projected"] and "effect_error" in own:
        error = own["effect_error"]
        text = f"The effects in the informed directions are good to {_about(error)} of the largest."
        if error > _ROUGH:
            text += ' eigensolver="lanczos" gives them exactly, but slowly.'
        yield Note(text, warns=error > _ROUGH, code="projection")
    if own["index_error"] > _ROUGH * own["largest_index"]:
        share = _about(own["index_error"] / (own["largest_index"] or own["index_error"]))
        yield Note(f"The indices are good only to {share} of the largest.", code="rough_indices")
    for name, errors in own.get("drawn", {}).items():
        yield Note(
            f"The effect of {name} is partly sampled, to {_about(errors['rms'])} of its size, and "
            f"a typical point of its map to {_about(errors['pointwise'])}. The map's largest value "
            "may be several times that too high.",
            warns=errors["rms"] > _ROUGH,
            code="sampled_effect",
        )
    yield from on_sampled_indices(evidence)


def sampled_parameters(evidence: Record) -> list[str]:
    """Return the names of the parameters whose indices are sampled."""
    return list(evidence.get("recurrence", {}).get("sampled", ()))


def on_sampled_indices(evidence: Record) -> Iterator[Note]:
    """Say which indices are sampled, if any."""
    own = evidence.get("recurrence")
    if own and own["sampled"]:
        yield Note(
            f"The indices of the entries of {listed(own['sampled'])} are sampled, each to "
            f"{_about((2 * own['probes']) ** -0.5)}, so entries that close are in no true order.",
            code="sampled_indices",
        )


def _update_of_recurrence(measured: Record, alpha: float) -> Iterator[Note]:
    changes = measured["changes"]
    if changes is None:
        if measured["update"] is not None:
            share = _share(abs(measured["update"]))
            yield Note(f"{_UPDATE} adds at most {share} J's curvature in any direction.")
        return
    moved = max(changes["half"], changes["twice"])
    yield Note(
        f"{_UPDATE} has the length scale α = {alpha:.4g}. For a few random changes of the "
        f"parameters, halving or doubling α moves their effects by {_share(moved)} the largest, "
        f"and dropping the update by {_share(changes['none'])} that.",
        warns=moved > 0.05,
    )


def on_eigensolver(evidence: Record) -> list[Note]:
    """Warn if modes may be missing, in which case the error of the indices is unknown."""
    if evidence["limit_reached"]:
        text = (
            f"The solver stopped at its limit of {evidence['limit']} actions before it converged. "
            "Modes may be missing, and the error of the indices is unknown. Raise max_actions or "
            "λ_min."
        )
        return [Note(text, warns=True, code="limit_reached")]
    if evidence.get("missed_modes"):
        text = (
            f"Your eigensolver left out at least {evidence['missed_modes']} of the modes above its "
            "threshold, so the error of the indices is unknown. Let it return more vectors."
        )
        return [Note(text, warns=True, code="missed_modes")]
    return []


def _share(fraction: float) -> str:
    if fraction >= 0.99:
        return f"{fraction:.2g} times"
    return f"{fraction:.0e} of" if 0 < fraction < 1e-3 else f"{100 * fraction:.2g}% of"


def _subspace(
    diagnostics: Record, rank: int, lambda_min: float, evidence: Record
) -> Iterator[Note]:
    if not evidence["regularized"]:
        yield Note(
            "There is no regularisation, so the data alone fix the estimate, and the indices are "
            "unprojected: they count all of its change."
        )
    elif not evidence["projected"]:
        yield Note(
            "The effects and the indices are unprojected, so they include directions that only the "
            "regularisation fixes."
        )
    elif rank == 0:
        largest = ""
        if "accuracy" in evidence:
            largest = f" (the largest is {evidence['accuracy']['values'][0]:.3g})"
        yield Note(
            f"No eigenvalue reaches λ_min = {lambda_min:g}{largest}: the "
            "data inform nothing as much as the regularisation does, and every index is zero. "
            "Lower λ_min or the regularisation, or ask for unprojected indices.",
            warns=True,
        )
    if evidence["gauss_newton"]:
        yield Note("The second derivatives of J are their Gauss–Newton approximations.")
    if nullity := diagnostics["nullity"]:
        directions = "direction" if nullity == 1 else "directions"
        yield Note(
            f"The regularisation leaves {nullity} {directions} free, which the data alone fix. An "
            "eigenvalue of 1e16 stands for an infinite one."
        )
    if diagnostics["cluster"]:
        kept, dropped = diagnostics["cluster"]
        yield Note(
            f"λ_min cuts a cluster of eigenvalues: {kept:.5g} is kept and {dropped:.5g} is not. A "
            "small change of the problem could swap them, so compare a threshold in a wider gap.",
            warns=True,
        )


def _convergence(diagnostics: Record, rank: int, left_to_gain: float | None) -> Iterator[Note]:
    share = _share(diagnostics["newton_step_relative"])
    step = f"one more Newton step would move it by {share} its scale"
    if diagnostics["converged"] and left_to_gain:
        yield Note(
            "The estimate is converged at most where the data inform it: one more Newton step "
            f"would lower J by {left_to_gain:.3g}. The effects are those of the updated problem, a "
            "nearby one that it does solve. They may change with more iterations.",
            warns=True,
        )
    elif rank and diagnostics["converged"]:
        yield Note(f"The estimate is converged where the data inform it: {step}.")
    elif rank:
        yield Note(
            f"The estimate is not converged where the data inform it: {step}. The effects and the "
            "indices are those of the updated problem, a nearby one that it does solve. They may "
            "change with more iterations.",
            warns=True,
        )


def _curvature(diagnostics: Record, regularized: bool) -> Iterator[Note]:
    lowest = diagnostics["smallest_eigenvalue"]
    smallest = f"the smallest eigenvalue found is {lowest:.4g}"
    fails = "The Hessian is not positive definite, so the estimate is no minimiser"
    if diagnostics["positive_definite"]:
        text = "J curves upwards in every direction explored: its Hessian is positive definite."
        if regularized and lowest < -0.01:
            text += f" In the flattest, the misfit cancels {_share(-lowest)} R's curvature."
        yield Note(text)
    elif lowest > -1:
        text = f"{fails}. The first-order update mends that: with it {smallest}, above −1."
        yield Note(text, warns=True)
    else:
        yield Note(
            f"{fails}: {smallest}, below −1. The second-order update mends that and leaves the "
            "effects as they are.",
            warns=True,
        )


def _accuracy(diagnostics: Record, evidence: Record) -> Iterator[Note]:
    residuals = diagnostics["residuals"]
    if any(residuals):
        yield Note(f"The eigenpairs' relative residuals are at most {max(residuals):.0e}.")
    elif residuals:
        yield Note("The eigenpairs are exact but for rounding.")
    if not diagnostics["largest_index"] > 0:
        return
    error = diagnostics["index_error"] / diagnostics["largest_index"]
    if error <= 1e-3:
        yield Note(f"The eigensolver's error in the indices is about {error:.0e} of the largest.")
        return
    size = f"reach {_share(error)}" if error < 1 else "be as large as"
    text = f"The indices' numerical error may {size} the largest index."
    if evidence["randomized"]:
        text += " Lanczos, the default eigensolver, controls it."
    yield Note(text, warns=True)


def _update(diagnostics: Record, alpha: float) -> Iterator[Note]:
    changes = diagnostics["alpha_changes"]
    is_negligible = bool(changes) and max(changes.values()) < 1e-8
    if is_negligible and diagnostics["largest_index"] > 0:
        yield Note(f"{_UPDATE} hardly moves an index.")
    elif changes and diagnostics["largest_index"] > 0:
        moved = max(changes["half"], changes["twice"])
        yield Note(
            f"{_UPDATE} has the length scale α = {alpha:.4g}. Halving or doubling α moves an index "
            f"by at most {_share(moved)} the largest, and dropping the update by "
            f"{_share(changes['none'])} that.",
            warns=moved > 0.05,
        )
    if reason := diagnostics["no_bounds_because"]:
        yield Note(f"The theorems give no bound on the update: {reason}.")
    elif not is_negligible:
        yield Note(
            "For a fixed subspace, the update changes an index by at most "
            f"{diagnostics['update_bound']:.2g} times its unprojected value, and halving its "
            f"length by {diagnostics['alpha_bound']:.2g} times."
        )


def _ranking(ranking: Record | None, lambda_min: float, largest: float) -> Iterator[Note]:
    if ranking is None or largest == 0:
        return
    for label, other in ranking.items():
        if other is None:
            yield Note(
                "The ranking at half λ_min is not known: to check it, analyse with "
                f"lambda_floor={lambda_min / 2:g}."
            )
            continue
        where = f"At {label} λ_min (rank {other['rank']})"
        if "same_order_of_effects" in other:
            yield _order_of_effects(where, other)
            continue
        moved = "no index moves"
        if other["change"]:
            moved = f"an index moves by at most {_share(other['change'])} the largest"
        if other["holds"]:
            yield Note(f"{where} the ranking holds; {moved}.")
        elif other["rank"] == 0:
            yield Note(f"{where} no direction is informed, and every index is zero.", warns=True)
        elif other["same_order_of_names"]:
            yield Note(
                f"{where} the set indices keep their order, but the top five change; {moved}."
            )
        else:
            yield Note(f"{where} the set indices change their order; {moved}.", warns=True)


def _order_of_effects(where: str, other: Record) -> Note:
    moved = "no effect moves"
    if other["change_of_effects"]:
        moved = f"an effect moves by at most {_share(other['change_of_effects'])} the largest"
    old, new = other["leaders"]
    if other["rank"] == 0 and other["change_of_effects"]:
        return Note(f"{where} no direction is informed, and no change of a field counts.", True)
    if other["same_order_of_effects"]:
        return Note(f"{where} the ranking holds; {moved}.")
    if new != old:
        return Note(f"{where} {new} leads instead; {moved}.", warns=True)
    return Note(f"{where} {old} still leads, but others change their order; {moved}.", warns=True)
