"""Singular systems and idle multipliers are right, or refused for what is wrong with them."""

from dataclasses import replace
from functools import partial

import pytest
from firedrake import Function, TestFunction, TrialFunction, dx, grad, inner, solve

from hdsa_tape import HDSAError
from hdsa_tape.derivatives.equations import forms
from support.fresh_runs import assert_matches_fresh_runs, function_problem, problem_of
from support.singular_models import (
    JACOBI,
    PLAIN,
    SINGULAR,
    balanced,
    cavity,
    constants,
    energy,
    insulated,
    steady_density,
)
from support.taped_models import poisson, spaces

HAND_OVER = pytest.mark.parametrize("hand_over", [problem_of, function_problem])


@pytest.mark.slow
@HAND_OVER
@pytest.mark.parametrize("name", SINGULAR)
def test_it_matches_fresh_runs(name, hand_over):
    assert_matches_fresh_runs(SINGULAR[name], hand_over(SINGULAR[name]))


def level_in_a_later_solve(new):
    V, _ = spaces()
    z = new.control(V)
    return energy(poisson(z, insulated(z, balanced(new.parameter(V)))))


def level_seen_faintly(new):
    V, _ = spaces()
    u = insulated(new.control(V), balanced(new.parameter(V)))
    return energy(grad(u)) + 1e-4 * energy(u)


def level_that_drowns_the_solution(new):
    """LU can return such a level. Here it comes from the guess, which the Krylov solver keeps."""
    V, _ = spaces()
    u, c, v = Function(V).assign(1e11), TrialFunction(V), TestFunction(V)
    a = (1 + new.control(V)) * inner(grad(c), grad(v)) * dx
    solve(a == balanced(new.parameter(V)), u, solver_parameters={**PLAIN, "ksp_rtol": 1e-3})
    return energy(grad(u))


def balanced_at_the_start_alone(new):
    V, R = spaces()
    excess = new.parameter(R, 0.0, 0.0) * TestFunction(V) * dx
    return energy(grad(insulated(new.control(V), balanced(new.parameter(V)) + excess)))


def regular_with_a_null_space(new):
    V, _ = spaces()
    u, c, v = Function(V), TrialFunction(V), TestFunction(V)
    a = (inner(grad(c), grad(v)) + new.control(V) * c * v) * dx
    solve(a == new.parameter(V) * v * dx, u, nullspace=constants())
    return energy(u)


def singular_at_the_start_alone(new):
    V, _ = spaces()
    decay, u, c, v = new.control(V, 0.0, 0.0), Function(V), TrialFunction(V), TestFunction(V)
    a = (inner(grad(c), grad(v)) + decay * c * v) * dx
    solve(a == balanced(new.parameter(V)), u, solver_parameters=PLAIN)
    return energy(grad(u))


@HAND_OVER
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (partial(cavity, measured=1), r"'flow'.* is singular, and J depends .* in sub\(1\)"),
        (level_in_a_later_solve, "'potential'.* is singular, and J depends"),
        (level_seen_faintly, "is singular, and J depends"),
        (partial(steady_density, options=JACOBI), "is singular, and J depends"),
        (level_that_drowns_the_solution, "is singular, and J depends"),
        (balanced_at_the_start_alone, "has no solution"),
        (regular_with_a_null_space, "If its matrix is regular, remove that"),
        (singular_at_the_start_alone, "singular at these values of z and θ, but not beside"),
    ],
)
def test_an_answer_that_is_not_defined_is_refused(model, message, hand_over):
    with pytest.raises(HDSAError, match=message):
        hand_over(model)


def test_the_null_spaces_that_those_refusals_ask_for_are_the_remedy():
    def model(new):
        V, R = spaces()
        load = balanced(new.parameter(V)) + new.parameter(R) * TestFunction(V) * dx
        given = {"nullspace": constants(), "transpose_nullspace": constants()}
        return energy(insulated(new.control(V), load, **given))

    assert_matches_fresh_runs(model)


@pytest.mark.parametrize("name", ["cell_problem", "cavity", "steady_density"])
@pytest.mark.parametrize("order", ["first", "second"])
def test_a_fault_of_our_own_in_such_a_solve_is_still_found(monkeypatch, name, order):
    whole = getattr(forms.Family, f"{order}_terms")

    def faulty(family, *arguments, **keywords):
        terms = list(whole(family, *arguments, **keywords))
        return terms if family.is_scalar else [replace(t, scale=1.5 * t.scale) for t in terms]

    monkeypatch.setattr(forms.Family, f"{order}_terms", faulty)
    with pytest.raises(HDSAError, match=f"solve .* fails our own test: its {order} derivative"):
        problem_of(SINGULAR[name])
