"""Test our reading of each kind of block, once, at inputs that are moved at random.

Its value is compared with Firedrake's own evaluation of the user's UFL, and its first and second
derivatives with central differences. Those of a solve are tried on its residual first.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import cast

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Block
from pyop2 import op2

from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.equations.copies import Copies
from hdsa_tape.derivatives.equations.linear import Combination
from hdsa_tape.derivatives.equations.moved_mesh import moved
from hdsa_tape.derivatives.equations.solve import Solve
from hdsa_tape.derivatives.graph.node import Node, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.tape.checks.differences import Differences, our_fault
from hdsa_tape.derivatives.tape.checks.lagrangian import Lagrangian
from hdsa_tape.derivatives.tape.checks.probe import Probe
from hdsa_tape.derivatives.tape.checks.recorded_run import Solvers
from hdsa_tape.derivatives.tape.checks.singular_solves import require_consistent
from hdsa_tape.derivatives.tape.contents import keeps_old_values
from hdsa_tape.derivatives.tape.field_gaps import (
    ROUNDING,
    allowance,
    gaps,
    relative,
    rounding,
)
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.sparse.layout import sizes
from hdsa_tape.notes import Note

_SAME = 1e-6  # of a field's spread: a solver that comes this near has no error to speak of


def run_self_tests(reading: TapeReading, probe: Probe, solvers: Solvers) -> None:
    """Raise TapeError if a kind of block is read wrongly, and note how inexact the solvers are."""
    if probe.moved is None:
        return
    for block, nodes in _kinds(reading):
        if any(node.is_foreign for node in nodes):
            continue  # the engine tests those
        point = reading.point(probe.moved.values)
        if isinstance(nodes[-1], Solve):
            if _test_solve(reading, nodes[:-1], nodes[-1], probe, point, solvers):
                continue
        elif isinstance(block, (stock.AssembleBlock, stock.FunctionAssignBlock)):
            _compare_explicit(reading, block, nodes, point)
        with suppress(SolveError), np.errstate(all="ignore"):
            Differences(reading, nodes, probe.nominal, point).test()


def _kinds(reading: TapeReading) -> Iterable[tuple[Block, list[Node]]]:
    """Return one block of each kind with its nodes: the last, by which most inputs vary."""
    by_block: dict[Block, list[Node]] = defaultdict(list)
    for node in reading.nodes:
        by_block[reading.reader.origins[node]].append(node)
    kinds = {
        tuple(node.kind for node in nodes if not isinstance(node, Combination)) or nodes[-1].kind: (
            block,
            nodes,
        )
        for block, nodes in by_block.items()
    }
    return kinds.values()


def _has_worked(reading: TapeReading, node: Solve, probe: Probe) -> bool:
    """Whether the recorded run shows how well a nonlinear solver does."""
    recorded = reading.reader.first_run
    if node.is_linear or node.lags or node.is_truncated:
        return False
    if not all(y in recorded for y in node.outputs):
        return False
    found = [recorded[y] for y in node.outputs]
    way = gaps(node.outputs, found, node.start(probe.nominal))
    return bool((way > allowance(node.outputs, found, 1e-3)).all())


def _test_solve(
    reading: TapeReading,
    before: Sequence[Node],
    node: Solve,
    probe: Probe,
    point: Point,
    solvers: Solvers,
) -> bool:
    """Test a solve's value, and return whether its residual shows its derivatives to be right."""
    error = _estimated_error(reading, node, probe)
    passes = _residual_passes(reading, before, node, probe.nominal, point)
    if reading.corrections.suits(node) and (error is None or not passes):
        # The slower tests would take the error of an estimate for rounding.
        with suppress(SolveError):
            run([node], point)
    if error is None:
        error = _compare_solve(node, point, _has_worked(reading, node, probe))
    solvers.note(node, error)
    if node.only_preconditions and error > 1e-4:
        text = (
            f"The solver of {node.label} applies its preconditioner once, which is off by "
            f"{error:.0e}. The results are those of the exact solution, and may differ "
            "from your model's by more than that. Give it a Krylov method and a tolerance."
        )
        solvers.remarks.append(Note(text, warns=True))
    return passes


