"""Writes into part of a Function: `bc.apply`, and data put in through `.dat`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hdsa_tape.derivatives.equations.linear import Combination
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.blocks.dirichlet_block import Boundary
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.overwrite import OverwriteBlock
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.linalg.sparse.operators import Diagonal


def read(reader: Reader, block: OverwriteBlock) -> Sequence[Variable]:
    (source,) = block.get_dependencies()
    boundary = Boundary(reader, block.bcs, source.output.function_space())
    outputs: list[Variable] = []
    sides = (reader.value(source), block.written, block.values, boundary.fixed)
    for x, where, values, fixed, lift in zip(*sides, boundary.lift(reader, block.bcs), strict=True):
        written = np.zeros(x.layout.local_size)
        written[where] = 1
        data = Variable(x.layout, 0, np.where(written * (1 - fixed), values, 0.0))
        identity = Diagonal(x.layout, 1.0)
        parts = [(Diagonal(x.layout, 1 - written), x), (identity, data), (identity, lift)]
        # What is wholly overwritten no longer depends on anything.
        node = Combination(x.layout, parts if x.layout.norm(1 - written) else parts[1:])
        node.label = f"a write into {name_of(source.output)}, seen"
        outputs += reader.add(node)
    reader.beyond_stock[block] = f"a write into {name_of(source.output)}"
    return outputs
