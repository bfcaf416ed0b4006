"""The curvature in bounded memory, against dense algebra."""

import gc
import json
import tracemalloc
import weakref
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import linalg

from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.curvature.basis.eigenproblem import build_pencil
from hdsa_tape.curvature.capped.curvature import CappedCurvature, capped_curvature
from hdsa_tape.errors import AnalysisError, IndefiniteError, InputError
from hdsa_tape.linalg.lanczos import block_lanczos
from hdsa_tape.objective.restricted import restricted
from support import capped_on_ranks
from support.dense import positive_definite, quadratic, with_spectrum
from support.processes import python

SIZE = 360
CAP = 96
PLACES = np.arange(1, SIZE + 1)
SPECTRA = {
    "steep": (170.5 / PLACES) ** 4.0,
    "plateau": 300 / (1 + (PLACES / 40) ** 4.0),
    "hopeless": np.geomspace(1e12, 1, SIZE),
    "low rank": np.where(PLACES <= 20, 1e4 / PLACES**2.9, 0.0),
    "indefinite": np.append((170.5 / PLACES[:-4]) ** 3.0, [-0.6, -1.5, -3.0, -5e3]),
}
VARIANTS = ["plain", "update", "seminorm", "seminorm and update", "bounds and update"]


@dataclass
class Case:
    """A capped curvature, and the whole matrices on the free entries, which E puts among all."""

    curvature: CappedCurvature
    misfit: np.ndarray
    prior: np.ndarray
    update: np.ndarray
    E: np.ndarray
    loads: np.ndarray
    basis: weakref.ref

    def pairs(self, factor=1.0):
        """Return each λ and its vector, normalised in H_M + σ H_R, which allows a singular H_R."""
        u = factor * self.E.T @ self.update
        prior = self.prior + np.outer(u, u)
        shift = 1.0 if np.linalg.eigvalsh(self.misfit + prior)[0] > 0 else 1e4
        t, vectors = linalg.eigh(prior, self.misfit + shift * prior)
        t = t.clip(1e-18)
        return 1 / t - shift, self.E @ vectors / np.sqrt(t)

    def function(self, f, factor=1.0):
        values, vectors = self.pairs(factor)
        return vectors * f(values) @ vectors.T


def make(spectrum="steep", variant="plain", cap=CAP, size=SIZE):
    rng = np.random.default_rng(0)
    misfit, prior = with_spectrum(rng, SPECTRA[spectrum][:size], 1e3)
    values, modes = linalg.eigh(misfit, prior)
    if "seminorm" in variant:
        across = prior @ rng.standard_normal((size, 2))
        prior = prior - across @ np.linalg.solve(
            across.T @ np.linalg.solve(prior, across), across.T
        )
        prior = (prior + prior.T) / 2
    loads = rng.standard_normal((size, 4))
    # As when θ acts through the data, and smoothly. The other two are felt most at the threshold.
    loads[:, :2] = misfit @ (modes * np.abs(values) ** 0.1) @ loads[:, :2]
    model = quadratic(misfit, prior, loads)
    point = model.at(model.z)
    point.regularization_gradient = prior @ model.z
    free = (rng.random(size) > 0.1).astype(float) if "bounds" in variant else None
    point = restricted(model.controls, point, free)
    E = np.eye(size) if free is None else np.eye(size)[:, free > 0]
    update = E @ E.T @ rng.standard_normal(size) / 100 * ("update" in variant)
    pencil = build_pencil(model, point, update)
    ritz, _ = block_lanczos(pencil, [1.0], tolerance=1e-6, width=8, limit=cap, seed=0)
    curvature = capped_curvature(Eigenpairs(model, point, pencil, ritz, 1.0, False, cap), 1.0)
    basis = weakref.ref(pencil.basis)
    return Case(curvature, E.T @ misfit @ E, E.T @ prior @ E, update, E, loads, basis)


case = cache(make)


def norm(block):
    return np.linalg.norm(block, axis=0)


