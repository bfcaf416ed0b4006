"""Arithmetic on AdjFloats."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy
from pyadjoint import Block
from pyadjoint.adjfloat import _op_fns, _pyadjoint_power

from hdsa_tape.derivatives.equations.pointwise import Formula, Pointwise
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import UnsupportedError


class _Power(sympy.Function):
    """aᵇ, with derivatives that are finite at a = 0. pyadjoint's own has no mixed derivative."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        a, b = self.args
        if argindex == 1:
            return sympy.Piecewise((0, sympy.Eq(b, 0)), (b * _Power(a, b - 1), True))
        return sympy.Piecewise((0, sympy.Eq(a, 0) & (b > 0)), (self * sympy.log(a), True))


@cache
def _formula(operator: Any) -> Formula:
    expression = operator.expr.replace(_pyadjoint_power, _Power)
    return Formula(expression, operator.symbols, {**_op_fns, "_Power": np.power})


def read(reader: Reader, block: Block) -> Sequence[Variable]:
    operator = block._operator
    inputs = [x for variable in block.get_dependencies() for x in reader.value(variable)]
    if len(inputs) != operator.nargs or any(x.layout.is_field for x in inputs):
        raise UnsupportedError("arithmetic between an AdjFloat and something that is not a number")
    node = Pointwise(_formula(operator), inputs, reader.layouts.scalar)
    node.label = "arithmetic on AdjFloats"
    return reader.add(node)
