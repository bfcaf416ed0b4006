"""The checks of a model that the user solves by iteration: what they cost, and what they catch."""

from dataclasses import replace
from pathlib import Path

import firedrake as fd
import pytest
from firedrake import exp, grad, inner

from hdsa_tape import HDSAError, InverseProblem, linearize
from hdsa_tape.derivatives.equations import forms, krylov, solve, user_solver
from hdsa_tape.derivatives.tape.checks.differences import Differences
from hdsa_tape.linalg.sparse import factor, flexible, panels
from support.fresh_runs import function_problem, problem_of
from support.krylov_models import MULTIGRID, dx, transport
from support.processes import python
from support.spies import calls_of

HAND_OVER = pytest.mark.parametrize("hand_over", [problem_of, function_problem])
JACOBI = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10}


@pytest.fixture(scope="module")
def space():
    return fd.FunctionSpace(fd.UnitSquareMesh(16, 16), "P", 1)


@pytest.fixture
def dear(monkeypatch):
    """Even a small factor counts as dear."""
    monkeypatch.setattr(factor, "_MULTIGRID_WORK", 0)


def flow(space, parameters=MULTIGRID, *, stone=0.0, is_open=False, meddle=None):
    """Flow around a `stone` that conducts that much better."""
    x, y = fd.SpatialCoordinate(space.mesh())
    inside = fd.conditional(abs(x - 0.625) + abs(y - 0.5) < 0.2, 1.0, 0.0)
    rock = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0)).interpolate(inside)
    rock.dat.data[:] = 1 + stone * rock.dat.data_ro

    def model(new):
        z = new.control(space, 0.0, 0.0)
        recharge = new.parameter(space)
        level = new.parameter(space)
        h, u, v = fd.Function(space), fd.TrialFunction(space), fd.TestFunction(space)
        source = fd.Function(space).assign(recharge)
        if meddle:
            meddle(source, z)
        a = rock * exp(z) * inner(grad(u), grad(v)) * dx
        if is_open:
            fd.solve(a == (source + level) * v.dx(0) * dx, h, solver_parameters=parameters)
        else:
            walls = fd.DirichletBC(space, level, 1)
            fd.solve(a == source * v * dx, h, walls, solver_parameters=parameters)
        return fd.assemble(100 * (h - 0.3) ** 2 * dx), fd.assemble(z**2 * dx)

    return model


@pytest.mark.slow
@HAND_OVER
@pytest.mark.parametrize("tolerance", [1e-10, 1e-4])
def test_reading_sets_up_two_solvers_and_no_factor(monkeypatch, dear, space, tolerance, hand_over):
    factors = calls_of(monkeypatch, factor, "_serial")
    ours = calls_of(monkeypatch, krylov, "_set_up")
    theirs = calls_of(monkeypatch, user_solver.UserSolve, "__call__")
    whole_solves = calls_of(monkeypatch, solve.Solve, "evaluate")
    hand_over(flow(space, MULTIGRID | {"ksp_rtol": tolerance}))
    assert [len(calls) for calls in (factors, ours, theirs, whole_solves)] == [0, 1, 1, 0]


def test_no_solve_of_ours_asks_for_many_digits(monkeypatch, dear, space):
    solves = calls_of(monkeypatch, flexible.FlexibleGmres, "solve")
    function_problem(flow(space))
    tolerances = sorted(call[2] for call in solves)
    assert tolerances[0] > 1e-5  # the test for a singular matrix
    assert tolerances[1] > 1e-3


def test_a_factor_that_pays_in_a_study_is_still_not_made_for_the_checks(monkeypatch, space):
    monkeypatch.setattr(factor, "_MULTIGRID_WORK", 34)  # as much as this factor takes
    factors = calls_of(monkeypatch, factor, "_serial")
    problem = problem_of(flow(space))
    assert not factors
    linearize(problem)
    assert len(factors) == 1


def test_a_factorized_solve_takes_no_differences_of_solutions(monkeypatch, space):
    tests = calls_of(monkeypatch, Differences, "test")
    problem_of(flow(space))
    assert tests
    assert not any(isinstance(node, solve.Solve) for (test,) in tests for node in test._nodes)


def off_by(share, terms, which=slice(None)):
    terms = list(terms)
    terms[which] = [replace(term, scale=(1 + share) * term.scale) for term in terms[which]]
    return terms


