"""Why a step's recorded result does not satisfy its equation."""

from __future__ import annotations

import numpy as np
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from numpy.typing import NDArray
from pyadjoint import Block

from hdsa_tape.derivatives.equations.arrays import FUNCTIONS
from hdsa_tape.derivatives.equations.assembly import Assembly
from hdsa_tape.derivatives.equations.solve import Solve
from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.reading import TapeReading

ONE_CYCLE = (
    "With ksp_type preonly it applies its preconditioner once, which is no exact solve. Put a "
    'Krylov method around that: "ksp_type": "fgmres", "ksp_rtol": 1e-10.'
)
_CONDITIONS = "Pass the conditions to the solve instead."
_DEGREE = "Write dx(degree=...) instead."


def _has_constant_jacobian(block: Block) -> bool:
    if not isinstance(block, NonlinearVariationalSolveBlock):
        return False
    return bool(block._ad_solvers["forward_nlvs"]._problem._constant_jacobian)


def keeps_old_jacobian(reading: TapeReading, node: Node) -> bool:
    """Whether a node is of a solver with a constant Jacobian, which has met two different ones."""
    origins = reading.reader.origins
    if not _has_constant_jacobian(origins[node]):
        return False
    solvers = origins[node]._ad_solvers
    solves = (n for n in origins if isinstance(origins[n], NonlinearVariationalSolveBlock))
    jacobians = {n.inverse.key for n in solves if n.inverse and origins[n]._ad_solvers is solvers}
    return len(jacobians) > 1


def cause_of_mismatch(reading: TapeReading, node: Node, wrong: list[NDArray[np.bool_]]) -> str:
    """Return the cause and its remedy. `wrong` marks the entries of each output that differ."""
    block = reading.reader.origins[node]
    notes = reading.reader.history.notes[block]
    is_bare = notes.keywords is None
    if keeps_old_jacobian(reading, node) or (_has_constant_jacobian(block) and not is_bare):
        return (
            "Its solver has constant_jacobian=True, but a coefficient of its matrix changes from "
            "one solve to the next. Pass constant_jacobian=False."
        )
    if notes.keyword("bcs") and isinstance(node, Assembly):
        return f"The tape does not record bcs= in assemble. {_CONDITIONS}"
    if notes.keyword("form_compiler_parameters"):
        return f"The tape does not record its form_compiler_parameters=. {_DEGREE}"
    if is_bare:
        return f"{_on_a_bare_tape(reading, node, wrong)}{reading.audit.suspects([block])}"
    if isinstance(node, Solve) and node.only_preconditions:
        return ONE_CYCLE
    if isinstance(node, Solve):
        return (
            "Its solver gives another result when it is made anew, so it keeps a state, or reads "
            "something that is not in its form. Put all that it reads into the form, and tighten "
            "its tolerances."
        )
    inputs = " or ".join(_inputs(reading, node)) or "an input"
    return (
        f"While it ran, {inputs} held other values than the tape has. Change it only by assign, "
        f"interpolate or a solve.{reading.audit.suspects([block])}"
    )


def _inputs(reading: TapeReading, node: Node) -> list[str]:
    read = (v.output for v in reading.reader.origins[node].get_dependencies())
    return [name_of(x) for x in read if isinstance(x, FUNCTIONS)][:3]


def _on_a_bare_tape(reading: TapeReading, node: Node, wrong: list[NDArray[np.bool_]]) -> str:
    """A bare tape saves a result at its next use, so that is where a write shows."""
    outputs = (y.output for y in reading.reader.origins[node].get_outputs())
    target = next((y for y in outputs if isinstance(y, FUNCTIONS)), None)
    if target is None:
        inputs = " or ".join(_inputs(reading, node)) or "an input"
        text = f"The tape holds old values of {inputs}: change it by assign or interpolate."
        if isinstance(node, Assembly):
            text += f" Or assemble had form_compiler_parameters=. {_DEGREE}"
        return text
    name = name_of(target)
    if reading.audit.undated_conditions(target):
        return f"bc.apply has changed {name} since, which a bare tape does not record."
    count = reading.reader.layouts.comm.allreduce(sum(map(np.count_nonzero, wrong)))
    size = sum(y.layout.size for y in node.outputs)
    where = f"at {count:,} of its {size:,} entries" if count < size else "throughout"
    text = (
        f"Before its next use, {name} was changed off the tape {where}, as by a write to "
        ".dat.data. Change it by assign or interpolate."
    )
    if count < size and isinstance(node, Assembly):
        text += f" Or assemble had bcs=. {_CONDITIONS}"
    return text
