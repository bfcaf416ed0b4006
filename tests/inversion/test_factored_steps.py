"""Steps from the sparse factor, judged by the conditions of a minimiser and by plain CG."""

import json

import firedrake as fd
import numpy as np
import pytest

import hdsa_tape as ht
from hdsa_tape.errors import SolveError
from hdsa_tape.inversion.follow import Guess, follow
from hdsa_tape.inversion.records import State
from hdsa_tape.inversion.search import Search
from hdsa_tape.objective.weighted import Weighted
from hdsa_tape.problem.inverse_problem import model_of
from support.processes import python
from support.steady_models import head

QUIET = {"progress": False}


def dense_data(noise=1e-3, *, seminorm=False, **keywords):
    V = fd.FunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    data = head(fd.Function(V).interpolate(0.5 * fd.sin(7 * x) * fd.cos(5 * y)))
    prior = ht.Matern(V, 0.5, 0.3)

    def model(m, theta):
        misfit = 150 / noise**2 * fd.assemble((head(m) - data) ** 2 * fd.dx)
        return misfit, fd.assemble(fd.grad(m) ** 2 * fd.dx) if seminorm else prior(m)

    return ht.InverseProblem.from_function(model, fd.Function(V), **keywords)


def inverted(problem, **keywords):
    """Return the inversion, its states, and the number of its factors."""
    states = []
    inversion = ht.invert(problem, callback=states.append, **QUIET, **keywords)
    return inversion, states, states[-1].memory["factors"]


def assert_stationary(problem, inversion, bound=np.inf):
    g = ht.linearize(problem).gradient
    z = inversion.z
    pressing = ((z == bound) & (g < 0)) | ((z == -bound) & (g > 0))
    assert inversion.converged and np.abs(z).max() <= bound
    assert np.abs(g[~pressing]).max() < 1e-10 * inversion.history[0]["gradient_norm"]


@pytest.fixture(scope="module")
def plain():
    problem = dense_data()
    return problem, *inverted(problem)


def test_dense_data_take_a_few_factors_and_few_actions(plain):
    problem, inversion, _, factors = plain
    assert_stationary(problem, inversion)
    assert 1 <= factors <= 10 and inversion.hessian_actions <= 300 and inversion.iterations < 20


def test_an_easy_problem_makes_no_factor():
    inversion, _, factors = inverted(dense_data(noise=3.0))
    assert inversion.converged and factors == 0


def test_a_seminorm_completes_the_norm():
    problem = dense_data(seminorm=True)
    inversion, _, factors = inverted(problem)
    assert_stationary(problem, inversion)
    assert factors and inversion.iterations < 40


def test_bounds_hold():
    problem = dense_data(bounds=(-0.4, 0.4))
    inversion, _, factors = inverted(problem)
    assert_stationary(problem, inversion, 0.4)
    assert factors and "on a bound" in inversion.message and np.abs(inversion.z).max() == 0.4


def test_a_resumed_run_makes_its_own_factor(plain):
    _, inversion, states, _ = plain
    state = next(state for state in states if state.memory["factors"])
    stored = State(state.z, json.loads(json.dumps(state.memory)))
    resumed, _, factors = inverted(dense_data(), resume=stored)
    assert resumed.converged and factors > state.memory["factors"]
    np.testing.assert_allclose(resumed.z, inversion.z, atol=1e-8)


def test_another_weight_is_followed_with_a_factor(plain):
    problem, inversion, _, _ = plain
    states = []
    search = Search(has_gauss_newton=True, callback=states.append)
    arrival = follow(Weighted(model_of(problem), 4.0), Guess(0 * inversion.z), [search])
    assert states[-1].memory["factors"]
    expected = ht.invert(dense_data(noise=2e-3), **QUIET)
    np.testing.assert_allclose(arrival.require_converged().z, expected.z, atol=1e-7)


def test_a_factor_that_fails_leaves_the_work_to_conjugate_gradients(plain, monkeypatch):
    def fail(*arguments):
        raise SolveError("singular")

    monkeypatch.setattr("hdsa_tape.objective.sparse_system.SparseSystem.factorize", fail)
    slow, _, factors = inverted(dense_data())
    inversion = plain[1]
    assert slow.converged and not factors and slow.hessian_actions > 2 * inversion.hessian_actions
    np.testing.assert_allclose(slow.z, inversion.z, atol=1e-7)


@pytest.mark.slow
def test_two_ranks_reach_the_same_minimum(plain):
    free, bounded = json.loads(python(__file__, ranks=2).stdout.splitlines()[-1])
    assert free == pytest.approx(plain[1].objective, rel=1e-4)
    expected = ht.invert(dense_data(bounds=(-0.4, 0.4)), **QUIET)
    assert bounded == pytest.approx(expected.objective, rel=1e-4)


if __name__ == "__main__":
    objectives = []
    for bound in np.inf, 0.4:
        problem = dense_data(bounds=None if bound == np.inf else (-bound, bound))
        inversion, _, factors = inverted(problem)
        assert_stationary(problem, inversion, bound)
        assert factors
        objectives.append(inversion.objective)
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(objectives))