def informed(threshold):
    return lambda values: (values >= threshold) / (1 + np.abs(values))


def error(found, exact):
    return (norm(found - exact) / norm(exact)).max()


@pytest.mark.parametrize("variant", VARIANTS)
def test_solves_are_exact(variant):
    made = case("plateau", variant)
    u = made.E.T @ made.update
    for inverse, factor in [(made.curvature, 1), (made.curvature.without_update(), 0)]:
        hessian = made.misfit + made.prior + factor * np.outer(u, u)
        exact = made.E @ np.linalg.solve(hessian, made.E.T @ made.loads)
        assert error(inverse.solve(made.loads), exact) < 1e-8
    from_data = np.diag(exact.T @ made.E @ made.misfit @ made.E.T @ exact)
    np.testing.assert_allclose(inverse.variances(made.loads).from_data, from_data, rtol=1e-7)
    assert made.curvature.is_definite
    assert 0 < made.curvature.vectors <= (2 * CAP if "update" in variant else CAP)


@pytest.mark.parametrize(
    ("spectrum", "variant"),
    [("steep", variant) for variant in VARIANTS]
    + [(name, "update") for name in ("plateau", "low rank", "indefinite")],
)
def test_projected_solves_and_the_rank(spectrum, variant):
    made = case(spectrum, variant)
    thresholds = [1.0, 0.5, 2.0]
    loads = made.loads[:, :2]
    found = made.curvature.solve_projected(loads, thresholds, norm)
    for threshold, image in zip(thresholds, found.images, strict=True):
        exact = made.function(informed(threshold)) @ loads
        np.testing.assert_allclose(norm(image), norm(exact), rtol=0.01)
        count = made.curvature.count(threshold)
        assert abs(count.value - np.sum(made.pairs()[0] >= threshold)) <= 3 * count.error
        assert count.error <= 0.08 * count.value


@pytest.mark.slow
def test_modes_at_the_threshold_show_in_the_rough_answer():
    made = case("plateau")
    loads = np.random.default_rng(1).standard_normal((SIZE, 8))
    found = made.curvature.solve_projected(loads, [1.0], norm)
    exact = norm(made.function(informed(1.0)) @ loads)
    errors = np.abs(norm(found.images[0]) / exact - 1)
    stated = np.abs(norm(found.images[0]) - norm(found.rough[0])) / exact
    assert norm(errors) < 3 * norm(stated)
    assert stated.max() < 0.05


def test_another_update_has_its_own_pairs():
    made = case("steep", "update")
    other = made.curvature.with_update(3 * made.update)
    exact = made.function(informed(1.0), 3) @ made.loads[:, :2]
    found = other.solve_projected(made.loads[:, :2], [1.0], norm).images[0]
    np.testing.assert_allclose(norm(found), norm(exact), rtol=0.01)


def test_it_lets_the_basis_go():
    made = make("plateau")
    gc.collect()
    assert made.basis() is None
    assert made.curvature.vectors


def test_a_load_of_zero_takes_no_action():
    curvature = case().curvature
    before = curvature.point.actions
    assert not curvature.solve(np.zeros((SIZE, 2))).any()
    assert not curvature.solve_projected(np.zeros((SIZE, 2)), [1.0], norm).images[0].any()
    assert curvature.point.actions == before


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    peaks = []
    steps = []
    for cap in (CAP, 56):
        made = make("steep", cap=cap)
        before = made.curvature.point.actions
        tracemalloc.start()
        made.curvature.solve_projected(made.loads, [1.0], norm)
        peaks.append(tracemalloc.get_traced_memory()[1] / (8 * SIZE * 4))
        tracemalloc.stop()
        steps.append((made.curvature.point.actions - before) / 4)
    assert steps[1] > steps[0] + 100
    assert peaks[1] - peaks[0] < 0.1 * (steps[1] - steps[0])


