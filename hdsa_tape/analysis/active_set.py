"""Which entries the bounds hold, how far θ may move before that changes, and what to say of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.aliases import Record
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.diagnostics import diagnose
from hdsa_tape.analysis.phrases import percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.subspace import Subspace
from hdsa_tape.errors import AnalysisError, InputError
from hdsa_tape.inversion.held import hessian, unheld
from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.model import Linearization, Remark
from hdsa_tape.problem.bounds import Bounds, parameters_in_bounds
from hdsa_tape.problem.inverse_problem import InverseProblem

_SLACK = 1e-5  # of a field's size: how near to a bound an interior-point optimiser may stop
_LEADING = 5


def require_within(space: Space, bounds: Bounds, z: Array) -> None:
    """Refuse an estimate outside the bounds, but for what an optimiser's tolerance allows."""
    excess = np.abs(z - bounds.clip(z))
    if count := space.sum(int(np.count_nonzero(excess > 1e-7 * space.spread(space.sizes(z))))):
        raise InputError(
            f"The estimate is outside the bounds at {count} of its {space.size} entries, by up to "
            f"{space.extrema(excess)[1]:.3g}. Call invert first, which keeps to them."
        )


def free_entries(space: Space, bounds: Bounds, point: Linearization) -> Array:
    """Return 0 for each entry that presses on a bound, and 1 for the others."""
    z = point.z
    g = point.gradient
    free = bounds.free(z, g)
    slack = _SLACK * space.spread(space.sizes(z))
    if not space.sum(int(np.any(bounds.free(z, g, slack) != free))):
        return free
    # An entry just inside counts if even its own Newton step would cross the bound.
    curvature = row_norms(space, lambda block: hessian(point, block))
    reach = np.divide(np.abs(g), curvature, out=slack.copy(), where=curvature > 0)
    return bounds.free(z, g, np.minimum(reach, slack))


def multiplier_changes(live: Subspace, steps: Array, theta: Array) -> Array:
    """Return H Δz + B θ, the change of the gradient: on the held entries, of the multipliers."""
    point = unheld(live.point)
    gauss_newton = live.gauss_newton
    curved = hessian(point, steps, gauss_newton=gauss_newton)
    return curved + point.mixed(theta, gauss_newton=gauss_newton)


def releasable(live: Subspace, bounds: Bounds) -> Array:
    """Return the multipliers of the entries that could leave their bound, and 0 elsewhere."""
    held = (live.pencil.free == 0) & (bounds.lower < bounds.upper)
    return held * unheld(live.point).gradient


def with_bounds(result: Result, problem: InverseProblem) -> Result:
    """Add to a live result's diagnostics what its bounds do, or that it seems to lack some."""
    live = result.live
    evidence = dict(result.evidence)
    if live.bounds is None:
        remarks = _looks_clipped(result)
    else:
        record = evidence["bounds"] = _count(live, live.bounds)
        record["steps"] = _steps(result, live.bounds)
        remarks = _remarks(record)
        for name in parameters_in_bounds(problem) if record["held"] else ():
            text = (
                f"A bound is made of the parameter {name}, whose indices take the bounds as fixed"
            )
            remarks.append(Remark(f"{text}: they leave out that a bound would move.", warns=True))
    if not remarks:
        return result
    evidence["remarks"] = [*evidence["remarks"], *map(list, remarks)]
    diagnostics = diagnose(result.expansion, result.rank, result.lambda_min, evidence)
    return replace(result, evidence=evidence, diagnostics=diagnostics)


def _count(live: Subspace, bounds: Bounds) -> Record:
    space = live.model.controls
    z = live.point.z
    held = np.asarray(live.pencil.free) == 0
    below = held & (z - bounds.lower <= bounds.upper - z)

    def count(rows: NDArray[np.bool_]) -> int:
        return int(space.sum(np.count_nonzero(rows)))

    return {
        "entries": space.size,
        "held": count(held),
        "share": count(held) / space.size,
        "at_lower": count(below),
        "at_upper": count(held & ~below),
        "by_control": {name: count(held[rows]) for name, rows in space.rows.items()},
    }


