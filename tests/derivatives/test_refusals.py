"""Tapes that lack a fact are refused, by the name of what is missing."""

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    TestFunction,
    assemble,
    dx,
)
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional, stop_annotating

from hdsa_tape import HDSAError, InverseProblem, Parameter, analyze
from hdsa_tape.problem.inverse_problem import model_of
from support.fresh_runs import assert_matches_fresh_runs, problem_of, tape
from support.taped_models import MODELS, heat, misfit, poisson, spaces


def pumping(change, start=0.3):
    """Return a time loop whose source is a Constant, which `change` sets at each step."""

    def model(new):
        V, _ = spaces()
        rate = Constant(1.0, name="pump_rate")
        solver, u, old = heat(new.control(V), rate * new.parameter(V, start, start))
        for step in range(3):
            change(rate, 1.0 + step)
            solver.solve()
            old.assign(u)
        return misfit(u)

    return model


def off_tape(constant, value):
    with stop_annotating():
        constant.assign(value)


def data_written_behind_the_tape(new):
    V, _ = spaces()
    source = Function(V, name="rainfall")
    solver, u, old = heat(new.control(V), source)
    for step in range(3):
        source.dat.data[:] = 1 + step
        solver.solve()
        old.assign(u)
    return misfit(u)


def condition_applied_by_hand(new):
    V, _ = spaces()
    u = Function(V).assign(2 * new.control(V))
    misfit(u)
    DirichletBC(V, 5, 1).apply(u)
    return misfit(u)


def taped_number_in_a_form(new):
    V, _ = spaces()
    z = new.control(V)
    return assemble((z - assemble(z**2 * dx)) ** 2 * dx)


def parameter_in_a_form(new):
    z, weight = new.control(spaces()[0]), new.parameter(value=0.37)
    return weight * misfit(z) + assemble(weight * z * dx)


def subfunction_as_parameter(new):
    V, _ = spaces()
    w = Function(V * V)
    M = misfit(new.control(V) + w.sub(0))
    new.parameters.append(Control(w.sub(0)))
    return M


def unused_parameter(new):
    V, _ = spaces()
    new.parameter(V, name="porosity")
    return misfit(new.control(V))


def control_in_the_penalty_alone(new):
    V, _ = spaces()
    return misfit(new.parameter(V)), misfit(new.control(V))


def derived_parameter(new):
    V, _ = spaces()
    z = new.control(V)
    u = Function(V, name="state").assign(2 * z)
    new.parameters.append(Control(u))
    return misfit(u)


def unconverged_solver(new):
    V, _ = spaces()
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.9}
    return misfit(poisson(new.control(V), new.parameter(V), solver_parameters=loose))


