"""What a ranking of effects rests on, and where it may mislead."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdsa_tape.analysis.effects import Effects
from hdsa_tape.analysis.phrases import called, figure, percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note

_MAJOR = 0.25  # of the leading effect: a smaller one cannot mislead
_MOST_SOLVES = 16


class _Hidden(NamedTuple):
    """An effect of which the informed subspace holds under half."""

    parameter: int
    control: int
    informed: float
    whole: float


def effect_notes(effects: Effects) -> Iterator[Note]:
    """Yield the findings and the warnings on a result's effects."""
    impact = effects.impact
    result = effects.result
    for group in effects.sigma.groups:
        if len(group) > 1:
            yield Note(
                f"The errors of {', '.join(group)} are correlated. Each is ranked by the effect of "
                "its own error; together they may add or cancel, which budget shows.",
                code="correlated",
            )
    names = [parameter["name"] for parameter in impact.parameters]
    scores = impact.scores(result.rank)
    order = [p for p in map(names.index, scores) if impact.parameters[p]["ranked"]]
    if not (order and result.rank):
        return
    leader = names[order[0]]
    yield from _far(effects, [p for p in order[:3] if scores[names[p]] >= scores[leader] / 2 > 0])
    if result.settings["projected"]:
        yield from _hidden(effects, order[:_MOST_SOLVES])
        yield from _at_other_thresholds(effects, leader)


def _far(effects: Effects, leaders: list[int]) -> Iterator[Note]:
    """Warn of a leading effect that lies mostly where there are no data."""
    from scipy.spatial import KDTree

    solution = effects.result.solution
    space = solution.controls
    for c, piece in enumerate(solution.measure.pieces):
        reach = effects.reach(piece)
        if not reach:
            continue
        distances = KDTree(effects.sensors).query(piece.points, distance_upper_bound=reach)[0]
        far = np.repeat(distances > reach, piece.components)
        if not space.any(far):
            continue
        for p in leaders:
            change = np.ascontiguousarray(effects.change(c, p, effects.result.rank))
            squares = np.sum(change * piece.weight(change), axis=1)
            share = space.sum(squares[far].sum()) / (space.sum(squares.sum()) or 1)
            if share > 0.5:
                yield Note(
                    f"{percent(share)} of the effect of {called(effects.impact.parameters[p])} on "
                    f"{called(effects.impact.controls[c])} lies far from all data, over "
                    f"{figure(reach, 2)} from the nearest sensor. If that part of the mesh is "
                    "of no interest, say which is, with InverseProblem(region=...).",
                    warns=True,
                    code="far_from_data",
                )
                break


def _hidden(effects: Effects, order: list[int]) -> Iterator[Note]:
    """Compare P D θ with D θ."""
    impact = effects.impact
    result = effects.result
    measure = result.solution.measure
    theta = np.hstack([effects.typical_error(p) for p in order])
    whole = _whole_change(result, theta)
    informed = result.curvature.informed().derivative(theta)
    found: dict[float, _Hidden] = {}
    for c, piece in enumerate(measure.pieces):
        full = np.linalg.norm(measure.rms_factor(piece, whole[piece.rows]), axis=0)
        kept = np.linalg.norm(measure.rms_factor(piece, informed[piece.rows]), axis=0)
        best = max(impact.effect(impact.sizes[c], p, result.rank) for p in order)
        for j in np.flatnonzero((kept < full / 2) & (full > _MAJOR * best)):
            found[full[j] / (best or full[j])] = _Hidden(order[j], c, kept[j], full[j])
    if not found:
        return
    worst = found[max(found)]
    sentences = [
        f"Most of the effect of {called(impact.parameters[worst.parameter])} on "
        f"{called(impact.controls[worst.control])} is not counted: it is about "
        f"{figure(worst.whole, 2)} in all, and {figure(worst.informed, 2)} in the directions that "
        f"the data inform (λ ≥ {result.lambda_min:g})."
    ]
    if others := len({hidden.parameter for hidden in found.values()}) - 1:
        sentences.append(f"The same holds for {others} more.")
    sentences.append("To count it, lower lambda_min or pass projected=False.")
    yield Note(" ".join(sentences), warns=True, code="not_counted")


def _whole_change(result: Result, theta: Array) -> Array:
    """Return about D θ, with H_R for H beyond the basis. That part takes an action a column."""
    pairs = result.eigenpairs
    has_room = pairs.limit - result.hessian_actions["analysis"] >= theta.shape[1]
    is_lanczos = result.settings["eigensolver"] == "lanczos"
    if has_room and is_lanczos and not pairs.pencil.basis.complete:
        loads = pairs.point.mixed(theta)
    else:
        loads = pairs.known_loads(theta)
    return -result.curvature.precondition(loads)


def _at_other_thresholds(effects: Effects, leader: str) -> Iterator[Note]:
    result = effects.result
    for word, factor in (("half", 0.5), ("twice", 2.0)):
        threshold = factor * result.lambda_min
        if threshold < result.settings["lambda_floor"]:
            continue
        if not result.diagnostics["ranking"][word]["same_order_of_names"]:
            continue  # the diagnostics have warned of that
        scores = effects.impact.scores(count_above(result.eigenvalues, threshold))
        first = next(iter(scores))
        if scores[leader] < 0.9 * scores[first]:
            text = f"At λ_min = {threshold:g}, {first} leads instead."
            yield Note(text, warns=True, code="other_leader")
