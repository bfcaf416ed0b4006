"""Random vectors reach every field and number, whatever its unit. Against dense algebra."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import block_diag, eigh

from hdsa_tape import analyze
from hdsa_tape.linalg import diagonal
from hdsa_tape.linalg.space import Space
from support.dense import part, quadratic

UNITS = (1e-15, 1e-3, 1e10)
LAYOUTS = [(60, 60, 60), (90, 1, 90), (1, 120, 1)]


def space_of(sizes):
    return Space(MPI.COMM_SELF, [part(f"z{i}", size) for i, size in enumerate(sizes)])


def matrices(seed, sizes, coupling):
    """Return H_M and H_R in units of 1. The data on each control are apart from the others'."""
    rng = np.random.default_rng(seed)
    blocks = []
    for size in sizes:
        rotation = np.linalg.qr(rng.standard_normal((size, size)))[0]
        blocks.append(rotation * (300 * 0.3 ** np.arange(size)) @ rotation.T)
    shared = rng.standard_normal((sum(sizes), 3)) / np.sqrt(sum(sizes))
    return block_diag(*blocks), np.eye(sum(sizes)) + coupling * shared @ shared.T


@pytest.mark.parametrize("eigensolver", ["lanczos", "randomized"])
@pytest.mark.parametrize("coupling", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(6))
def test_the_modes_and_the_variance_of_every_control_are_found(seed, coupling, eigensolver):
    sizes = LAYOUTS[seed % 3]
    misfit, prior = matrices(seed, sizes, coupling)
    units = np.repeat(UNITS, sizes)
    squares = np.outer(units, units)
    model = quadratic(misfit / squares, prior / squares, 1 / units[:, None], z=0 * units)
    model.controls = space_of(sizes)
    model.typical = lambda: np.array(UNITS)
    result = analyze(model, eigensolver=eigensolver, seed=seed, trial=False, progress=False)
    values = eigh(misfit, prior, eigvals_only=True)[::-1]
    tolerance = 1e-8 if eigensolver == "lanczos" else 1e-3
    np.testing.assert_allclose(result.eigenvalues, values[values >= 1], rtol=tolerance)
    variance = result.curvature.gaussian(1e-4).variance().pointwise / units**2
    np.testing.assert_allclose(variance, np.diag(np.linalg.inv(misfit + prior)), rtol=1e-3)


def test_a_sampled_variance_holds_in_every_field():
    sizes = (2000, 2000, 2000)
    units = np.repeat(UNITS, sizes)[:, None]
    shared = np.random.default_rng(0).standard_normal((sum(sizes), 20))

    def covariance(block):
        scaled = units * block
        return units * (scaled + shared @ (shared.T @ scaled))

    found = diagonal.variance_of(space_of(sizes), covariance, [lambda block: block / units**2])
    exact = 1 + np.sum(shared**2, axis=1)
    np.testing.assert_allclose(found.pointwise / units[:, 0] ** 2, exact, rtol=0.05)
    assert found.totals[0] == pytest.approx(exact.sum(), rel=1e-3)
