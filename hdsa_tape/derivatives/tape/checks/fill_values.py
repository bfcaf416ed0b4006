"""Fixed inputs of J that hold what files write for "no data"."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.notes import Note

_FILLS = np.array([-9999, -99999, -999999, -2e9, 9.96921e36, -3.4028235e38], dtype=np.float32)


def filled_inputs(reader: Reader, nodes: Sequence[Node]) -> Iterator[Note]:
    """Warn of the first such field. It may be masked, so this is no refusal."""
    used = {x for node in nodes for x in node.inputs if x.layout.is_field}
    fields = [
        (variable, x.value if x.value is not None else reader.recorded[x])
        for variable, variables in reader.values.items()
        for x in variables
        if x in used and (x.value is not None or variable in reader.leaves)
    ]
    with np.errstate(over="ignore"):
        found = [(v.astype(np.float32)[:, None] == _FILLS).sum(axis=0) for _, v in fields]
    counts = reader.layouts.comm.allreduce(np.reshape(found, (len(fields), len(_FILLS))))
    if counts.any():
        i, j = np.argwhere(counts)[0]
        yield Note(
            f"In the model, {name_of(fields[i][0].output)} holds {_FILLS[j]:g} at "
            f'{counts[i, j]:,} of its points. Files write that for "no data". Unless it is '
            "masked, the estimate is wrong.",
            warns=True,
        )
