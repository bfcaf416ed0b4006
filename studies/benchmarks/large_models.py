"""The kinds of model that grow large: waves, many sources, three dimensions and many numbers."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, assemble, dx, exp, grad, inner

from hdsa_tape import Matern


class Case(NamedTuple):
    """What `from_function` takes. `states` is the size in bytes of all its solutions together."""

    model: Callable[[Any, dict[str, Any]], tuple[Any, Any]]
    start: Any
    parameters: dict[str, Any]
    states: int


class Gauges:
    """Point readings with made-up data: the first state under each key is taken as the truth."""

    def __init__(self, mesh: Any, places: Any, noise: float) -> None:
        self._cloud = fd.VertexOnlyMesh(mesh, places)
        self._space = fd.FunctionSpace(self._cloud, "DG", 0)
        self._precision = Constant(noise**-2)
        self._data: dict[Hashable, Function] = {}

    def misfit(self, state: Any, key: Hashable = None) -> Any:
        seen = assemble(fd.interpolate(state, self._space))
        gap = seen - self._data.setdefault(key, seen)
        return assemble(self._precision / 2 * gap**2 * dx(self._cloud))


def _inside(mesh: Any, count: int, seed: int = 0) -> Any:
    return np.random.default_rng(seed).uniform(0.05, 0.95, (count, mesh.geometric_dimension))


def _roughness(z: Any) -> Any:
    return assemble((grad(z) ** 2 + z**2) * dx)


def _pattern(space: Any) -> Function:
    x = fd.SpatialCoordinate(space.mesh())
    return Function(space).interpolate(0.3 * x[1] * fd.sin(3 * x[0]))


def _delta(space: Any, place: Any) -> fd.Cofunction:
    point = fd.FunctionSpace(fd.VertexOnlyMesh(space.mesh(), [place]), "DG", 0)
    return fd.Cofunction(space.dual()).interpolate(assemble(fd.TestFunction(point) * dx))


def _number(mesh: Any, value: float) -> Function:
    return Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def wave(cells: int, steps: int, shots: int = 1, ensemble: Any = None) -> Case:
    """The speed c in ∂ₜₜp / c² = Δp + f, from 20 receivers, by leapfrog with a lumped mass."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=ensemble.comm if ensemble else fd.COMM_WORLD)
    space = fd.FunctionSpace(mesh, "KMV", 1)
    dt = min(0.16 / cells, 1 / steps)
    depth = 0.9
    if dt * steps < 0.7:  # the wave would not get there
        depth = 0.1 + dt * steps / 2
    receivers = Gauges(mesh, [(x, depth) for x in np.linspace(0.1, 0.9, 20)], 1e-2)
    guns = np.linspace(0.3, 0.7, shots)
    if ensemble:
        guns = guns[ensemble.ensemble_rank :: ensemble.ensemble_size]
    loads = [_delta(space, (x, 0.1)) for x in guns]
    phases = (np.pi * (5 * dt * np.arange(steps) - 1.001)) ** 2
    ricker = ((1 - 2 * phases) * np.exp(-phases)).tolist()

    def model(c: Function, theta: dict[str, Any]) -> tuple[Any, Any]:
        before, present, after = (Function(space) for _ in range(3))
        p = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        step = Constant(dt)
        inertia = (p - 2 * present + before) / (step * c) ** 2
        form = (inertia * v + inner(grad(present), grad(v))) * dx(scheme="KMV", degree=1)
        form += theta["absorption"] * (present - before) / (step * c) * v * fd.ds
        source = fd.Cofunction(space.dual())
        solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(fd.lhs(form), fd.rhs(form) + source, after),
            solver_parameters={"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "jacobi"},
        )
        misfit = 0.0
        for shot, load in enumerate(loads):
            before.assign(0.0)
            present.assign(0.0)
            for n, strength in enumerate(ricker):
                source.assign(strength * load)
                solver.solve()
                before.assign(present)
                present.assign(after)
                misfit += receivers.misfit(present, (shot, n))
        return misfit, 10 * _roughness(c - 1.5)

    x, y = fd.SpatialCoordinate(mesh)
    lens = Function(space).interpolate(1.5 + exp(-20 * ((x - 0.5) ** 2 + (y - 0.4) ** 2)) / 20)
    parameters = {"absorption": _number(mesh, 1.0)}
    model(lens, parameters)
    return Case(model, Function(space).assign(1.5), parameters, 8 * space.dim() * steps * len(guns))


