"""A Matérn field as the uncertainty of a parameter."""

import json

import firedrake as fd
import numpy as np
import pytest

from hdsa_tape import InputError, Matern, budget, global_indices
from support import recharge
from support.processes import python


@pytest.fixture(scope="module")
def result():
    return recharge.analysed(10)


def test_root_diagonal_and_samples_belong_to_one_covariance(result):
    sigma = result.solution.covariance({"length": 0.1}, recharge.CORRELATED)
    units, rows = np.eye(sigma.space.size), sigma.space.rows["recharge"]
    whole, root = sigma.apply(units), sigma.root(units)
    np.testing.assert_allclose(root @ root.T, whole, atol=1e-12)
    np.testing.assert_allclose(sigma.root(units, transpose=True), root.T, atol=1e-13)
    np.testing.assert_allclose(sigma.diagonal, whole.diagonal(), rtol=1e-10)
    stated = result.problem.deviations["recharge"].variance().dat.data_ro
    np.testing.assert_array_equal(sigma.diagonal[rows], stated)
    white = np.linalg.solve(root, np.column_stack([sigma.sample(0, i) for i in range(100)]))
    assert white.std() == pytest.approx(1, abs=0.03)


def test_samples_of_other_parameters_stay_as_released(result):
    sigma = result.solution.covariance({"length": 0.1})
    expected = 0.1 * np.random.default_rng([5, 2, 0, 3, 0]).standard_normal(1)
    assert sigma.sample(5, 2)[sigma.space.rows["length"]] == expected


def test_effect_stays_when_the_mesh_is_halved():
    coarse, fine = (budget(recharge.analysed(n)).estimate.from_parameters for n in (16, 32))
    assert fine == pytest.approx(coarse, rel=0.02)


@pytest.mark.slow
def test_global_indices_draw_the_field(result):
    found = global_indices(result, 3, progress=False)
    drawn = result.covariance.sample(0, 1)[result.covariance.space.rows["recharge"]]
    assert not found.failures
    np.testing.assert_array_equal(found.theta["recharge"][1], drawn)


def test_a_field_that_does_not_fit_is_refused(result):
    other = Matern(fd.FunctionSpace(fd.UnitSquareMesh(10, 10), "P", 1), 1, 0.5)
    with pytest.raises(InputError, match="another space or mesh"):
        budget(result, {"recharge": other})
    with pytest.raises(InputError, match="must be a field too"):
        budget(result, {"gain": other})


@pytest.mark.slow
def test_each_of_two_ranks_finds_what_one_finds(result):
    gathered = json.loads(python(recharge.__file__, ranks=2).stdout)
    np.testing.assert_allclose(gathered, [recharge.numbers(result)] * 2, rtol=1e-7)
