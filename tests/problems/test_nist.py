"""Regressions with no mesh and no regularisation, against NIST's certified values."""

import numpy as np
import pytest

from hdsa_tape import invert
from support.nist import MODELS, read_regression


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", MODELS)
def test_inversion_reaches_the_certified_parameters(name, start):
    regression = read_regression(name)
    problem = regression.problem(regression.starts[start])
    invert(problem, progress=False)
    estimate = [float(control.tape_value()) for control in problem.functional.controls]
    np.testing.assert_allclose(estimate, regression.parameters, rtol=1e-6)
    residuals = MODELS[name](np.array(estimate), regression.x) - regression.y
    assert residuals @ residuals == pytest.approx(regression.residual_sum_of_squares, rel=1e-9)
