"""A model in NumPy with its closed forms. As a script it prints a study's numbers as JSON."""

import json

import numpy as np
from mpi4py import MPI

import hdsa_tape as ht

SIZE = 60
T = np.linspace(0, 1, SIZE)
A = np.exp(-(((T[:, None] - T) / 0.08) ** 2)) / 8
SIGMA = 0.01
DATA = A @ np.sin(np.pi * T) ** 2 + SIGMA * np.random.default_rng(0).standard_normal(SIZE)
MODES = np.column_stack([np.ones(SIZE), T])
STEPS = np.diff(np.eye(SIZE), axis=0)
K = 400 * STEPS.T @ STEPS + np.eye(SIZE)
NOMINAL = np.array([1.2, 0.01, 0.0, 1.5])  # the gain, two drifts, and the weight of R
DEVIATIONS = {"gain": 0.1, "drift": [0.01, 0.02], "weight": 0.3}
VARIANCES = np.array([0.1, 0.01, 0.02, 0.3]) ** 2


def model(z, theta):
    """M = ½ ‖(gain A z + MODES drift − d)/σ‖², R = ½ weight zᵀK z, and Q = gain · mean z."""
    x = z["signal"]
    r = (theta["gain"] * A @ x + MODES @ theta["drift"] - DATA) / SIGMA
    G = np.column_stack([theta["gain"] * A, A @ x, MODES, np.zeros(SIZE)]) / SIGMA
    H = G.T @ G
    H[:SIZE, SIZE] += A.T @ r / SIGMA
    H[SIZE, :SIZE] = H[:SIZE, SIZE]
    of_penalty = np.zeros_like(H)
    of_penalty[:SIZE, :SIZE] = theta["weight"] * K
    of_penalty[:SIZE, -1] = of_penalty[-1, :SIZE] = K @ x
    slope = np.concatenate([theta["weight"] * K @ x, [0, 0, 0, x @ K @ x / 2]])
    of_mean = np.concatenate([np.full(SIZE, theta["gain"] / SIZE), [x.mean(), 0, 0, 0]])
    return (
        ht.Term(r @ r / 2, G.T @ r, H, gauss_newton=G.T @ G),
        ht.Term(theta["weight"] * x @ K @ x / 2, slope, of_penalty),
        {"mean": ht.Term(theta["gain"] * x.mean(), of_mean)},
    )


def problem(function=model, **keywords):
    theta = {"gain": NOMINAL[0], "drift": NOMINAL[1:3], "weight": NOMINAL[3]}
    if "covariance" not in keywords:
        keywords.setdefault("deviations", DEVIATIONS)
    return ht.InverseProblem.from_arrays(function, {"signal": np.zeros(SIZE)}, theta, **keywords)


def analysed(**keywords):
    made = problem(**keywords)
    ht.invert(made, tolerance=1e-10, progress=False)
    return ht.analyze(made, progress=False)


def hessian(theta=NOMINAL):
    return theta[0] ** 2 * A.T @ A / SIGMA**2 + theta[3] * K


def estimate(theta=NOMINAL):
    return np.linalg.solve(hessian(theta), theta[0] * A.T @ (DATA - MODES @ theta[1:3]) / SIGMA**2)


def derivative(function=estimate):
    """By complex steps, with θ's axis last."""
    return np.stack([function(NOMINAL + 1e-30j * e).imag / 1e-30 for e in np.eye(4)], axis=-1)


def numbers():
    result = analysed(bounds=(0.0, None))
    marginal = ht.marginalize(result, {"weight": 0}, exact=True, progress=False)
    posterior = ht.posterior(result, progress=False)
    return [
        *result.ranking.values(),
        ht.budget(result).quantities["mean"].total,
        *marginal.theta["drift"],
        *posterior.total,
        *posterior.information_gain_gradient["gain"],
    ]


if __name__ == "__main__":
    gathered = MPI.COMM_WORLD.gather(numbers())
    if gathered:
        print(json.dumps(gathered))
