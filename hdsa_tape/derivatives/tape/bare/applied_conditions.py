"""Refuse a bare tape on which `bc.apply` may have cut a dependency, though it changed no value."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from firedrake.adjoint_utils.blocks import GenericSolveBlock

from hdsa_tape.derivatives.equations.arrays import FUNCTIONS
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blame import FROM_FUNCTION
from hdsa_tape.derivatives.tape.checks.probe import Probe
from hdsa_tape.derivatives.tape.contents import data_terminals, imposed, present_data
from hdsa_tape.derivatives.tape.field_gaps import ROUNDING, allowance, gaps
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import TapeError
from hdsa_tape.linalg.space import Array


def check_applied(
    reading: TapeReading, probe: Probe, start: Mapping[Variable, Array] | None
) -> None:
    """`apply` notes its condition on the Function, but not when it was called.

    It may have been called on any version that met the condition in the user's run, `start`, or on
    any at all if that run is gone. It is harmless on one that would meet it for other inputs too.
    """
    reader = reading.reader
    undated = {
        variable: reading.audit.undated_conditions(variable.output)
        for variable in reader.values
        if isinstance(variable.output, FUNCTIONS)
    }
    if probe.moved is None or not any(undated.values()):
        return
    then = probe.nominal if start is None else reading.run(start)
    used = {x for node in reading.nodes for x in node.inputs}
    makers = {v: block for block in reader.history.blocks for v in block.get_outputs()}
    for variable, conditions in undated.items():
        function = variable.output
        fields = reader.values[variable]
        if variable in reader.leaves or used.isdisjoint(fields):
            continue
        maker = makers.get(variable)
        for condition in dict.fromkeys(conditions):
            if isinstance(maker, GenericSolveBlock) and condition in list(maker.bcs):
                continue
            where, data = imposed(condition, function)
            data = [np.nan_to_num(x) for x in data]
            slack = allowance(fields, data, ROUNDING)
            met = (gaps(fields, _on_boundary(then, fields, where), data) <= slack).all()
            before = _on_boundary(probe.nominal, fields, where)
            after = _on_boundary(probe.moved, fields, where)
            moves = (gaps(fields, after, before) > slack).any()
            terminals = data_terminals(present_data(condition))
            varies = any(sources_of(reader.values.get(t.block_variable, ())) for t in terminals)
            if (met and (moves or varies)) or (start is None and maker is not None and not met):
                raise TapeError(
                    f"{name_of(condition)} was put on {name_of(function)} by bc.apply, which the "
                    "tape does not record. Pass the condition to the solve instead. "
                    f"{FROM_FUNCTION}"
                )


def _on_boundary(point: Point, fields: Sequence[Variable], where: Sequence[Array]) -> list[Array]:
    """Return the fields' values in the rows that a condition fixes, and zero elsewhere."""
    pairs = zip(fields, where, strict=True)
    return [np.where(rows, point[x], 0) if x in point else 0 * rows for x, rows in pairs]
