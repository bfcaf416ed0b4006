"""UFL on a mesh whose coordinates are X, written on the mesh as it lies now.

With F = ∇X, a gradient becomes ∇u F⁻¹, dx becomes det F dx, and ds becomes det F ‖F⁻ᵀn‖ ds. Both
sides are the same sums over reference cells, so they agree to rounding. X is then a coefficient
like any other, and no derivative needs the user's mesh to move.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.domain import extract_domains

from hdsa_tape.aliases import Mesh, Ufl
from hdsa_tape.derivatives.equations.arrays import fill, restore, to_arrays
from hdsa_tape.errors import UnsupportedError
from hdsa_tape.linalg.space import Array

_ON_REFERENCE_CELLS = ("Reference", "CellFacetJacobian", "CellOrientation", "CellCoordinate")


class _PullBack(MultiFunction):
    """`side` restricts what belongs to an interior facet, and needed no side before."""

    def __init__(self, mesh: Mesh, X: Ufl, side: str | None = None) -> None:
        super().__init__()
        self._mesh = mesh
        self._X = X
        self._side = side
        self._F = ufl.grad(X)
        if mesh.geometric_dimension == mesh.topological_dimension:
            self.volume = ufl.det(self._F)
            self._inverse = ufl.inv(self._F)
        else:
            before = ufl.Jacobian(mesh)
            after = self._F * before
            metric = after.T * after
            self.volume = ufl.sqrt(ufl.det(metric) / ufl.det(before.T * before))
            self._inverse = before * ufl.inv(metric) * after.T
        self._normal = self._inverse.T * ufl.FacetNormal(mesh)
        self._stretch = ufl.sqrt(ufl.dot(self._normal, self._normal))

    @property
    def area(self) -> Ufl:
        return self._sided(self.volume * self._stretch)

    def _sided(self, o: Ufl) -> Ufl:
        return o(self._side) if self._side else o

    def _is_here(self, o: Ufl) -> bool:
        return self._mesh in extract_domains(o)

    expr = MultiFunction.reuse_if_untouched

    def restricted(self, o: Ufl) -> Ufl:
        return map_expr_dag(_PullBack(self._mesh, self._X), o.ufl_operands[0])(o.side())

    def grad(self, o: Ufl, operand: Ufl) -> Ufl:
        slope = ufl.grad(operand)
        return ufl.dot(slope, self._inverse) if self._is_here(o) else slope

    def form_argument(self, o: Ufl) -> Ufl:
        element = o.ufl_element()
        if not self._is_here(o) or element.pullback.is_identity:
            return o
        mapping = None if element.sub_elements else element.mapping()
        if mapping == "contravariant Piola":
            return self._F * o / self.volume
        if mapping == "covariant Piola":
            return self._inverse.T * o
        if mapping == "L2 Piola":
            return o / self.volume
        if element.sub_elements and element.mapping() == "symmetries":
            return o
        raise UnsupportedError(f"the mesh moves under a field in {element.family()}")

    def geometric_quantity(self, o: Ufl) -> Ufl:
        if not self._is_here(o) or type(o).__name__.startswith(_ON_REFERENCE_CELLS):
            return o
        if isinstance(o, classes.SpatialCoordinate):
            return self._sided(self._X)
        if isinstance(o, classes.FacetNormal):
            return self._normal / self._stretch
        if isinstance(o, classes.Jacobian):
            return self._sided(self._F * o)
        if isinstance(o, (classes.CellEdgeVectors, classes.FacetEdgeVectors)):
            if self._mesh.is_piecewise_linear_simplex_domain():
                return self._sided(o * self._F.T)
        elif type(lowered := apply_geometry_lowering(o, (classes.Jacobian,))) is not type(o):
            inner = map_expr_dag(_PullBack(self._mesh, self._X), apply_algebra_lowering(lowered))
            return self._sided(inner)
        raise UnsupportedError(f"the mesh moves under a {type(o).__name__} of curved cells")


def pulled_back(expression: Ufl, coordinates: Mapping[Mesh, Ufl]) -> Ufl:
    """Return an expression, or a form whose quadrature is pinned, for these coordinates."""
    for mesh, X in coordinates.items():
        expression = expand_derivatives(expression)
        if isinstance(expression, ufl.Form):
            expression = ufl.Form([_integral(i, mesh, X) for i in expression.integrals()])
        else:
            expression = map_expr_dag(_PullBack(mesh, X), expression)
        expression = expand_derivatives(expression)
    return expression


def _integral(integral: ufl.Integral, mesh: Mesh, X: Ufl) -> ufl.Integral:
    kind = integral.integral_type()
    rule = _PullBack(mesh, X, "+" if kind.startswith("interior_facet") else None)
    integrand = map_expr_dag(rule, integral.integrand())
    if integral.ufl_domain() is mesh:
        integrand = integrand * (rule.volume if kind == "cell" else rule.area)
    return integral.reconstruct(integrand=integrand)


@contextmanager
def moved(coordinates: Mapping[Mesh, Array]) -> Iterator[None]:
    """Really move some meshes for a while, so that Firedrake can evaluate the user's own UFL."""
    before = {mesh: to_arrays(mesh.coordinates) for mesh in coordinates}
    try:
        for mesh, X in coordinates.items():
            fill(mesh.coordinates, [X])
        yield
    finally:
        for mesh, arrays in before.items():
            restore(mesh.coordinates, arrays)
