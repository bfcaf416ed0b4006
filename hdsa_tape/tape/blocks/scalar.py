"""Arithmetic on AdjFloats."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from hdsa_tape.tape.graph.node import Variable
from hdsa_tape.tape.nodes.pointwise import Formula, Pointwise
from hdsa_tape.tape.reader import Reader
from hdsa_tape.tape.values import UnsupportedError


def read(reader: Reader, block: Any) -> Sequence[Variable]:
    operator = block._operator
    inputs = [x for variable in block.get_dependencies() for x in reader.value(variable)]
    if len(inputs) != operator.nargs or any(x.layout.is_field for x in inputs):
        raise UnsupportedError("arithmetic between an AdjFloat and something that is not a number")

    def compiler(positions: tuple[int, ...]) -> Any:
        return operator.codegen(diff=positions) if positions else block._np_operator

    formula = reader.shared(operator, lambda: Formula(operator.expr, operator.symbols, compiler))
    node = Pointwise(formula, inputs, reader.layouts.scalar)
    node.label = "arithmetic on AdjFloats"
    return reader.add(node)
