"""A pumping test in closed form, s = Q/(4π k b) ln(1 + 2.25 k t/(Ss r²)), on a line of cells."""

import firedrake as fd
import numpy as np

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors

K, SS, Q, B, SIGMA = 5e-4, 5e-5, 9e-3, 37.0, 0.004
RADII = {"near": 30.0, "<b>far</b>": 90.0}
STEPS = np.array([0.0, 600, 1800, 5400, 16200])
TIMES = np.array([300.0, 600, 900, 1200, 2500, 5000, 9000, 16200])


def drawdown(r, t, k=K, Ss=SS, rate=Q, b=B, log=np.log):
    return rate / (4 * np.pi * k * b) * log(1 + 2.25 * k * t / (Ss * r**2))


def predicted(table, *inputs):
    """What the model gives at a table's rows: linear in time between its steps."""
    rows = zip(table.coordinates[:, 0], table.time, strict=True)
    return np.array([np.interp(t, STEPS, drawdown(r, STEPS, *inputs)) for r, t in rows])


def readings(noise=1.0):
    names, times = np.repeat(list(RADII), len(TIMES)), np.tile(TIMES, len(RADII))
    places = [[RADII[name]] for name in names]
    table = Observations("drawdown", places, time=times, standard_deviation=SIGMA, station=names)
    errors = noise * SIGMA * np.random.default_rng(0).standard_normal(len(table))
    return table.replace(value=predicted(table) + errors)


def well(table=None, *, logs=False, unit=1.0, **keywords):
    """The controls are k/unit and Ss, or their logarithms."""
    mesh = fd.IntervalMesh(8, 10.0, 170.0)  # with nodes at the wells
    space, (r,) = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)
    sensors = Sensors(table or readings(), mesh, {"drawdown": STEPS}, interpolate=True)

    def real(name, value):
        return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value, name=name)

    def model(z, theta):
        k, Ss = map(fd.exp, z) if logs else (fd.Constant(unit) * z[0], z[1])
        M = 0
        for step, t in enumerate(STEPS):
            s = drawdown(r, fd.Constant(t), k, Ss, theta["Q"], theta["b"], fd.ln)
            M += sensors.misfit("drawdown", fd.Function(space).interpolate(s), step)
        return M, None

    start = {"k": 4e-4 / unit, "Ss": 7e-5}
    z = [real("ln_" * logs + name, np.log(x) if logs else x) for name, x in start.items()]
    thickness = Parameter(real("b", B), label="the thickness b", unit="m")
    keywords.setdefault("deviations", {"Q": 0.05 * Q, "b": 0.1 * B})
    return InverseProblem.from_function(model, z, {"Q": real("Q", Q), "b": thickness}, **keywords)
