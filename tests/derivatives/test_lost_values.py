"""Values that a bare tape saves too late or not at all: they are recovered, or else named."""

import firedrake as fd
import pytest
from firedrake import Constant, DirichletBC, Function, TestFunction, dx
from firedrake.adjoint import minimize, set_working_tape, stop_annotating

from hdsa_tape import InverseProblem, TapeError
from support.fresh_runs import assert_matches_fresh_runs, function_problem, problem_of, tape
from support.taped_models import diffusion, misfit, poisson, spaces

BOTH_WAYS = pytest.mark.parametrize("make", [problem_of, function_problem])


def model_of(steps, parameter=0.7):
    def model(new):
        V, _ = spaces()
        z = new.control(V)
        return misfit(steps(z, new.parameter(V, parameter, parameter / 7))), 0.01 * misfit(z)

    return model


def untaped(value, V=None):
    function = Function(V or spaces()[0])
    for dat in function.dat:
        dat.data[:] = value
    return function


def sum_into_a_new_function(z, f):
    total = untaped(0.0)
    total += poisson(z, f)
    return total


def sum_in_large_units(z, f):
    total = untaped(0.4e20)
    total += 1e20 * poisson(z, f)
    return 1e-20 * total


def sum_into_data(z, f):
    total = untaped(0.4)
    total -= poisson(z, f)
    total += 0.5 * z
    return total


def sum_beside_an_assignment_to_itself(z, f):
    u, total = untaped(0.4), untaped(0.0)
    u.assign(u + z)
    total += poisson(u, f)
    return total


def part_updated_in_place(z, f):
    w = Function(z.function_space() * z.function_space()).interpolate(fd.as_vector([z, f]))
    a, b = w.subfunctions
    b += a
    a.interpolate(a * b)
    return poisson(Function(z.function_space()).assign(a), w[1])


def part_of_data_updated_in_place(z, f):
    w = untaped(0.4, z.function_space() * z.function_space())
    b = w.sub(1)
    b += poisson(z, f)
    return w[0] * w[1]


@pytest.mark.slow
@BOTH_WAYS
@pytest.mark.parametrize(
    "steps",
    [
        sum_into_a_new_function,
        sum_in_large_units,
        sum_into_data,
        sum_beside_an_assignment_to_itself,
        part_updated_in_place,
        part_of_data_updated_in_place,
    ],
)
def test_an_update_in_place_may_be_the_first_use(steps, make):
    model = model_of(steps)
    assert_matches_fresh_runs(model, make(model))


def test_an_update_in_place_is_not_blamed_for_a_later_fault():
    def steps(z, f):
        u = poisson(z, f, sum_into_a_new_function(z, f))
        u.dat.data[:] += 1.0
        u.rename("edited")
        return u

    with pytest.raises(TapeError, match="'edited' was changed off the tape"):
        problem_of(model_of(steps))


def clock(real, first):
    def steps(z, f):
        V, R = spaces()
        time = untaped(first, R) if real else Constant(first)
        condition = DirichletBC(V, (1 + time) * f, 1)
        u, old = Function(V), Function(V)
        for n in range(3):
            fd.solve(diffusion(z) == (1 + old) * TestFunction(V) * dx, u, condition)
            old.assign(u)
            time.assign(first + 0.25 * (n + 1))
        return u

    return steps


@pytest.mark.slow
@pytest.mark.parametrize("first", [0.0, 0.6])
@pytest.mark.parametrize("real", [False, True])
def test_a_clock_may_be_advanced_after_each_step(real, first):
    assert_matches_fresh_runs(model_of(clock(real, first)))


@pytest.mark.parametrize("real", [False, True])
def test_a_clock_that_multiplies_zero_is_not_guessed(real):
    with pytest.raises(TapeError, match="Assign to it before its first use"):
        problem_of(model_of(clock(real, 0.6), parameter=0.0))


def season_hides_the_year(z, f):
    time, total = Constant(2.0), 0
    for n in range(3):
        phase = 2 * fd.pi * time
        total += poisson(z, fd.cos(phase) + fd.sin(phase) + f * time)
        time.assign(2.25 + 0.25 * n)
    return total


def gradient_hides_the_level(z, f):
    V = z.function_space()
    old, u, v = untaped(2.0), Function(V), TestFunction(V)
    side = (fd.inner(fd.grad(old), fd.grad(v)) + f * old * v) * dx + fd.assemble(z * v * dx)
    fd.solve(diffusion(z) == side, u, DirichletBC(V, 0, 1))
    return old.assign(u)


def scaled_in_place(z, f):
    w = untaped(0.4)
    w *= Function(spaces()[1]).assign(fd.assemble(f * dx))
    return poisson(z, 1 + w)


def interpolated_in_place(z, f):
    w = untaped(0.4)
    return poisson(z, w.interpolate(f * w + z))