@pytest.mark.parametrize("iterates", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.parametrize(
    ("name", "which", "order"),
    [
        ("implicit_terms", slice(0, 1), "first"),
        ("implicit_terms", slice(1, 2), "first"),
        ("implicit_terms", slice(-1, None), "(first|second)"),
        ("direct_terms", slice(None), "(first|second)"),
        ("curvature_terms", slice(0, 1), "second"),
        ("curvature_terms", slice(-1, None), "second"),
    ],
)
def test_a_fault_in_one_term_is_found(request, monkeypatch, space, name, which, order, iterates):
    if iterates:
        request.getfixturevalue("dear")
    whole = getattr(solve.Solve, name)
    monkeypatch.setattr(solve.Solve, name, lambda node: off_by(0.2, whole(node), which))
    with pytest.raises(HDSAError, match=f"solve .* fails our own test: its {order} derivative"):
        problem_of(flow(space))


def test_a_fault_in_a_transposed_solve_is_found(monkeypatch, space):
    whole = panels.PanelFactors.bind

    def bind(factors, x, b, work, transpose):
        call = whole(factors, x, b, work, transpose)

        def faulty():
            call()
            x[...] *= 1.1

        return faulty if transpose else call

    monkeypatch.setattr(panels.PanelFactors, "bind", bind)
    with pytest.raises(HDSAError, match="fails our own test: its first derivative"):
        problem_of(flow(space))


def test_an_equation_that_is_right_at_the_start_alone_is_found(monkeypatch, dear, space):
    whole = forms.blocks

    def misread(form, options=None):
        parts = whole(form, options)
        z = next((f for f in form.coefficients() if f.name() == "z"), None)
        return parts if z is None else {i: fd.replace(p, {z: 1.1 * z}) for i, p in parts.items()}

    monkeypatch.setattr("hdsa_tape.derivatives.equations.residual.blocks", misread)
    with pytest.raises(HDSAError, match="fails our own test: its solution is off"):
        problem_of(flow(space, MULTIGRID | {"ksp_rtol": 1e-12}))


@HAND_OVER
def test_a_solver_that_stops_far_away_is_refused(dear, space, hand_over):
    with pytest.raises(HDSAError, match="stops so far from the solution"):
        hand_over(flow(space, JACOBI | {"ksp_rtol": 0.3}))


def test_an_error_that_hides_behind_a_small_residual_is_refused(dear, space):
    with pytest.raises(HDSAError, match="stops so far from the solution"):
        problem_of(flow(space, JACOBI | {"ksp_rtol": 1e-4}, stone=1e9))


@HAND_OVER
def test_a_level_that_nothing_fixes_is_refused(dear, space, hand_over):
    with pytest.raises(HDSAError, match="is singular, and J depends"):
        hand_over(flow(space, JACOBI, is_open=True))


def test_a_small_change_to_a_solution_is_not_taken_for_the_solvers_error(monkeypatch, dear, space):
    whole = fd.NonlinearVariationalSolver.solve
    changed = []

    def solve_and_change_once(solver, *arguments, **keywords):
        whole(solver, *arguments, **keywords)
        if not changed:
            changed.append(solver)
            solver._problem.u.dat.data[-1] += 1e-3

    monkeypatch.setattr(fd.NonlinearVariationalSolver, "solve", solve_and_change_once)
    with pytest.raises(HDSAError, match="does not satisfy its equation"):
        problem_of(flow(space))


def test_a_faint_lost_dependence_is_refused(dear, space):
    def leak(source, z):
        source.assign(source + 1e-4 * float(z.dat.data_ro.mean()))

    with pytest.raises(HDSAError, match="the tape is not the model"):
        function_problem(flow(space, meddle=leak))


def test_a_boundary_value_is_not_read_from_what_multigrid_left_of_it():
    made = transport({"ksp_type": "gmres", "pc_type": "gamg"})
    model, *inputs = transport({})
    found = linearize(InverseProblem.from_function(*made)).objective
    assert found == pytest.approx(sum(model(*inputs)), rel=1e-10)


@pytest.mark.slow
def test_on_two_ranks():
    done = python(Path(__file__).with_name("run_corrections.py"), ranks=2)
    assert "read on 2 ranks" in done.stdout
