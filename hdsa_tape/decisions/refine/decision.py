"""`refine`: how far the estimate and the effects move on a finer mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Ensemble, Options
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.analyze import analyze
from hdsa_tape.analysis.derivative import is_minimizer, solution_of
from hdsa_tape.analysis.findings import sampled_parameters
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.ranking import keeps_order
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.answers.projections import subject_of
from hdsa_tape.answers.rows import Estimated, Movement
from hdsa_tape.decisions import names
from hdsa_tape.decisions.refine.summary import (
    MOVEMENT_MAP,
    SETTLED,
    RefinedEffect,
    RefinedEntry,
    RefinedForecast,
    RefinedParameter,
    RefineSummary,
    Soundness,
)
from hdsa_tape.derivatives.engines.ensemble import members_of
from hdsa_tape.errors import InputError, SolveError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.inversion.invert import invert
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Forecast, Model
from hdsa_tape.plugins.variant import Variant
from hdsa_tape.problem.inverse_problem import model_of
from hdsa_tape.problem.transfer import transfer
from hdsa_tape.progress import reported

_ROUNDING = 1e-9  # of the largest effect: a smaller one is zero on both meshes


@dataclass(frozen=True, eq=False, repr=False)
class Refinement(Answer):
    """The outcome of `refine`.

    Attributes
    ----------
    result
        The analysis with the new options. It can be refined in its turn.
    set_changes
        By name, the new set index less the old one, over the old one.
    index_changes
        By name, each new index less the old one, over that parameter's largest old index. None
        where the entries do not correspond, as for a field with other nodes, or are sampled.
    estimate_change
        How far the estimate moves: for a field, over its variation about its mean, and for a
        number, over its size. Of several, the largest. None if it cannot be interpolated.
    effect_changes
        By name, how far the effect that it is ranked by moves, as a share of it. Its effect on
        another control counts too, if that moves by over 10% of the first, in standard errors.
    unsettled
        The parameters for which that is over 10%.
    same_ranking
        Whether `ranking` keeps its order, ties apart.
    """

    _summary: RefineSummary
    result: Result
    index_changes: dict[str, Array | None]

    @property
    def set_changes(self) -> dict[str, float]:
        return {row.parameter: row.set_change for row in self._summary.parameters}

    @property
    def effect_changes(self) -> dict[str, float]:
        return {row.parameter: row.moved for row in self._summary.parameters}

    @property
    def estimate_change(self) -> float | None:
        return self._summary.estimate_change

    @property
    def unsettled(self) -> list[str]:
        return list(self._summary.unsettled)

    @property
    def same_ranking(self) -> bool:
        return self._summary.same_ranking


def refine(
    result: Result, /, *, ensemble: Ensemble | None = None, progress: bool = True, **options: Any
) -> Refinement:
    """Find how much of a result is the error of its mesh, by solving it again on a finer one.

    The problem is built again with the same data, inverted from the interpolated estimate, and
    analysed with the result's settings. The answer also gives each forecast on both meshes.

    Parameters
    ----------
    result
        What `analyze` returned, for a problem that `build` made.
    ensemble, progress
        As for `analyze`.
    **options
        The problem's options that make it finer, such as `cells=96`.

    Notes
    -----
    The old observations are passed to the problem's function as `data`. If it has no such keyword
    and makes other observations, the answer warns. On a fixed time grid, take a multiple of the old
    steps, so that the readings stay on it. A node outside the old mesh starts from the nearest
    value inside. A result in a `norm` of your own belongs to one mesh, and is refused.

    If the error is proportional to the cells' size, that of the old result is twice the change for
    cells of half the size, and three times the change for cells of two thirds.
    """
    return refined(result, options, ensemble, progress=progress)


@interrupts_held()
@reported("Refinement")
def refined(
    result: Result, options: Options, ensemble: Ensemble | None, *, progress: bool = True
) -> Refinement:
    """Do the work of `refine`, for options of any names."""
    old = solution_of(result)
    progress = validation.flag("progress", progress)
    if ensemble is not None:  # only the analysis uses it, after the inversion
        members_of(ensemble)
    if old.measure.is_users:
        raise InputError("The result was analysed in a norm of your own, which fits one mesh only.")
    forecasts = Quantities(old, None).at()
    variant = Variant.of(result, options)
    model = model_of(variant.problem, old.engine)
    start = transfer(old.controls, old.z, model.controls, model.current())
    objective = None if start is None else _start_from(model, start)
    invert(variant.problem, engine=old.engine, progress=progress)
    settings = vars(replace(old.settings, lambda_min=result.lambda_min))
    finer = analyze(
        variant.problem, engine=old.engine, ensemble=ensemble, progress=progress, **settings
    )
    rows, changes = _compare(result, finer)
    moved = max((row.moved for row in rows), default=0.0)
    unmoved = objective is not None and np.isclose(objective, result.objective, 1e-13, 0)
    if unmoved and model.controls.size == old.controls.size and moved < 1e-6:
        raise InputError(
            f"With {variant} and the same data, the problem is the same as before. "
            "Change an option that makes its mesh or its time step finer."
        )
    z = finer.solution.z
    controls = []
    if start is not None:
        controls = [
            Movement.of(size, scale)
            for size, scale in zip(
                finer.measure.sizes(z - start), finer.measure.scales(z), strict=True
            )
        ]
    shares = [row.change / (row.scale or row.change or 1.0) for row in controls]
    summary = RefineSummary(
        options=variant.changes,
        hessian_actions=sum(finer.hessian_actions.values()),
        same_data=variant.same_data,
        ranks=[result.rank, finer.rank],
        objectives=[result.objective, finer.objective],
        estimate_change=max(shares, default=None),
        controls=controls,
        rankings=[list(result.ranking), list(finer.ranking)],
        same_ranking=keeps_order(_ranked(result), _ranked(finer), zero=_ROUNDING),
        unsettled=[row.parameter for row in rows if row.moved > SETTLED],
        parameters=rows,
        entries=_leading(result, finer, changes),
        forecasts=_forecasts(forecasts, finer),
    ).explained(
        variant=str(variant),
        labels=names.of_parameters(result),
        projected=result.settings["projected"],
        old=_soundness(result),
        new=_soundness(finer),
        unmatched=sorted(result.set_indices.keys() ^ finer.set_indices.keys()),
    )
    back = transfer(model.controls, z, old.controls, old.z)
    maps = {} if back is None else {MOVEMENT_MAP: ControlMap(back - old.z, change=True)}
    return Refinement(summary, result, result=finer, index_changes=changes, _maps=maps)


def _forecasts(old: dict[str, Forecast], finer: Result) -> list[RefinedForecast]:
    """Return a row for each forecast of both. A series' steps may be others in each."""
    wanted = Quantities(finer.solution, None)
    rows = []
    for name, new in wanted.at().items():
        subject = subject_of(finer, name)
        if name in wanted.series:
            subject = replace(subject, label=f"{subject.label} at its last time")
        if name in old:
            rows.append(RefinedForecast(subject, float(old[name].value), float(new.value)))
    return rows


