"""`posterior` and `marginalize` on linear models in NumPy, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from hdsa_tape import InputError, analyze, budget, invert, marginalize, posterior
from hdsa_tape.linalg.colored_noise import colored
from support.dense import DenseModel, DensePoint, Derivatives, part, positive_definite


class LinearPoint(DensePoint):
    def __init__(self, model, z, theta):
        super().__init__(model, z, theta)
        self.regularization_gradient = model.prior @ z
        self.regularization_parameter_gradient = 0 * theta

    def parameter_action(self, block):
        return self.mixed(block), self.model.G.T @ (self.model.G @ block)


class Linear(DenseModel):
    """J = ½ ‖F z + G θ − d‖² + ½ zᵀH_R z, with Q = qᵀz + pᵀθ."""

    point_type = LinearPoint

    def __init__(self, size, data, entries, prior="proper", bounds=None):
        rng = np.random.default_rng(0)
        decay = np.geomspace(30, 0.03 if prior else 1, data)[:, None]
        self.F = F = decay * rng.standard_normal((data, size)) / np.sqrt(size)
        self.G = G = decay * rng.standard_normal((data, entries)) / np.sqrt(entries)
        self.d = F @ rng.standard_normal(size) + G @ rng.standard_normal(entries) / 2
        self.q, self.p = rng.standard_normal(size), rng.standard_normal(entries)
        steps = np.diff(np.eye(size), axis=0)
        self.prior = bool(prior) * 3 * steps.T @ steps + (prior == "proper") * 0.3 * np.eye(size)
        misfit, mixed = F.T @ F, F.T @ G

        def derivatives(z, theta):
            r, R = F @ z + G @ theta - self.d, z @ self.prior @ z / 2
            slope, H_R = F.T @ r + self.prior @ z, self.prior if prior else None
            return Derivatives(r @ r / 2 + R, slope, misfit, H_R, mixed, R, G.T @ r)

        forecasts = {"Q": lambda z, theta: (self.q @ z + self.p @ theta, self.q, self.p)}
        super().__init__(derivatives, np.zeros(size), [part("theta", entries)], forecasts=forecasts)
        self.bounds = bounds
        invert(self, tolerance=1e-11, progress=False)
        self.result = analyze(self, progress=False)


def close(actual, expected, tolerance=1e-6):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


CASES = {
    "proper": (150, 20, 6, "proper"),
    "seminorm": (150, 20, 6, "seminorm"),
    "unregularised": (5, 30, 6, None),
    "unregularised, with a large θ": (5, 30, 700, None),
    "a large θ": (100, 20, 700, "proper"),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model, rng = Linear(*CASES[request.param]), np.random.default_rng(1)
    entries = model.parameters.size
    sigma = positive_definite(rng, entries) if entries < 10 else np.diag(rng.random(entries))
    stated = (
        {"covariance": sigma}
        if entries < 10
        else {"deviations": {"theta": sigma.diagonal() ** 0.5}}
    )
    return model, sigma, {**stated, "progress": False}


def test_the_three_parts_of_the_posterior(case):
    model, sigma, options = case
    found = posterior(model.result, sensitivities=False, **options)
    gamma = np.linalg.inv(model.F.T @ model.F + model.prior)
    D = -gamma @ model.F.T @ model.G
    parts = {
        "from_prior": gamma @ model.prior @ gamma,
        "from_data": gamma @ model.F.T @ model.F @ gamma,
        "from_parameters": D @ sigma @ D.T,
    }
    for key, matrix in {**parts, "total": sum(parts.values())}.items():
        close(getattr(found, key), np.sqrt(np.diag(matrix)))
    slope, own = model.p + model.q @ D, found.quantities["Q"]
    close(own["from_parameters"] ** 2, slope @ sigma @ slope)
    spread = budget(model.result, 0, projected=None if len(sigma) > 10 else False).quantities["Q"]
    for key in "from_prior", "from_data":
        close(own[key] ** 2, model.q @ parts[key] @ model.q)
        assert getattr(spread, key) == pytest.approx(own[key], abs=1e-6 * own["total"])


@pytest.mark.parametrize(("exact", "peak"), [(False, False), (False, True), (True, True)])
def test_marginalising_is_inverting_with_the_effect_of_theta_in_the_noise(case, exact, peak):
    model, sigma, options = case
    F, G, d = model.F, model.G, model.d
    noise = np.linalg.inv(np.eye(len(d)) + G @ sigma @ G.T)
    gamma = np.linalg.inv(F.T @ noise @ F + model.prior)
    z = gamma @ F.T @ noise @ d
    gain = sigma @ G.T @ noise  # θ given z
    theta, left = gain @ (d - F @ z), sigma - gain @ G @ sigma
    found = marginalize(model.result, exact=exact, peak=peak, **options)
    close(found.estimate, z)
    close(found.deviation, np.sqrt(np.diag(gamma)))
    close(found.covariance(model.q), gamma @ model.q)
    close(found.theta["theta"], theta)
    close(found.theta_deviation["theta"] ** 2, np.diag(left + gain @ F @ gamma @ F.T @ gain.T))
    slope = model.q - model.p @ gain @ F
    close(found.values["Q"], model.q @ z + model.p @ theta)
    close(found.value_deviations["Q"] ** 2, slope @ gamma @ slope + model.p @ left @ model.p)
    assert not any("exact=True" in sentence for sentence in found.findings)


def test_samples_have_the_stated_spread(case):
    model, _, options = case
    fixed = posterior(model.result, sensitivities=False, **options)
    loose = marginalize(model.result, **options)
    for draws, mean, deviation in (
        (fixed.sample(2000), model.z, fixed.total),
        (
            fixed.sample(2000, parameters=False),
            model.z,
            np.hypot(fixed.from_prior, fixed.from_data),
        ),
        (loose.sample(2000), loose.estimate, loose.deviation),
    ):
        scaled = (np.array(draws) - mean) / deviation
        assert np.abs(scaled.mean(axis=0)).max() < 4.5 / np.sqrt(2000)
        assert np.abs(scaled.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / 2000)
    assert np.array_equal(loose.sample(2, seed=3), loose.sample(2, seed=3))


def test_the_root_of_a_singular_operator_in_mixed_units():
    model, units = Linear(80, 10, 1, "seminorm"), np.repeat([1e-9, 1e6], 40)
    prior = model.result.solution.point.regularization
    blocks = np.kron(np.eye(2), np.linalg.matrix_power(model.prior[:40, :40], 3))
    prior.matrix = units[:, None] * blocks * units
    root = colored(model.controls, prior.apply, prior.factorize, np.eye(80)) / units[:, None]
    close(root @ root.T, blocks, 1e-3)


def test_a_spectrum_that_is_cut_short_keeps_to_its_tolerance():
    model = Linear(400, 300, 2)
    found = posterior(model.result, 0, sensitivities=False, tolerance=0.05, progress=False)
    exact = np.diag(np.linalg.inv(model.F.T @ model.F + model.prior))
    assert 1e-6 < np.abs(found.total**2 / exact - 1).max() < 0.05


def test_the_part_of_a_large_theta_that_is_sampled_is_stated(monkeypatch):
    monkeypatch.setattr("hdsa_tape.uncertainty.propagation._LEADING", 8)
    model = Linear(100, 20, 700)
    found = posterior(model.result, 1.0, sensitivities=False, progress=False)
    D = np.linalg.solve(model.F.T @ model.F + model.prior, model.F.T @ model.G)
    assert_allclose(found.from_parameters, np.linalg.norm(D, axis=1), rtol=0.2)
    assert "estimated by sampling" in " ".join(found.findings)


def test_what_a_bound_holds_has_no_variance():
    model = Linear(120, 30, 4, bounds=(-0.3, None))
    free = model.z > -0.3
    assert 5 < np.count_nonzero(~free) < 100
    gamma = np.zeros((120, 120))
    gamma[np.ix_(free, free)] = np.linalg.inv((model.F.T @ model.F + model.prior)[free][:, free])
    found = posterior(model.result, 0.5, sensitivities=False, progress=False)
    close(np.hypot(found.from_prior, found.from_data), np.sqrt(np.diag(gamma)))
    close(budget(model.result, 0, projected=False).noise_deviation, np.sqrt(np.diag(gamma)))
    assert not found.total[~free].any() and np.min(found.sample(20)) == -0.3

    A = np.block([[model.F, model.G], [np.linalg.cholesky(model.prior).T, np.zeros((120, 4))]])
    A = np.vstack([A, np.eye(4, 124, 120) / 0.5])
    lower = np.append(np.full(120, -0.3), np.full(4, -np.inf))
    x = lsq_linear(A, np.pad(model.d, (0, 124)), (lower, np.inf), method="bvls", tol=1e-14).x
    exact, free = marginalize(model.result, 0.5, exact=True, progress=False), x > lower + 1e-12
    close(np.append(exact.estimate, exact.theta["theta"]), x)
    deviation = np.append(exact.deviation, exact.theta_deviation["theta"])
    close(deviation[free] ** 2, np.diag(np.linalg.inv(A[:, free].T @ A[:, free])))
    assert not deviation[~free].any()
    step = marginalize(model.result, 0.5, peak=True, progress=False)
    assert step.estimate.min() == -0.3 and "crosses a bound" in str(step)


def test_refusals_and_a_deviation_that_is_too_small():
    model = Linear(5, 30, 2, None)
    with pytest.raises(InputError, match="no standard deviations"):
        marginalize(model.result)
    with pytest.raises(InputError, match="tolerance"):
        posterior(model.result, tolerance=0)
    found = marginalize(model.result, 0.04)
    assert "stated standard deviations" in str(found)
    assert "stated standard deviations" not in str(marginalize(model.result, 1.0))
    with pytest.raises(InputError, match="a row for each"):
        found.covariance(np.ones(4))
    assert "Taken as exact" in str(posterior(model.result, sensitivities=False))
