"""The node y = I(e(x)), the interpolation of an expression into one unmixed space.

The first derivatives are interpolation matrices. For the second, the degrees of freedom of the
target must be point values. Then e″[a, b] = Σₖ (∂e′[a]/∂tₖ) tₖ(b) over the components tₖ of b
and of its gradients, and μᵀI(e″) is the sum of I(∂e′[a]/∂tₖ)ᵀ diag(μ) I(tₖ(b)).
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from tsfc.ufl_utils import extract_firedrake_constants, preprocess_expression
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.signature import compute_expression_signature
from ufl.classes import Grad, Zero
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from hdsa_tape.aliases import Options, Ufl
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.equations.slots import Slots, components, shaped, terminals
from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import ACTIVE, Variable
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Column, Map, Sparse, from_values


def expression_key(expression: Ufl) -> Hashable:
    """Return what expressions share exactly when they differ only in their coefficients' values."""
    found = terminals(expression)
    meshes = tuple(extract_domains(expression))
    numbering = {item: i for group in (found, meshes) for i, item in enumerate(group)}
    functions = (
        *(f for f in found if not isinstance(f, fd.Constant)),
        *extract_arguments(expression),
    )
    homes = tuple(f.function_space().mesh() for f in functions)
    return compute_expression_signature(expression, numbering), meshes, homes


def _without_unused_constants(expression: Ufl) -> Ufl:
    """Put 1 for each Constant that cancels. Firedrake would pass it to a kernel that lacks it."""
    constants = extract_firedrake_constants(expression)
    kept = extract_firedrake_constants(preprocess_expression(expression)) if constants else ()
    unused = {constant: ufl.as_ufl(1.0) for constant in set(constants) - set(kept)}
    return ufl.replace(expression, unused) if unused else expression


class Interpolant:
    """One expression, with an Argument or none, and its interpolation into `target`."""

    def __init__(self, expression: Ufl, slots: Slots, target: Layout, options: Options) -> None:
        self.expression = expression
        self._slots = slots
        self._target = target
        expression = _without_unused_constants(expression)
        self.used = slots.used_by(expression)
        # Into a new Function, adding is writing wherever cells share no node.
        if options["access"] is fd.INC and target.space.finat_element.is_dg():
            options = {**options, "access": None}
        self._symbolic = fd.interpolate(expression, target.space, **options)

    def assemble(self, binding: Sequence[Variable], point: Point) -> Any:
        """Return the interpolant's coefficients, or with an Argument its PETSc matrix."""
        self._slots.load(self.used, binding, point)
        interpolator = fd.get_interpolator(self._symbolic)
        if len(self._symbolic.arguments()) == 2:
            return interpolator.assemble(mat_type="aij").petscmat
        return interpolator.assemble().dat.data_ro.flatten()

    def recipe(self, binding: Sequence[Variable], columns: Layout) -> MatrixRecipe:
        def build(point: Point) -> Map:
            built = self.assemble(binding, point)
            if columns.is_field and isinstance(built, np.ndarray):  # its Argument cancels too
                return Sparse.from_triplets(self._target, columns, [])
            if columns.is_field:
                return Sparse.from_csr(self._target, columns, built.getValuesCSR())
            return Column(self._target, built)

        return MatrixRecipe(self, [binding[i] for i in self.used], build)


