"""What the problems share: checks of options, values at points, and local perturbations."""

from __future__ import annotations

import math
from collections.abc import Iterable

import firedrake as fd
import numpy as np
from firedrake.adjoint import Control, stop_annotating
from firedrake.functionspaceimpl import WithGeometry as FunctionSpace
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from hdsa_tape import InputError, Parameter


def require_at_least(least: float, **options: float) -> None:
    """Refuse an option that is below `least` or not finite."""
    for name, value in options.items():
        if not least <= value < math.inf:
            raise InputError(f"option {name} must be finite and at least {least:g}, not {value}")


def unit_square(cells: int, comm: MPI.Intracomm | None = None) -> fd.MeshGeometry:
    """Return the unit square in quadrilaterals."""
    return fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=comm or fd.COMM_WORLD)


def lattice(*axes: ArrayLike) -> NDArray[np.float64]:
    """Return the points of a tensor-product grid, of shape (points, dimension), with x fastest."""
    grids = np.meshgrid(*axes, indexing="ij")
    return np.column_stack([grid.ravel(order="F") for grid in grids]).astype(float)


def search_tree(points: ArrayLike) -> KDTree:
    """Return a tree for finding the nearest of these points.

    A balanced one can crash if many have a coordinate of 0: SciPy then splits them at the least
    positive number, and Firedrake's kernels have the processor flush that to 0.
    """
    return KDTree(points, balanced_tree=False)


def hat(offset: NDArray[np.float64], half_width: ArrayLike) -> NDArray[np.float64]:
    """Return the hat function max(0, 1 − |offset|/half_width)."""
    return np.maximum(0.0, 1 - np.abs(offset) / half_width)


@stop_annotating()
def nodes(space: FunctionSpace) -> NDArray[np.float64]:
    """Return the positions of this rank's nodes of a Lagrange space."""
    mesh = space.mesh()
    positions = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element()))
    return positions.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.copy()


def nodal(space: FunctionSpace, values: ArrayLike, name: str | None = None) -> fd.Function:
    """Return the Function with these values at `nodes(space)`."""
    function = fd.Function(space, name=name)
    function.dat.data_wo[:] = values
    return function


def real(mesh: fd.MeshGeometry, value: float, name: str) -> fd.Function:
    """Return a number that can be a parameter, which a Constant cannot."""
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value, name=name)


def hat_parameter(
    field: fd.Function, knots: NDArray[np.float64], half_widths: ArrayLike, scale: ArrayLike
) -> Parameter:
    """Let θᵢ add `scale` times a product of hats at knot i, constant where a width is infinite."""
    space = field.function_space()
    points = nodes(space)
    basis = [nodal(space, hat(points - knot, half_widths).prod(axis=1) * scale) for knot in knots]
    return Parameter(Control(field), basis=basis, locations=knots)


def noisy(
    values: NDArray[np.float64], deviation: float | NDArray[np.float64], seed: int
) -> NDArray[np.float64]:
    """Add normal noise, the same on every rank."""
    return values + np.random.default_rng(seed).standard_normal(values.shape) * deviation


@stop_annotating()
def sample(states: Iterable[fd.Function], points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return scalar Functions of one space at the points, as (states, points) on every rank."""
    rows = []
    probe = None
    for state in states:
        if probe is None:  # one matrix for all: it is far quicker than an interpolation for each
            space = state.function_space()
            cloud = fd.VertexOnlyMesh(space.mesh(), points)
            at_points = fd.FunctionSpace(cloud, "DG", 0)
            probe = fd.assemble(fd.interpolate(fd.TrialFunction(space), at_points)).petscmat
            local = cloud.coordinates.dat.data_ro.reshape(-1, len(points.T))
            owned = search_tree(points).query(local)[1]
            values = probe.createVecLeft()
        with state.dat.vec_ro as coefficients:
            probe.mult(coefficients, values)
        rows.append(np.zeros(len(points)))
        rows[-1][owned] = values.array_r
    return space.comm.allreduce(np.array(rows))
