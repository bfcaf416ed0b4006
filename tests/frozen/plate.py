"""A problem file with mixed controls, and parameters of each kind. Its solve is linear."""

import firedrake as fd
import numpy as np

from hdsa_tape import InverseProblem, Matern, Observations, Parameter, Sensors, register


def readings():
    count = 14
    turns = np.arange(1, count + 1)
    points = 0.08 + 0.84 * (np.outer(turns, [0.7548776662, 0.5698402910]) % 1)
    x, y = points.T
    values = 1.9 * x * (1 - x) * (1 + 0.5 * np.sin(3 * y + 2 * x)) + 0.1 + 0.02 * np.sin(7 * turns)
    stations = [f"T{turn}" for turn in turns]
    deviations = np.linspace(0.015, 0.03, count)
    return Observations(
        "temperature", points, values, standard_deviation=deviations, station=stations
    )


@register("frozen-plate")
def plate(*, cells: int = 11, data=None) -> InverseProblem:
    """The conductivity of a plate, the power that heats it, and the offset of its thermometers."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "P", 1)
    real = fd.FunctionSpace(mesh, "R", 0)
    x, y = fd.SpatialCoordinate(mesh)
    dx = fd.dx(degree=2)
    sensors = Sensors(readings() if data is None else data, mesh, {"temperature": None})
    prior = Matern(space, 0.5, 0.6)

    def model(controls, theta):
        log_conductivity, power, offset = controls
        u = fd.Function(space)
        trial = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        conduction = fd.exp(log_conductivity) * fd.dot(fd.grad(trial), fd.grad(v))
        a = (conduction + theta["cooling"] * trial * v) * dx
        load = (power + theta["source"]) * v * dx
        fd.solve(a == load, u, bcs=fd.DirichletBC(space, 0, (1, 2)))
        misfit = sensors.misfit("temperature", theta["gain"] * u + offset)
        numbers = fd.assemble(0.5 * ((power - 4) ** 2 + (offset / 0.2) ** 2) * dx(mesh))
        quantities = {
            "mean": fd.assemble(u * dx),
            "loss": fd.assemble(theta["cooling"] * u * y * dx),
        }
        return misfit, theta["weight"] * prior(log_conductivity) + numbers, quantities

    controls = [
        fd.Function(space, name="conductivity"),
        fd.Function(real, name="power").assign(4.0),
        fd.Function(real, name="offset").assign(0.05),
    ]
    cooling = Parameter(
        fd.Function(space).assign(1.0),
        basis=[1.0, x, y * y],
        locations=[[0.5, 0.5], [1.0, 0.5], [0.5, 1.0]],
        label="the cooling",
        unit="1/s",
    )
    parameters = {
        "source": fd.Function(space),
        "cooling": cooling,
        "gain": fd.Function(real).assign(1.0),
        "weight": 1.0,
    }
    deviations = {
        "source": Matern(space, 0.3, 0.7),
        "cooling": [0.3, 0.2, 0.4],
        "gain": 0.02,
        "weight": 0.0,
    }
    return InverseProblem.from_function(
        model,
        controls,
        parameters,
        deviations=deviations,
        region=x < 0.7,
        labels=["the log conductivity", "the power", "the offset"],
        units={"power": "W", "offset": "K", "source": "W"},
    )