REFUSED = {
    "constant off the tape": (pumping(off_tape), "pump_rate.*off the tape"),
    "dat.data": (data_written_behind_the_tape, "'rainfall'.*assign"),
    "bc.apply": (condition_applied_by_hand, "changed without the tape|bc.apply"),
    "number in a form": (taped_number_in_a_form, "plain number.*Real space"),
    "parameter in a form": (parameter_in_a_form, "0.37.*plain number"),
    "subfunction": (subfunction_as_parameter, "'p0' is a subfunction"),
    "unused parameter": (unused_parameter, "'p0'.*'porosity'.*does not reach J"),
    "no misfit": (control_in_the_penalty_alone, "no control reaches the misfit"),
    "derived parameter": (derived_parameter, "'state' is a parameter, but it is computed"),
    "unconverged solver": (unconverged_solver, "'u'.*Tighten"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_cause_is_named(name):
    model, message = REFUSED[name]
    with pytest.raises(HDSAError, match=message):
        problem_of(model)


@pytest.mark.parametrize("name", ["constant off the tape", "dat.data"])
def test_a_replay_does_not_hide_the_cause(name):
    model, message = REFUSED[name]
    functional, R, parameters = tape(model)
    with stop_annotating():
        functional(Function(spaces()[0]).assign(0.5))
    with pytest.raises(HDSAError, match=message):
        InverseProblem(functional, R, parameters)


def test_a_tape_that_is_pruned_to_the_controls_is_refused():
    def model(new):
        a, t = new.control(), new.parameter()
        return (a * t - np.exp(t)) ** 2

    functional, _, parameters = tape(model)
    functional.optimize_tape()
    with pytest.raises(HDSAError, match="optimize_tape"):
        InverseProblem(functional, None, parameters)


@pytest.mark.parametrize("start", [0.3, 0.0])
def test_a_constant_that_is_assigned_on_the_tape_is_followed(start):
    assert_matches_fresh_runs(pumping(Constant.assign, start))


def test_a_constant_that_is_set_again_to_its_value_is_no_fault():
    assert_matches_fresh_runs(pumping(lambda constant, _: constant.assign(2.0)))


def test_a_fault_that_j_does_not_depend_on_is_no_fault():
    def model(new):
        V, _ = spaces()
        z, t = new.control(V), new.parameter(V)
        poisson(z, t, t * t)
        return misfit(poisson(z, t))

    assert_matches_fresh_runs(model)


def test_a_loose_krylov_solver_is_accepted_and_tightened():
    def model(new, tolerance=1e-3):
        V, _ = spaces()
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": tolerance}
        return misfit(poisson(new.control(V), new.parameter(V), solver_parameters=options))

    assert_matches_fresh_runs(lambda new: model(new, 1e-14), problem_of(model))


def scalars(combine):
    """Tape J and R from a misfit and two penalties."""
    made = {}

    def model(new):
        a, b, t = new.control(value=1.3), new.control(value=0.4), new.parameter()
        J, made["R"] = combine((a * b - t) ** 2, a**2, 3 * b**2)
        return J

    functional, _, parameters = tape(model)
    return InverseProblem(functional, made["R"], parameters)


@pytest.mark.parametrize(
    ("combine", "diagonal"),
    [
        (lambda M, P, Q: (M + 0.25 * (R := P + Q), R), [0.5, 1.5]),
        (lambda M, P, Q: (M + P + Q, P + Q), [2, 6]),
        (lambda M, P, Q: (M + 2 * P + Q, 2 * P), [4, 0]),
    ],
)
def test_the_regularization_counts_as_it_enters_j(combine, diagonal):
    model = model_of(scalars(combine))
    penalty = model.at(model.current()).regularization
    np.testing.assert_allclose(penalty.apply(np.eye(2)), np.diag(diagonal), atol=1e-14)


@pytest.mark.parametrize(
    ("combine", "message"),
    [
        (lambda M, P, Q: (M + P, Q), "not part of J"),
        (lambda M, P, Q: (M + P + Q, P + 2 * Q), "other weights"),
        (lambda M, P, Q: (np.sqrt(M + P), P), "not linear in the regularization"),
        (lambda M, P, Q: (M - P, P), "must be positive"),
        (lambda M, P, Q: (M + P, AdjFloat(1.0)), "not on the ReducedFunctional's tape"),
        (lambda M, P, Q: (M + P, float(P)), "must be a taped scalar"),
    ],
)
def test_a_regularization_that_was_not_added_is_refused(combine, message):
    with pytest.raises(HDSAError, match=message):
        scalars(combine)


@pytest.mark.parametrize(("start", "smooth"), [(0.0, False), (0.3, True)])
def test_a_kink_is_refused_only_where_the_estimate_sits_on_it(start, smooth):
    def model(new):
        V, _ = spaces()
        z = new.control(V, start, 0.0)
        return misfit(abs(z) + new.parameter(V)), misfit(z)

    if smooth:
        assert analyze(problem_of(model), 0.5, progress=False).rank > 0
    else:
        with pytest.raises(HDSAError, match="kink.*Smooth it"):
            analyze(problem_of(model), 0.5, progress=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda J, z, t: (J.functional,), "needs a ReducedFunctional"),
        (lambda J, z, t: (J, None, {"t": t.control}), "'t' must be Control"),
        (lambda J, z, t: (J, None, [t]), "dictionary"),
        (lambda J, z, t: (J, None, {"z": z}), "'z' is a control"),
        (lambda J, z, t: (J, None, {"c": Control(Constant(1.0))}), "'c'.*does not reach J"),
        (lambda J, z, t: (J, None, {"t": Parameter(t, [])}), "at least one mode"),
        (lambda J, z, t: (J, None, {"t": Parameter(t, t.control)}), "list of modes"),
        (lambda J, z, t: (J, None, {"t": Parameter(t, [1, "x"])}), "Mode 1 of the basis"),
        (lambda J, z, t: (J, None, {"t": Parameter(t, [np.nan])}), "must be finite"),
        (lambda J, z, t: (J, None, {"t": Parameter(t, [1], locations=[0, 1])}), "one location"),
        (lambda J, z, t: (ReducedFunctional(J.functional, [z, z], tape=J.tape),), "twice"),
        (lambda J, z, t: (ReducedFunctional(J.functional, z),), "not on the ReducedFunctional's"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    functional, _, parameters = tape(MODELS["linear_solve"])
    with pytest.raises(HDSAError, match=message):
        InverseProblem(*arguments(functional, functional.controls[0], parameters["p0"]))


def test_a_state_that_is_iterated_off_the_tape_and_copied_is_refused():
    def model(new):
        V, _ = spaces()
        h, inner_state = Function(V).assign(new.control(V)), Function(V, name="velocity")
        u = inner_state.copy(deepcopy=True)
        for _ in range(2):
            inner_state.assign(u)
            with stop_annotating():
                inner_state.assign(0.5 * inner_state + h)
            u = inner_state.copy(deepcopy=True)
            h = poisson(h, u)
        return misfit(h)

    with pytest.raises(HDSAError, match="'velocity' was changed .* stop_annotating"):
        problem_of(model)


def test_an_object_without_a_name_is_called_by_its_variable_and_its_solve():
    clock = Constant(0.37)

    def model(new):
        V, _ = spaces()
        solver, u, old = heat(new.control(V), (1 + clock) * new.parameter(V))
        for step in range(2):
            solver.solve()
            old.assign(u)
            clock.assign(1.0 + step)
        return misfit(u)

    with pytest.raises(HDSAError, match="solve for the Function 'u': the Constant `clock`"):
        problem_of(model)


def test_a_refusal_that_names_its_solve_is_not_placed_twice():
    def model(new):
        V, _ = spaces()
        u, v = Function(V, name="head"), TestFunction(V)
        F = (u - new.control(V)) * v * dx
        NonlinearVariationalSolver(
            NonlinearVariationalProblem(F, u), pre_function_callback=lambda _: None
        ).solve()
        return misfit(u)

    with pytest.raises(HDSAError, match="^the solver for the Function 'head' has a pre_function"):
        problem_of(model)
