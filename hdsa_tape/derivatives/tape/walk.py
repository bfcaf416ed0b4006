"""One pass over a tape, which gives each block to its reader and to the audit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import firedrake as fd
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.equations.arrays import is_numeric
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, Variable, sources_of
from hdsa_tape.derivatives.tape import blocks
from hdsa_tape.derivatives.tape.aliasing import is_component
from hdsa_tape.derivatives.tape.checks.audit import Audit
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader, Unreadable
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout


def walk(reader: Reader) -> Audit:
    """Read every block, and return what was noticed of them."""
    audit = Audit(reader)
    for position, block in enumerate(reader.history.blocks):
        reader.position = position
        blocks.require_known(block)
        outputs = block.get_outputs()
        inputs = [x for variable in block.get_dependencies() for x in reader.value(variable)]
        hidden = audit.unrecorded_sources(block)
        if any(output in reader.leaves for output in outputs):
            _read_leaves(reader, outputs, sources_of(inputs))
            continue
        audit.inspect(block)
        saved = [reader.checkpoint(output) for output in outputs]
        known = all(map(partial(_is_known, reader), outputs, saved))
        if not sources_of(inputs) | hidden and known:
            for output in outputs:
                reader.storage.forget(output.output)
            continue
        try:
            audit.refuse(block)
            variables = blocks.read(reader, block)
        except (TapeError, SolveError) as error:
            variables = _unreadable(
                reader, block, [*inputs, Variable(reader.layouts.scalar, hidden)], error
            )
        _define(reader, audit, outputs, variables, saved)
    return audit


def _is_known(reader: Reader, output: BlockVariable, saved: list[Array] | None) -> bool:
    """Whether an output that depends on nothing can be taken from the tape, or ignored."""
    owner = output.output
    if isinstance(owner, (fd.Constant, fd.DirichletBC)) or is_component(owner):
        return False
    return saved is not None or not is_numeric(owner) or output not in reader.history.first_use


def _read_leaves(reader: Reader, outputs: Sequence[BlockVariable], sources: int) -> None:
    for output in outputs:
        if output in reader.leaves:
            if sources & ACTIVE and not sources_of(reader.leaves[output]) & CONTROL:
                raise TapeError(
                    f"{name_of(output.output)} is a parameter, but it is computed from a "
                    "control or from another parameter. Name only independent inputs."
                )
            reader.storage.write(output.output, reader.leaves[output])


def _layouts_of(reader: Reader, output: BlockVariable) -> list[Layout]:
    return (
        reader.layouts.of(output.output) if is_numeric(output.output) else [reader.layouts.scalar]
    )


def _unreadable(
    reader: Reader, block: Block, inputs: Sequence[Variable], error: Exception
) -> Sequence[Variable]:
    refusal = error if isinstance(error, TapeError) else TapeError(str(error))
    layouts = [layout for output in block.get_outputs() for layout in _layouts_of(reader, output)]
    return reader.add(Unreadable(inputs, layouts, refusal))


def _define(
    reader: Reader,
    audit: Audit,
    outputs: Sequence[BlockVariable],
    variables: Sequence[Variable],
    saved: Sequence[list[Array] | None],
) -> None:
    remaining = list(variables)
    for output, arrays in zip(outputs, saved, strict=True):
        count = len(_layouts_of(reader, output)) if len(outputs) > 1 else len(remaining)
        own, remaining = remaining[:count], remaining[count:]
        reader.values[output] = own
        reader.storage.write(output.output, own)
        for variable, array in zip(own, arrays or (), strict=False):
            reader.recorded.setdefault(variable, array)
        audit.note_result(output.output, own)
