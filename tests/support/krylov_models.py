"""Small models on iterative solvers. Each gives the arguments of `from_function`."""

import firedrake as fd
import numpy as np
from firedrake import div, exp, grad, inner

from hdsa_tape import InverseProblem, Matern, linearize

NO_FACTORS = "20 kB"
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
SCHUR = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-9,
    "mat_type": "aij",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "a11",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "gamg"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "jacobi"},
}
dx = fd.dx(degree=2)


def transport(parameters, mesh=None, reaction=0.0, **keywords):
    """Its matrix is not symmetric. With a `reaction` it is nonlinear."""
    mesh = mesh or fd.UnitSquareMesh(10, 10)
    V = fd.FunctionSpace(mesh, "P", 1)
    x, y = fd.SpatialCoordinate(mesh)

    def model(z, theta):
        u = fd.Function(V)
        v = fd.TestFunction(V)
        F = (exp(z) * inner(grad(u), grad(v)) + (2 * u.dx(0) - theta["source"]) * v) * dx
        if reaction:
            F += reaction * u**3 * v * dx
        fd.solve(F == 0, u, fd.DirichletBC(V, 0.1, 1), solver_parameters=parameters, **keywords)
        return fd.assemble(100 * (u - 0.3) ** 2 * dx), fd.assemble(0.1 * z**2 * dx)

    return model, fd.Function(V).interpolate(x - y * y), {"source": fd.Constant(1.5)}


def stokes(mesh, parameters=SCHUR, *, length=1.0, viscosity=1.0, closed=False, stirring=1.0):
    """Buoyant flow in a box of this side. Without `stirring` the fluid is at rest."""
    mesh.coordinates.dat.data[:] *= length
    Q = fd.FunctionSpace(mesh, "P", 1)
    W = fd.VectorFunctionSpace(mesh, "P", 2) * Q
    x, *_, height = fd.SpatialCoordinate(mesh) / length
    d = mesh.geometric_dimension
    scales = [fd.Constant(value) for value in (viscosity, 1e3 * length / viscosity, length**-d)]
    eta, slowness, mean = scales[0], 1 / (scales[1] * length), scales[2]
    keywords = {}
    if closed:
        constant = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
        null = fd.MixedVectorSpaceBasis(W, [W.sub(0), constant])
        keywords = {"nullspace": null, "transpose_nullspace": null}

    def model(z, theta):
        w = fd.Function(W)
        u, p = fd.TrialFunctions(W)
        v, q = fd.TestFunctions(W)
        volume = fd.dx(degree=4)  # exact, so that the order of a cell's vertices does not matter
        momentum = eta * (1 + z + z**2 / 2) * inner(grad(u), grad(v)) - p * div(v)
        a = (momentum - q * div(u)) * volume
        Jp = (momentum - exp(-z) / eta * p * q) * volume
        L = 1e3 * theta["weight"] * (1 + fd.Constant(stirring) * x * height) * v[d - 1] * volume
        walls = fd.DirichletBC(W.sub(0), 0, tuple(range(1, 2 * d + closed)))
        fd.solve(a == L, w, walls, Jp=Jp, solver_parameters=parameters, **keywords)
        gap = (300 * slowness * w[d - 1] - 0.1) ** 2 + (w[d].dx(d - 1) / 1e3 - 1) ** 2
        return fd.assemble(100 * mean * gap * volume), fd.assemble(0.5 * mean * z**2 * dx)

    return model, fd.Function(Q).interpolate(0.5 * x * height), {"weight": fd.Constant(1.0)}


def darcy(cells, prior="smooth", *, is_open=False):
    """Flow in a cube. If it `is_open`, nothing fixes the level, and no nullspace is given."""
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    V = fd.FunctionSpace(mesh, "P", 1)
    x, y, _ = fd.SpatialCoordinate(mesh)
    matern = Matern(V, 0.5, 1.0) if prior == "matern" else None

    def model(z, theta):
        h = fd.Function(V)
        v = fd.TestFunction(V)
        a = exp(z) * inner(grad(fd.TrialFunction(V)), grad(v)) * dx
        source = theta["recharge"] * (x - 0.5 if is_open else 1)
        walls = [] if is_open else fd.DirichletBC(V, 0, 1)
        solver = MULTIGRID | {"pc_type": "jacobi"} if is_open else MULTIGRID
        fd.solve(a == source * v * dx, h, walls, solver_parameters=solver)
        misfit = fd.assemble(100 * (h - 0.5 * x - 0.1 * y) ** 2 * dx)
        if matern:
            return misfit, matern(z)
        penalty = inner(grad(z), grad(z)) + (0 if prior == "gradient" else z**2)
        return misfit, fd.assemble(penalty * dx)

    return model, fd.Function(V), {"recharge": fd.Constant(2.0)}


def derivatives(made, budget):
    """Return the gradient, and both rows of one action."""
    point = linearize(InverseProblem.from_function(*made, memory_budget=budget))
    direction = np.cos(np.arange(len(point.z)) ** 2.0)
    (of_theta,) = point.action(direction[:, None])[1].values()
    return point.gradient, point.hessian(direction), of_theta
