"""What a user's UFL expression must be, to have values at the points of a mesh."""

from __future__ import annotations

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.base_form_operator import BaseFormOperator
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from hdsa_tape.aliases import Mesh, Ufl
from hdsa_tape.derivatives.equations.arrays import is_real
from hdsa_tape.errors import InputError


def require_interpolable(what: str, expression: Ufl, mesh: Mesh, *, from_others: bool) -> None:
    """Refuse an expression that cannot be interpolated on a mesh, perhaps `from_others`."""
    if not isinstance(expression, ufl.classes.Expr) or expression.ufl_free_indices:
        raise InputError(f"{what} must be a Function, or an expression that has no free index.")
    nodes = list(unique_pre_traversal(expression))
    if any(isinstance(node, ufl.Argument) for node in nodes):
        raise InputError(f"{what} must have values, so it cannot hold a test or a trial function.")
    if any(isinstance(node, BaseFormOperator) for node in nodes):
        return  # an interpolation inside it may bring a field over from any mesh
    for own in extract_domains(expression):
        if own.geometric_dimension != mesh.geometric_dimension:
            raise InputError(
                f"{what} must be on a mesh in {mesh.geometric_dimension}-D, not on one in "
                f"{own.geometric_dimension}-D."
            )
        if not from_others and _root(own) is not _root(mesh):
            raise InputError(f"{what} is on another mesh. Interpolate it on the given one first.")


def jumps_between_cells(expression: Ufl, mesh: Mesh) -> bool:
    """Whether the cells of a mesh that share a point can give an expression different values."""
    if any(_root(own) is not _root(mesh) for own in extract_domains(expression)):
        return False  # each point is located in one cell of the other mesh
    for node in unique_pre_traversal(expand_derivatives(expression)):
        if isinstance(node, ufl.classes.SpatialCoordinate):
            node = mesh.coordinates
        if isinstance(node, (ufl.classes.Derivative, ufl.classes.GeometricQuantity)):
            return True
        spaces = node.function_space() if isinstance(node, fd.Function) else ()
        if not all(is_real(V) or V.ufl_element() in ufl.H1 for V in spaces):
            return True
    return False


def _root(mesh: Mesh) -> object:
    """Return the topology that a mesh shares with its submeshes, and with moved copies of it."""
    return mesh.topology.submesh_ancestors[-1]
