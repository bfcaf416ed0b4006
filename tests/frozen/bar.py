"""A problem file in one dimension, with a nonlinear solve and a misfit that is not convex."""

import firedrake as fd
import numpy as np

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors, register

NEWTON = {"snes_rtol": 1e-13, "snes_atol": 1e-13, "snes_stol": 1e-13}


def readings():
    x = np.linspace(0.083, 0.941, 10)
    noise = 0.01 * np.sin(9 * np.arange(10) ** 2)
    values = 0.55 * np.sin(np.pi * x**1.3) + noise
    return Observations("temperature", x[:, None], values, standard_deviation=0.01)


@register("frozen-bar")
def bar(*, cells: int = 120, smallness: float = 4.0, start: float = 0.0) -> InverseProblem:
    """The conductivity of a bar that radiates. With no `smallness`, R leaves the mean free."""
    mesh = fd.UnitIntervalMesh(cells)
    space = fd.FunctionSpace(mesh, "P", 1)
    real = fd.FunctionSpace(mesh, "R", 0)
    (x,) = fd.SpatialCoordinate(mesh)
    dx = fd.dx(degree=4)
    sensors = Sensors(readings(), mesh, {"temperature": None})

    def model(m, theta):
        u = fd.Function(space)
        v = fd.TestFunction(space)
        residual = fd.exp(m) * u.dx(0) * v.dx(0) + (theta["radiation"] * u**3 - theta["heat"]) * v
        ends = fd.DirichletBC(space, 0, "on_boundary")
        fd.solve(residual * dx == 0, u, bcs=ends, solver_parameters=NEWTON)
        penalty = fd.assemble(0.5 * (m.dx(0) ** 2 + fd.Constant(smallness) * m**2) * dx)
        return sensors.misfit("temperature", u), penalty, {"mean": fd.assemble(u * dx)}

    parameters = {
        "heat": Parameter(fd.Function(space).assign(5.0), basis=[1.0, x, x * x]),
        "radiation": fd.Function(real).assign(3.0),
    }
    return InverseProblem.from_function(
        model,
        fd.Function(space, name="conductivity").assign(start),
        parameters,
        deviations={"heat": [0.1, 0.15, 0.05], "radiation": 0.3},
    )
