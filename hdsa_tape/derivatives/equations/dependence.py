"""What the parts of a UFL expression depend on: which varying numbers, and what else."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

import firedrake as fd
import ufl
from ufl import classes

from hdsa_tape.aliases import Terminal, Ufl
from hdsa_tape.derivatives.equations.arithmetic import OPERATIONS
from hdsa_tape.derivatives.equations.arrays import is_real

MANY = 6
"""From so many numbers on, a derivative for each pair of them costs more than avoiding it."""

_KNOWN = (classes.ConstantValue, classes.SpatialCoordinate)
_PARTIAL = (
    classes.Division,
    classes.Sqrt,
    classes.Ln,
    classes.Acos,
    classes.Asin,
    classes.BesselFunction,
)
"""The operations that some values of their last operand leave undefined."""


class Level(IntEnum):
    NUMBER = 0
    """Arithmetic on numbers."""
    DATA = 1
    """Known at any point of a cell from the numbers, the coordinates and fixed fields."""
    OTHER = 2
    """It holds an argument, a field that varies, or the geometry of a cell or a facet."""


class Facts(NamedTuple):
    """`numbers` are the varying ones, up to `MANY`. Alike expressions have the same `outline`.

    One that `is_partial` may have a value on only a part of the mesh, as 1/h has.
    """

    level: Level
    numbers: frozenset[Terminal]
    outline: int
    has_indices: bool
    is_partial: bool = False

    @property
    def has_many(self) -> bool:
        return len(self.numbers) >= MANY


class Dependence:
    """The facts of expressions. `varying` are the terminals that depend on z or θ."""

    def __init__(self, varying: set[Terminal]) -> None:
        self._varying = varying
        self._known: dict[int, tuple[Ufl, Facts]] = {}

    def declare(self, symbol: Terminal, level: Level, *, varies: bool) -> None:
        """State the level of a terminal. If it `varies`, it counts as one number."""
        numbers = frozenset([symbol] if varies else [])
        self._known[id(symbol)] = symbol, Facts(level, numbers, hash(level), False)

    def __call__(self, expression: Ufl) -> Facts:
        known = self._known
        waiting = [expression]
        while waiting:  # a long sum is too deep for recursion
            e = waiting.pop()
            if id(e) in known:
                continue
            missing = [x for x in e.ufl_operands if id(x) not in known]
            if missing:
                waiting += [e, *missing]
            else:
                known[id(e)] = e, self._of_terminal(e) if e._ufl_is_terminal_ else self._combined(e)
        return known[id(expression)][1]

    def have_many(self, expressions: list[Ufl]) -> bool:
        """Whether some expressions hold many numbers between them."""
        return len(set().union(*(self(e).numbers for e in expressions))) >= MANY

    def _of_terminal(self, e: Ufl) -> Facts:
        varies = e in self._varying
        level = Level.OTHER
        if isinstance(e, classes.MultiIndex):
            return Facts(Level.DATA, frozenset(), 0, any(isinstance(i, ufl.Index) for i in e))
        if is_number(e):
            level = Level.NUMBER
        elif isinstance(e, _KNOWN) or (isinstance(e, (fd.Function, fd.Constant)) and not varies):
            level = Level.DATA
        numbers = frozenset([e] if varies and level is Level.NUMBER else [])
        return Facts(level, numbers, hash(level), False)

    def _combined(self, e: Ufl) -> Facts:
        parts = [self._known[id(x)][1] for x in e.ufl_operands]
        least = Level.NUMBER if type(e) in OPERATIONS else Level.DATA
        if isinstance(e, (classes.CellAvg, classes.FacetAvg)):
            least = Level.OTHER
        numbers = frozenset().union(*(part.numbers for part in parts))
        return Facts(
            max([least, *(part.level for part in parts)]),
            frozenset(islice(numbers, MANY)),
            hash((e._ufl_typecode_, *(part.outline for part in parts))),
            any(part.has_indices for part in parts),
            _is_partial(e, parts),
        )

    def is_value(self, e: Ufl) -> bool:
        """Whether an expression is one number, and not a truth value."""
        return self(e).level is Level.NUMBER and not isinstance(e, classes.Condition)

    def with_numbers(self, e: Ufl, new: Callable[[Ufl, bool], Ufl], sided: bool = False) -> Ufl:
        """Replace each largest part of a short expression that is a number.

        `new` is given that part, and whether it lies under a restriction to one side of a facet.
        """
        if self.is_value(e):
            return new(e, sided)
        if e._ufl_is_terminal_ or isinstance(e, classes.Grad):
            return e
        sided = sided or isinstance(e, classes.Restricted)
        operands = [
            x if _is_structure(e, position) else self.with_numbers(x, new, sided)
            for position, x in enumerate(e.ufl_operands)
        ]
        return e._ufl_expr_reconstruct_(*operands)


def _is_partial(e: Ufl, operands: list[Facts]) -> bool:
    if isinstance(e, classes.Condition):  # which is true or false anywhere
        return False
    if any(operand.is_partial for operand in operands):
        return True
    if isinstance(e, classes.Power):
        exponent = e.ufl_operands[1]
        is_whole = isinstance(exponent, classes.IntValue) and exponent.value() > 0
        return operands[0].level is Level.DATA and not is_whole
    return isinstance(e, _PARTIAL) and operands[-1].level is Level.DATA


def _is_structure(e: Ufl, position: int) -> bool:
    """Whether an operand says what the operation is, as the 2 of a square does."""
    if isinstance(e, classes.BesselFunction):
        return position == 0
    operand = e.ufl_operands[position]
    is_two = isinstance(operand, classes.RealValue) and operand.value() == 2
    return isinstance(e, classes.Power) and position == 1 and is_two


def is_uniform(terminal: Terminal) -> bool:
    """Whether a terminal is a Constant or a Function in the Real space, of any shape."""
    if isinstance(terminal, fd.Function):
        return all(map(is_real, terminal.function_space()))
    return isinstance(terminal, fd.Constant)


def is_number(e: Ufl) -> bool:
    """Whether a terminal is one number."""
    uniform = isinstance(e, (classes.RealValue, classes.Zero)) or is_uniform(e)
    return uniform and is_scalar(e)


def is_scalar(e: Ufl) -> bool:
    return not (e.ufl_shape or e.ufl_free_indices)
