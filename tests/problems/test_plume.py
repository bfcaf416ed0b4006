"""The plume against the dense closed form of its estimate and its indices."""

import numpy as np
import pytest

from hdsa_tape import analyze, build, invert
from support.dense_plume import DensePlume


@pytest.mark.parametrize(
    "options",
    [
        {"cells": 12},
        pytest.param({"dimension": 3, "cells": 5, "solver": "krylov"}, marks=pytest.mark.slow),
    ],
    ids=["2D", "3D on Krylov solves"],
)
def test_indices_match_the_closed_form(options):
    problem = build("plume", **options)
    dense = DensePlume(problem)
    invert(problem, progress=False)
    result = analyze(problem, progress=False)

    z = dense.estimate()
    np.testing.assert_allclose(result.estimate.dat.data_ro, z, rtol=0, atol=1e-8 * abs(z).max())
    assert result.objective == pytest.approx(dense.objective(z), rel=1e-9)
    forecast = problem.quantities["downwind_concentration"].block_variable.saved_output
    assert forecast == pytest.approx(dense.quantity(z), rel=1e-8)
    eigenvalues, _ = dense.eigenpairs()
    np.testing.assert_allclose(result.eigenvalues[: result.rank], eigenvalues, rtol=1e-8)
    indices, set_indices = dense.indices()
    largest = max(values.max() for values in indices.values())
    for name in indices:
        np.testing.assert_allclose(result.indices[name], indices[name], rtol=0, atol=1e-8 * largest)
        assert result.set_indices[name] == pytest.approx(set_indices[name], abs=1e-8 * largest)
