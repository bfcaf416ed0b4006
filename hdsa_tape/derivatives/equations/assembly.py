"""The node y = assemble(form), for a functional or a linear form."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import accumulate

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.checks import is_cellwise_constant
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from hdsa_tape.aliases import Mesh, Ufl
from hdsa_tape.derivatives.equations.arithmetic import square_like, squared
from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.equations.forms import Family, blocks, tested_rows
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.equations.moved_mesh import pulled_back
from hdsa_tape.derivatives.equations.quadrature import is_zero, pin_degrees
from hdsa_tape.derivatives.equations.slots import Slots, terminals
from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.linalg.space import Array


class _LinearResiduals(MultiFunction):
    """Replace r by r(w₀) + r′(w₀)(w − w₀) in each outermost square r² of an integrand."""

    def __init__(self, frozen: dict[fd.Function, fd.Function]) -> None:
        super().__init__()
        self._frozen = frozen

    def _linear(self, residual: Ufl) -> Ufl:
        value = ufl.replace(residual, self._frozen)
        present = terminals(residual)
        for w, w0 in self._frozen.items():
            if w in present:
                slope = expand_derivatives(ufl.derivative(residual, w, w0))
                step = {w0: w - w0, **self._frozen}
                value = value + expand_derivatives(ufl.replace(slope, step))
        return value

    def _descend(self, o: Ufl) -> Ufl:
        return self.reuse_if_untouched(o, *(map_expr_dag(self, x) for x in o.ufl_operands))

    def power(self, o: Ufl) -> Ufl:
        residual = squared(o)
        return self._descend(o) if residual is None else square_like(o, self._linear(residual))

    product = power
    expr = MultiFunction.reuse_if_untouched


def _terms(e: Ufl) -> list[Ufl]:
    """Split an expression at its outermost sums, through the factors that multiply them."""
    if isinstance(e, ufl.classes.Sum):
        return [term for operand in e.ufl_operands for term in _terms(operand)]
    if isinstance(e, ufl.classes.Division):
        return [term / e.ufl_operands[1] for term in _terms(e.ufl_operands[0])]
    if isinstance(e, ufl.classes.Product):
        for factor, other in (e.ufl_operands, e.ufl_operands[::-1]):
            if is_cellwise_constant(factor) and len(terms := _terms(other)) > 1:
                return [factor * term for term in terms]
    return [e]


class AssemblyTemplate:
    """What the assemblies of one form share."""

    def __init__(self, form: Ufl, layouts: Layouts, moving: Sequence[Mesh] = ()) -> None:
        self._form = form
        self._layouts = layouts
        self._moving = moving
        slots = Slots(layouts)
        parts = self._parts(slots)
        if form.arguments():
            space = form.arguments()[0].function_space()
            by_field = [parts.get((i,)) for i in range(len(space))]
            self.family = Family(slots, tested_rows(by_field, slots, space))
        else:
            self.family = Family(slots, [parts.get(())], scalar=layouts.scalar)

    def _parts(self, slots: Slots) -> dict[tuple[int, ...], Ufl]:
        mapping = {terminal: slots.add(terminal) for terminal in terminals(self._form)}
        coordinates = slots.add_coordinates(self._moving)
        parts = {
            index: expand_derivatives(pulled_back(ufl.replace(part, mapping), coordinates))
            for index, part in blocks(self._form).items()
        }
        return {index: part for index, part in parts.items() if not is_zero(part)}

    @cached_property
    def is_on_points(self) -> bool:
        """Whether it is a sum over a cloud of points."""
        meshes = (integral.ufl_domain() for integral in self._form.integrals())
        return all(mesh.topological_dimension == 0 for mesh in meshes)

    @cached_property
    def has_coordinates(self) -> bool:
        return bool(extract_type(self._form, ufl.classes.SpatialCoordinate))

    def summands(self) -> list[Ufl]:
        """Return a functional's terms, each with the quadrature of the whole."""
        integrals = pin_degrees(self._form).integrals()
        return [ufl.Form([i.reconstruct(t)]) for i in integrals for t in _terms(i.integrand())]

    def positions(self, form: Ufl) -> list[int]:
        """Return which of this one's inputs are those of some of its summands."""
        counts = {t: len(to_arrays(t, copy=False)) for t in terminals(self._form)}
        ends = dict(zip(counts, accumulate(counts.values()), strict=True))
        used = [i for t in terminals(form) for i in range(ends[t] - counts[t], ends[t])]
        return [*used, *range(sum(counts.values()), self.family.arity)]

    def like(self, form: Ufl) -> AssemblyTemplate:
        """Return the template of another form on the same meshes."""
        return AssemblyTemplate(form, self._layouts, self._moving)

    @cached_property
    def gauss_newton(self) -> Family:
        """The functional with linearised residuals; the stand-ins are followed by frozen twins."""
        slots = Slots(self._layouts)
        functional = self._parts(slots)[()]
        count = len(slots.all)
        for terminal in terminals(self._form):
            slots.add(terminal)
        slots.add_coordinates(self._moving)
        pairs = zip(slots.all[:count], slots.all[count:], strict=True)
        frozen = {w.symbol: w0.symbol for w, w0 in pairs if isinstance(w.symbol, ufl.Coefficient)}
        linear = map_integrands(lambda e: map_expr_dag(_LinearResiduals(frozen), e), functional)
        return Family(slots, [linear], scalar=self._layouts.scalar)


class Assembly(Node):
    label = "an assembly"

    def __init__(self, template: AssemblyTemplate, inputs: Sequence[Variable]) -> None:
        self._template = template
        self._family = template.family
        super().__init__(inputs, self._family.layouts)
        self.kind = template
        self.is_functional = self._family.is_scalar
        self._binding = (*self.inputs, *self.multipliers)
        self._active = self._family.active(self._binding)
        self.has_kink = not self._family.kinks.isdisjoint(self._active)

    @property
    def is_over_mesh(self) -> bool:
        """Whether it integrates, over cells or facets, a number that varies along them."""
        varies = self._template.has_coordinates or any(x.layout.is_field for x in self.inputs)
        return self.is_functional and varies and not self._template.is_on_points

    def evaluate(self, point: Point) -> Sequence[Array]:
        return self._family.evaluate(self._binding, point)

    def kernels(self) -> Iterable[Callable[[], object]]:
        return [*self._family.kernels(), *super().kernels()]

    def direct_terms(self) -> Iterable[MatrixTerm]:
        return self._family.first_terms(self._binding, self.outputs, self._active)

    def curvature_terms(self) -> Iterable[MatrixTerm]:
        return self._family.second_terms(self._binding)

    def gauss_newton_terms(self) -> Iterable[MatrixTerm]:
        if not self.curvature or not self._family.is_scalar:
            return self.curvature
        binding = (*self.inputs, *self.inputs, *self.multipliers)
        return self._template.gauss_newton.second_terms(binding, among=self._active)