def _ranked(result: Result) -> dict[str, float]:
    assert result.impact is not None
    return result.impact.ranked_scores(result.rank)


def _soundness(result: Result) -> Soundness:
    return Soundness(is_minimizer(result), result.diagnostics["limit_reached"])


def _start_from(model: Model, z: Array) -> float | None:
    """Move the tape to z and return J; or, if the model fails there, keep the initial guess."""
    try:
        point = model.at(z)
    except SolveError:
        return None
    model.commit(point)
    return float(point.objective)


def _correspond(old: Result, new: Result, name: str) -> bool:
    """Say whether a parameter's entries mean the same in both results."""
    here = old.locations[name]
    there = new.locations[name]
    same = old.indices[name].shape == new.indices[name].shape
    if same and here is not None and there is not None and here.size:
        slack = 1e-9 * np.nan_to_num(np.abs(here)).max()
        same = here.shape == there.shape and np.allclose(here, there, 0, slack, equal_nan=True)
    return not old.solution.parameters.any(not same)


def _compare(old: Result, new: Result) -> tuple[list[RefinedParameter], dict[str, Array | None]]:
    """Return a row for each parameter of both, in the old ranking's order, and `index_changes`."""
    rows: list[RefinedParameter] = []
    changes: dict[str, Array | None] = {}
    for name in dict.fromkeys([*old.ranking, *old.set_indices]):
        if name not in new.set_indices:
            continue
        before = old.set_indices[name]
        after = new.set_indices[name]
        matters = any(
            r.ranking.get(name, np.inf) > _ROUNDING * max(r.ranking.values(), default=0.0)
            for r in (old, new)
        )
        set_change = (after - before) / (before or after or 1.0) if matters else 0.0
        index_change = None
        changes[name] = None
        # The noise of sampled indices would pass for an error of the mesh.
        is_sampled = any(name in sampled_parameters(own.evidence) for own in (old, new))
        if _correspond(old, new, name) and not is_sampled:
            largest = old.expansion.largest
            change = new.indices[name] - old.indices[name]
            scale = largest({name: old.indices[name]}) or largest({name: change}) or 1.0
            shares = change / scale if matters else np.zeros_like(change)
            changes[name] = shares
            index_change = largest({name: shares})
        effects = _effects(old, new, name)
        if not matters:
            effects = [replace(effects[0], change=None)]
        rows.append(
            RefinedParameter(
                parameter=name,
                set_indices=[before, after],
                index_change=index_change,
                set_change=set_change,
                moved=max(effect.change or 0.0 for effect in effects),
                effects=effects,
            )
        )
    return rows, changes


