"""Refuse a bare tape on which `bc.apply` may have cut a dependency, though it changed no value."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from firedrake.adjoint_utils.blocks import GenericSolveBlock

from hdsa_tape.derivatives.equations.arrays import FUNCTIONS
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.checks.agreement import ROUNDING, allowance, gaps
from hdsa_tape.derivatives.tape.checks.probe import Probe
from hdsa_tape.derivatives.tape.contents import applied_to, data_terminals, imposed, present_data
from hdsa_tape.derivatives.tape.history import FROM_FUNCTION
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
    history = reading.reader.history
    if history.complete or probe.moved is None:
        return
    if not any(isinstance(v.output, FUNCTIONS) and applied_to(v.output) for v in reader.values):
        return
    then = probe.nominal if start is None else reading.run(start)
    used = {x for node in reading.nodes for x in node.inputs}
    makers = {v: block for block in history.blocks for v in block.get_outputs()}
    for variable, own in reader.values.items():
        owner = variable.output
        if not isinstance(owner, FUNCTIONS) or variable in reader.leaves or used.isdisjoint(own):
            continue
        for condition in dict.fromkeys(applied_to(owner)):
            maker = makers.get(variable)
            if isinstance(maker, GenericSolveBlock) and condition in list(maker.bcs):
                continue
            where, data = imposed(condition, owner)

            def on_boundary(
                point: Point, own: Sequence[Variable] = own, where: list[Array] = where
            ) -> list[Array]:
                return [
                    np.where(w, point[x], 0) if x in point else 0 * w
                    for x, w in zip(own, where, strict=True)
                ]

            data = [np.nan_to_num(x) for x in data]
            slack = allowance(own, data, ROUNDING)
            met = (gaps(own, on_boundary(then), data) <= slack).all()
            moves = (gaps(own, on_boundary(probe.moved), on_boundary(probe.nominal)) > slack).any()
            held = data_terminals(present_data(condition))
            varies = any(sources_of(reader.values.get(t.block_variable, ())) for t in held)
            if (met and (moves or varies)) or (start is None and maker is not None and not met):
                raise TapeError(
                    f"{name_of(condition)} was put on {name_of(owner)} by bc.apply, which the tape "
                    f"does not record. Pass the condition to the solve instead. {FROM_FUNCTION}"
                )