def sources(count: int, cells: int = 128) -> Case:
    """A log conductivity from many point sources, which share one factorisation."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "CG", 1)
    electrodes = Gauges(mesh, _inside(mesh, 40), 2e-2)
    loads = [_delta(space, place) for place in _inside(mesh, count, seed=1)]

    def model(m: Function, theta: dict[str, Any]) -> tuple[Any, Any]:
        potential = Function(space)
        current = fd.Cofunction(space.dual())
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        form = exp(m) * inner(grad(u), grad(v)) * dx(degree=2) + theta["leakage"] * u * v * fd.ds
        solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(form, current, potential, constant_jacobian=True)
        )
        misfit = 0.0
        for k, load in enumerate(loads):
            current.assign(0.5 * load)
            solver.solve()
            misfit += electrodes.misfit(potential, k)
        return misfit, _roughness(m)

    parameters = {"leakage": _number(mesh, 2.0)}
    model(_pattern(space), parameters)
    return Case(model, Function(space), parameters, 8 * space.dim() * count)


def _head(space: Any, m: Any, recharge: Any, options: dict[str, Any] | None = None) -> Function:
    head = Function(space)
    v = fd.TestFunction(space)
    flow = exp(m) * inner(grad(fd.TrialFunction(space)), grad(v)) * dx(degree=2)
    river = fd.DirichletBC(space, 0, 1)
    fd.solve(flow == recharge * v * dx, head, river, solver_parameters=options)
    return head


def darcy(cells: int, matern: bool = False) -> Case:
    """A log conductivity in a cube, from 30 heads. The solver is CG with algebraic multigrid."""
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    space = fd.FunctionSpace(mesh, "CG", 1)
    wells = Gauges(mesh, _inside(mesh, 30), 2e-2)
    prior = Matern(space, 0.5, 0.8) if matern else _roughness
    multigrid = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg"}

    def model(m: Function, theta: dict[str, Any]) -> tuple[Any, Any]:
        return wells.misfit(_head(space, m, theta["recharge"], multigrid)), prior(m)

    parameters = {"recharge": Constant(2.0)}
    model(_pattern(space), parameters)
    return Case(model, Function(space), parameters, 8 * space.dim())


SCHUR = {
    "mat_type": "aij",
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "ksp_rtol": 1e-7,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "a11",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "gamg"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "jacobi"},
}


def stokes(cells: int) -> Case:
    """A log viscosity in a cube, from 30 vertical speeds, on Taylor–Hood elements."""
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    scalars = fd.FunctionSpace(mesh, "CG", 1)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * scalars
    gauges = Gauges(mesh, _inside(mesh, 30), 2e-2)
    x, _, height = fd.SpatialCoordinate(mesh)
    heat = fd.cos(np.pi * x) * fd.sin(np.pi * height)
    volume = dx(degree=3)

    def model(m: Function, theta: dict[str, Any]) -> tuple[Any, Any]:
        flow = Function(space)
        u, p = fd.TrialFunctions(space)
        v, q = fd.TestFunctions(space)
        momentum = exp(m) * inner(grad(u), grad(v)) - p * fd.div(v)
        fd.solve(
            (momentum - q * fd.div(u)) * volume == theta["buoyancy"] * heat * v[2] * volume,
            flow,
            fd.DirichletBC(space.sub(0), 0, (1, 2, 3, 4, 5)),
            Jp=(momentum - exp(-m) * p * q) * volume,
            solver_parameters=SCHUR,
        )
        return gauges.misfit(flow[2]), _roughness(m)

    parameters = {"buoyancy": Constant(100.0)}
    model(_pattern(scalars), parameters)
    return Case(model, Function(scalars), parameters, 8 * space.dim())


def zones(count: int, cells: int = 32) -> Case:
    """A log conductivity that is one Constant in each zone, from 60 heads."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "CG", 1)
    on_cells = fd.FunctionSpace(mesh, "DG", 0)
    wells = Gauges(mesh, _inside(mesh, 60), 1e-2)
    zone_of = np.arange(on_cells.dim()) * count // on_cells.dim()
    masks = [Function(on_cells, val=np.where(zone_of == k, 1.0, 0.0)) for k in range(count)]

    def model(levels: list[Constant], theta: dict[str, Any]) -> tuple[Any, Any]:
        parts = (level * mask for level, mask in zip(levels, masks, strict=True))
        m = Function(on_cells).assign(sum(parts))
        return wells.misfit(_head(space, m, theta["recharge"])), assemble(m**2 * dx)

    parameters = {"recharge": Constant(2.0)}
    model([Constant(0.3 * np.sin(k)) for k in range(count)], parameters)
    return Case(model, [Constant(0.0) for _ in masks], parameters, 8 * space.dim())
