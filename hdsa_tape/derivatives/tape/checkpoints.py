"""The values that a tape saves: writing them, and keeping them out of memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from checkpoint_schedules import (
    CheckpointSchedule,
    NoneCheckpointSchedule,
    SingleMemoryStorageSchedule,
)
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2

from hdsa_tape.aliases import Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.objects import from_arrays
from hdsa_tape.memory.spill import Spill
from hdsa_tape.memory.zero_pages import without_zero_pages


def saves_memory(schedule: CheckpointSchedule) -> bool:
    return not isinstance(schedule, (SingleMemoryStorageSchedule, NoneCheckpointSchedule))


def put_away(checkpoint: Value, spill: Spill) -> Value:
    """Free the zeros of a new checkpoint if it is little else, or move it to disk if need be."""
    if not isinstance(checkpoint, FUNCTIONS):
        return checkpoint
    for dat in checkpoint.dat:
        # A kernel that has used the data holds on to their address.
        if type(dat) is op2.Dat and "_kernel_args_" not in vars(dat):
            data = without_zero_pages(dat._data)
            if data is None:
                data = spill.keep(dat._data)
            dat._data = dat._numpy_data = data
            # So does a Vec. It is dropped on every rank, as making the next one is collective.
            vars(dat).pop("_vec", None)
    return checkpoint


def write(taped: Mapping[BlockVariable, Sequence[Variable]], point: Point) -> None:
    """Give block variables their values at a point: all of them or, after an error, none."""

    def follows(variable: BlockVariable) -> bool:
        saved = variable.checkpoint
        copied = isinstance(saved, DelegatedFunctionCheckpoint) and saved.other in taped
        return copied and list(taped[saved.other]) == list(taped[variable])

    values = {
        variable: put_away(from_arrays(variable.output, [point[x] for x in fields]), point.spill)
        for variable, fields in taped.items()
        if not follows(variable)
    }
    for variable, value in values.items():
        variable._checkpoint = value
