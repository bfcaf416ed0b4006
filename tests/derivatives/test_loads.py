"""Assembled loads, of which stock pyadjoint records little, against fresh runs."""

import operator

import firedrake as fd
import pytest
from firedrake import Cofunction, Constant, Function, TestFunction, TrialFunction, assemble, dx

from hdsa_tape import TapeError
from support.fresh_runs import assert_matches_fresh_runs, function_problem, problem_of
from support.taped_models import diffusion, misfit, sensors, spaces

RIGHT = {}


def right(steps):
    RIGHT[steps.__name__] = steps
    return steps


class Kit:
    """A source z, which may start at zero, and what the models do with it."""

    def __init__(self, new, start):
        self.V, self.R = spaces()
        self.v = TestFunction(self.V)
        self.z = new.control(self.V, start, start / 3)
        self.f = new.parameter(self.V)
        self.r = new.parameter(self.R, 0.8, 0.0)
        self.a = diffusion(self.f) + self.r * TrialFunction(self.V) * self.v * dx

    def form(self, g):
        return g * self.f * self.v * dx

    def load(self, g=None):
        return assemble(self.form(self.z if g is None else g))

    def solved(self, side):
        u = Function(self.V, name="u")
        fd.solve(self.a == side, u)
        return u

    def mixed_load(self):
        v, w = fd.TestFunctions(self.V * self.V)
        return assemble((self.z + self.f) * (v + self.z * w) * dx)

    def coupled(self, load):
        W = self.V * self.V
        w, t, v = Function(W), TrialFunction(W), TestFunction(W)
        fd.solve((self.r * fd.inner(t, v) + self.f * t[1] * v[0]) * dx == load, w)
        return Function(self.V).interpolate(w[0] + 2 * w[1])


@right
def constant_in_a_form_beside_a_load(kit):
    rain = Constant(0.0).assign(assemble(kit.r * dx(kit.V.mesh())))
    u = Function(kit.V)
    problem = fd.LinearVariationalProblem(kit.a, rain * kit.v * dx + kit.load(), u)
    fd.LinearVariationalSolver(problem).solve()
    return u


@right
def weights_that_vary(kit):
    gain = Constant(0.0).assign(assemble(kit.f * dx))
    return kit.solved(assemble(gain * kit.load() + kit.r * kit.load(kit.f)))


@right
def wavelet_on_a_point_source(kit):
    spike = assemble(TestFunction(sensors()) * dx)
    source = Cofunction(kit.V.dual()).interpolate(spike)
    load, u, old = Cofunction(kit.V.dual()), Function(kit.V), Function(kit.V)
    side = Constant(0.5) * kit.form(old) + kit.form(kit.z) + load
    solver = fd.LinearVariationalSolver(fd.LinearVariationalProblem(kit.a, side, u))
    for amplitude in (0.5, 1.0, 0.0, -0.25):  # 1.0 * source is source itself
        load.assign(amplitude * source)
        solver.solve()
        old.assign(u)
    return u


@right
def copies_into_one_load(kit):
    load, total = Cofunction(kit.V.dual()), Function(kit.V)
    for g in (kit.z, kit.f):
        load.assign(kit.load(g))
        total += kit.solved(load)
    return total


@right
def state_at_rest_beside_a_load(kit):
    load, old = kit.load(kit.f), Function(kit.V)
    for _ in range(3):
        old.assign(kit.solved(kit.form(old + kit.z) + load))
    return old


@right
def sums_in_place(kit):
    load = Cofunction(kit.V.dual())
    load.assign(load + kit.load(kit.f))
    assemble(load - kit.form(kit.z), tensor=load)
    load.assign(0.5 * load + kit.load())
    return kit.solved(load + kit.form(kit.z))


@right
def sum_that_is_cleared_at_each_step(kit):
    load, u = Cofunction(kit.V.dual()), kit.f
    for _ in range(2):
        load.zero()
        load.assign(load + kit.load(u))
        load.assign(load + kit.load())
        u = kit.solved(load)
    return u


@right
def cleared_sum_beside_a_form(kit):
    load, u = Cofunction(kit.V.dual()), kit.f
    for _ in range(2):
        load.zero()
        load.assign(load + kit.load())
        u = kit.solved(load + kit.form(u))
    return u


@right
def zeroed_between_two_solves(kit):
    load = kit.load()
    u = kit.solved(load)
    load.zero()
    w = kit.solved(load)
    return kit.solved(kit.form(u + w))


@right
def copy_into_a_part(kit):
    load = kit.mixed_load()
    load.sub(1).assign(kit.load())
    return kit.coupled(load)


@right
def copy_between_parts(kit):
    load = kit.mixed_load()
    load.sub(0).assign(load.sub(1))
    load.sub(1).assign(kit.form(kit.f))
    return kit.coupled(load)


@right
def part_of_a_state_beside_a_load(kit):
    w = Function(kit.V * kit.V).interpolate(fd.as_vector([kit.f, 2 * kit.f]))
    u = kit.solved(kit.form(w.sub(1)) + kit.load())
    w.sub(1).assign(u)
    return kit.solved(kit.form(w.sub(1)) + kit.load())


def switched_off_beside_a_form(kit):
    load = kit.load()
    u = kit.solved(load + kit.form(kit.f))
    load.zero()
    return kit.solved(load + kit.form(u))


def cleared_before_its_first_use(kit):
    load = kit.load()
    load.zero()
    u = kit.solved(load + kit.form(kit.f))
    load.assign(load + kit.load())
    return kit.solved(load + kit.form(u))


def part_zeroed(kit):
    load = kit.mixed_load()
    load.sub(1).zero()
    return kit.coupled(load)


def zeroed_on_a_subset(kit):
    load = kit.load()
    load.zero(subset=fd.DirichletBC(kit.V, 0, 1).node_set)
    return kit.solved(load)


def model_of(steps, start):
    def model(new):
        kit = Kit(new, start)
        return misfit(steps(kit)), 0.01 * misfit(kit.z)

    return model


STARTS = pytest.mark.parametrize("start", [0.0, 0.3])


@pytest.mark.slow
@STARTS
@pytest.mark.parametrize("make", [problem_of, function_problem])
@pytest.mark.parametrize("name", RIGHT)
def test_loads_are_read_rightly(name, make, start):
    model = model_of(RIGHT[name], start)
    assert_matches_fresh_runs(model, make(model))


@pytest.mark.parametrize(
    ("steps", "start"),
    [
        (switched_off_beside_a_form, 0.0),
        (switched_off_beside_a_form, 0.3),
        (cleared_before_its_first_use, 0.0),
        (zeroed_on_a_subset, 0.3),
        (part_zeroed, 0.0),
    ],
)
def test_a_zero_that_a_bare_tape_cannot_place_is_named(steps, start):
    model = model_of(steps, start)
    with pytest.raises(TapeError, match="was zeroed.*from_function"):
        problem_of(model)
    assert_matches_fresh_runs(model, function_problem(model))


@STARTS
def test_a_function_may_zero_a_part(start):
    model = model_of(part_zeroed, start)
    assert_matches_fresh_runs(model, function_problem(model))


@pytest.mark.parametrize("update", [operator.iadd, operator.isub, lambda a, _: operator.imul(a, 2)])
def test_an_update_that_stock_cannot_tape_is_named(update):
    model = model_of(lambda kit: kit.solved(update(kit.load(), kit.load(kit.f))), 0.3)
    with pytest.raises(TapeError, match=r"test_loads.py, line \d+.*load.assign\(load \+ other\)"):
        function_problem(model)