def test_an_indefinite_hessian_has_no_solves_but_its_negative_pairs():
    made = case("indefinite", "update")
    curvature = made.curvature
    assert not curvature.is_definite
    for question in (lambda: curvature.solve(made.loads), curvature.gaussian):
        with pytest.raises(IndefiniteError, match="projected=True"):
            question()
    values, vectors = made.pairs()
    prior = made.prior + np.outer(made.update, made.update)
    for depth in (1.0, 0.5):
        found, duals = curvature.concave(depth)
        np.testing.assert_allclose(found, np.sort(values[values <= -depth]), rtol=1e-8)
        exact = prior @ vectors[:, values <= -depth]
        assert error(duals @ duals.T, exact @ exact.T) < 1e-5
    assert curvature.smallest_eigenvalue == pytest.approx(values.min(), rel=1e-2)


@pytest.mark.slow
def test_a_hopeless_solve_names_its_remedy():
    made = make("hopeless", cap=2)
    with pytest.raises(AnalysisError, match="larger max_actions"):
        made.curvature.solve_to(made.loads[:, 2:3], 1e-9)


def test_it_needs_a_regularisation():
    model = quadratic(positive_definite(np.random.default_rng(0), 5), None, np.ones((5, 1)))
    point = model.at(model.z)
    pencil = build_pencil(model, point, np.zeros(5))
    pencil.basis.extend(np.eye(5))
    with pytest.raises(InputError, match="needs a regularisation"):
        capped_curvature(Eigenpairs(model, point, pencil, pencil.rayleigh_ritz(), 1, True, 9), 1)


def rms(found, exact):
    moving = exact != 0
    assert not found[~moving].any()
    return np.sqrt(np.mean((found[moving] / exact[moving] - 1) ** 2))


@pytest.mark.parametrize(
    ("spectrum", "variant", "threshold"),
    [
        ("plateau", "bounds and update", None),
        ("low rank", "plain", None),
        pytest.param("steep", "seminorm and update", None, marks=pytest.mark.slow),
        pytest.param("indefinite", "plain", 1.0, marks=pytest.mark.slow),
    ],
)
def test_the_posterior_is_within_its_stated_error(spectrum, variant, threshold):
    made = case(spectrum, variant)
    curvature = made.curvature
    gaussian = curvature.informed().gaussian() if threshold else curvature.gaussian()

    def counted(values):
        return np.where(values >= (threshold or -1), values, 0.0)

    covariance = made.function(lambda x: 1 / (1 + counted(x)), 0)
    noise = made.function(lambda x: counted(x) / (1 + counted(x)) ** 2, 0)
    weights = np.linspace(1, 2, SIZE)[:, None]
    variance = gaussian.variance(lambda block: weights * block)
    found = rms(variance.pointwise, np.diag(covariance))
    assert variance.error <= 0.125
    assert found == pytest.approx(variance.error, rel=0.25, abs=1e-6)
    assert variance.totals[0] == pytest.approx(np.trace(weights * covariance), rel=0.02)
    from_data = gaussian.from_data(lambda block: weights * block)
    assert from_data.totals[0] == pytest.approx(np.trace(weights * noise), rel=0.06)
    assert norm((from_data.pointwise - np.diag(noise)) / (np.diag(covariance) + 1e-300)) < (
        0.125 * np.sqrt(SIZE)
    )
    exact = np.diag(made.loads.T @ covariance @ made.loads)
    np.testing.assert_allclose(gaussian.variances(made.loads).total, exact, rtol=0.01)
    assert error(gaussian.apply(made.loads[:, 2:]), covariance @ made.loads[:, 2:]) < (
        0.1 if threshold else gaussian.missed
    )
    values = counted(made.pairs(0)[0])
    assert gaussian.fitted == pytest.approx(np.sum(values / (1 + values)), rel=0.05)
    determinant = np.inf if "seminorm" in variant else np.log1p(values).sum()
    assert gaussian.log_determinant() == pytest.approx(determinant, rel=0.01)


