"""Trace a value that is not finite back to the field that held it, or the step that made it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import Block, stop_annotating
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms.analysis import extract_type

from hdsa_tape.aliases import Comm, Ufl, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, is_numeric, to_arrays
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.tape.block_notes import BlockNotes
from hdsa_tape.derivatives.tape.contents import expressions, unknown_of
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.errors import TapeError

_PARTIAL = {
    "ln": ufl.classes.Ln,
    "sqrt": ufl.classes.Sqrt,
    "exp": ufl.classes.Exp,
    "acos": ufl.classes.Acos,
    "asin": ufl.classes.Asin,
    "division": ufl.classes.Division,
}


def _comm(value: Value) -> Comm:
    return value.comm if isinstance(value, FUNCTIONS) else MPI.COMM_SELF


def _count(value: Value) -> int:
    """Return how many entries are NaN or infinite."""
    if not is_numeric(value):
        return 0
    local = sum(np.count_nonzero(~np.isfinite(x)) for x in to_arrays(value, copy=False))
    return int(_comm(value).allreduce(local))


def _is_bad(variable: BlockVariable) -> bool:
    return is_numeric(variable.output) and _count(variable.saved_output) > 0


def _reads(block: Block, notes: Mapping[Block, BlockNotes]) -> list[BlockVariable]:
    return [*block.get_dependencies(), *notes[block].hidden]


def refuse_not_finite(
    block: Block, blocks: Sequence[Block], notes: Mapping[Block, BlockNotes]
) -> None:
    """Raise TapeError if a block has a result that is not finite, or a solve has failed on one."""
    outputs = block.get_outputs()
    if not (any(map(_is_bad, outputs)) if outputs else _has_failed_on_one(block, notes)):
        return
    producers = {y: b for b in blocks for y in b.get_outputs() if y not in b.get_dependencies()}
    while (source := next(filter(_is_bad, _reads(block, notes)), None)) is not None:
        if source not in producers:
            raise _held(source.output, source.saved_output, block, notes)
        block = producers[source]
    for constant in (t for form in expressions(block) for t in terminals(form)):
        if isinstance(constant, fd.Constant) and _count(constant):
            raise _held(constant, constant, block, notes)
    raise _made(block, notes)


def _has_failed_on_one(block: Block, notes: Mapping[Block, BlockNotes]) -> bool:
    u = unknown_of(block)
    if u is None:
        return False
    if any(map(_is_bad, _reads(block, notes))):
        return True
    # A solver that has diverged, rather than met a NaN at its start, has moved the unknown.
    start = notes[block].previous
    with stop_annotating():
        guess = fd.Function(u.function_space()).assign(0 if start is None else start.saved_output)
        for condition in block.bcs:
            condition.apply(guess)
        forms = [fd.action(f, guess) if len(f.arguments()) == 2 else f for f in expressions(block)]
        return any(_count(fd.assemble(ufl.replace(form, {u: guess}))) for form in forms)


def _place(block: Block, notes: Mapping[Block, BlockNotes]) -> str:
    site = notes[block].site
    if site:
        return f"the step at {site}"
    if (u := unknown_of(block)) is not None:
        return f"the solve for {name_of(u)}"
    made = [y.output for y in block.get_outputs() if isinstance(y.output, FUNCTIONS)]
    if made:
        return f"the step that gives {name_of(made[0])}"
    return "arithmetic on numbers" if isinstance(block, AdjFloatExprBlock) else "an assembly"


def _held(owner: Value, value: Value, block: Block, notes: Mapping[Block, BlockNotes]) -> TapeError:
    read = f"when {_place(block, notes)} reads it"
    if not isinstance(owner, FUNCTIONS):
        return TapeError(f"{name_of(owner)} is not finite {read}. Give it a finite value.")
    return TapeError(
        f"{name_of(owner)} holds NaN or infinity at {_count(value):,} of its points {read}. Fill "
        "them before the run. For gaps in data, also weight the misfit by a field that is 0 there."
    )


def _made(block: Block, notes: Mapping[Block, BlockNotes]) -> TapeError:
    operations = _operations(block)
    suspects = f", in its {' or '.join(operations)}" if operations else ""
    given = {id(v.output): v for v in _reads(block, notes) if is_numeric(v.output)}
    ranges = " and ".join(map(_range, list(given.values())[:4]))
    return TapeError(
        f"at the first guess, {_place(block, notes)} makes NaN or infinity of finite values"
        f"{suspects}. {f'It reads {ranges}. ' if ranges else ''}Start from values at which it is "
        "defined, or keep the argument in range, as sqrt(x**2 + 1e-8) does."
    )


def _operations(block: Block) -> list[str]:
    """Return the operations in a block that are not defined for every argument."""
    if isinstance(block, AdjFloatExprBlock):
        return [getattr(block._operator.sp_operator, "__name__", "").strip("_<>")]
    forms = [term for form in expressions(block) for term in _terms(form)]
    found = [name for name, kind in _PARTIAL.items() if any(extract_type(f, kind) for f in forms)]
    exponents = (p.ufl_operands[1] for f in forms for p in extract_type(f, ufl.classes.Power))
    if any(not isinstance(e, ufl.classes.IntValue) or int(e) < 0 for e in exponents):
        found.append("power")
    return found


def _terms(form: Ufl) -> list[Ufl]:
    """Return the parts of a form that are not assembled yet."""
    if isinstance(form, ufl.FormSum):
        return [term for part in form.components() for term in _terms(part)]
    return [] if isinstance(form, FUNCTIONS) else [form]


def _range(variable: BlockVariable) -> str:
    owner = variable.output
    if not isinstance(owner, FUNCTIONS):
        return name_of(owner)
    values = np.concatenate(to_arrays(variable.saved_output))
    low = min(_comm(owner).allgather(values.min(initial=np.inf)))
    high = max(_comm(owner).allgather(values.max(initial=-np.inf)))
    return f"{name_of(owner)} ({low:.3g} to {high:.3g})"
