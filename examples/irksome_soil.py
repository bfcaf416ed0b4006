"""Which guess limits a soil's conductivity, as estimated from buried thermometers? With Irksome."""

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, dx, exp, grad, inner, pi, sin
from irksome import Dt, RadauIIA, TimeStepper

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors

DAY, STEPS, NOISE = 86400.0, 16, 0.02  # s; K
mesh = fd.RectangleMesh(24, 12, 1.0, 0.5)
V = fd.FunctionSpace(mesh, "CG", 1)
x, y = fd.SpatialCoordinate(mesh)
times = DAY / STEPS * np.arange(1, STEPS + 1)
probes = [(a, b) for a in np.linspace(0.1, 0.9, 5) for b in (0.25, 0.35, 0.45)]
inputs = {
    "daily swing": Parameter(Constant(8.0), basis=[0.2]),  # K
    "heat capacity": Parameter(Constant(2e6), basis=[1e5]),  # J/(m³ K)
    "initial temperature": Parameter(Constant(10.0), basis=[0.1]),  # °C
}


def temperatures(log_k, theta):
    T, v, t = Function(V).interpolate(theta["initial temperature"]), fd.TestFunction(V), Constant(0)
    F = (Dt(T) * v + exp(log_k) / theta["heat capacity"] * inner(grad(T), grad(v))) * dx(degree=2)
    surface = fd.DirichletBC(V, 10 + theta["daily swing"] * sin(2 * pi * t / DAY), 4)
    stepper = TimeStepper(F, RadauIIA(2), t, Constant(DAY / STEPS), T, bcs=[surface])
    for time in times:
        stepper.advance()
        t.assign(time)
        yield T


wet_patch = Function(V).interpolate(0.6 * exp(-((x - 0.6) ** 2 + (y - 0.38) ** 2) / 0.02))
nominal, read = {name: p.control for name, p in inputs.items()}, fd.PointEvaluator(mesh, probes)
exact = np.array([read.evaluate(T) for T in temperatures(wet_patch, nominal)])
noisy = np.random.default_rng(0).normal(exact, NOISE)
table = Observations.from_grid("T", probes, noisy, times=times, standard_deviation=NOISE)
sensors = Sensors(table, mesh, {"T": times})


def model(log_k, theta):
    M = sum(sensors.misfit("T", T, i) for i, T in enumerate(temperatures(log_k, theta)))
    return M, fd.assemble((2 * inner(grad(log_k), grad(log_k)) + 20 * log_k**2) * dx)


problem = InverseProblem.from_function(
    model, Function(V, name="log conductivity"), inputs, observations=table, data=sensors.data
)