def test_samples_are_white_in_the_hessian():
    made = case("plateau", "seminorm")
    values, vectors = made.pairs()
    draws = made.curvature.gaussian().sample(32, seed=1)
    white = vectors.T @ (made.misfit + made.prior) @ draws / np.sqrt(1 + values)[:, None]
    for band in np.array_split(white, 6):  # from the largest λ to the smallest
        assert np.mean(band**2) == pytest.approx(1, abs=4 * np.sqrt(2 / band.size))


@pytest.mark.slow
def test_the_probes_give_the_change_of_the_gain():
    made = case("plateau")
    change_of_misfit = made.misfit * np.linspace(0.5, 1, SIZE) / 2
    change_of_misfit += change_of_misfit.T
    change_of_prior = -0.3 * made.prior

    def gain(t):
        values = linalg.eigvalsh(
            made.misfit + t * change_of_misfit, made.prior + t * change_of_prior
        )
        return np.sum(np.log1p(values) - values / (1 + values)) / 2

    change = change_of_misfit + change_of_prior
    probes = made.curvature.gaussian().gain_probes()
    found = sum((w.T @ change @ u + p.T @ change_of_prior @ u).item() for u, w, p in probes.probes)
    assert found == pytest.approx((gain(1e-5) - gain(-1e-5)) / 2e-5, rel=0.05)


def test_few_unknowns_are_exact():
    made = case("steep", "bounds and update", 400, 150)
    gaussian = made.curvature.gaussian(0)
    variance = gaussian.variance()
    assert made.curvature.is_complete
    assert gaussian.missed == variance.error == 0
    assert rms(variance.pointwise, np.diag(made.function(lambda x: 1 / (1 + x), 0))) < 1e-6
    assert made.curvature.count(1e3) == (np.sum(made.pairs()[0] >= 1e3), 0)


@pytest.mark.parametrize("rho", [0.1, 30.0])
def test_another_weight(rho):
    made = case("plateau")
    reweighting = made.curvature.reweighting(determinant=True)
    load = made.curvature.point.regularization_gradient
    step = (1 - rho) * np.linalg.solve(made.misfit + rho * made.prior, load)
    assert error(reweighting.step(rho), step) < 0.01
    model = reweighting.model
    weights = np.array([rho])
    change = step @ (made.misfit @ step / 2 - load)
    assert model.misfit_change(weights)[0] == pytest.approx(change, rel=1e-3)
    gradient = load + made.prior @ step
    penalty = gradient @ np.linalg.solve(made.prior, gradient) / 2
    assert model.penalty(weights)[0] == pytest.approx(penalty, rel=1e-3)
    terms = np.log1p(made.pairs()[0].clip(0) / rho)
    assert model.log_determinant(weights)[0] == pytest.approx(terms.sum(), rel=0.03)
    error_at_one = reweighting.log_determinant - np.log1p(made.pairs()[0]).sum()
    assert (
        abs(error_at_one) < 3 * reweighting.determinant_error < 0.05 * reweighting.log_determinant
    )
    # A far larger weight multiplies any error in this.
    assert model.penalty(np.ones(1))[0] == pytest.approx(
        load @ made.curvature.point.z / 2, rel=1e-9
    )
    near = reweighting.preconditioner(rho)(np.eye(SIZE))
    spread = np.linalg.eigvals(near @ (made.misfit + rho * made.prior)).real
    assert 0.99 < spread.min() < spread.max() < 1 + 300 / rho


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["seminorm", "bounds"])
def test_a_model_on_a_mesh_on_two_ranks(problem):
    printed = python(capped_on_ranks.__file__, problem, ranks=2).stdout
    found = json.loads(printed.splitlines()[-1])
    assert found["vectors"] <= capped_on_ranks.CAP
    assert found["solve"] < 1e-8
    assert found["indices"] < 0.01
    assert found["rank, in stated errors"] < 3
    assert 0.6 < found["variance, in stated errors"] < 1.4
    assert found["concave"] < 1e-6
