"""Two problems that a script has taped: one with bounds, and one with no mesh and no R."""

import math
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from pyadjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors

NEWTON = {"snes_rtol": 1e-13, "snes_atol": 1e-13, "snes_stol": 1e-13}


@contextmanager
def taping():
    with set_working_tape():
        continue_annotation()
        try:
            yield
        finally:
            pause_annotation()


def rod():
    """The source in a rod, which reaches both of its bounds. The solve is nonlinear."""
    mesh = fd.UnitIntervalMesh(48)
    space = fd.FunctionSpace(mesh, "P", 1)
    real = fd.FunctionSpace(mesh, "R", 0)
    (x,) = fd.SpatialCoordinate(mesh)
    dx = fd.dx(degree=4)
    places = np.linspace(0.06, 0.93, 12)
    noise = 0.012 * np.sin(5 * np.arange(12) ** 2)
    values = 0.42 * np.exp(-(((places - 0.4) / 0.2) ** 2)) + noise
    table = Observations("temperature", places[:, None], values, standard_deviation=0.02)
    sensors = Sensors(table, mesh, {"temperature": None})
    source = fd.Function(space, name="source").assign(0.2)
    decay = fd.Function(space).assign(1.0)
    diffusion = fd.Function(real).assign(0.01)
    with taping():
        control = Control(source)
        parameters = {
            "decay": Parameter(Control(decay), basis=[1.0, x, x * x]),
            "diffusion": Control(diffusion),
        }
        u = fd.Function(space)
        v = fd.TestFunction(space)
        residual = diffusion * u.dx(0) * v.dx(0) + (decay * u + u**3 - source) * v
        ends = fd.DirichletBC(space, 0, "on_boundary")
        fd.solve(residual * dx == 0, u, bcs=ends, solver_parameters=NEWTON)
        penalty = fd.assemble(0.5 * (source.dx(0) ** 2 + fd.Constant(20.0) * source**2) * dx)
        return InverseProblem(
            ReducedFunctional(sensors.misfit("temperature", u) + penalty, control),
            regularization=penalty,
            parameters=parameters,
            quantities={"mean": fd.assemble(u * dx)},
            deviations={"decay": [0.04, 0.03, 0.05], "diffusion": 0.001},
            bounds=(0.0, 0.58),
            units="W",
        )


def curve():
    """The height and the rate of a exp(−k (t + lag)) + offset + drift t + bend t²."""
    times = np.arange(8) / 2
    values = 3 * np.exp(-0.7 * times) + 0.04 * np.sin(5 * times**2)
    with taping():
        height = AdjFloat(2.0)
        rate = AdjFloat(1.0)
        controls = [Control(height), Control(rate)]
        theta = {name: AdjFloat(0.0) for name in ("lag", "offset", "drift", "bend")}
        parameters = {name: Control(value) for name, value in theta.items()}
        data = [AdjFloat(value) for value in values]

        def predicted(t):
            trend = theta["offset"] + theta["drift"] * t + theta["bend"] * t**2
            return height * math.e ** (-rate * (t + theta["lag"])) + trend

        residuals = [predicted(t) - datum for t, datum in zip(times.tolist(), data, strict=True)]
        misfit = sum(0.5 * (residual / 0.03) ** 2 for residual in residuals)
        return InverseProblem(
            ReducedFunctional(misfit, controls),
            parameters=parameters,
            quantities={"mean": predicted(1.75)},
            data={"level": data},
            deviations={"lag": 0.02, "offset": 0.03, "drift": 0.01, "bend": 0.001},
        )
