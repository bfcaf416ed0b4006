"""UFL's operations on numbers as SymPy's, the terms of a UFL sum, and the base of a square."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import sympy
from ufl import classes

from hdsa_tape.aliases import Ufl

OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Abs: lambda x: sympy.Piecewise((x, x >= 0), (-x, True)),
    classes.MaxValue: lambda x, y: sympy.Piecewise((x, x > y), (y, True)),
    classes.MinValue: lambda x, y: sympy.Piecewise((x, x < y), (y, True)),
    classes.Conditional: lambda test, x, y: sympy.Piecewise((x, test), (y, True)),
    classes.LT: operator.lt,
    classes.GT: operator.gt,
    classes.LE: operator.le,
    classes.GE: operator.ge,
    classes.Conj: operator.pos,
    classes.Sqrt: sympy.sqrt,
    classes.Exp: sympy.exp,
    classes.Ln: sympy.log,
    classes.Sin: sympy.sin,
    classes.Cos: sympy.cos,
    classes.Tan: sympy.tan,
    classes.Sinh: sympy.sinh,
    classes.Cosh: sympy.cosh,
    classes.Tanh: sympy.tanh,
    classes.Asin: sympy.asin,
    classes.Acos: sympy.acos,
    classes.Atan: sympy.atan,
}


def summands(expression: Ufl) -> list[Ufl]:
    """Return the terms of a sum from left to right. A long one is too deep for recursion."""
    terms = []
    waiting = [expression]
    while waiting:
        e = waiting.pop()
        if isinstance(e, classes.Sum):
            waiting += reversed(e.ufl_operands)
        else:
            terms.append(e)
    return terms


def squared(e: Ufl) -> Ufl | None:
    """Return r if an expression is r² or r · r. Gauss–Newton takes that for a residual."""
    if isinstance(e, classes.Power):
        base, exponent = e.ufl_operands
        return base if exponent == classes.IntValue(2) else None
    if isinstance(e, classes.Product):
        a, b = (x.ufl_operands[0] if isinstance(x, classes.Conj) else x for x in e.ufl_operands)
        return a if a == b else None
    return None


def square_like(e: Ufl, residual: Ufl) -> Ufl:
    """Return the square of another residual, written as the square `e` is."""
    return residual**2 if isinstance(e, classes.Power) else classes.Product(residual, residual)
