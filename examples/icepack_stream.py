"""How far does the friction under an ice stream depend on the thickness map? With icepack."""

import firedrake as fd
import icepack
import numpy as np
from firedrake import Constant, Function, dx, exp, grad, inner

from hdsa_tape import InverseProblem, Parameter

# icepack calls mesh.geometric_dimension(), which is no longer a method in Firedrake 2026.10.
icepack.calculus.get_mesh_axes = icepack.models.ice_stream.get_mesh_axes = lambda mesh: "xy"

LENGTH, WIDTH, NOISE = 40e3, 20e3, 2.0  # m; m/year
mesh = fd.RectangleMesh(40, 20, LENGTH, WIDTH)
Q, V = fd.FunctionSpace(mesh, "CG", 1), fd.VectorFunctionSpace(mesh, "CG", 1)
x, y = fd.SpatialCoordinate(mesh)


def patch(a, b):
    return exp(-((x - Constant(a)) ** 2 + (y - Constant(b)) ** 2) / 5e3**2)


places = [(a, b) for a in (5e3, 15e3, 25e3, 35e3) for b in (5e3, 15e3)]
thickness = Function(Q).interpolate(900 - 300 * x / LENGTH)
surface = Function(Q).interpolate(300 - 230 * x / LENGTH)
inputs = {
    "thickness": Parameter(thickness, [30 * patch(*p) for p in places], locations=places),  # m
    "surface": Parameter(surface, [2 * patch(*p) for p in places], locations=places),  # m
    "softness": Parameter(Constant(1.0), basis=[0.2]),
    "inflow": Parameter(Constant(100.0), basis=[2.0]),  # m/year
}


def friction(*, velocity, log_friction, **_):
    bed = Constant(0.008) * exp(log_friction)
    return icepack.models.friction.bed_friction(velocity=velocity, friction=bed)


def flow(log_friction, theta):
    stream = icepack.models.IceStream(friction=friction)
    solver = icepack.solvers.FlowSolver(stream, dirichlet_ids=[1], side_wall_ids=[3, 4])
    return solver.diagnostic_solve(
        velocity=Function(V).interpolate(fd.as_vector([theta["inflow"] + 200 * x / LENGTH, 0])),
        thickness=theta["thickness"],
        surface=theta["surface"],
        fluidity=Function(Q).interpolate(theta["softness"] * icepack.rate_factor(255.0)),
        log_friction=log_friction,
    )


truth = Function(Q).interpolate(0.6 * patch(14e3, 12e3) - 0.6 * patch(27e3, 7e3))
seen = flow(truth, {name: p.control for name, p in inputs.items()})
seen.dat.data[:] += np.random.default_rng(0).normal(0, NOISE, seen.dat.data_ro.shape)


def model(log_friction, theta):
    error = (flow(log_friction, theta) - seen) / NOISE
    roughness = 3e3**2 * inner(grad(log_friction), grad(log_friction)) + 0.1 * log_friction**2
    return 5e-7 * fd.assemble(inner(error, error) * dx), 1e-6 * fd.assemble(roughness * dx)


problem = InverseProblem.from_function(model, Function(Q, name="log friction"), inputs)
