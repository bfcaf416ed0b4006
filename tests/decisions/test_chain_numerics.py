"""The parts of the chains: their Gaussian, their motion, their record and the shares."""

from functools import cache

import numpy as np
import pytest

from hdsa_tape.curvature.factor import inverse as factor_inverse
from hdsa_tape.curvature.protocol import FixedGaussian
from hdsa_tape.objective.joint import Joint
from hdsa_tape.uncertainty import chain_record
from hdsa_tape.uncertainty.chain import ChainState, Hamiltonian
from hdsa_tape.uncertainty.chain_gaussian import gaussian_about
from hdsa_tape.uncertainty.chain_shares import share_of
from support.sampled import analysed, normal, source

KINDS = {
    "basis": {"eigensolver": "lanczos", "max_actions": 16, "lambda_min": 20.0},
    "factor": {"eigensolver": "factor"},
    "capped": {"eigensolver": "capped", "max_actions": 32},
}


@cache
def result_of(kind, awkward):
    problem = source(90, upper=0.7) if awkward == "bounds" else source(90, seminorm=True)
    return analysed(problem, **KINDS[kind])


def root_of(sample, count, monkeypatch):
    """Return the matrix that turns the random numbers of `sample` into its draws."""
    whites = []
    make = np.random.default_rng

    class Watched:
        def __init__(self, seed):
            self.generator = make(seed)

        def standard_normal(self, shape):
            white = self.generator.standard_normal(shape)
            if shape[1] == count:
                whites.append(white.copy())
            return white

    with monkeypatch.context() as patch:
        patch.setattr(np.random, "default_rng", Watched)
        draws = sample(count, 5)
    return np.linalg.lstsq(np.vstack(whites).T, draws.T, rcond=None)[0].T


@pytest.mark.filterwarnings("ignore:The solver stopped")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("awkward", "with_theta"),
    [
        ("bounds", True),
        pytest.param("bounds", False, marks=pytest.mark.slow),
        pytest.param("seminorm", True, marks=pytest.mark.slow),
        pytest.param("seminorm", False, marks=pytest.mark.slow),
    ],
)
def test_draws_kicks_and_energy_belong_to_one_gaussian(kind, awkward, with_theta, monkeypatch):
    monkeypatch.setattr(factor_inverse, "FEW_UNKNOWNS", 0)
    result = result_of(kind, awkward)
    solution = result.solution
    joint = Joint(solution.model, solution.covariance().root) if with_theta else None
    point = solution.point_of(solution.model)
    gaussian = gaussian_about(result, point, np.ones(91), joint, progress=False)
    units = np.eye(183 if with_theta else 91)
    covariance = gaussian.covariance(units)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    precision = np.linalg.inv(whitening).T @ gaussian.precision(units) @ np.linalg.inv(whitening)
    assert np.abs(precision - units).max() < 1e-7
    root = whitening @ root_of(gaussian.sample, 401, monkeypatch)
    assert np.abs(np.linalg.eigvalsh(root @ root.T) - 1).max() < 1e-5
    if kind != "factor" and awkward == "bounds":  # it is truncated, and so not that of the Hessian
        nearer = gaussian_about(
            result_of("factor", awkward), point, np.ones(91), joint, progress=False
        )
        assert np.abs(whitening @ nearer.covariance(units) @ whitening.T - units).max() > 1e-4


def test_a_path_that_bounces_keeps_the_energy_of_a_normal_posterior():
    precision = np.linalg.inv(0.2 * np.eye(6) + 0.8)
    solution = normal(precision, np.linspace(-0.5, 1, 6), (0.0, 0.8)).solution
    gaussian = FixedGaussian(
        lambda block: np.linalg.solve(precision, block), lambda block: precision @ block, None
    )
    point = solution.point_of(solution.model)
    hamiltonian = Hamiltonian(solution.model, point, gaussian, solution.bounds, np.ones(6), [])
    state = hamiltonian.state_at(solution.z)
    for velocity in np.random.default_rng(0).standard_normal((5, 6)):
        move = hamiltonian.path(state, velocity, 1.3, 2, 0.5)
        assert move.chance == pytest.approx(1, abs=1e-9) and move.runs == 2
        state = move.state
        assert np.all((state.z > 0) & (state.z < 0.8))


def test_a_record_thins_its_draws_and_keeps_the_moments_of_all(monkeypatch):
    monkeypatch.setattr(chain_record, "_KEPT_ENTRIES", 3 * 5 * 10)
    draws = 1e6 + np.random.default_rng(0).standard_normal((75, 3, 5))
    states = [ChainState(z, 0.0, z, z) for z in draws[0]]
    record = chain_record.ChainRecord.starting(states, 1.0, 0, 5)
    record.rounds = chain_record.WARM_UP
    for rows in draws:
        record.add(rows[:, :1], rows)
        record.rounds += 1
    assert np.array_equal(record.fields.draws, draws[::8])
    assert np.array_equal(record.traces.draws, draws[:, :, :1])
    assert record.mean == pytest.approx(draws.mean(axis=(0, 1)), abs=1e-8)
    assert record.deviation == pytest.approx(draws.std(axis=(0, 1), ddof=1), rel=1e-8)


def test_shares_are_those_of_ishigamis_function_within_their_errors():
    """Its first-order indices are 0.3139, 0.4424 and 0. The draws repeat, as a chain's do."""
    scores = []
    for seed in range(8):
        x = np.repeat(np.random.default_rng(seed).uniform(-np.pi, np.pi, (1000, 3)), 3, axis=0)
        values = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
        shares = [share_of(values, 0 * values, x[:, [i]]) for i in range(3)]
        assert shares[2].value < 0.02
        for share, exact in zip(shares, (0.3139, 0.4424), strict=False):
            assert share.error < 0.05
            scores.append((share.value - exact) / share.error)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6
