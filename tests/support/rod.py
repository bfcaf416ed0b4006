"""A small problem file in one dimension, whose model can be coarse or lack a term."""

import firedrake as fd
import numpy as np

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors, register

POINTS = np.linspace(0.07, 0.93, 12)[:, None]
SIGMA = np.linspace(0.002, 0.004, 12)


def temperature(source, decay, square=0.0):
    """Solve −u″ + decay u = source + square source² with u = 0 at both ends."""
    space = source.function_space()
    u, trial, v = fd.Function(space), fd.TrialFunction(space), fd.TestFunction(space)
    a = (trial.dx(0) * v.dx(0) + decay * trial * v) * fd.dx
    load = (source + fd.Constant(square) * source**2) * v * fd.dx
    fd.solve(a == load, u, bcs=fd.DirichletBC(space, 0, "on_boundary"))
    return u


def readings(cells=0):
    x = POINTS[:, 0]
    noise = np.random.default_rng(cells).standard_normal(len(x))
    values = 0.2 * np.sin(np.pi * x) + 0.03 * np.sin(3 * np.pi * x) + 0.3 * SIGMA * noise
    return Observations("temperature", POINTS, values, standard_deviation=SIGMA)


@register("rod")
def rod(
    *,
    cells: int = 20,
    decay: float = 1.0,
    square: float = 0.0,
    factor: float = 1.0,
    upper: float | None = None,
    seed: int = 0,
    data=None,
    comm=None,
) -> InverseProblem:
    """The heat source in a rod. Without `data` it makes its own, which differ from mesh to mesh."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=comm or fd.COMM_WORLD), "P", 1)
    table = readings(cells + seed) if data is None else data
    sensors = Sensors(table, space.mesh(), {"temperature": None})
    (x,) = fd.SpatialCoordinate(space.mesh())

    def model(source, theta):
        u = temperature(source, theta["decay"] + theta["cooling"], square)
        penalty = fd.assemble(0.5 * (source**2 + 0.01 * source.dx(0) ** 2) * fd.dx)
        return factor * sensors.misfit("temperature", u), penalty

    parameters = {
        "decay": Parameter(fd.Function(space).assign(decay), basis=[1.0, x]),
        "cooling": fd.Function(space),
    }
    bounds = None if upper is None else (None, upper)
    start = fd.Function(space, name="source")
    return InverseProblem.from_function(model, start, parameters, bounds=bounds)
