"""The node yᵢ = f(x₁ᵢ, x₂ᵢ, …): arithmetic on scalars, or on the coefficients of fields."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import sympy

from hdsa_tape.aliases import Options
from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, Variable
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Map, from_values


class Formula:
    """A SymPy expression and its compiled derivatives. `functions` are those that NumPy lacks."""

    def __init__(
        self,
        expression: sympy.Expr,
        symbols: Sequence[sympy.Symbol],
        functions: Options | None = None,
    ) -> None:
        self._expression = expression
        self._symbols = symbols
        self._modules = [dict(functions or {}), "numpy"]
        self._known: dict[tuple[int, ...], tuple[Any, list[int]] | None] = {}
        self.has_kink: bool = expression.has(sympy.Piecewise)

    def derivative(self, *positions: int) -> tuple[Callable[..., Any], list[int]] | None:
        """Return a derivative and the arguments that it reads, or None if it is zero."""
        if positions not in self._known:
            derived = self._expression
            for position in positions:
                derived = derived.diff(self._symbols[position])
            # SymPy takes √(x²) for |x|, whose second derivative NumPy does not know.
            derived = derived.replace(sympy.DiracDelta, lambda *_: sympy.Integer(0))
            used = [i for i, symbol in enumerate(self._symbols) if symbol in derived.free_symbols]
            self._known[positions] = None
            if derived != 0:
                function = sympy.lambdify(self._symbols, derived, self._modules)
                self._known[positions] = function, used
        return self._known[positions]


class Pointwise(Node):
    """Each input is a scalar, or a field with the layout of the output."""

    label = "an assignment"

    def __init__(self, formula: Formula, inputs: Sequence[Variable], layout: Layout) -> None:
        super().__init__(inputs, [layout])
        self._formula = formula
        self._layout = layout
        self.kind = (formula, layout)
        self._active = [i for i, x in enumerate(inputs) if x.sources & ACTIVE]
        self.has_kink = formula.has_kink

    @property
    def is_concave(self) -> bool:
        """Whether it is a root or a logarithm: of one scalar that follows z, and concave at 1."""
        moving = [i for i, x in enumerate(self.inputs) if x.sources & CONTROL]
        if self._layout.is_field or len(moving) != 1:
            return False
        second = self._formula.derivative(moving[0], moving[0])
        if second is None:
            return False
        arguments = [np.float64(1) if x.value is None else x.value[0] for x in self.inputs]
        with np.errstate(all="ignore"):
            return bool(second[0](*arguments) < 0)

    def _values(self, positions: tuple[int, ...], point: Point) -> Array:
        function, used = self._formula.derivative(*positions) or (lambda *_: 0.0, [])
        arguments = [
            (point[x] if x.layout.is_field else point[x][0]) if i in used else np.float64(1)
            for i, x in enumerate(self.inputs)
        ]
        with np.errstate(all="ignore"):
            return np.array(function(*arguments), dtype=float).reshape(-1)

    def evaluate(self, point: Point) -> Sequence[Array]:
        return [np.broadcast_to(self._values((), point), self._layout.local_size).copy()]

    def _recipe(
        self, positions: tuple[int, ...], build: Callable[..., Map], *more: Variable
    ) -> MatrixRecipe | None:
        derivative = self._formula.derivative(*positions)
        if derivative is None:
            return None
        kind = (self._formula, positions, self._layout, tuple(x.layout for x in self.inputs))
        variables = [*(self.inputs[i] for i in derivative[1]), *more]
        return MatrixRecipe(kind, variables, partial(build, *positions))

    def _first(self, a: int, point: Point) -> Map:
        return from_values(self._layout, self.inputs[a].layout, self._values((a,), point))

    def _second(self, a: int, b: int, point: Point) -> Map:
        rows = self.inputs[a].layout
        columns = self.inputs[b].layout
        values = self._values((a, b), point)
        if self._layout.is_field:
            values = values * point[self.multipliers[0]]
            if not (rows.is_field or columns.is_field):
                values = rows.comm.allreduce(values.sum())
        return from_values(rows, columns, values)

    def direct_terms(self) -> Iterable[MatrixTerm]:
        for a in self._active:
            if recipe := self._recipe((a,), self._first):
                yield MatrixTerm(self.outputs[0], self.inputs[a], recipe)

    def curvature_terms(self) -> Iterable[MatrixTerm]:
        inside = self.multipliers if self._layout.is_field else ()
        weight = None if inside else self.multipliers[0]
        for a, b in combinations_with_replacement(self._active, 2):
            if recipe := self._recipe((a, b), self._second, *inside):
                yield MatrixTerm(self.inputs[a], self.inputs[b], recipe, 1.0, weight, a != b)


def preimage(node: Pointwise, point: Point, x: Variable, y: Array) -> Array:
    """Return s (y − f(0)) / (f(s) − f(0)): the input x that gives y, if f is affine in it."""
    step = np.maximum(np.abs(y), 1.0)  # a step of 1 is lost in the rounding of a large sum
    images = []
    for trial in (np.zeros_like(step), step):
        there = point.scratch()
        there.values[x] = trial
        images.append(node.evaluate(there)[0])
    with np.errstate(all="ignore"):
        found: Array = (y - images[0]) / (images[1] - images[0]) * step
    return found
