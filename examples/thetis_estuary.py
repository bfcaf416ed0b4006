"""How far does Manning's coefficient, from tide gauges, depend on the bathymetry? With Thetis."""

import firedrake as fd
import numpy as np
import thetis
from firedrake import Constant, Function, dx, exp, grad, inner

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors

thetis.output_logger.setLevel(thetis.WARNING)
LENGTH, WIDTH, DT, STEPS, NOISE = 20e3, 4e3, 900.0, 12, 0.005  # m, s
mesh = fd.RectangleMesh(20, 4, LENGTH, WIDTH)
P1, R = thetis.get_functionspace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
x, y = fd.SpatialCoordinate(mesh)
times = DT * np.arange(1, STEPS + 1)
gauges = [(a, 1.7e3) for a in np.linspace(2.3e3, 18.3e3, 6)]


def reach(centre):
    return exp(-(((x - Constant(centre)) / 3e3) ** 2))


reaches = [(a, WIDTH / 2) for a in (2e3, 6e3, 10e3, 14e3, 18e3)]
depth = Function(P1, name="Bathymetry").interpolate(8 - 4 * x / LENGTH)
inputs = {
    "bathymetry": Parameter(depth, [0.3 * reach(a) for a, _ in reaches], locations=reaches),  # m
    "tidal amplitude": Parameter(Function(R, val=1.0), basis=[0.01]),  # m
    "river": Parameter(Function(R, val=6e3), basis=[300.0]),  # m³/s
}


def tide(log_manning, theta, record):
    solver = thetis.solver2d.FlowSolver2d(mesh, theta["bathymetry"])
    options, phase = solver.options, Function(R)
    options.manning_drag_coefficient = Function(P1).interpolate(0.03 * exp(log_manning))
    options.swe_timestepper_type, options.no_exports = "CrankNicolson", True
    options.use_lax_friedrichs_velocity = False  # its |u·n| puts kinks into J
    options.timestep = options.simulation_export_time = DT
    options.simulation_end_time = times[-1]
    sea, river = {"elev": theta["tidal amplitude"] * phase}, {"flux": -theta["river"]}
    solver.bnd_functions["shallow_water"] = {1: sea, 2: river}
    solver.assign_initial_conditions(uv=Constant((-0.25, 0.0)))
    found = []

    def export():
        if solver.iteration:
            found.append(record(solver.fields.elev_2d, solver.iteration - 1))

    solver.iterate(lambda t: phase.assign(-np.sin(2 * np.pi * t / 44712)), export)
    return found


nominal, read = {name: p.control for name, p in inputs.items()}, fd.PointEvaluator(mesh, gauges)
exact = tide(0.4 * reach(11e3), nominal, lambda level, _: read.evaluate(level))
noisy = np.random.default_rng(0).normal(exact, NOISE)
table = Observations.from_grid("level", gauges, noisy, times=times, standard_deviation=NOISE)
sensors = Sensors(table, mesh, {"level": times})


def model(log_manning, theta):
    M = sum(tide(log_manning, theta, lambda level, i: sensors.misfit("level", level, i)))
    roughness = 4e3**2 * inner(grad(log_manning), grad(log_manning)) + log_manning**2
    return M, fd.assemble(10 / (LENGTH * WIDTH) * roughness * dx)


problem = InverseProblem.from_function(
    model, Function(P1, name="log Manning"), inputs, observations=table, data=sensors.data
)
