"""Solves whose matrix is singular, though their solver was given no null space.

Each solver then picks its own solution. Ours serves as well as the user's, provided that there is
a solution for all z and θ nearby, and that no result depends on which it is.

The null vectors are found from the matrix's entries, and so only where it is factorised.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from hdsa_tape.agreement import agreement
from hdsa_tape.derivatives.equations.jacobian_inverse import RegularError
from hdsa_tape.derivatives.equations.solve import Solve, System
from hdsa_tape.derivatives.graph.node import run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.checks.probe import Probe
from hdsa_tape.derivatives.tape.field_gaps import allowance, rounding, shaken
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.null_space import MOST


def open_singular_solves(reading: TapeReading) -> bool:
    """Give each solve the null vectors that it lacks, and return whether any lacked one.

    That costs a factorisation for each matrix, so it is done only on a suspicion.
    """
    by_matrix: dict[Hashable, System | None] = {}
    shared: dict[Hashable, System] = {}
    recorded = reading.reader.recorded
    for node in reading.nodes:
        if not isinstance(node, Solve) or node.level:
            continue
        key = (node.kind, node.inverse.key)
        if key not in by_matrix:
            by_matrix[key] = _widened(reading, node)
        system = by_matrix[key]
        if system is not None:
            # The steps of a time loop go on sharing their system.
            system = shared.setdefault((node.kind, system.constraints.null.shape[1]), system)
            level = [recorded.get(y, np.zeros(y.layout.local_size)).copy() for y in node.outputs]
            node.leave_open(system, level)
    return bool(shared)


def _as_taped(reading: TapeReading, node: Solve) -> Point:
    """Return a point with the variables of a solve's matrix."""
    reader = reading.reader
    point = reader.base.scratch()
    for x in node.inverse.variables:
        if x.value is None:
            point.values[x] = reader.recorded[x] if x in reader.recorded else reader.preview(x)
    return point


def _widened(reading: TapeReading, node: Solve) -> System | None:
    try:
        with np.errstate(all="ignore"):
            system = node.widened(_as_taped(reading, node))
    except (SolveError, np.linalg.LinAlgError):
        return None
    if system is not None and system.constraints.open.shape[1] >= MOST:
        raise TapeError(
            f"the matrix of {node.label} is singular, with {MOST} null vectors or more. Make its "
            "solution unique, by a gauge condition or a small multiple of the mass matrix."
        )
    return system


def check_open_solves(reading: TapeReading, probe: Probe) -> None:
    """Raise TapeError unless any solution of each singular system serves as well as another."""
    solves = [node for node in reading.nodes if isinstance(node, Solve) and node.level]
    if not solves:
        return
    for node in {node.inverse.key: node for node in solves}.values():
        _require_singular_nearby(reading, node)
    point = reading.point((probe.moved or probe.nominal).values)
    for node in solves:
        require_consistent(node, point)
    if _who_sees(reading, probe, solves) is None:
        return
    kinds = dict.fromkeys(node.kind for node in solves)
    for kind in kinds:
        alike = [node for node in solves if node.kind is kind]
        if (name := _who_sees(reading, probe, alike)) is not None:
            raise _seen(alike[0], name)
    raise _seen(solves[0], "J")


def _require_singular_nearby(reading: TapeReading, node: Solve) -> None:
    point = _as_taped(reading, node)
    for x, value in point.values.items():
        point.values[x] = shaken(x, value, 2e-3)
    with suppress(SolveError), np.errstate(all="ignore"):
        try:
            node.inverse.build(point)
        except RegularError:
            raise TapeError(
                f"the matrix of {node.label} is singular at these values of z and θ, but not "
                "beside them, so its solution has no derivative here. Start from other values."
            ) from None


def require_consistent(node: Solve, point: Point) -> None:
    """Refuse a singular system that has no solution at a point which holds our outputs."""
    if not node.constraints.null.shape[1]:
        return
    gap = node.inconsistency(point)
    allowed = allowance(node.outputs, [point[y] for y in node.outputs], 1e-6)
    if (gap <= allowed).all() or (gap <= allowed + rounding([node], node.outputs, point)).all():
        return
    if node.constraints.declared == node.constraints.null.shape[1]:
        raise TapeError(
            f"with z and θ moved a little, {node.label} has no solution beside the null space that "
            "it was given. If its matrix is regular, remove that. Otherwise balance the sources "
            "and the boundary data, or pass nullspace= and transpose_nullspace= to remove the "
            "excess."
        )
    raise TapeError(
        f"the matrix of {node.label} is singular, and with z and θ moved a little its equation has "
        "no solution: the sources and the boundary data do not balance. Balance them, or pass "
        "nullspace= and transpose_nullspace= to remove the excess."
    )


def _who_sees(reading: TapeReading, probe: Probe, solves: Sequence[Solve]) -> str | None:
    """Return a scalar that changes when these solves pick other solutions.

    One run is at level zero, as LU can return a level so large that its rounding hides all else.
    """
    there = probe.moved or probe.nominal
    random = np.random.default_rng(0)
    raised: dict[Variable, Array] = {}
    for node in solves:
        on = node.constraints
        y = on.stack.join([there[x] for x in node.outputs])
        # By as much as the solution is large where each null vector lives.
        sizes = on.inner(abs(on.open), abs(y))
        sizes = np.where(sizes > 0, sizes, 1.0)
        shift = on.open @ (sizes * random.uniform(0.1, 0.3, len(sizes)))
        raised.update(zip(node.level, on.stack.split(y + shift), strict=True))
    try:
        high = _run_at(reading, there, raised)
        low = _run_at(reading, there, {x: 0 * level for x, level in raised.items()})
    except SolveError:
        return "a later solve"
    changes = np.abs(reading.values(there) - reading.values(probe.nominal))
    for (name, scalar), change in zip(reading.outputs.items(), changes, strict=True):
        test = agreement(high[scalar], low[scalar], 1e-6, change)
        test = test.allowing(1e-13 * np.abs(low[scalar]))
        if not test.holds and not test.allowing(rounding(reading.nodes, [scalar], low)).holds:
            return name
    return None


def _run_at(reading: TapeReading, there: Point, levels: Mapping[Variable, Array]) -> Point:
    point = reading.point({x: there[x] for x in reading.leaves()}).with_constants(levels)
    point.near = there
    run(reading.nodes, point)
    return point


def _seen(node: Solve, name: str) -> TapeError:
    on = node.constraints
    weights = [np.sum(on.open[on.stack.rows(i)] ** 2) for i in range(len(node.outputs))]
    part = int(np.argmax(on.stack.comm.allreduce(np.array(weights))))
    where = f", in sub({part})" if len(weights) > 1 else ""
    return TapeError(
        f"the matrix of {node.label} is singular, and {name} depends on the part of the solution "
        f"that the equation leaves open{where}. Pass its nullspace=, or fix that part by a "
        "boundary condition or a Real multiplier."
    )
