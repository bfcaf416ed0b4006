"""Blurred readings with uncertain gains, in NumPy, and their marginal by dense algebra.

The readings are exp(Wθ) A z, which is linear in z, so integrating z out is exact.
"""

import numpy as np
from scipy.optimize import minimize

import hdsa_tape as ht


def mode_and_covariance(function, size, step=1e-3):
    """Return the minimiser of a function, and the inverse of its Hessian by differences."""
    x = minimize(function, np.zeros(size), jac="3-point", options={"gtol": 1e-6}).x
    steps = step * np.eye(size)

    def second(a, b):
        return function(x + a + b) - function(x + a - b) - function(x - a + b) + function(x - a - b)

    hessian = np.array([[second(a, b) for a in steps] for b in steps]) / (4 * step**2)
    return x, np.linalg.inv(hessian)


class Gains:
    """`prior` is "proper", "seminorm" or None, and `entries` the size of θ, of deviation 0.2."""

    def __init__(self, size=30, readings=40, entries=2, prior="proper", noise=0.02, **keywords):
        rng = np.random.default_rng(0)
        nodes, places = np.linspace(0, 1, size), np.linspace(0, 1, readings)
        self.A = np.exp(-np.abs(places[:, None] - nodes) / 0.05) * 10 / size / noise
        orders = np.arange(entries)
        self.W = 0.2 * np.cos(np.pi * np.outer(places, orders)) / (1 + orders)
        steps = np.diff(np.eye(size), axis=0)
        proper = size * steps.T @ steps / 8 + np.eye(size) / size
        self.K = {"proper": proper, "seminorm": size * steps.T @ steps / 8, None: 0 * proper}[prior]
        self.rank = np.linalg.matrix_rank(self.K)
        truth = np.linalg.solve(np.linalg.cholesky(proper).T, rng.standard_normal(size))
        gains = np.exp(self.W @ rng.standard_normal(entries))
        self.data = gains * (self.A @ truth) + 1.3 * rng.standard_normal(readings)
        self.problem = ht.InverseProblem.from_arrays(
            self.model,
            {"z": np.zeros(size)},
            {"gains": np.zeros(entries)} if entries else {},
            deviations={"gains": 1.0} if entries else None,
            **keywords,
        )

    def model(self, z, theta):
        z = z["z"]
        size, entries = len(z), self.W.shape[1]
        A = np.exp(self.W @ theta.get("gains", np.zeros(0)))[:, None] * self.A
        r = A @ z - self.data
        G = np.hstack([A, (A @ z)[:, None] * self.W])
        H = G.T @ G
        H[size:] += (r[:, None] * self.W).T @ G
        H[:size, size:] = H[size:, :size].T
        K = np.pad(self.K, (0, entries))
        x = np.pad(z, (0, entries))
        return (
            ht.Term(r @ r / 2, G.T @ r, H, gauss_newton=G.T @ G),
            ht.Term(x @ K @ x / 2, K @ x, K) if self.rank else None,
            {"mean": ht.Term(z.mean(), np.pad(np.full(size, 1 / size), (0, entries)))},
        )

    def analysed(self, **options):
        ht.invert(self.problem, tolerance=1e-9, progress=False)
        return ht.analyze(self.problem, progress=False, **options)

    def conditional(self, theta, weight=0.0, noise=0.0):
        """Return z*, H and −ln p(data | θ), for the logarithms of the two factors."""
        A = np.exp(self.W @ theta - noise)[:, None] * self.A
        data, K = np.exp(-noise) * self.data, np.exp(weight) * self.K
        H = A.T @ A + K
        z = np.linalg.solve(H, A.T @ data)
        value = np.sum((A @ z - data) ** 2) + z @ K @ z + np.linalg.slogdet(H)[1]
        return z, H, (value - self.rank * weight) / 2 + len(data) * noise

    def at(self, x, scales=(0.0, 0.0)):
        """The same for θ followed by the two logarithms, each over its standard deviation."""
        return self.conditional(x[:-2], *np.multiply(scales, x[-2:]))

    def marginal(self, scales=(0.0, 0.0)):
        """Return the mode of such an x, and its covariance."""
        return mode_and_covariance(lambda x: self.at(x, scales)[2] + x @ x / 2, self.W.shape[1] + 2)
