"""Refuse a model that reads `bc.function_arg`, which Firedrake fills off the tape."""

from __future__ import annotations

import firedrake as fd

from hdsa_tape.derivatives.graph.variable import sources_of
from hdsa_tape.derivatives.tape.contents import (
    conditions_of,
    data_terminals,
    present_data,
    unknown_of,
    whole_of,
)
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import TapeError


def refuse_condition_data(reading: TapeReading) -> None:
    """Where a condition holds an expression in z or θ, its `function_arg` looks like fixed data."""
    history = reading.reader.history
    copies = _varying_copies(reading)
    if not copies:
        return
    needed = {scalar.block_variable for scalar in reading.scalars.values()}
    for block in reversed(history.blocks):
        if needed.isdisjoint(block.get_outputs()):
            continue
        # A solver's first guess does not change its solution.
        reads = [v for v in history.reads(block) if v.output is not unknown_of(block)]
        needed.update(reads)
        for value in (*(v.output for v in reads), *history.terminals(block)):
            if id(value) in copies:
                raise _refusal(copies[id(value)], history.site(block))


def _varying_copies(reading: TapeReading) -> dict[int, fd.DirichletBC]:
    """Return the conditions whose data depend on z or θ, by the id of Firedrake's copy of those."""
    reader = reading.reader
    conditions = {id(c): c for block in reader.history.blocks for c in conditions_of(block)}
    varying = {id(v.output) for v, variables in reader.values.items() if sources_of(variables)}
    copies = {}
    for condition in conditions.values():
        copy = condition._function_arg
        if not isinstance(copy, fd.Function) or copy is condition._original_arg:
            continue
        if any(id(whole_of(t)) in varying for t in data_terminals(present_data(condition))):
            copies[id(copy)] = condition
    return copies


def _refusal(condition: fd.DirichletBC, site: str) -> TapeError:
    return TapeError(
        f"the model reads the function_arg of {name_of(condition)}{site}. Firedrake computes that "
        "off the tape, so it does not follow z or θ. Interpolate the boundary value into a "
        "Function of your own, and use that in the condition and wherever it is read."
    )
