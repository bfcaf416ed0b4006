"""Models with many sources on one matrix. See `fresh_runs` for their form."""

from functools import partial

import firedrake as fd
from firedrake import Constant, Function, TestFunction, TrialFunction, assemble, dx

from support.taped_models import diffusion, misfit, poisson, spaces


def load(V, source):
    with fd.adjoint.stop_annotating():
        x, _ = fd.SpatialCoordinate(V.mesh())
        return Function(V).interpolate(fd.cos(Constant(source) * x))


def electrodes(new, sources=10, total=lambda M: M):
    """Each source has a load and Dirichlet data of its own, and they share a field made of z."""
    V, _ = spaces()
    z, t = new.control(V), new.parameter(V)
    m = Function(V).assign(2 * z)
    M = 0.0
    for source in range(sources):
        f = Function(V).assign(load(V, source) + t)
        M += misfit(poisson(m, f, Function(V).assign(0.3 * f)))
    return total(M)


def plumes(new, sources=3, steps=3, total=lambda M: M):
    """Each source is a time loop."""
    V, _ = spaces()
    z, t = new.control(V), new.parameter(V)
    u, old, v = Function(V), Function(V), TestFunction(V)
    a = diffusion(z) + TrialFunction(V) * v * dx
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(a, (old + t * z) * v * dx, u))
    M = 0.0
    for source in range(sources):
        old.assign(load(V, source))
        for _ in range(steps):
            solver.solve()
            old.assign(u)
            M += misfit(u)
    return total(M)


def crossed(new):
    """Neighbouring sources meet in the misfit, and then all of them do in one more solve."""
    V, _ = spaces()
    z, t = new.control(V), new.parameter(V)
    states = [poisson(z, Function(V).assign(load(V, source) + t)) for source in range(4)]
    M = sum(assemble(a * b * dx) for a, b in zip(states, states[1:], strict=False))
    return M + misfit(poisson(z, Function(V).assign(sum(states))))


def compared(new):
    """Only the misfit joins the sources, two at a time."""
    V, _ = spaces()
    z, t = new.control(V), new.parameter(V)
    states = [poisson(z, Function(V).assign(load(V, source) + t)) for source in range(10)]
    return sum(assemble(a * b * dx) for a, b in zip(states, states[1:], strict=False))


def coupled(new):
    """A mixed space."""
    V, _ = spaces()
    z, t = new.control(V), new.parameter(V)
    W = V * V
    (u, r), (v, s) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (fd.inner(fd.grad(u), fd.grad(v)) + (u + r) * v + (2 * r - z * u) * s) * dx
    M = 0.0
    for source in range(3):
        w = Function(W)
        fd.solve(a == (load(V, source + 2) * v + t * s) * dx, w)
        M += misfit(w.subfunctions[1])
    return M


def insulated(new):
    """A singular matrix. Each solve starts from the last, and keeps its mean."""
    V, _ = spaces()
    z, t = new.control(V), new.parameter(V)
    constants = fd.VectorSpaceBasis(constant=True, comm=V.comm)
    options = {"nullspace": constants, "transpose_nullspace": constants}
    options["solver_parameters"] = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
    u, v = Function(V).assign(2 * t), TestFunction(V)
    M = 0.0
    for source in range(3):
        L = fd.inner(fd.grad(load(V, source + 2)), fd.grad(v)) * dx
        fd.solve(diffusion(z) == L, u, **options)
        M += misfit(u)
    return M * M


_PLAIN = (electrodes, plumes, crossed, compared, coupled, insulated)
SURVEYS = {model.__name__: model for model in _PLAIN}
SURVEYS["root_of_the_sum"] = partial(electrodes, total=lambda M: M**0.5)
SURVEYS["square_of_the_sum"] = partial(plumes, total=lambda M: M * M)
