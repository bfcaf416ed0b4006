"""Models with enough steps or sources to share a tensor, for `fresh_runs`."""

from functools import cache
from unittest.mock import patch

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    ExtrudedMesh,
    FacetNormal,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    avg,
    conditional,
    div,
    dot,
    dS,
    ds,
    dS_h,
    dS_v,
    dx,
    exp,
    grad,
    inner,
    jump,
    lhs,
    rhs,
    sin,
    solve,
    sym,
)

from hdsa_tape.derivatives.graph import sharing
from hdsa_tape.problem.inverse_problem import model_of
from support.fresh_runs import problem_of

LOOPS = {}


def looped(model):
    LOOPS[model.__name__] = model
    return model


@cache
def line():
    return UnitIntervalMesh(24)


@cache
def square():
    return UnitSquareMesh(5, 4)


@cache
def layers():
    return ExtrudedMesh(UnitIntervalMesh(4), 3)


def stepper(F, u, *bcs):
    return LinearVariationalSolver(LinearVariationalProblem(lhs(F), rhs(F), u, bcs))


def bump(V):
    return Function(V).interpolate(sin(3 * SpatialCoordinate(V.mesh())[0]))


def assemblies_kept(problem):
    """Return how many sparse matrices and tensors an action and a mixed action leave stored."""
    engine = model_of(problem, "frozen")
    linearization = engine.at(engine.current() + 0.01)
    linearization.action(engine.controls.random(1, 0))
    linearization.mixed(engine.parameters.random(1, 0))
    point = linearization._misfit.point
    names = []
    while point is not None:
        names += [type(built).__name__ for built in point.store._kept.values()]
        point = point.parent
    return names.count("Sparse"), names.count("Tensor")


def assert_matches_stored_matrices(model, width):
    """Compare an action, and its repeats, with those of a matrix for each step."""
    problem = problem_of(model)
    engine = model_of(problem, "frozen")

    def actions():
        point = engine.fresh(engine.current())
        blocks = (engine.controls.random(width, seed) for seed in range(2))
        return np.array([np.vstack(point.action(block)) for block in blocks])

    found = actions()
    with patch.object(sharing, "FEWEST_TERMS", 10**6):
        expected = actions()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * abs(expected).max())
    return problem


@looped
def heat_with_a_source_and_boundary_data(new, steps=20):
    """The conductivity also scales a source, so its term has a part without the state."""
    V = FunctionSpace(line(), "CG", 1)
    m, capacity = new.control(V), new.parameter(V)
    u, old, w, v = Function(V), bump(V), TrialFunction(V), TestFunction(V)
    F = (30 * (w - old) * capacity * v + exp(m) * (0.1 * dot(grad(w), grad(v)) - v)) * dx
    solver = stepper(F, u, DirichletBC(V, 0.3, 1))
    M = 0
    for _ in range(steps):
        solver.solve()
        old.assign(u)
        M += assemble(u**2 * dx)
    return M


@looped
def lumped_wave_in_si_units(new):
    V = FunctionSpace(square(), "KMV", 1)
    lumped = dx(scheme="KMV", degree=1)
    c, absorption = 3000 * (1 + new.control(V)), new.parameter(FunctionSpace(square(), "R", 0))
    u, now, old = Function(V), Function(V).assign(1e-9 * bump(V)), Function(V)
    old.assign(now)
    w, v, dt = TrialFunction(V), TestFunction(V), Constant(1e-5)
    F = 1e10 * ((w - 2 * now + old) / (dt * c) ** 2 * v + dot(grad(now), grad(v))) * lumped
    F += 1e10 * absorption / c * (now - old) / dt * v * ds
    solver = stepper(F, u)
    M = 0
    for _ in range(36):
        solver.solve()
        old.assign(now)
        now.assign(u)
        M += assemble(1e18 * now**2 * dx)
    return M


@looped
def elastic_creep_with_two_controls(new):
    V, D = VectorFunctionSpace(square(), "CG", 1), FunctionSpace(square(), "DG", 0)
    shear, bulk, drag = (
        new.control(D),
        new.control(FunctionSpace(square(), "R", 0)),
        new.parameter(D),
    )
    u, old, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    stiffness = exp(shear) * inner(sym(grad(w)), grad(v)) + exp(bulk * shear) * div(w) * div(v)
    F = (40 * drag * dot(w - old, v) + stiffness - v[1]) * dx(degree=2)
    solver = stepper(F, u, DirichletBC(V, 0, 1))
    for _ in range(36):
        solver.solve()
        old.assign(u)
    return assemble(dot(u, u) * dx)


