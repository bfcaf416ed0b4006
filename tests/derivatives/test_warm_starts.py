"""Solves that start from the last iterate give what the user's own run would."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, TestFunction, assemble, dx

from hdsa_tape import InverseProblem, invert, linearize
from hdsa_tape.problem.inverse_problem import model_of
from support.taped_models import TIGHT, heat, misfit, spaces


def bistable(z, theta):
    """u³ − u = z has three roots for |z| < 0.38. From u = 2, Newton finds the highest."""
    u = Function(z.function_space()).assign(2.0)
    residual = (u**3 - u - z) * TestFunction(z.function_space()) * dx
    fd.solve(residual == 0, u, solver_parameters=TIGHT | {"snes_max_it": 500})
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
