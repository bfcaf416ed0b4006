"""Two nonlinear models to time. Each gives (model, z, parameters) for `from_function`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, assemble, dx, exp, grad, inner
from mpi4py import MPI

Inputs = dict[str, Function]
Case = tuple[Callable[[Function, Inputs], tuple[float, float]], Function, Inputs]


def _prior(z: Function) -> float:
    return assemble((grad(z) ** 2 + z**2) * dx)


def richards(
    cells: int = 48, steps: int = 40, tests: Sequence[int] = (0,), comm: MPI.Comm = MPI.COMM_WORLD
) -> Case:
    """Infiltration, ∂ₜh = ∇·(exp(z + h) ∇h), seen by 30 probes. Each test has its own rain."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    V, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    cloud = fd.VertexOnlyMesh(mesh, np.random.default_rng(0).uniform(0.05, 0.95, (30, 2)))
    probes = fd.FunctionSpace(cloud, "DG", 0)

    def infiltrate(z: Function, rain: Function, test: int) -> float:
        head, before, v = Function(V), Function(V), fd.TestFunction(V)
        storage, flow = 100 * (head - before) * v, exp(z + head) * inner(grad(head), grad(v))
        shower = rain * (1 + fd.sin(Constant(2.0 * test) * x) / 2)
        residual = (storage + flow) * dx(degree=3) - shower * v * fd.ds(4)
        step = fd.NonlinearVariationalProblem(residual, head, fd.DirichletBC(V, 0, 3))
        solver, total = fd.NonlinearVariationalSolver(step), 0.0
        for _ in range(steps):
            solver.solve()
            before.assign(head)
            total += assemble((assemble(fd.interpolate(head, probes)) - 0.3) ** 2 * dx(cloud))
        return total

    def model(z: Function, theta: Inputs) -> tuple[float, float]:
        return sum(infiltrate(z, theta["rain"], test) for test in tests), 1e-2 * _prior(z)

    rain = Function(fd.FunctionSpace(mesh, "R", 0), val=2.0)
    return model, Function(V).interpolate(0.3 * y * fd.sin(3 * x)), {"rain": rain}


def stream(cells: int = 64) -> Case:
    """A shallow ice stream on a bed with friction exp(z), whose whole velocity is seen."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, Q = fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)

    def model(z: Function, theta: Inputs) -> tuple[float, float]:
        h, u = theta["thickness"], Function(V).interpolate(fd.as_vector([x * y * (1 - y), 0]))
        strain = fd.sym(grad(u))
        viscous = 1.5 * h * (inner(strain, strain) + fd.div(u) ** 2 + 1e-2) ** (2 / 3)
        power = (viscous + 5 * inner(exp(z) * u + h * grad(h), u)) * dx(degree=4)
        held, options = fd.DirichletBC(V, 0, (1, 3, 4)), {"snes_linesearch_type": "bt"}
        fd.solve(fd.derivative(power, u) == 0, u, held, solver_parameters=options)
        return 1e4 * assemble((u - fd.as_vector([0.1 * x, 0])) ** 2 * dx), 1e-3 * _prior(z)

    thickness = Function(Q).interpolate(1 - 0.3 * x)
    return model, Function(Q).interpolate(y * fd.sin(5 * x)), {"thickness": thickness}
