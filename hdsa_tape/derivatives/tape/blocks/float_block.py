"""Arithmetic on AdjFloats."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
import sympy
from pyadjoint import Block
from pyadjoint.adjfloat import Operator, _op_fns, _pyadjoint_power

from hdsa_tape.derivatives.equations.assembly import Assembly
from hdsa_tape.derivatives.equations.pointwise import Formula, Pointwise
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.blocks.formulas import weighted_sum
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import UnsupportedError


class _Power(sympy.Function):
    """aᵇ, with derivatives that are finite at a = 0. pyadjoint's own has no mixed derivative."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        a, b = self.args
        if argindex == 1:
            return sympy.Piecewise((0, sympy.Eq(b, 0)), (b * _Power(a, b - 1), True))
        return sympy.Piecewise((0, sympy.Eq(a, 0) & (b > 0)), (self * sympy.log(a), True))


_X = sympy.Symbol("X", real=True)


@cache
def _formula(operator: Operator) -> Formula:
    expression = operator.expr.replace(_pyadjoint_power, _Power)
    return Formula(expression, operator.symbols, {**_op_fns, "_Power": np.power})


def read(reader: Reader, block: Block) -> Sequence[Variable]:
    operator = block._operator
    inputs = [x for variable in block.get_dependencies() for x in reader.value(variable)]
    if len(inputs) != operator.nargs or any(x.layout.is_field for x in inputs):
        raise UnsupportedError("arithmetic between an AdjFloat and something that is not a number")
    if (squared := _square(reader, operator, inputs)) is not None:
        return [squared]
    node = Pointwise(_formula(operator), inputs, reader.layouts.scalar)
    node.label = "arithmetic on AdjFloats"
    outputs = reader.add(node)
    _note_root(reader, operator, inputs, outputs[0])
    return outputs


def _at_constants(operator: Operator, inputs: Sequence[Variable]) -> sympy.Expr:
    """Return the operation with its fixed operands put in, and X for each that varies."""
    values = [_X if x.value is None else sympy.Rational(x.value[0]) for x in inputs]
    pairs = list(zip(operator.symbols, values, strict=True))
    return operator.expr.replace(_pyadjoint_power, sympy.Pow).subs(pairs, simultaneous=True)


def _roots(reader: Reader) -> dict[Variable, tuple[Variable, float]]:
    """The variables that are known to be c √x, each with x and c."""
    return reader.shared("roots", dict)


def _note_root(reader: Reader, operator: Operator, inputs: Sequence[Variable], y: Variable) -> None:
    varying = [x for x in inputs if x.value is None]
    roots = _roots(reader)
    fixed = [x.value[0] for x in inputs if x.value is not None]
    if len(varying) != 1 or not np.isfinite(fixed).all():
        return
    (x,) = varying
    if fixed in ([], [0.5]) and _at_constants(operator, inputs) == sympy.sqrt(_X):
        roots[y] = x, 1.0
    elif x in roots and (factor := _at_constants(operator, inputs) / _X).is_Rational:
        roots[y] = roots[x][0], roots[x][1] * float(factor)


def _square(reader: Reader, operator: Operator, inputs: Sequence[Variable]) -> Variable | None:
    """Return (c √x)² as c² x, or None for any other operation.

    So norm(r)**2 is a sum of squares for Gauss–Newton, and has derivatives at r = 0.
    """
    roots = [_roots(reader).get(x) for x in inputs if x.value is None]
    fixed = [x.value[0] for x in inputs if x.value is not None]
    if not roots or fixed not in ([], [2.0]) or not all(roots):
        return None
    (x, a), (other, b) = filter(None, (roots[0], roots[-1]))
    first = reader.producers.get(x)
    second = reader.producers.get(other)
    same = x is other or (
        first
        and second
        and (first.kind, first.inputs) == (second.kind, second.inputs)
        and isinstance(first, Assembly)
    )
    if not same or _at_constants(operator, inputs) != _X**2:
        return None
    return weighted_sum(reader, [(a * b, [x])])[0]
