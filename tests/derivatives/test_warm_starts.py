"""Solves that start from the last iterate give what the user's own run would."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, TestFunction, assemble, dx

from hdsa_tape import InverseProblem, analyze, invert, linearize, posterior
from hdsa_tape.derivatives.equations.user_solver import UserSolve
from hdsa_tape.problem.inverse_problem import model_of
from support.taped_models import TIGHT, heat, misfit, spaces


def bistable(z, theta, search=None):
    """u³ − u = z has three roots for |z| < 0.38. From u = 2, Newton finds the highest."""
    u = Function(z.function_space()).assign(2.0)
    residual = (u**3 - u - z) * TestFunction(z.function_space()) * dx
    fd.solve(residual == 0, u, solver_parameters=TIGHT | {"snes_max_it": 500} | (search or {}))
    return assemble((u + 0.9) ** 2 * dx), 1e-6 * misfit(z)


def test_a_point_on_another_branch_than_the_users_is_not_confirmed():
    z = Function(spaces()[0]).assign(-3.0)
    model = model_of(InverseProblem.from_function(bistable, z))
    point, ones = model.at(model.current()), np.ones(model.controls.local_size)
    for value in np.linspace(-3, -0.5, 11)[1:]:
        point = model.at(value * ones, near=point.run)
    assert model.confirm(point)
    for value in (-0.4, -0.3, -0.2, -0.1, 0.0):
        point = model.at(value * ones, near=point.run)
    assert point.objective == pytest.approx(0.1**2, rel=1e-4) and not model.confirm(point)
    assert model.at(0 * ones).objective == pytest.approx(1.9**2, rel=1e-6)


def test_an_inversion_ends_at_a_minimum_of_the_users_own_run():
    V, _ = spaces()

    def model(z, theta):
        solver, u, old = heat(z, theta["source"])
        for _ in range(3):
            solver.solve()
            old.assign(u)
        return misfit(u), 1e-3 * misfit(z)

    z, source = Function(V).assign(0.3), Function(V).assign(1.0)
    done = invert(InverseProblem.from_function(model, z, {"source": source}), progress=False)
    assert done.objective == pytest.approx(sum(model(done.estimate, {"source": source})), rel=1e-11)
    fresh = InverseProblem.from_function(model, done.estimate, {"source": source})
    assert done.converged and np.linalg.norm(linearize(fresh).gradient) <= 1e-8


@pytest.fixture
def cold_solves(monkeypatch):
    """A list that grows whenever the user's own solver is run."""
    calls, solve = [], UserSolve.__call__

    def counted(self, *arguments):
        calls.append(self)
        return solve(self, *arguments)

    monkeypatch.setattr(UserSolve, "__call__", counted)
    return calls


def creep(z, theta):
    """Glen's law in SI units. Whole Newton steps diverge, so the user has a line search."""
    V = z.function_space()
    u, v = Function(V), TestFunction(V)
    rate = fd.dot(fd.grad(u), fd.grad(u)) + 1e-26
    flux = 1e8 * fd.exp(z) * rate ** (-1 / 3) * fd.grad(u)
    residual = (fd.dot(flux, fd.grad(v)) - theta["load"] * v) * dx(degree=2)
    options = {"snes_linesearch_type": "nleqerr", "snes_rtol": 1e-12, "snes_max_it": 200}
    fd.solve(residual == 0, u, fd.DirichletBC(V, 0, "on_boundary"), solver_parameters=options)
    return assemble((1e10 * u - 0.1) ** 2 * dx), 1e-4 * assemble(z**2 * dx)


@pytest.fixture(scope="module")
def creeping():
    z = Function(fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "P", 1))
    theta = {"load": fd.Constant(2e5)}
    return InverseProblem.from_function(creep, z, theta, deviations={"load": 1e4}), z, theta


@pytest.mark.parametrize("jump", [-1.5, 1.5])
def test_a_long_step_is_damped_to_the_users_solution_without_that_solver(
    creeping, jump, cold_solves
):
    problem, z, theta = creeping
    far = Function(z.function_space())
    far.interpolate(jump * fd.SpatialCoordinate(z.function_space().mesh())[0])
    model = model_of(problem)
    start = model.at(0 * far.dat.data_ro)
    cold_solves.clear()
    point = model.at(far.dat.data_ro, near=start.run)
    assert not cold_solves
    assert point.objective == pytest.approx(sum(creep(far, theta)), rel=1e-8)
    assert model.confirm(point)


def test_the_posteriors_sensitivities_start_from_the_estimates_solution(creeping, cold_solves):
    problem = creeping[0]
    invert(problem, progress=False)
    result = analyze(problem, progress=False)
    cold_solves.clear()
    assert posterior(result, test=False, progress=False).information_gain_gradient["load"] != 0
    assert len(cold_solves) <= 2


def test_damped_steps_on_another_branch_do_not_decide_the_estimate():
    """The lowest root meets the datum at z = 0.17. The user's solver has left it by then."""

    def searched(z, theta):
        return bistable(z, theta, {"snes_linesearch_type": "basic", "snes_linesearch_damping": 0.9})

    z = Function(spaces()[0]).assign(-3.0)
    done = invert(InverseProblem.from_function(searched, z), max_iterations=12, progress=False)
    assert done.objective == pytest.approx(sum(searched(done.estimate, {})), rel=1e-7)
    assert done.objective > 1e-2