def _effects(old: Result, new: Result, name: str) -> list[RefinedEffect]:
    """Return the effect that a parameter is ranked by, and any other that unsettles it."""
    assert old.impact is not None and new.impact is not None
    controls = old.impact.controls
    if len(controls) != len(new.impact.controls):
        return [_effect(None, old.ranking[name], new.ranking[name])]
    p = old.impact.number_of(name)
    before = [old.impact.effect(c, p, old.rank) for c in range(len(controls))]
    after = [
        new.impact.effect(c, new.impact.number_of(name), new.rank) for c in range(len(controls))
    ]
    scales = np.array([control["scale"] for control in controls])
    gaps = np.abs(np.subtract(after, before)) / scales
    quoted = old.impact.leading_control(p, old.rank)
    worst = int(gaps.argmax())
    shown = [quoted]
    # A slight effect may well double. That counts only if it is much beside the quoted one.
    if worst != quoted and gaps[worst] > SETTLED * old.impact.score(quoted, p, old.rank):
        shown.append(worst)
    sizes = old.measure.sizes(old.solution.z)
    return [_effect(Estimated.like(sizes[c]), before[c], after[c]) for c in shown]


def _effect(control: Estimated | None, before: float, after: float) -> RefinedEffect:
    return RefinedEffect(control, before, after, abs((after - before) / (before or after or 1.0)))


def _leading(old: Result, new: Result, changes: dict[str, Array | None]) -> list[RefinedEntry]:
    """Return the largest indices of either result, among those that correspond."""
    space = old.solution.parameters
    before = entries.local_indices(old)
    after = np.zeros_like(before)
    sizes = np.zeros_like(before)
    for name, change in changes.items():
        if change is not None:
            rows = space.rows[name]
            after[rows] = new.indices[name][: space.parts[name].local_size]
            sizes[rows] = np.maximum(before[rows], after[rows])
    columns = {"before": before, "after": after}
    found = [RefinedEntry(**row) for row in entries.leading_rows(old, sizes, columns)]
    return [entry for entry in found if changes.get(entry.parameter) is not None]
