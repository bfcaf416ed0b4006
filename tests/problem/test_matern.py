"""Matérn fields against their closed forms, dense algebra and fresh runs."""

import firedrake as fd
import numpy as np
import pytest
from scipy.special import k1

from hdsa_tape import InputError, Matern
from hdsa_tape.linalg import smoothed_noise
from hdsa_tape.problem.matern import noise_of
from support.fresh_runs import assert_matches_fresh_runs, function_problem

slow = pytest.mark.slow


def linear(mesh):
    return fd.FunctionSpace(mesh, "P", 1)


@pytest.fixture(scope="module")
def V():
    return linear(fd.UnitSquareMesh(6, 6))


def dense(form):
    return fd.assemble(form).petscmat[:, :]


def test_everything_is_that_of_the_dense_precision(V):
    u, v, kappa = fd.TrialFunction(V), fd.TestFunction(V), 8**0.5 / 0.6
    M, S = dense(u * v * fd.dx), dense(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx)
    A = (S + kappa**2 * M + 0.66 * kappa * dense(u * v * fd.ds)) / (2 * kappa * (4 * np.pi) ** 0.5)
    precision = A @ np.linalg.solve(M, A)
    prior = Matern(V, 2, 0.6, mean=3)
    z = prior.sample(seed=1)
    d = z.dat.data_ro - 3
    assert prior(z) == pytest.approx(d @ precision @ d / 2, rel=1e-11)
    covariance, units = np.linalg.inv(precision), np.eye(len(M))
    np.testing.assert_allclose(prior.variance().dat.data_ro, covariance.diagonal(), rtol=1e-11)
    root = noise_of(prior).root(units)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-10)
    np.testing.assert_allclose(noise_of(prior).root(units, transpose=True), root.T, atol=1e-12)


def test_samples_have_the_stated_mean_deviation_and_correlation():
    space = linear(fd.UnitSquareMesh(20, 20))
    prior = Matern(space, 2.0, 0.3, mean=5.0)
    draws = np.array([prior.sample(seed=seed).dat.data_ro for seed in range(300)])
    assert np.array_equal(draws[7], prior.sample(seed=7).dat.data_ro)
    assert abs(draws.mean() - 5) < 0.15
    assert draws.std(axis=0).mean() == pytest.approx(2, rel=0.05)
    distance = np.linalg.norm(space.mesh().coordinates.dat.data_ro - 0.5, axis=1)
    column = noise_of(prior).apply((distance < 1e-9)[:, None])[:, 0]
    near, scaled = (distance > 0.09) & (distance < 0.31), 8**0.5 / 0.3 * distance
    np.testing.assert_allclose(column[near] / 4, scaled[near] * k1(scaled[near]), atol=0.03)


SPACES = {
    "interval": lambda: linear(fd.UnitIntervalMesh(30)),
    "triangles": lambda: linear(fd.UnitSquareMesh(16, 16)),
    "quadratic vectors": lambda: fd.VectorFunctionSpace(
        fd.UnitSquareMesh(8, 8, quadrilateral=True), "Q", 2
    ),
    "extruded": lambda: linear(fd.ExtrudedMesh(fd.UnitIntervalMesh(16), 16)),
    "tetrahedra": lambda: linear(fd.UnitCubeMesh(12, 12, 12)),
}


@pytest.mark.parametrize(
    "name", [name if name == "triangles" else pytest.param(name, marks=slow) for name in SPACES]
)
def test_deviation_is_within_a_tenth_at_every_node(name):
    prior = Matern(SPACES[name](), 3e-9, 0.4, mean=1e-8)
    np.testing.assert_allclose(np.sqrt(prior.variance().dat.data_ro), 3e-9, rtol=0.1)
    # 2R of a sample is the sum of squares of its white noise.
    white = np.random.default_rng([4, 0]).standard_normal(prior.space.dim())
    assert 2 * prior(prior.sample(seed=4)) == pytest.approx(white @ white, rel=1e-9)


def test_sampled_variance_of_a_large_mesh_says_how_good_it_is(V, monkeypatch):
    exact = Matern(V, 1, 0.6).variance().dat.data_ro
    monkeypatch.setattr(smoothed_noise, "_WORK", 0)
    with pytest.warns(RuntimeWarning, match="sampled, to 3%"):
        sampled = Matern(V, 1, 0.6).variance().dat.data_ro
    assert 0.01 < np.std(sampled / exact) < 0.05


def test_variance_follows_a_constant_that_changes(V):
    deviation = fd.Constant(1.0)
    prior = Matern(V, deviation, 0.6)
    first = prior.variance().dat.data_ro
    deviation.assign(3.0)
    np.testing.assert_allclose(prior.variance().dat.data_ro, 9 * first)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Real", "AdjFloat"])
def test_mean_deviation_and_length_can_be_parameters(V, kind):
    scalar = None if kind == "AdjFloat" else fd.FunctionSpace(V.mesh(), "R", 0)
    cells = fd.FunctionSpace(V.mesh(), "DG", 0)

    def model(new):
        z = new.control(V)
        mean = new.parameter(cells) ** 2 if kind == "AdjFloat" else new.parameter(scalar)
        prior = Matern(V, new.parameter(scalar), new.parameter(scalar), mean)
        return fd.assemble(z**4 * fd.dx), prior(z)

    assert_matches_fresh_runs(model)
    assert_matches_fresh_runs(model, function_problem(model))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda V: Matern(V, 1, -0.5), "length of a Matern field must be a positive.* -0.5"),
        (lambda V: Matern(V, fd.Constant(0.0), 0.5), "deviation .* must be a positive"),
        (lambda V: Matern(V, 1, np.nan), "length"),
        (lambda V: Matern(V, fd.Function(V), 0.5), "deviation .* is 0 everywhere"),
        (lambda V: Matern(V, 1, 0.5, mean="a"), "mean .* finite number"),
        (lambda V: Matern(V, 1, 0.5, mean=[1, 2]), r"mean .* shape \(2,\)"),
        (lambda V: Matern(fd.Function(V), 1, 0.5), "function_space"),
        (lambda V: Matern(V * V, 1, 0.5), "mixed"),
        (lambda V: Matern(fd.FunctionSpace(V.mesh(), "DG", 1), 1, 0.5), "continuous"),
        (lambda V: Matern(fd.FunctionSpace(V.mesh(), "R", 0), 1, 0.5), "continuous"),
        (lambda V: Matern(V, 1, 0.5)(2.0), "not on a float"),
        (lambda V: Matern(V, 1, 0.5)(fd.Function(linear(fd.UnitSquareMesh(2, 2)))), "another"),
    ],
)
def test_bad_input_is_named(V, make, cause):
    with pytest.raises(InputError, match=cause):
        make(V)


@pytest.mark.parametrize(("length", "cause"), [(0.1, "too coarse"), (30, "least width")])
def test_a_length_that_the_mesh_cannot_hold_is_warned_of(V, length, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        Matern(V, 1, length)
