"""How far to trust a result, as numbers, from plain data alone.

Beside the sentences `findings` and `warnings`, `Result.diagnostics` holds:

newton_step
    ‖Pn‖, with n = −H⁻¹g. If H is indefinite, n uses the updated Hessian.
newton_step_relative
    The same over the smaller of the estimate's norm and that of a constant α. Each field is judged
    alone, and the worst counts.
converged
    Whether that is at most 1e-3 and the step gains at most 1e-3 of J; or it is at most 1e-8.
positive_definite, smallest_eigenvalue
    Whether H is so in all directions explored, and the least λ there. The true one may be lower.
update_bound, alpha_bound, no_bounds_because
    The bounds of `theorems`, the second for halving α; or None, and the assumption that fails.
subspace_angle
    The sine of the largest angle by which the update turns the subspace.
alpha_changes
    The largest change of an index over the largest index, with P free to move: for α/2 (`half`),
    2α (`twice`) and no update (`none`).
residuals
    ‖H_M v − λ H_R v‖/λ for each kept pair, in the norm of H_R⁻¹.
index_error, largest_index
    An estimate of the solver's largest error in any index, often a hundredfold too high, and the
    index to compare it with. It is None if `limit_reached`: the solver stopped at `max_actions`.
ranking
    For `half` and `twice` λ_min: the `rank`, the `change` of the indices, and whether the ranking
    `holds`. It does if the set indices keep their order (`same_order_of_names`) and the five
    largest indices stay so (`same_leaders`), ties within 2% apart. The warning goes by the effects:
    `same_order_of_effects`, their `leaders` and `change_of_effects`. `half` is None if its pairs
    are not known well enough; `lambda_floor` computes them.
trial
    The `parameter` and the `control` that were tried, the `attempts`, and the multiple of the error
    that it `holds_up_to`. `release` names a parameter that does more by freeing an entry's bound.
effect_actions
    The Hessian actions for the whole effects, the standard errors and the trial.
    `hessian_actions["analysis"]` has those for the indices.
cluster
    The eigenvalues on either side of λ_min, if they are within 2% of each other.
bounds, nullity
    What is on a bound, or None without bounds; and the number of directions that R leaves free.

At another rank than the analysed one, the theorems' bounds and the effects of α are None.

Without eigenpairs there are no `residuals`, no `cluster` and no theorems. `ranking` compares the
effects alone, and has no `rank`. `index_error` and `largest_index` leave out sampled indices.
`alpha_changes` is for a few random changes of θ, and is None if the update adds under 1e-4 to J's
curvature.
"""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.accuracy import index_error
from hdsa_tape.analysis.effect_notes import effect_notes
from hdsa_tape.analysis.expansion import Expansion, Indices, square_root
from hdsa_tape.analysis.findings import describe, on_eigensolver
from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.ranking import compare_effects, compare_ranking
from hdsa_tape.analysis.theorems import alpha_bound, update_bound
from hdsa_tape.analysis.tried import Trial
from hdsa_tape.json_values import from_json
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.notes import Note

_CLUSTER = 0.02  # the relative gap at the threshold under which it cuts a cluster
_SAME_SUBSPACE = 0.1  # the largest sine for which P counts as the same without the update


def diagnose(
    expansion: Indices,
    rank: int,
    lambda_min: float,
    evidence: Record,
    impact: Impact | None = None,
) -> Record:
    """Return the diagnostics at a rank."""
    if isinstance(expansion, Expansion):
        diagnostics = _of_eigenpairs(expansion, rank, lambda_min, evidence, impact)
    else:
        diagnostics = _of_recurrence(evidence)
    diagnostics["positive_definite"] = evidence["newton"]["descent"] is not None
    for key in ("smallest_eigenvalue", "limit_reached", "nullity"):
        diagnostics[key] = evidence[key]
    for key in ("bounds", "trial", "effect_actions"):
        diagnostics[key] = evidence.get(key)
    on_effects = []
    if impact is not None and impact.whole is not None:
        trial = from_json(Trial | None, diagnostics["trial"])
        on_effects = effect_notes(impact, rank, lambda_min, trial, projected=evidence["projected"])
    notes = describe(diagnostics, rank, lambda_min, evidence, on_effects)
    diagnostics["findings"] = [note.text for note in notes if not note.warns]
    diagnostics["warnings"] = [note.text for note in notes if note.warns]
    return diagnostics


