"""What limits the mantle's past temperature, as recovered from today's? With G-ADOPT."""

import firedrake as fd
import gadopt
from firedrake import Constant, Function, cos, dx, exp, grad, inner, pi, sin

from hdsa_tape import InverseProblem, Parameter

STEPS = 6
mesh = fd.UnitSquareMesh(12, 12, quadrilateral=True)
mesh.cartesian = True
side = gadopt.get_boundary_ids(mesh)
W, Q = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "CG", 2)
Z = fd.VectorFunctionSpace(mesh, "CG", 2) * W
x, y = fd.SpatialCoordinate(mesh)
inputs = {
    "Rayleigh number": Parameter(Constant(2e4), basis=[2e3]),
    "thermal weakening": Parameter(Constant(2.0), basis=[0.2]),
    "core temperature": Parameter(Constant(1.0), basis=[0.05]),
}


def convect(anomaly, theta):
    flow, T = Function(Z), Function(Q).interpolate(1 - y + anomaly)
    viscosity = exp(-theta["thermal weakening"] * (T - 0.5))
    physics = gadopt.BoussinesqApproximation(theta["Rayleigh number"], mu=viscosity)
    slip = {
        side.bottom: {"uy": 0},
        side.top: {"uy": 0},
        side.left: {"ux": 0},
        side.right: {"ux": 0},
    }
    null = gadopt.create_stokes_nullspace(Z, closed=True, rotational=False)
    stokes = gadopt.StokesSolver(
        flow, physics, T, bcs=slip, nullspace=null, transpose_nullspace=null
    )
    held = {side.bottom: {"T": theta["core temperature"]}, side.top: {"T": 0.0}}
    u = fd.split(flow)[0]
    energy = gadopt.EnergySolver(T, u, physics, Constant(4e-4), gadopt.ImplicitMidpoint, bcs=held)
    for _ in range(STEPS):
        stokes.solve()
        energy.solve()
    return T


plume = 0.15 * exp(-((x - 0.35) ** 2 + (y - 0.3) ** 2) / 0.03) - 0.02 * cos(pi * x) * sin(pi * y)
today = convect(Function(W).interpolate(plume), {name: p.control for name, p in inputs.items()})


def model(anomaly, theta):
    M = 1e5 * fd.assemble((convect(anomaly, theta) - today) ** 2 * dx)
    return M, fd.assemble((10 * inner(grad(anomaly), grad(anomaly)) + 100 * anomaly**2) * dx)


problem = InverseProblem.from_function(model, Function(W, name="past anomaly"), inputs)
