"""Refuse a quantity that was computed from a copy of the estimate, in place of the control."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from pyadjoint import AdjFloat
from pyadjoint.block_variable import BlockVariable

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
    if not quantities:
        return
    history = reader.history
    inside = history.upstream(scalars["J"].block_variable)
    taped = {name: scalars[quantity_label(name)].block_variable for name in quantities}
    # In two walks of the tape, and not in one for each time of a series.
    for has_z in (True, False):
        names = [name for name, Q in quantities.items() if bool(Q.sources & CONTROL) == has_z]
        outside = history.upstream(*(taped[name] for name in names)) - inside
        for version in [v for v in reader.values if v in outside]:
            if _stands_for_control(reader, version, has_z):
                name = next(name for name in names if version in history.upstream(taped[name]))
                raise TapeError(
                    f"the quantity {name!r} was computed from {name_of(version.output)} after "
                    "that had stopped being the control, so it would not follow the estimate. "
                    "Tape it in the same run as J, or first assign result.estimate to the "
                    "control's own Function."
                )


def _stands_for_control(reader: Reader, version: BlockVariable, has_z: bool) -> bool:
    """Whether a fixed version is of a control's object, or has its values while Q lacks z."""
    fields = reader.values[version]
    if not fields or sources_of(fields):
        return False
    for control, leaves in reader.leaves.items():
        if not sources_of(leaves) & CONTROL:
            continue
        if version.output is control.output:
            return True
        if not has_z and _is_copy(reader, fields, leaves):
            return True
    return False


def _is_copy(reader: Reader, fields: Sequence[Variable], leaves: Sequence[Variable]) -> bool:
    """Whether these fields equal a control's, and that is no coincidence of round numbers."""
    if [x.layout for x in fields] != [x.layout for x in leaves]:
        return False
    comm = reader.layouts.comm
    values = [reader.recorded[x] for x in leaves]
    has_digits = any((a != a.astype(np.float32)).any() for a in values)
    if not any(comm.allgather(has_digits)):
        return False
    return not differs([reader.preview(x) for x in fields], values, comm)
