"""One pass over a tape, which gives each block to its reader and to the audit."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import firedrake as fd
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, differs, is_numeric, to_arrays
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, Variable, sources_of
from hdsa_tape.derivatives.tape import blocks
from hdsa_tape.derivatives.tape.aliasing import is_component
from hdsa_tape.derivatives.tape.blocks import watch_block
from hdsa_tape.derivatives.tape.checks.audit import Audit
from hdsa_tape.derivatives.tape.checks.recorded_run import blame
from hdsa_tape.derivatives.tape.contents import unknown_of
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader, Unreadable
from hdsa_tape.derivatives.tape.watch import WatchBlock
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout


def walk(reader: Reader, J: BlockVariable) -> Audit:
    """Read every block, and return what was noticed of them."""
    audit = Audit(reader)
    end = False
    for position, block in enumerate(reader.history.blocks):
        reader.position = position
        blocks.require_known(block)
        if isinstance(block, WatchBlock):
            reader.watches.append(watch_block.read(reader, block))
            continue
        outputs = block.get_outputs()
        end = end or J in outputs
        if outputs and set(outputs) <= set(block.get_dependencies()):
            continue  # it only passes its input on, as a block that writes out adjoints does
        inputs = [x for variable in reader.history.reads(block) for x in reader.value(variable)]
        hidden = audit.unrecorded_sources(block)
        if any(output in reader.leaves for output in outputs):
            _read_leaves(reader, outputs, sources_of(inputs))
            if reader.history.replayed and len(outputs) == 1 and not sources_of(inputs):
                with suppress(TapeError, SolveError):
                    made = zip(reader.leaves[outputs[0]], blocks.read(reader, block), strict=True)
                    reader.starts.update({x: y.value for x, y in made if y.value is not None})
            continue
        audit.inspect(block)
        saved = [reader.checkpoint(output) for output in outputs]
        known = all(map(partial(_is_known, reader), outputs, saved))
        fixed = not sources_of(inputs) | hidden
        if fixed and end and _restores_control(reader, outputs, saved):
            continue
        if fixed and known and (culprit := audit.changed_state(block, saved)) is not None:
            anything = Variable(reader.layouts.scalar, ACTIVE)
            _define(
                reader,
                audit,
                outputs,
                _unreadable(reader, block, [anything], blame(culprit)),
                saved,
            )
            continue
        if fixed and known:
            for output in outputs:
                reader.storage.forget(output.output)
            continue
        audit.note_reads(block, sources_of(inputs))
        try:
            audit.refuse(block)
            variables = blocks.read(reader, block)
            if (lost := reader.unrecorded()) is not None and sources_of(variables):
                reader.beyond_stock[block] = name_of(lost)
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
    if output in reader.history.outdated:
        return output not in reader.history.needed and not isinstance(owner, float)
    return saved is not None or not is_numeric(owner) or output not in reader.history.needed


def _restores_control(
    reader: Reader, outputs: Sequence[BlockVariable], saved: Sequence[list[Array] | None]
) -> bool:
    """Take z.assign(estimate) after J, as a second run for a forecast begins, to mean z itself."""
    if len(outputs) != 1 or not isinstance(owner := outputs[0].output, FUNCTIONS):
        return False
    for leaf, own in reader.leaves.items():
        if leaf.output is owner and sources_of(own) & CONTROL:
            values = saved[0] or to_arrays(owner)
            if not differs(values, [reader.recorded[x] for x in own], reader.layouts.comm):
                reader.values[outputs[0]] = own
                reader.storage.write(owner, own)
                return True
    return False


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
    kind = type(error) if isinstance(error, TapeError) else TapeError
    site = reader.history.site(block)
    unknown = unknown_of(block)
    if not site and unknown is not None and name_of(unknown) not in str(error):
        site = f"in the solve for {name_of(unknown)}"
    refusal = kind(f"{site.strip()}: {error}" if site else str(error))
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
        own = remaining[:count]
        remaining = remaining[count:]
        reader.values[output] = own
        reader.storage.write(output.output, own)
        for variable, array in zip(own, arrays or (), strict=False):
            reader.recorded.setdefault(variable, array)
        audit.note_result(output.output, own)
