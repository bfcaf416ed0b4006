"""A small problem file with a mesh, point data, and parameters of each kind."""

import firedrake as fd
import numpy as np
from firedrake.adjoint import Control, ReducedFunctional

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors, register


@register("plate")
def plate(*, cells: int = 4, data=None, comm=None) -> InverseProblem:
    """The conductivity of a heated plate."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm or fd.COMM_WORLD)
    space = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    m, u, v = fd.Function(space, name="m"), fd.Function(space), fd.TestFunction(space)
    heat, cooling = fd.Function(space).assign(8.0), fd.Function(space).assign(1.0)
    control, heat_control, cooling_control = Control(m), Control(heat), Control(cooling)
    # A polynomial: the error of a quadrature rule on triangles would depend on the partition.
    conductivity = 1 + m + m**2 / 2
    residual = (conductivity * fd.dot(fd.grad(u), fd.grad(v)) + (cooling * u - heat) * v) * fd.dx
    fd.solve(residual == 0, u, bcs=fd.DirichletBC(space, 0, "on_boundary"))
    if data is None:
        points = np.array([(a, b) for a in (0.3, 0.55, 0.7) for b in (0.2, 0.45, 0.8)])
        values = 0.2 + points[:, 0] * points[:, 1] / 3
        data = Observations("temperature", points, values, standard_deviation=0.05)
    sensors = Sensors(data, mesh, {"temperature": None})
    penalty = fd.assemble((m**2 + 0.1 * fd.dot(fd.grad(m), fd.grad(m))) * fd.dx)
    basis = Parameter(cooling_control, basis=[x, y], locations=[[1.0, 0.5], [0.5, 1.0]])
    return InverseProblem(
        ReducedFunctional(sensors.misfit("temperature", u) + penalty, control),
        regularization=penalty,
        parameters={"heat": heat_control, "cooling": basis},
        observations=data,
        data=sensors.data,
    )