@looped
def mixed_flow_with_a_derived_coefficient(new):
    """The coefficient is no leaf, and the misfit of each step is weighted by it."""
    S, D = FunctionSpace(line(), "CG", 1), FunctionSpace(line(), "DG", 0)
    k, storage = Function(D).interpolate(exp(new.control(D))), new.parameter(D)
    W = S * D
    state, old = Function(W), bump(D)
    (q, p), (r, s) = TrialFunctions(W), TestFunctions(W)
    F = (20 * q * r / k - p * r.dx(0) + (q.dx(0) + 10 * storage * k * (p - old)) * s) * dx
    solver = stepper(F, state)
    M = 0
    for _ in range(20):
        solver.solve()
        old.interpolate(state[1])
        M += assemble(k**2 * old**2 * dx)
    return M


@looped
def advection_and_diffusion(new, steps=15):
    """Three inputs change one matrix, and one of them follows from another."""
    V = FunctionSpace(square(), "CG", 1)
    m, decay = new.control(V), new.parameter(V)
    head = Function(V).interpolate(m * m)
    u, old, w, v = Function(V), bump(V), TrialFunction(V), TestFunction(V)
    flux = 0.1 * m * grad(w) + w * grad(head)
    solver = stepper((20 * (w - old) * v + dot(flux, grad(v)) + decay * m * w * v) * dx, u)
    for _ in range(steps):
        solver.solve()
        old.assign(u)
    return assemble(u**2 * dx)


def _exchange(new, mesh, facets, steps):
    D, V = FunctionSpace(mesh, "DG", 0), FunctionSpace(mesh, "CG", 1)
    m, decay = new.control(V), new.parameter(D)
    u, old, w, v = Function(D), bump(D), TrialFunction(D), TestFunction(D)
    F = (100 * (w - old) + 5 * decay * old) * v * dx
    F += sum(avg(exp(m)) * jump(w + old) * jump(v) * measure(degree=2) for measure in facets)
    solver = stepper(F, u)
    for _ in range(steps):
        solver.solve()
        old.assign(u)
    return assemble(u**4 * dx)


@looped
def exchange_across_facets(new):
    return _exchange(new, square(), [dS], 16)


@looped
def exchange_on_an_extruded_mesh(new):
    return _exchange(new, layers(), [dS_h, dS_v], 20)


@looped
def shots_with_a_wavelet_and_their_own_damping(new):
    """A number changes at each step, and another from shot to shot."""
    V = FunctionSpace(line(), "CG", 1)
    m, drift = new.control(V), new.parameter(V)
    wavelet, damping = Constant(0.0), Constant(0.0)
    u, old, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    n = FacetNormal(line())
    F = (10 * (w - old) * v + 0.1 * dot(grad(w), grad(v)) + drift * old * v) * dx
    F += (exp(damping * m) * old - wavelet * m**2) * v * dx + m * old * n[0] * v * ds
    solver = stepper(F, u)
    M = 0
    for shot in range(2):
        damping.assign(1.0 + shot)
        old.assign(0.0)
        for step in range(14):
            wavelet.assign(20 * np.cos(0.3 * step + shot))
            solver.solve()
            old.assign(u)
        M += assemble(u**2 * dx)
    return M


def forcing_with_gaps(new, *, is_loop):
    """The data are NaN where the form does not read them, as a map is off the ice."""
    V = FunctionSpace(line(), "CG", 1)
    m, gain = new.control(V), new.parameter(V)
    u, old, w, v = Function(V), bump(V), TrialFunction(V), TestFunction(V)
    x = Function(V).interpolate(SpatialCoordinate(line())[0])
    forcing = Function(V)
    source = conditional(x < 0.5, gain * exp(m) * forcing, 0)
    F = (10 * (w - old) * v + exp(m) * dot(grad(w), grad(v)) - source * v) * dx(degree=2)
    solver = stepper(F, u)
    M = 0
    for step in range(16):
        places = x.dat.data_ro
        forcing.assign(Function(V, val=np.where(places < 0.7, np.sin(step * places), np.nan)))
        solver.solve()
        if is_loop:
            old.assign(u)
        M += assemble(u**2 * dx)
    return M


def nonlinear_reaction(new):
    """Nothing here is affine in the state, so each step keeps its matrices."""
    V = FunctionSpace(line(), "CG", 1)
    m, feed = new.control(V), new.parameter(V)
    u, old, v = bump(V), bump(V), TestFunction(V)
    F = (10 * (u - old) + exp(m) * u * old - feed * old**2) * v * dx
    for _ in range(14):
        solve(F == 0, u, solver_parameters={"snes_rtol": 1e-13})
        old.assign(u)
    return assemble(u**2 * dx)
