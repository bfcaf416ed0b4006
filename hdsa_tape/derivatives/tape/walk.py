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
from hdsa_tape.derivatives.tape.audit import Audit
from hdsa_tape.derivatives.tape.blame import blame
from hdsa_tape.derivatives.tape.blocks import watch_block
from hdsa_tape.derivatives.tape.blocks.solve_block import CallbackError
from hdsa_tape.derivatives.tape.contents import unknown_of
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader, Unreadable
from hdsa_tape.derivatives.tape.watch import WatchBlock
from hdsa_tape.errors import SolveError, TapeError, UnsupportedError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout


def walk(reader: Reader, audit: Audit, J: BlockVariable) -> None:
    """Read every block."""
    after_J = False
    for position, block in enumerate(reader.history.blocks):
        reader.position = position
        blocks.require_known(block)
        if isinstance(block, WatchBlock):
            reader.watches.append(watch_block.read(reader, block))
            continue
        outputs = block.get_outputs()
        after_J = after_J or J in outputs
        # A block that writes out adjoints only passes its input on.
        passes_on = outputs and set(outputs) <= set(block.get_dependencies())
        if not passes_on:
            _read(reader, audit, block, after_J)


def _read(reader: Reader, audit: Audit, block: Block, after_J: bool) -> None:
    outputs = block.get_outputs()
    inputs = [x for variable in reader.history.reads(block) for x in reader.value(variable)]
    hidden = audit.unrecorded_sources(block)
    if any(output in reader.leaves for output in outputs):
        _read_leaves(reader, outputs, sources_of(inputs))
        if reader.history.replayed and len(outputs) == 1 and not sources_of(inputs):
            _note_start(reader, block)
        return
    audit.inspect(block)
    saved = [reader.checkpoint(output) for output in outputs]
    known = all(map(partial(_is_known, reader), outputs, saved))
    fixed = not sources_of(inputs) | hidden
    if fixed and after_J and _restores_control(reader, outputs, saved):
        return
    if fixed and known:
        _take_as_data(reader, audit, block, saved)
        return
    try:
        audit.admit(block, sources_of(inputs))
        variables = blocks.read(reader, block)
        lost = reader.unrecorded()
        if lost is not None and sources_of(variables):
            reader.beyond_stock[block] = name_of(lost)
    except (TapeError, SolveError) as error:
        # A node that fails gives its own label.
        failed = isinstance(error, SolveError) and type(block) in blocks.READERS
        named = failed or isinstance(error, CallbackError)
        inputs.append(Variable(reader.layouts.scalar, hidden))
        variables = _unreadable(reader, block, inputs, error, names_unknown=named)
    _define(reader, audit, outputs, variables, saved)


def _take_as_data(
    reader: Reader, audit: Audit, block: Block, saved: Sequence[list[Array] | None]
) -> None:
    """Leave a block that depends on neither z nor θ to its checkpoints, unless it only seems so."""
    outputs = block.get_outputs()
    culprit = audit.changed_state(block, saved)
    if culprit is None:
        for output in outputs:
            reader.storage.forget(output.output)
        return
    anything = Variable(reader.layouts.scalar, ACTIVE)
    named = culprit is unknown_of(block)
    variables = _unreadable(reader, block, [anything], blame(culprit), names_unknown=named)
    _define(reader, audit, outputs, variables, saved)


def _note_start(reader: Reader, block: Block) -> None:
    """Note what a block gave the control or parameter that it made, if it can be read."""
    (output,) = block.get_outputs()
    with suppress(TapeError, SolveError):
        made = zip(reader.leaves[output], blocks.read(reader, block), strict=True)
        reader.starts.update({x: y.value for x, y in made if y.value is not None})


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
    for leaf, variables in reader.leaves.items():
        if leaf.output is owner and sources_of(variables) & CONTROL:
            values = saved[0] or to_arrays(owner)
            if not differs(values, [reader.recorded[x] for x in variables], reader.layouts.comm):
                reader.values[outputs[0]] = variables
                reader.storage.write(owner, variables)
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
    reader: Reader,
    block: Block,
    inputs: Sequence[Variable],
    error: Exception,
    *,
    names_unknown: bool,
) -> Sequence[Variable]:
    """Add a node that raises the error, placed by its site or else by the solve's unknown."""
    kind = UnsupportedError if isinstance(error, UnsupportedError) else TapeError
    site = reader.history.site(block)
    unknown = unknown_of(block)
    if not site and unknown is not None and not names_unknown:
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
        taken = remaining[:count]
        remaining = remaining[count:]
        reader.values[output] = taken
        reader.storage.write(output.output, taken)
        for variable, array in zip(taken, arrays or (), strict=False):
            reader.recorded.setdefault(variable, array)
        audit.note_result(output.output, taken)