def _residual_passes(
    reading: TapeReading, before: Sequence[Node], node: Solve, nominal: Point, point: Point
) -> bool:
    """Whether the residual shows a solve's derivatives to be right, which spares many solves."""
    is_estimated = reading.corrections.suits(node)
    # The residual says nothing of what a factor does about a null space, nor of an inexact map.
    if not is_estimated and not node.has_entries:
        return False
    with suppress(SolveError), np.errstate(all="ignore"):
        if is_estimated:
            inverse = reading.corrections.inverse(node, point)
        else:
            inverse = point.get(node.inverse)
        lagrangian = Lagrangian(reading, before, node, nominal, point)
        return lagrangian.holds(inverse, is_factor=not is_estimated and node.affords(1.0))
    return False


def _estimated_error(reading: TapeReading, node: Solve, probe: Probe) -> float | None:
    """Return what `_compare_solve` would, if a correction and the residuals suffice to tell."""
    point = probe.as_user
    if point is None or not reading.corrections.suits(node):
        return None
    gap = reading.corrections.solver_error(node, point)
    if gap is None:
        return None
    outputs = node.outputs
    theirs = [point[y] for y in outputs]
    allowed = allowance(outputs, theirs, _SAME)
    if (gap <= allowed).all():
        return 0.0
    if node.only_preconditions:
        return None
    error = relative(outputs, np.where(gap <= allowed, 0.0, gap), theirs)
    if node.lags:
        return error
    # The gap is the solver's if our residual is its own.
    defect = node.defect(point)
    difference = gaps(outputs, defect, node.defect_as_user(point))
    return (
        error if (difference <= 1e-2 * sizes([y.layout for y in outputs], defect)).all() else None
    )


def _compare_solve(node: Solve, point: Point, known: bool) -> float:
    """Return the error of the user's solver, if ours solves the equation that it does.

    If that error is `known` already, the solver need only stay at our solution.
    """
    ours = [point[y] for y in node.outputs]
    allowed = allowance(node.outputs, ours, _SAME)
    try:
        gap = gaps(node.outputs, node.as_the_user_did(point, ours if known else None), ours)
        if not (gap <= allowed).all():
            allowed += rounding([node], node.outputs, point)
        if (gap <= allowed).all():
            return 0.0
        error = relative(node.outputs, np.where(gap <= allowed, 0.0, gap), ours)
        if node.lags:
            stays = not node.is_exact
        else:  # A solver that starts from the solution has nowhere to go.
            again = gaps(node.outputs, node.as_the_user_did(point, ours), ours)
            stays = bool((again <= allowed + gap / 2).all())
    except SolveError:
        return 0.0
    if not stays:
        require_consistent(node, point)
        raise our_fault(node, "its solution is", error)
    return error


def _compare_explicit(
    reading: TapeReading, block: Block, nodes: Sequence[Node], point: Point
) -> None:
    reader = reading.reader
    (output,) = block.get_outputs()
    operands = list(reader.operands.get(block, {}).values())
    outputs = reader.values[output]
    assembles = isinstance(block, stock.AssembleBlock)
    expression = block.form if assembles else block.expr
    inputs = [x for _, variables in operands for x in variables]
    needed = [*inputs, *outputs, *reader.geometry.get(block, {}).values()]
    if expression is None or not all(x in point for x in needed):
        return
    originals = [terminal for terminal, _ in operands]
    copies = Copies(originals)
    copies.load(originals, (point[x] for x in inputs))
    subset = reader.history.subset(block)
    target = output.output
    tensor = None
    if not isinstance(target, float):
        partly = keeps_old_values(block) or isinstance(subset, op2.Subset)
        tensor = (copies if partly else Copies([target]))[target]
    if assembles:
        with moved({mesh: point[X] for mesh, X in reader.geometry.get(block, {}).items()}):
            theirs = fd.assemble(copies.inside(expression), tensor=tensor)
    else:
        theirs = cast(fd.Function, tensor).assign(copies.inside(expression), subset=subset)
    ours = [point[y] for y in outputs]
    gap = gaps(outputs, to_arrays(theirs), ours)
    allowed = allowance(outputs, ours, ROUNDING)
    if (gap <= allowed).all() or not np.isfinite(allowed).all():
        return
    if not (gap <= allowed + rounding(nodes, outputs, point)).all():
        raise our_fault(nodes[-1], "its value is", relative(outputs, gap, ours))
