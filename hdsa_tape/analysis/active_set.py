"""Which entries the bounds hold, how far θ may move before that changes, and what to say of it.

An entry is held if it lies on a bound and J would fall if it went beyond. `diagnostics["bounds"]`
is None without bounds, and otherwise has:

    entries, held, share            the estimate's size, the number of held entries, and their ratio
    at_lower, at_upper, by_control  the held entries by side, and by the name of the control
    steps                           for the five largest indices, the `label`, and the `increase`
                                    and `decrease` at which the held set first changes, or None.
                                    `increase_event` and `decrease_event` say whether an entry then
                                    "reaches" a bound or "leaves" one.

Without bounds, a field with many entries that press outwards at exactly its least or greatest value
is said to look clipped. That cannot be seen of a scalar.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.diagnostics import diagnose, stored_notes
from hdsa_tape.analysis.phrases import percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.errors import AnalysisError, InputError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.notes import Note
from hdsa_tape.objective.bounds import Bounds
from hdsa_tape.objective.protocol import hessian
from hdsa_tape.objective.restricted import unrestricted
from hdsa_tape.problem.bounds import parameters_in_bounds

_LEADING = 5


def require_within(space: Space, bounds: Bounds, z: Array) -> None:
    """Refuse an estimate outside the bounds, but for what an optimiser's tolerance allows."""
    excess = np.abs(z - bounds.clip(z))
    if count := space.count(excess > 1e-7 * space.spread(space.sizes(z))):
        raise InputError(
            f"The estimate is outside the bounds at {count} of its {space.size} entries, by up to "
            f"{space.extrema(excess)[1]:.3g}. Call invert first, which keeps to them."
        )


def multipliers(solution: Solution, bounds: Bounds) -> Array:
    """Return the multipliers of the entries that could leave their bound, and 0 elsewhere."""
    can_leave = (solution.point.free == 0) & (bounds.lower < bounds.upper)
    return can_leave * unrestricted(solution.point).gradient


def multiplier_changes(solution: Solution, steps: Array, theta: Array) -> Array:
    """Return H Δz + B θ, the change of the gradient: on the active set, of the multipliers."""
    point = solution.as_analysed(unrestricted(solution.point))
    return hessian(point, steps) + point.mixed(theta)


def with_bounds(result: Result) -> Result:
    """Add to a result's diagnostics what its bounds do, or that it seems to lack some."""
    solution = result.solution
    evidence = dict(result.evidence)
    if solution.bounds is None:
        notes = _looks_clipped(result)
    else:
        record = evidence["bounds"] = _count(solution, solution.bounds)
        record["steps"] = _steps(result, solution.bounds)
        notes = [_on_active_set(record), *_on_range(record)]
        if record["held"]:
            notes += map(_on_moving_bound, parameters_in_bounds(solution.problem))
    if not notes:
        return result
    evidence["remarks"] = [*evidence["remarks"], *stored_notes(notes)]
    diagnostics = diagnose(result.expansion, result.rank, result.lambda_min, evidence)
    return replace(result, evidence=evidence, diagnostics=diagnostics)


def _count(solution: Solution, bounds: Bounds) -> Record:
    space = solution.controls
    active = np.asarray(solution.point.free) == 0
    at_lower = active & (solution.z - bounds.lower <= bounds.upper - solution.z)
    return {
        "entries": space.size,
        "held": space.count(active),
        "share": space.count(active) / space.size,
        "at_lower": space.count(at_lower),
        "at_upper": space.count(active & ~at_lower),
        "by_control": {name: space.count(active[rows]) for name, rows in space.rows.items()},
    }