def _of_eigenpairs(
    expansion: Expansion, rank: int, lambda_min: float, evidence: Record, impact: Impact | None
) -> Record:
    newton = evidence["newton"]
    accuracy = evidence["accuracy"]
    projected = evidence["projected"]
    values = np.array(accuracy["values"])
    step = square_root(expansion.gram[:rank, :rank]) @ np.array(newton["coefficients"][:rank])
    length = float(np.linalg.norm(step))
    # Results of the first release judged all fields together.
    relative = newton["relative"][rank] if "relative" in newton else length / newton["scale"]
    # What needs the basis itself was measured at the analysed rank only.
    effects = evidence["alpha_effects"] if rank == evidence["rank"] else None
    error = index_error(expansion, rank, lambda_min, accuracy) + evidence["solve_error"]
    near = projected and 0 < rank < len(values) and values[rank] > (1 - _CLUSTER) * values[rank - 1]
    residuals = np.array(accuracy["residuals"][:rank]) / np.maximum(np.abs(values[:rank]), 1e-300)
    ranking = _ranking(expansion, rank, lambda_min, evidence) if projected else None
    for other in filter(None, (ranking or {}).values()):
        if impact is not None and other["rank"] <= impact.modes:
            other |= compare_effects(*map(impact.ranked_scores, (rank, other["rank"])))
    return {
        **_of_step(length, relative, sum(newton["decreases"][:rank]), newton["objective"]),
        **_theorems(length, newton, effects, evidence["alpha"]),
        "alpha_changes": effects and {key: effects[key] for key in ("half", "twice", "none")},
        "residuals": residuals.tolist() if projected else [],
        "index_error": None if on_eigensolver(evidence) else error,
        "largest_index": expansion.largest(expansion.indices(rank)),
        "ranking": ranking,
        "cluster": values[rank - 1 : rank + 1].tolist() if near else None,
    }


def _of_recurrence(evidence: Record) -> Record:
    """Return the same keys for an analysis without eigenpairs. Its rankings are of the effects."""
    newton = evidence["newton"]
    recurrence = evidence["recurrence"]
    ranking = None
    if "ranking" in recurrence:
        ranking = {label: _as_comparison(own) for label, own in recurrence["ranking"].items()}
    return {
        **_of_step(newton["length"], newton["share"], newton["decrease"], newton["objective"]),
        "update_bound": None,
        "alpha_bound": None,
        "no_bounds_because": "their assumption of a fixed subspace takes eigenpairs to check",
        "subspace_angle": None,
        "alpha_changes": recurrence["alpha"]["changes"],
        "residuals": [],
        "index_error": recurrence["index_error"],
        "largest_index": recurrence["largest_index"],
        "ranking": ranking,
        "cluster": None,
    }


def _as_comparison(effects: Record) -> Record:
    """Give a comparison of effects the keys that one of indices has too."""
    holds = effects["same_order_of_effects"]
    flags = dict.fromkeys(("holds", "same_order_of_names", "same_leaders"), holds)
    return {"rank": None, "change": effects["change_of_effects"], **flags, **effects}


def _of_step(length: float, relative: float, gain: float, objective: float) -> Record:
    is_small = relative <= 1e-3 and gain <= 1e-3 * abs(objective)
    return {
        "newton_step": length,
        "newton_step_relative": relative,
        "converged": relative <= 1e-8 or is_small,
    }


def stored_notes(notes: Iterable[Note]) -> list[list[str | bool]]:
    """Return notes as the evidence of a result holds them: the text, and whether it warns."""
    return [[note.text, note.warns] for note in notes]


def _theorems(length: float, newton: Record, effects: Record | None, alpha: float) -> Record:
    reason = None
    if newton["descent"] is None:
        reason = "the Hessian is not positive definite"
    elif newton["dual_norm"] is None:
        reason = "the norm W_z is singular or too ill conditioned"
    elif effects is None:
        reason = "their assumptions were checked at the analysed threshold only"
    elif effects["angle"] > _SAME_SUBSPACE:
        reason = "the update changes the informed subspace, which they take as fixed"
    terms = length, newton["dual_norm"], newton["descent"], alpha
    return {
        "update_bound": None if reason else update_bound(*terms),
        "alpha_bound": None if reason else alpha_bound(*terms, beta=-0.5),
        "no_bounds_because": reason,
        "subspace_angle": effects and effects["angle"],
    }


def _ranking(expansion: Expansion, rank: int, lambda_min: float, evidence: Record) -> Record:
    def at(threshold: float) -> Record:
        return compare_ranking(expansion, rank, count_above(expansion.eigenvalues, threshold))

    half = copy(evidence["half"]) if lambda_min == evidence["lambda_min"] else None
    if lambda_min / 2 >= evidence["lambda_floor"]:
        half = at(lambda_min / 2)
    return {"half": half, "twice": at(2 * lambda_min)}