def _steps(result: Result, bounds: Bounds) -> list[Record]:
    """Return, for the leading entries of θ, the rise and the fall that first change the set."""
    live = result.live
    indices = entries.local_indices(result)
    space = live.model.controls
    parameters = live.model.parameters
    z = live.point.z
    places = entries.largest(parameters, indices, _LEADING)
    if not (places and result.diagnostics["positive_definite"]):
        return []
    theta = np.column_stack([entries.indicator(parameters, [place]) for place in places])
    try:
        # Single entries reach a bound, so the part outside the informed subspace counts too.
        load = live.point.mixed(theta, gauss_newton=live.gauss_newton)
        moves = -live.solve(load, tolerance=1e-5)
    except AnalysisError:
        return []
    multipliers = releasable(live, bounds)
    changes = multiplier_changes(live, moves, theta)

    def first(room: Array, rate: Array) -> float:
        return space.extrema(np.maximum(room[rate > 0], 0) / rate[rate > 0])[0]

    rows = entries.describe(result, places, {})
    for row, move, change in zip(rows, moves.T, changes.T, strict=True):
        for key, sign in (("increase", 1), ("decrease", -1)):
            reached = min(
                first(bounds.upper - z, sign * move), first(z - bounds.lower, -sign * move)
            )
            released = first(np.abs(multipliers), -sign * np.sign(multipliers) * change)
            step = min(reached, released)
            row[key] = step if np.isfinite(step) else None
            row[f"{key}_event"] = (
                None if row[key] is None else "reaches" if reached <= released else "leaves"
            )
    return rows


def _remarks(record: Record) -> list[Remark]:
    held = record["held"]
    size = record["entries"]
    sides = [f"{record[f'at_{s}']} on the {s}" for s in ("lower", "upper") if record[f"at_{s}"]]
    sides = (
        sides if len(sides) > 1 else [f"on the {'lower' if record['at_lower'] else 'upper'} one"]
    )
    if held == size:
        text = (
            "All of the estimate is on a bound, so small changes of the parameters do not move it, "
            "and every index is zero. Check the bounds."
        )
    elif held:
        text = (
            f"{percent(record['share'])} of the estimate is on a bound: {held} of {size} entries, "
            f"{' and '.join(sides)}. They stay there for small changes of the parameters, so the "
            "indices are those of the other entries."
        )
    else:
        text = "No entry of the estimate is held on a bound."
    remarks = [Remark(text, warns=held == size)]
    ranges = []
    for row in record["steps"]:
        ways = (("falls", row["decrease"]), ("rises", row["increase"]))
        found = [f"{verb} by {step:.2g}" for verb, step in ways if step is not None]
        ranges += [f"{row['label']} {' or '.join(found)}"] * bool(found)
    if ranges:
        event = (
            "The set of entries on a bound first changes" if held else "A bound is first reached"
        )
        remarks.append(Remark(f"{event} when {'; or '.join(ranges[:3])}."))
    return remarks


def _looks_clipped(result: Result) -> list[Remark]:
    """Look for equal entries at a field's extremes that hold most of its gradient, outwards."""
    space = result.live.model.controls
    point = result.live.point
    descent = result.evidence["newton"]["descent"]
    if descent is not None and descent * result.gradient_norm <= 1e-8 * abs(result.objective):
        return []
    for rows in space.fields:
        z = point.z[rows]
        g = point.gradient[rows]
        low, high = space.extrema(z)
        total = space.inner(g, g)
        if not (low < high and total):
            continue
        found = []
        pressing = 0.0
        for name, value, sign in (("smallest", low, 1), ("largest", high, -1)):
            own = sign * g[z == value]
            count = space.sum(len(own))
            outward = space.sum(np.sum(own[own > 0] ** 2))
            enough = 0.01 if count > 1 else 0.999
            if outward > max(0.9 * space.inner(own, own), enough * total):
                found.append(f"{count} at exactly its {name} value, {value:.6g}")
                pressing += outward
        # A guess of two constant pieces has all its entries at an extreme.
        between = space.sum(int(np.any((low < z) & (z < high))))
        if pressing > (0.5 if between else 0.999) * total:
            text = (
                f"The estimate looks clipped: J would fall if some entries ({' and '.join(found)}) "
                "went further out. If you bounded it, pass the same bounds=(lower, upper) to "
                "InverseProblem. Without them the indices let those entries move, and are wrong."
            )
            return [Remark(text, warns=True)]
    return []
