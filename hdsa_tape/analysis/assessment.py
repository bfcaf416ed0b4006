"""What an analysis adds to the indices: the effects in the user's units, and the fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.derivative import is_minimizer, newton_gain
from hdsa_tape.analysis.diagnostics import diagnose, stored_notes
from hdsa_tape.analysis.effects import Effects
from hdsa_tape.analysis.far_effects import far_from_data
from hdsa_tape.analysis.fit import Fit
from hdsa_tape.analysis.fit_check import judged_fit
from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.ranking import compare_effects
from hdsa_tape.analysis.responses import THRESHOLDS
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.trial import try_leader
from hdsa_tape.json_values import to_json
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note
from hdsa_tape.observations.placement import distinct
from hdsa_tape.observations.table import AXES
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.problem.inverse_problem import InverseProblem
from hdsa_tape.progress import Progress


def assess(
    result: Result, sigma: Covariance | None = None, *, trial: bool = True, progress: bool = False
) -> Result:
    """Return a result that still has its model, with its effects and its fit."""
    problem = result.solution.problem
    before = result.solution.point.actions
    fit, notes = judged_fit(result)
    modes = None
    if result.has_eigenpairs:
        half = (result.diagnostics["ranking"] or {}).get("half")
        modes = result.eigenpairs.derivative(half["rank"] if half else 0)
    with Progress("Effects", enabled=progress):
        effects = Effects(result, sigma, modes=modes, sensors=_places(problem, fit))
        effects.add_whole_effects()
        effects.add_map_sizes()
    effects.result = result = replace(result, impact=effects.impact, fit=fit)
    tried = None
    if trial and is_minimizer(result) and not result.diagnostics["limit_reached"]:
        tried = try_leader(effects, progress=progress)
    on_method = stored_notes(_on_method(effects))
    evidence = result.evidence | {
        "remarks": [*stored_notes(notes), *result.evidence["remarks"], *on_method],
        "on_effects": stored_notes(far_from_data(effects)),
        "left_to_gain": None if is_minimizer(result) else newton_gain(result),
        "trial": to_json(tried),
        "effect_actions": result.solution.point.actions - before,
    }
    if effects.responses:
        evidence["recurrence"] = result.evidence["recurrence"] | _of_responses(effects)
    diagnostics = diagnose(
        result.expansion, result.rank, result.lambda_min, evidence, result.impact
    )
    return replace(result, evidence=evidence, diagnostics=result.diagnostics | diagnostics)


def _of_responses(effects: Effects) -> Record:
    """Measure the errors of effects that come from recurrences, and try other thresholds."""
    responses = effects.responses
    scores = effects.impact.ranked_scores(effects.rank)
    rough = effects.impact_of([response.rough for response in responses])
    found: Record = {"effect_error": _distance(effects.impact, rough, effects.rank), "drawn": {}}
    for p, response in enumerate(responses):
        if response.draws:
            found["drawn"][effects.errors[p].name] = _sampling_errors(effects, p)
    if effects.result.settings["projected"]:
        found["ranking"] = {}
        for k, label in list(enumerate(THRESHOLDS))[1:]:
            other = effects.impact_of([response.changes[k] for response in responses])
            found["ranking"][label] = compare_effects(scores, other.ranked_scores(effects.rank))
    return found


def _distance(impact: Impact, other: Impact, rank: int) -> float:
    """Return the largest change of an effect, over the largest effect on the same control."""
    ranked = [p for p, parameter in enumerate(impact.parameters) if parameter["ranked"]]
    distance = 0.0
    for c, size in product(range(len(impact.controls)), (Impact.effect, Impact.score)):
        ours = np.array([size(impact, c, p, rank) for p in ranked])
        theirs = np.array([size(other, c, p, rank) for p in ranked])
        largest = np.abs(ours).max(initial=0) or 1.0
        distance = max(distance, float(np.abs(theirs - ours).max(initial=0) / largest))
    return distance


def _sampling_errors(effects: Effects, p: int) -> Record:
    """Return the relative standard error of an effect that has draws, and of a point of its map.

    Each is the largest over the controls.
    """
    impact = effects.impact
    draws = effects.responses[p].draws
    factors = [size for c, size in enumerate(impact.sizes) if not impact.is_whole(c)]
    if effects.measure.ranks_by_norm:
        factors += impact.measures
    rms = 0.0
    pointwise = 0.0
    for factor in factors:
        squares = np.sum((factor @ impact.loads[p]) ** 2, axis=0)
        of_draws = squares[-draws:] / (squares.sum() or 1.0)
        rms = max(rms, float(np.sqrt(draws) * np.std(of_draws, ddof=1) / 2))
        pointwise = max(pointwise, float(of_draws.sum() / np.sqrt(2 * draws)))
    return {"rms": rms, "pointwise": pointwise}


def _on_method(effects: Effects) -> Iterator[Note]:
    for group in effects.sigma.groups:
        if len(group) > 1:
            yield Note(
                f"The errors of {', '.join(group)} are correlated. Each is ranked by the effect of "
                "its own error; together they may add or cancel, which budget shows.",
                code="correlated",
            )
    impact = effects.impact
    numbers = [c for c, control in enumerate(impact.controls) if control["number"]]
    is_projected = effects.result.settings["projected"] and impact.parameters
    if is_projected and not all(map(impact.is_whole, numbers)):
        yield Note(
            "The whole derivative could not be found, so the effects on numbers count the informed "
            "directions alone. Even their signs may be wrong.",
            warns=True,
            code="projected_numbers",
        )


def _places(problem: InverseProblem, fit: Fit) -> Array | None:
    """Return the distinct places of the data, if they are known."""
    axes = [fit.columns[axis] for axis in AXES if axis in fit.columns]
    if not axes and problem.observations is not None:
        axes = list(problem.observations.coordinates.T)
    if not axes:
        return None
    return np.column_stack(axes)[distinct(*axes)[0]]
