"""`refine`: how far the estimate and its indices move on a finer mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_tape.aliases import Ensemble, Options, Record
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.analyze import analyze
from hdsa_tape.analysis.decision import Decision
from hdsa_tape.analysis.derivative import is_minimizer, require_live
from hdsa_tape.analysis.movement import movement
from hdsa_tape.analysis.phrases import figure, percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError, SolveError
from hdsa_tape.inversion.invert import invert
from hdsa_tape.json_values import plain
from hdsa_tape.linalg.space import Array
from hdsa_tape.model import Model
from hdsa_tape.plugins.variant import Variant
from hdsa_tape.problem.inverse_problem import model_of
from hdsa_tape.storage.checkpoint import transfer

SETTLED = 0.1
"""The most that a settled parameter's indices move, as a share of the largest of them."""

_NAMED = 4  # unsettled parameters in the first sentence
_TIE = 0.02  # effects this close may change places
_ROUNDING = 1e-9  # of the largest effect: a smaller one is zero on both meshes


@dataclass(frozen=True, eq=False, repr=False)
class Refinement(Decision):
    """The outcome of `refine`.

    Attributes
    ----------
    result
        The analysis with the new options. It can be refined in its turn.
    set_changes
        By name, the new set index less the old one, over the old one.
    index_changes
        By name, each new index less the old one, over that parameter's largest old index. None
        where the entries do not correspond, as for a field with other nodes.
    estimate_change
        How far the estimate moves: for a field, over its variation about its mean, and for a
        number, over its size. Of several, the largest. None if it cannot be interpolated.
    unsettled
        The parameters whose set index, or any of whose indices, moves by over 10%.
    same_ranking
        Whether `ranking` keeps its order, ties apart.
    """

    kind = "refine"
    result: Result
    set_changes: dict[str, float]
    index_changes: dict[str, Array | None]
    estimate_change: float | None
    unsettled: list[str]
    same_ranking: bool


def refine(
    result: Result, /, *, ensemble: Ensemble | None = None, progress: bool = True, **options: Any
) -> Refinement:
    """Find how much of a result is the error of its mesh, by solving it again on a finer one.

    The problem is built again with the same data, inverted from the interpolated estimate, and
    analysed with the result's settings.

    Parameters
    ----------
    result
        What `analyze` returned, for a problem that `build` made.
    ensemble, progress
        As for `analyze`.
    **options
        The problem's options that make it finer, such as `cells=96`.
    """
    return refined(result, options, ensemble, progress)


def refined(
    result: Result, options: Options, ensemble: Ensemble | None, progress: bool
) -> Refinement:
    """Do the work of `refine`, for options of any names."""
    settings: Record = dict(require_live(result).settings, lambda_min=result.lambda_min)
    if settings.pop("norm") == "user":
        raise InputError("The result was analysed in a norm of your own, which fits one mesh only.")
    variant = Variant.of(result, options)
    old = result.live
    # "frozen" would refuse a tape on which "auto" called some blocks' own methods.
    engine = "replay" if result.engine == "replay" else "auto"
    model = model_of(variant.problem, engine)
    start = transfer(old.model.controls, old.point.z, model.controls, model.current())
    objective = None if start is None else _start_from(model, start)
    invert(variant.problem, engine=engine, progress=progress)
    finer = analyze(
        variant.problem, engine=engine, ensemble=ensemble, progress=progress, **settings
    )
    rows, changes = _compare(result, finer)
    moved = max((row["moved"] for row in rows), default=0.0)
    unmoved = objective is not None and np.isclose(objective, result.objective, 1e-13, 0)
    if unmoved and model.controls.size == old.model.controls.size and moved < 1e-6:
        raise InputError(
            f"With {variant} and the same data, the problem is the same as before. "
            "Change an option that makes its mesh or its time step finer."
        )
    z = finer.live.point.z
    before = result.ranking
    after = finer.ranking
    controls = [] if start is None else movement(finer, change=(z - start)[:, None])
    shares = [own["change"] / (own["scale"] or own["change"] or 1.0) for own in controls]
    common = [name for name in before if name in after]
    record: Record = {
        "options": variant.changes,
        "hessian_actions": sum(finer.hessian_actions.values()),
        "same_data": variant.same_data,
        "ranks": [result.rank, finer.rank],
        "objectives": [result.objective, finer.objective],
        "estimate_change": max(shares, default=None),
        "controls": controls,
        "rankings": [list(before), list(after)],
        "same_ranking": not any(
            before[a] > max(before[b], _ROUNDING * max(before.values()))
            and after[a] < (1 - _TIE) * after[b]
            for a in common
            for b in common
        ),
        "unsettled": [row["parameter"] for row in rows if row["moved"] > SETTLED],
        "parameters": rows,
        "entries": _leading(result, finer, changes),
    }
    back = transfer(model.controls, z, old.model.controls, old.point.z)
    return Refinement(
        plain(record | _words(record, variant, result, finer)),
        result,
        _maps={} if back is None else {"How far the estimate moves": back - old.point.z},
        result=finer,
        set_changes={row["parameter"]: row["set_change"] for row in rows},
        index_changes=changes,
        estimate_change=record["estimate_change"],
        unsettled=record["unsettled"],
        same_ranking=record["same_ranking"],
    )


