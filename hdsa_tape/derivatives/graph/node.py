"""The interface of an equation between variables.

A node states y = f(x), or F(y, x) = 0. Its linearisation has the form

    dy = A⁻¹ Σ K dx + Σ D dx,

where an explicit node has no A and no K. With its multiplier μ (the adjoint of y if it is explicit,
else A⁻ᵀ times that), it adds the second derivatives of μᵀf, or of −μᵀF, to the Hessian.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.schedule import LANES, groups
from hdsa_tape.derivatives.graph.variable import CONTROL, MULTIPLIER, Variable, sources_of
from hdsa_tape.errors import SolveError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Diagonal, Map, Triplets


class MatrixFamily(Protocol):
    """The matrices of one kind, as a function of their recipes' variables."""

    def is_small(self, count: int) -> bool:
        """Whether so many matrices take too little memory to be worth a tensor."""

    def tensor(
        self, variables: Sequence[Variable], own: tuple[int, ...], transposed: bool, count: int
    ) -> MatrixRecipe | None:
        """Return the `Tensor` for `count` matrices that differ in the variables at `own` places.

        Return None if they are not affine in those, or if it would not pay.
        """

    def total(self, terms: Sequence[MatrixTerm], own: tuple[int, ...], point: Point) -> Map | None:
        """Return the sum of such terms, or None if it has no better way than to build each."""


@dataclass(frozen=True)
class MatrixTerm:
    """scale · matrix, with rows like one variable and columns like another.

    In a second derivative, `weight` is a scalar multiplier that scales it further, and `mirrored`
    says that its transpose belongs to the Hessian too.
    """

    row: Variable
    column: Variable
    matrix: MatrixRecipe
    scale: float = 1.0
    weight: Variable | None = None
    mirrored: bool = False
    family: MatrixFamily | None = None


class Node(ABC):
    """An equation. Terms are symbolic, and only those in active variables are listed."""

    label = "an operation"
    kind: Hashable = None
    """What the nodes that differ only in their variables share."""
    has_kink = False
    is_foreign = False
    is_part_of_loss = False
    """It computes a piece of an integrand ahead of the assembly. Both are one step of the model."""
    hidden = 0
    """The unknowns that its second derivative, a `Complement`, adds to an optimality system."""
    coupled = 0
    """The number of its input's entries that its second derivative ties each to each."""
    inverse: MatrixRecipe | None = None
    """A⁻¹ as a `JacobianInverse`, for an implicit node."""

    def __init__(
        self, inputs: Sequence[Variable], layouts: Sequence[Layout], hints: Sequence[Variable] = ()
    ) -> None:
        self.inputs = tuple(inputs)
        self.hints = tuple(hints)
        """Variables that evaluation reads but the result does not depend on: initial guesses."""
        self.sources = sources_of(inputs)
        self.outputs = tuple(Variable(layout, self.sources) for layout in layouts)
        self.multipliers = tuple(Variable(layout, MULTIPLIER) for layout in layouts)

    @abstractmethod
    def evaluate(self, point: Point) -> Sequence[Array]:
        """Return the outputs' values, or raise SolveError."""

    def evaluate_group(self, group: Sequence[Node], point: Point) -> Iterable[Sequence[Array]]:
        """Return the values of each node in a group that this one leads; see schedule.py."""
        return (node.evaluate(point) for node in group)

    def direct_terms(self) -> Iterable[MatrixTerm]:
        """The matrices D."""
        return ()

    def implicit_terms(self) -> Iterable[MatrixTerm]:
        """The matrices K."""
        return ()

    def curvature_terms(self) -> Iterable[MatrixTerm]:
        """The second derivatives, each pair of arguments once."""
        return ()

    def gauss_newton_terms(self) -> Iterable[MatrixTerm]:
        """The curvature to keep if this node is the loss."""
        return self.curvature

    def kernels(self) -> Iterable[Callable[[], object]]:
        """Yield a call for each kernel that it will need, which compiles that."""
        bends = (t for t in self.curvature if (t.row.sources | t.column.sources) & CONTROL)
        return filter(None, (t.matrix.compile for t in (*self.implicit, *self.direct, *bends)))

    def rehearsals(self) -> Iterable[Callable[[], object]]:
        """Yield calls that compile further kernels by using them; that pays on spare cores only."""
        return ()

    @property
    def needs_multipliers(self) -> bool:
        """Only second derivatives read those of a field. A scalar's is its weight in the whole."""
        return bool(self.curvature) or not self.outputs[0].layout.is_field

    @property
    def has_entries(self) -> bool:
        """Whether its derivatives are sparse matrices."""
        return not self.is_foreign

    def entries(self, point: Point) -> Iterable[tuple[Variable, Variable, Triplets]]:
        """Yield the linearised equation: blocks C with Σ C dx = 0 in each output's rows.

        Only variables that depend on z are included. Raises NoEntriesError if there is no matrix.
        """
        for y in self.outputs:
            yield y, y, Diagonal(y.layout, -1.0).triplets()
        for term in self.direct:
            if term.column.sources & CONTROL:
                rows, columns, values = point.get(term.matrix).triplets()
                yield term.row, term.column, (rows, columns, term.scale * values)

    @cached_property
    def direct(self) -> tuple[MatrixTerm, ...]:
        return tuple(self.direct_terms())

    @cached_property
    def implicit(self) -> tuple[MatrixTerm, ...]:
        return tuple(self.implicit_terms())

    @cached_property
    def curvature(self) -> tuple[MatrixTerm, ...]:
        return tuple(self.curvature_terms())


def ancestry(nodes: Sequence[Node], wanted: Iterable[Variable], *, hints: bool) -> list[Node]:
    """Return, in order, the nodes that the wanted variables are computed through."""
    needed = set(wanted)
    kept = []
    for node in reversed(nodes):
        if not needed.isdisjoint(node.outputs):
            kept.append(node)
            needed.update(node.inputs, node.hints if hints else ())
    return kept[::-1]


def run(nodes: Sequence[Node], point: Point) -> None:
    """Evaluate these nodes into a point, or raise SolveError on every rank."""
    with np.errstate(all="ignore"):
        # A group shares its assemblies too, so it is wider than one pass over a matrix.
        for group in groups(nodes, 2 * LANES, hints=True):
            stop_if_interrupted()
            first = group[0]
            try:
                found = first.evaluate_group(group, point) if group[1:] else [first.evaluate(point)]
                for node, values in zip(group, found, strict=True):
                    kept = map(point.spill.keep, values)
                    point.values.update(zip(node.outputs, kept, strict=True))
            except SolveError as error:
                raise SolveError(f"{first.label} failed: {error}") from error