@pytest.mark.parametrize(
    "steps",
    [season_hides_the_year, gradient_hides_the_level, scaled_in_place, interpolated_in_place],
)
def test_a_first_value_that_the_run_hides_is_refused(steps):
    with pytest.raises(TapeError, match="does not show"):
        problem_of(model_of(steps, parameter=0.0))


def test_a_first_value_that_matters_nowhere_need_not_be_known():
    def steps(z, f):
        V, R = spaces()
        stage, weight = untaped(0.4), Function(R)
        for value in (0.0, 0.5):
            weight.assign(value)
            stage.assign(poisson(z, f, f + weight * stage))
        return stage

    assert_matches_fresh_runs(model_of(steps))


def lifted(z, f, own):
    V = z.function_space()
    data = Function(V).interpolate(2 * f) if own else 2 * f
    condition = DirichletBC(V, data, 1)
    u = Function(V)
    fd.solve(diffusion(z) == condition.function_arg * TestFunction(V) * dx, u, condition)
    return u


@BOTH_WAYS
def test_the_data_of_a_condition_are_refused_in_a_form(make):
    with pytest.raises(TapeError, match="function_arg.*Function of your own"):
        make(model_of(lambda z, f: lifted(z, f, own=False)))
    model = model_of(lambda z, f: lifted(z, f, own=True))
    assert_matches_fresh_runs(model, make(model))


def test_the_data_of_a_condition_may_be_a_first_guess():
    def steps(z, f):
        V = z.function_space()
        condition = DirichletBC(V, 2 * f, 1)
        u = Function(V).assign(condition.function_arg)
        fd.solve(fd.action(diffusion(z), u) + u**3 * TestFunction(V) * dx == 0, u, condition)
        return u

    assert_matches_fresh_runs(model_of(steps))


@stop_annotating()
def optimised(model, assign=True):
    functional, R, parameters = tape(model)
    with set_working_tape(functional.tape):
        estimate = minimize(functional, options={"ftol": 0.1})
    if assign:
        functional.controls[0].control.assign(estimate)
    return InverseProblem(functional, R, parameters)


def control_on(nodes, z, f):
    return poisson(untaped(1.0).assign(z, subset=nodes), f)


def scaled_control_on(nodes, z, f):
    return poisson(untaped(0.0).assign(2 * z + 1, subset=nodes), f)


def product_over_taped_data(nodes, z, f):
    product = Function(z.function_space()).interpolate(z * f)
    k = Function(z.function_space()).assign(0.5)
    return poisson(k.assign(product + z, subset=nodes), f)


def state_on(nodes, z, f):
    u = poisson(z, f)
    return untaped(1.0).assign(u, subset=nodes)


def parameter_over_a_state(nodes, z, f):
    u = poisson(z, f) if nodes is not None else untaped(0.0)
    return poisson(z, u.assign(f + z, subset=nodes))


@pytest.mark.parametrize(
    "steps",
    [control_on, scaled_control_on, product_over_taped_data, state_on, parameter_over_a_state],
)
def test_an_optimiser_does_not_hide_a_subset(steps):
    nodes = DirichletBC(spaces()[0], 0, 2).node_set
    with pytest.raises(TapeError):
        optimised(model_of(lambda z, f: steps(nodes, z, f)))
    assert optimised(model_of(lambda z, f: steps(None, z, f)))


def old_state_seeded(nodes, z, f):
    u, old = untaped(0.0).assign(z), untaped(0.0).assign(z)
    for _ in range(2):
        old.assign(u, subset=nodes)
        u.assign(poisson(z, f * old))
    return u


def new_state_seeded(nodes, z, f):
    u, old = untaped(0.0).assign(z), untaped(0.0).assign(z)
    for _ in range(2):
        u.assign(poisson(z, f * old), subset=nodes)
        old.assign(u)
    return u


@pytest.mark.parametrize("steps", [old_state_seeded, new_state_seeded])
def test_a_loop_may_replace_a_first_state_that_nothing_has_read(steps):
    assert optimised(model_of(lambda z, f: steps(None, z, f)))
    nodes = DirichletBC(spaces()[0], 0, 2).node_set
    with pytest.raises(TapeError):
        optimised(model_of(lambda z, f: steps(nodes, z, f)))


def test_an_optimiser_does_not_hide_a_first_use_in_place():
    with pytest.raises(TapeError, match="updated in place"):
        optimised(model_of(sum_into_a_new_function))


def test_a_function_may_copy_what_it_assigned_on_a_subset():
    def steps(z, f):
        u = poisson(z, f)
        u.assign(f, subset=DirichletBC(z.function_space(), 0, 2).node_set)
        return Function(z.function_space()).assign(u)

    model = model_of(steps)
    assert_matches_fresh_runs(model, function_problem(model))
