"""How far to trust a result, as numbers, from plain data alone."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.accuracy import index_error
from hdsa_tape.analysis.effect_notes import effect_notes
from hdsa_tape.analysis.expansion import Expansion, square_root
from hdsa_tape.analysis.findings import describe, on_eigensolver
from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.ranking import compare_ranking, keeps_order
from hdsa_tape.analysis.theorems import alpha_bound, update_bound
from hdsa_tape.analysis.tried import Trial
from hdsa_tape.json_values import from_json
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.notes import Note

_TIE = 0.05  # effects this close may change places
_MINOR = 0.1  # of the largest effect: smaller ones may too
_CLUSTER = 0.02  # the relative gap at the threshold under which it cuts a cluster
_SAME_SUBSPACE = 0.1  # the largest sine for which P counts as the same without the update


def diagnose(
    expansion: Expansion,
    rank: int,
    lambda_min: float,
    evidence: Record,
    impact: Impact | None = None,
) -> Record:
    """Return the diagnostics at a rank. docs/method.md explains each."""
    newton = evidence["newton"]
    accuracy = evidence["accuracy"]
    projected = evidence["projected"]
    values = np.array(accuracy["values"])
    step = square_root(expansion.gram[:rank, :rank]) @ np.array(newton["coefficients"][:rank])
    length = float(np.linalg.norm(step))
    # Results of the first release judged all fields together.
    relative = newton["relative"][rank] if "relative" in newton else length / newton["scale"]
    gain = sum(newton["decreases"][:rank])
    # What needs the basis itself was measured at the analysed rank only.
    effects = evidence["alpha_effects"] if rank == evidence["rank"] else None
    error = index_error(expansion, rank, lambda_min, accuracy) + evidence["solve_error"]
    near = projected and 0 < rank < len(values) and values[rank] > (1 - _CLUSTER) * values[rank - 1]
    residuals = np.array(accuracy["residuals"][:rank]) / np.maximum(np.abs(values[:rank]), 1e-300)
    diagnostics = {
        "newton_step": length,
        "newton_step_relative": relative,
        "converged": relative <= 1e-8
        or (relative <= 1e-3 and gain <= 1e-3 * abs(newton["objective"])),
        "positive_definite": newton["descent"] is not None,
        **_theorems(length, newton, effects, evidence["alpha"]),
        "alpha_changes": effects and {key: effects[key] for key in ("half", "twice", "none")},
        "residuals": residuals.tolist() if projected else [],
        "index_error": None if on_eigensolver(evidence) else error,
        "largest_index": expansion.largest(expansion.indices(rank)),
        "smallest_eigenvalue": evidence["smallest_eigenvalue"],
        "ranking": _ranking(expansion, rank, lambda_min, evidence) if projected else None,
        "cluster": values[rank - 1 : rank + 1].tolist() if near else None,
        "limit_reached": evidence["limit_reached"],
        "nullity": evidence["nullity"],
    }
    diagnostics["bounds"] = evidence.get("bounds")
    diagnostics["trial"] = evidence.get("trial")
    diagnostics["effect_actions"] = evidence.get("effect_actions")
    for other in filter(None, (diagnostics["ranking"] or {}).values()):
        other |= _order_of_effects(impact, rank, other["rank"])
    on_effects = []
    if impact is not None and impact.whole is not None:
        trial = from_json(Trial | None, diagnostics["trial"])
        on_effects = effect_notes(impact, rank, lambda_min, trial)
    notes = describe(diagnostics, rank, lambda_min, evidence, on_effects)
    diagnostics["findings"] = [note.text for note in notes if not note.warns]
    diagnostics["warnings"] = [note.text for note in notes if note.warns]
    return diagnostics


def _order_of_effects(impact: Impact | None, rank: int, other: int) -> Record:
    """Compare the effects that matter at two ranks, if both are known."""
    if impact is None or other > impact.modes:
        return {}
    before = impact.ranked_scores(rank)
    after = impact.ranked_scores(other)
    top = max(before.values(), default=0.0)
    change = max((abs(after[name] - before[name]) for name in before), default=0.0)
    return {
        "same_order_of_effects": keeps_order(before, after, tie=_TIE, zero=_MINOR),
        "leaders": [next(iter(scores), None) for scores in (before, after)],
        "change_of_effects": change / (top or change or 1.0),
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
