"""A PenaltyBlock: the values that it picks, as one variable, and its function of those."""

from __future__ import annotations

from collections.abc import Sequence

from hdsa_tape.derivatives.equations.linear import Combination
from hdsa_tape.derivatives.equations.penalty import Penalty, Picking
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.penalties import PenaltyBlock
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.linalg.sparse.layout import Layout


def read(reader: Reader, block: PenaltyBlock) -> Sequence[Variable]:
    layout = Layout(block.spread.comm, rows=len(block.spread.positions))
    fields = [reader.value(variable)[0] for variable in block.get_dependencies()]
    pairs = zip(block.picks, fields, strict=True)
    (x,) = reader.add(Combination(layout, [(Picking(p, layout, f.layout), f) for p, f in pairs]))
    return reader.add(Penalty(block.function, block.spread, x, reader.layouts.scalar))