def _steps(result: Result, bounds: Bounds) -> list[Record]:
    """Return, for the leading entries of θ, the rise and the fall that first change the set."""
    solution = result.solution
    parameters = solution.parameters
    leading = parameters.largest(entries.local_indices(result), _LEADING)
    if not (leading and result.diagnostics["positive_definite"]):
        return []
    theta = np.column_stack([parameters.indicator([address]) for address in leading])
    curvature = result.curvature
    try:
        # Single entries reach a bound, so the part outside the informed subspace counts too.
        moves = -curvature.solve_to(curvature.point.mixed(theta), 1e-5)
    except AnalysisError:
        return []
    pressure = multipliers(solution, bounds)
    changes = multiplier_changes(solution, moves, theta)

    def first(room: Array, rate: Array) -> float:
        """Return the least step at which an entry has used up its room."""
        return solution.controls.extrema(np.maximum(room[rate > 0], 0) / rate[rate > 0])[0]

    rows = entries.describe(result, leading, {})
    for row, move, change in zip(rows, moves.T, changes.T, strict=True):
        for key, sign in (("increase", 1), ("decrease", -1)):
            to_upper = first(bounds.upper - solution.z, sign * move)
            to_lower = first(solution.z - bounds.lower, -sign * move)
            released = first(np.abs(pressure), -sign * np.sign(pressure) * change)
            step = min(to_upper, to_lower, released)
            if np.isfinite(step):
                row[key] = step
                row[f"{key}_event"] = "reaches" if min(to_upper, to_lower) <= released else "leaves"
            else:
                row[key] = row[f"{key}_event"] = None
    return rows


def _on_active_set(record: Record) -> Note:
    if record["held"] == record["entries"]:
        text = (
            "All of the estimate is on a bound, so small changes of the parameters do not move it, "
            "and every index is zero. Check the bounds."
        )
        return Note(text, warns=True, code="all_on_bounds")
    if not record["held"]:
        return Note("No entry of the estimate is held on a bound.", code="active_set")
    if record["at_lower"] and record["at_upper"]:
        sides = f"{record['at_lower']} on the lower and {record['at_upper']} on the upper"
    else:
        sides = f"on the {'lower' if record['at_lower'] else 'upper'} one"
    return Note(
        f"{percent(record['share'])} of the estimate is on a bound: {record['held']} of "
        f"{record['entries']} entries, {sides}. They stay there for small changes of the "
        "parameters, so the indices are those of the other entries.",
        code="active_set",
    )


def _on_range(record: Record) -> list[Note]:
    ranges = []
    for row in record["steps"]:
        ways = (("falls", row["decrease"]), ("rises", row["increase"]))
        found = [f"{verb} by {step:.2g}" for verb, step in ways if step is not None]
        if found:
            ranges.append(f"{row['label']} {' or '.join(found)}")
    if not ranges:
        return []
    event = "A bound is first reached"
    if record["held"]:
        event = "The set of entries on a bound first changes"
    return [Note(f"{event} when {'; or '.join(ranges[:3])}.", code="active_range")]


def _on_moving_bound(name: str) -> Note:
    return Note(
        f"A bound is made of the parameter {name}, whose indices take the bounds as fixed: they "
        "leave out that a bound would move.",
        warns=True,
        code="moving_bound",
    )


def _looks_clipped(result: Result) -> list[Note]:
    """Look for equal entries at a field's extremes that hold most of its gradient, outwards."""
    space = result.solution.controls
    point = result.solution.point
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
            outwards = sign * g[z == value]
            count = space.sum(len(outwards))
            share = space.sum(np.sum(outwards[outwards > 0] ** 2))
            enough = 0.01 if count > 1 else 0.999
            if share > max(0.9 * space.inner(outwards, outwards), enough * total):
                found.append(f"{count} at exactly its {name} value, {value:.6g}")
                pressing += share
        # A guess of two constant pieces has all its entries at an extreme.
        has_others = space.any((low < z) & (z < high))
        if pressing > (0.5 if has_others else 0.999) * total:
            text = (
                f"The estimate looks clipped: J would fall if some entries ({' and '.join(found)}) "
                "went further out. If you bounded it, pass the same bounds=(lower, upper) to "
                "InverseProblem. Without them the indices let those entries move, and are wrong."
            )
            return [Note(text, warns=True, code="looks_clipped")]
    return []
