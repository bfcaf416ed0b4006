"""The Laplace posterior on NIST's regressions, against the certified standard deviations."""

import numpy as np
import pytest

from hdsa_tape import analyze, budget, influence, invert
from support.nist import MODELS, read_regression


def fitted(name, sigma=1.0):
    data = read_regression(name)
    problem = data.problem(data.starts[1], sigma=sigma)
    invert(problem, progress=False)
    return data, analyze(problem, gauss_newton=True, progress=False)


@pytest.mark.parametrize("name", MODELS)
def test_the_certified_standard_deviations(name):
    data, result = fitted(name)
    found = budget(result, 0, residual_variance=True)
    np.testing.assert_allclose(found.noise_deviation, data.deviations, rtol=1e-6)
    assert found.information_gain is None
    assert "approximation, by Gauss–Newton" in " ".join(found.findings)


def test_the_sensors_together_give_the_spread_from_noise():
    """Without a prior, Γ = Σᵢ σ² (dz/ddᵢ)(dz/ddᵢ)ᵀ."""
    data, result = fitted("DanWood", read_regression("DanWood").residual_deviation)
    found = influence(result)
    assert found.locations == {"y": None} and len(found.on_estimate["y"]) == len(data.y)
    assert np.linalg.norm(found.on_estimate["y"]) == pytest.approx(np.linalg.norm(data.deviations))
    np.testing.assert_allclose(budget(result, 0).noise_deviation, data.deviations, rtol=1e-6)