class InterpolationTemplate:
    """What the interpolations of one expression into one space share."""

    def __init__(self, expression: Ufl, target: Layout, layouts: Layouts, options: Options) -> None:
        self.slots = Slots(layouts)
        self.target = target
        self._options = options
        mapping = {terminal: self.slots.add(terminal) for terminal in terminals(expression)}
        self.expression = expand_derivatives(ufl.replace(expression, mapping))
        self.kinks = self.slots.under_kinks([self.expression])
        self._first: dict[int, Interpolant | None] = {}
        self._second: dict[tuple[int, int], list[tuple[Interpolant, Interpolant]]] = {}

    def _interpolant(self, expression: Ufl) -> Interpolant:
        return Interpolant(expression, self.slots, self.target, self._options)

    def _derivative(self, expression: Ufl, position: int, direction: Ufl) -> Ufl:
        slot = self.slots.all[position]
        if slot.symbol not in terminals(expression):
            return ufl.zero(*expression.ufl_shape)
        return slot.derivative(expression, direction)

    @cached_property
    def value(self) -> Interpolant:
        return self._interpolant(self.expression)

    def first(self, a: int) -> Interpolant | None:
        if a not in self._first:
            slope = self._derivative(self.expression, a, self.slots.all[a].direction(1))
            self._first[a] = None if isinstance(slope, Zero) else self._interpolant(slope)
        return self._first[a]

    def second(self, a: int, b: int) -> list[tuple[Interpolant, Interpolant]]:
        """Return the pairs ∂e′[a]/∂tₖ and tₖ(b), the latter repeated over the target's shape."""
        if (a, b) not in self._second:
            first = self.first(a)
            self._second[a, b] = [] if first is None else list(self._factors(first.expression, b))
        return self._second[a, b]

    def _factors(self, slope: Ufl, b: int) -> Iterable[tuple[Interpolant, Interpolant]]:
        slot = self.slots.all[b]
        shape = slope.ufl_shape
        marker = ufl.Coefficient(slot.symbol.ufl_function_space())
        bend = self._derivative(slope, b, marker)
        atoms = _derivatives_of(marker, bend)
        zeros = {atom: ufl.zero(*atom.ufl_shape) for atom in atoms}
        for atom in atoms:
            derivative = expand_derivatives(ufl.replace(atom, {marker: slot.direction(1)}))
            entries = components(derivative)
            for k, entry in enumerate(entries):
                unit = [ufl.as_ufl(float(j == k)) for j in range(len(entries))]
                left = _substitute(bend, {**zeros, atom: shaped(unit, atom.ufl_shape)})
                if not isinstance(left, Zero):
                    right = shaped([entry] * int(np.prod(shape)), shape)
                    yield self._interpolant(left), self._interpolant(right)


def _derivatives_of(function: ufl.Coefficient, expression: Ufl) -> list[Ufl]:
    """Return the function and its gradients, up to the highest that the expression holds."""
    nodes = set(unique_pre_traversal(expression))
    chain = [function] if function in nodes else []
    while chain and Grad(chain[-1]) in nodes:
        chain.append(Grad(chain[-1]))
    return chain


def _substitute(expression: Ufl, mapping: dict[Ufl, Ufl]) -> Ufl:
    # The highest gradient goes first, while the function under it is still there.
    for atom in reversed(mapping):
        expression = ufl.replace(expression, {atom: mapping[atom]})
    return expression


class Interpolation(Node):
    label = "an interpolation"

    def __init__(self, template: InterpolationTemplate, inputs: Sequence[Variable]) -> None:
        super().__init__(inputs, [template.target])
        self._template = self.kind = template
        self._active = [i for i, x in enumerate(inputs) if x.sources & ACTIVE]
        self.has_kink = not template.kinks.isdisjoint(self._active)

    def evaluate(self, point: Point) -> Sequence[Array]:
        return [self._template.value.assemble(self.inputs, point)]

    def direct_terms(self) -> Iterable[MatrixTerm]:
        for a in self._active:
            if first := self._template.first(a):
                x = self.inputs[a]
                yield MatrixTerm(self.outputs[0], x, first.recipe(self.inputs, x.layout))

    def curvature_terms(self) -> Iterable[MatrixTerm]:
        for a, b in combinations_with_replacement(self._active, 2):
            x = self.inputs[a]
            y = self.inputs[b]
            for left, right in self._template.second(a, b):
                variables = [*(self.inputs[i] for i in left.used), *self.multipliers]
                build = partial(self._product, left, right, x.layout, y.layout)
                yield MatrixTerm(
                    x, y, MatrixRecipe((left, right), variables, build), mirrored=a != b
                )

    def _product(
        self, left: Interpolant, right: Interpolant, rows: Layout, columns: Layout, point: Point
    ) -> Map:
        mu = point[self.multipliers[0]]
        L, R = (
            factor.recipe(self.inputs, side).build(point)
            for factor, side in ((left, rows), (right, columns))
        )
        if rows.is_field and columns.is_field:
            weighted = R.with_values(R.value * np.repeat(mu, np.diff(R.pattern.start)))
            product = L.petsc.transposeMatMult(weighted.petsc)
            return Sparse.from_csr(rows, columns, product.getValuesCSR())
        matrix, vector, layout = (R, L, columns) if columns.is_field else (L, R, rows)
        product = np.zeros((layout.local_size, 1))
        matrix.add_to(product, (mu * vector.value)[:, None], transpose=True)
        return from_values(rows, columns, product[:, 0])
