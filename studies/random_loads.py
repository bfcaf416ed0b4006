"""The steps of `random_models.py` that hold assembled loads, their sums, and updates in place."""

from functools import partial

import firedrake as fd
from firedrake import Cofunction, Constant, DirichletBC, Function, assemble, inner, solve
from random_steps import dx, step

step = partial(step, first_seed=1000)


def _source(run):
    """Return a load of some kind: a field's, a fixed one, or that of a few points."""
    kind = run.pick("varying", "of z alone", "fixed", "points")
    if kind == "points":
        strengths = assemble(fd.interpolate(run.z + run.s, run.P))
        spikes = assemble(strengths * fd.TestFunction(run.P) * fd.dx)
        return Cofunction(run.V.dual()).interpolate(spikes)
    density = {"varying": run.z * run.f + run.s, "of z alone": run.z, "fixed": 1 + run.y}[kind]
    return assemble(density * run.v * dx)


def _solver(run, side, u):
    """Return what solves for u, by `solve` or by a solver object."""
    condition = run.boundary()
    if run.pick(True, False):
        return lambda: solve(run.operator(run.w) == side, u, condition)
    problem = fd.LinearVariationalProblem(run.operator(run.w), side, u, condition)
    return fd.LinearVariationalSolver(problem).solve


def _solved(run, side):
    u = Function(run.V, name="u")
    _solver(run, side, u)()
    return u


@step()
def form_plus_load(run):
    run.u = _solved(run, run.load() + run.pick(1.0, -0.5) * _source(run))


@step()
def weighted_loads(run):
    weight = run.pick(Constant(0.0), Function(run.R))
    weight.assign(assemble((1 + run.s * run.f) * dx))
    run.u = _solved(run, assemble(weight * _source(run) + run.load()))


@step()
def wavelet(run):
    """An amplitude of 1 makes the assignment a plain copy."""
    source, load, u = _source(run), Cofunction(run.V.dual()), Function(run.V, name="new")
    advance = _solver(run, run.load() + load, u)
    for amplitude in run.random.permutation([0.5, 1.0, -0.3]):
        load.assign(float(amplitude) * source)
        advance()
        run.u.assign(u)


@step()
def loads_summed_in_place(run):
    load = run.pick(Cofunction(run.V.dual()), _source(run))
    load.assign(load + _source(run))
    assemble(run.pick(1.0, 0.5) * load + run.load(), tensor=load)
    run.u = _solved(run, load)


@step()
def load_cleared_at_each_step(run):
    load, u = Cofunction(run.V.dual()), Function(run.V, name="new")
    advance = _solver(run, load, u)
    for _ in range(2):
        load.zero()
        load.assign(load + run.load())
        advance()
        run.u.assign(u)


@step("clear")
def load_switched_off(run):
    load, u = _source(run), Function(run.V, name="new")
    advance = _solver(run, run.load() + load, u)
    for _ in range(2):
        advance()
        run.u.assign(u)
        load.zero()


@step("faint", loses=True)
def load_zeroed_on_a_subset(run):
    load = assemble((run.natural() + run.z) * run.v * dx)
    load.zero(subset=DirichletBC(run.V, 0, 3).node_set)
    run.u = _solved(run, assemble(load + run.load()))


@step()
def parts_of_a_load(run):
    W = run.V * run.V
    w, trial, test = Function(W), fd.TrialFunction(W), fd.TestFunction(W)
    load = assemble((run.natural() * test[0] + run.f * test[1]) * dx)
    load.sub(run.pick(0, 1)).assign(run.pick(_source(run), run.z * run.v * dx, load.sub(1)))
    solve(inner(trial, test) * dx == load, w)
    run.u = run.state(w[0] + 0.5 * w[1])


@step()
def load_paired_with_the_state(run):
    natural = Function(run.V).interpolate(run.natural())
    run.extra += (assemble(fd.action(_source(run), natural)) - 0.2) ** 2


@step()
def part_updated_in_place(run):
    w = Function(run.V * run.V).interpolate(fd.as_vector([run.natural(), run.z * run.f]))
    a, b = w.subfunctions
    b += a
    run.u = run.state(w[1])


@step("clear")
def sum_into_a_new_function(run):
    total = Function(run.V, name="total")
    total += run.u
    run.u = total


@step("clear", loses=True)
def data_of_a_condition_in_a_form(run):
    condition = DirichletBC(run.V, run.physical(run.s + run.f), 1)
    u = Function(run.V, name="u")
    side = run.load() + run.natural(condition.function_arg) * run.v * dx
    solve(run.operator(run.w) == side, u, condition)
    run.u = u
