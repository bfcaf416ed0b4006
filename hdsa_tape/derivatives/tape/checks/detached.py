"""Refuse a quantity that was computed from a copy of the estimate, in place of the control."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from pyadjoint import AdjFloat

from hdsa_tape.derivatives.equations.arrays import differs
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable, sources_of
from hdsa_tape.derivatives.tape.model_function import quantity_label
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import TapeError


def refuse_detached(
    reader: Reader, scalars: Mapping[str, AdjFloat], quantities: Mapping[str, Variable]
) -> None:
    """Its sensitivity would leave out all that θ does to it through z."""
    history = reader.history
    comm = reader.layouts.comm
    controls = {v: own for v, own in reader.leaves.items() if sources_of(own) & CONTROL}
    inside = history.upstream(scalars["J"].block_variable) if quantities else set()
    for name, Q in quantities.items():
        outside = history.upstream(scalars[quantity_label(name)].block_variable) - inside
        for variable in (v for v in reader.values if v in outside):
            own = reader.values[variable]
            for control, leaves in controls.items() if own and not sources_of(own) else ():
                values = [reader.recorded[x] for x in leaves]
                alike = [x.layout for x in own] == [x.layout for x in leaves]
                telling = any((a != a.astype(np.float32)).any() for a in values)  # no round number
                copied = alike and any(comm.allgather(telling)) and not Q.sources & CONTROL
                if variable.output is control.output or (
                    copied and not differs([reader.preview(x) for x in own], values, comm)
                ):
                    raise TapeError(
                        f"the quantity {name!r} was computed from {name_of(variable.output)} after "
                        "that had stopped being the control, so it would not follow the estimate. "
                        "Tape it in the same run as J, or first assign result.estimate to the "
                        "control's own Function."
                    )
