"""The state of a WatchBlock, bound to the variables that it had then."""

from __future__ import annotations

from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.tape.blocks.assemble_block import Assembling
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.derivatives.tape.watch import Watch, WatchBlock
from hdsa_tape.errors import SolveError, TapeError


def read(reader: Reader, block: WatchBlock) -> Watch:
    """J does not depend on a watch, so a failure is kept for whoever asks for the state."""
    scope = Assembling(reader)
    try:
        if reader.moving():
            raise TapeError("the mesh moves")
        flat = scope.flatten(block.state, block.mesh)
        return Watch(block.tag, block.results, flat, scope.bind(terminals(flat)))
    except (TapeError, SolveError) as error:
        return Watch(block.tag, block.results, failure=str(error))