def _start_from(model: Model, z: Array) -> float | None:
    """Move the tape to z and return J; or, if the model fails there, keep the initial guess."""
    try:
        point = model.linearize(z)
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
    return not old.live.model.parameters.sum(int(not same))


def _compare(old: Result, new: Result) -> tuple[list[Record], dict[str, Array | None]]:
    """Return a row for each parameter of both, in the old ranking's order, and `index_changes`."""
    rows: list[Record] = []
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
        row: Record = {"parameter": name, "set_indices": [before, after], "index_change": None}
        row["set_change"] = matters * (after - before) / (before or after or 1.0)
        changes[name] = None
        if _correspond(old, new, name):
            largest = old.expansion.largest
            change = new.indices[name] - old.indices[name]
            scale = largest({name: old.indices[name]}) or largest({name: change}) or 1.0
            changes[name] = shares = matters * change / scale
            row["index_change"] = largest({name: shares})
        rows.append(row | {"moved": max(abs(row["set_change"]), row["index_change"] or 0.0)})
    return rows, changes


def _leading(old: Result, new: Result, changes: dict[str, Array | None]) -> list[Record]:
    """Return the largest indices of either result, among those that correspond."""
    space = old.live.model.parameters
    before = entries.local_indices(old)
    after = np.zeros_like(before)
    sizes = np.zeros_like(before)
    for name, change in changes.items():
        if change is not None:
            rows = space.rows[name]
            after[rows] = new.indices[name][: space.parts[name].local_size]
            sizes[rows] = np.maximum(before[rows], after[rows])
    found = entries.leading_rows(old, sizes, {"before": before, "after": after})
    return [row for row in found if changes.get(row["parameter"]) is not None]


def _words(record: Record, variant: Variant, old: Result, new: Result) -> dict[str, list[str]]:
    moved = {row["parameter"]: row["moved"] for row in record["parameters"]}
    unsettled = record["unsettled"]
    before, after = record["rankings"]
    rest = [share for name, share in moved.items() if name not in unsettled]
    if unsettled:
        named = [f"{percent(moved[name])} for {name}" for name in unsettled[:_NAMED]]
        if more := unsettled[_NAMED:]:
            named.append(f"and over {percent(SETTLED)} for {len(more)} more")
        verdict = f"indices move too far to be trusted, by up to {', '.join(named)}"
        verdict += f"; the others move by at most {percent(max(rest))}" if rest else ""
    else:
        verdict = f"the indices move by at most {percent(max(rest, default=0.0))}"
    order = "holds" if record["same_ranking"] else "changes"
    findings = [f"With {variant}, {verdict}{f', and the ranking {order}' * (len(moved) > 1)}."]
    if record["controls"]:
        most = max(record["controls"], key=lambda own: own["change"] / (own["scale"] or np.inf))
        size = f"{figure(most['change'], 2)} {most['unit'] or ''}".rstrip()
        findings.append(
            f"The change of {most['label']} is {size}, or {percent(record['estimate_change'])}. "
            "For a field that is the root mean square, and a share of its variation."
        )
    if old.rank != new.rank and old.settings["projected"]:
        findings.append(
            f"The rank goes from {old.rank} to {new.rank}. A mode that crosses λ_min makes a part "
            "of the change, however fine the mesh."
        )
    findings.append(
        "A change is not the whole error. If that is proportional to the cells' size, it is twice "
        "the change for cells of half the size, and three times for cells of two thirds."
    )
    if variant.same_data is None:
        findings.append("The problem names no observations, so they are taken to be the same.")
    lost = sorted(old.set_indices.keys() ^ new.set_indices.keys())
    warnings = []
    confounded = "so not all of the change is due to the mesh."
    if unsettled:
        warnings.append(
            f"Not settled: {', '.join(unsettled)}. Do not rely on these indices; refine again, or "
            "look for a feature that the mesh does not resolve."
        )
    if not record["same_ranking"]:
        warnings.append(f"The ranking changes from {', '.join(before)} to {', '.join(after)}.")
    if variant.same_data is False:
        warnings.append(
            f"The new problem has other observations, {confounded} Give the problem's function the "
            "keyword `data`, and use that table as it comes."
        )
    for which, own in ("old", old), ("new", new):
        if not is_minimizer(own):
            warnings.append(f"The {which} estimate does not minimise J, {confounded}")
        if own.diagnostics["limit_reached"]:
            warnings.append(f"The {which} analysis stopped at max_actions, {confounded}")
    if lost:
        warnings.append(f"Not compared, as only one of the two problems has it: {', '.join(lost)}.")
    return {"findings": findings, "warnings": warnings}
