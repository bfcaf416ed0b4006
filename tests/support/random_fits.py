"""Seeded nonlinear problems in NumPy, and their minimisers by SciPy.

The residuals are r = (f(A z + C θ) (1 + cᵀθ) + E θ − d)/σ, for a random link f, and R = ½ zᵀK z.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

import hdsa_tape as ht

# Each with its first and second derivative.
LINKS = {
    "linear": lambda s: (s, 1 + 0 * s, 0 * s),
    "exp": lambda s: (np.exp(s / 2), np.exp(s / 2) / 2, np.exp(s / 2) / 4),
    "cubic": lambda s: (s + s**3 / 6, 1 + s**2 / 2, s),
    "arcsinh": lambda s: (np.arcsinh(s), (1 + s**2) ** -0.5, -s * (1 + s**2) ** -1.5),
}


@dataclass
class RandomFit:
    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.size = n = rng.choice([1, 2, 3, 5, 45, 60])
        self.count = p = rng.integers(1, 5)
        m = rng.integers(max(n // 5, 1), 30) + (n if n <= 5 else 0)
        self.link = LINKS[rng.choice(list(LINKS))]
        if n > 5:
            distance = rng.random((m, 1)) - np.linspace(0, 1, n)
            self.A = np.exp(-((distance / rng.uniform(0.05, 0.3)) ** 2)) * 4 / n
            steps = np.diff(np.eye(n), axis=0)
            self.K = (np.eye(n) + rng.uniform(0, 0.05) * n**2 * steps.T @ steps) / n
        else:
            self.A = rng.standard_normal((m, n)) * 10 ** rng.uniform(-1.5, 0, n)
            self.K = np.eye(n) * rng.choice([0.0, 0.1, 1.0])
        self.C, self.E = rng.standard_normal((2, m, p)) * (rng.random((2, 1, p)) < 0.6)
        self.c = rng.standard_normal(p) / 2
        self.sigma = 10 ** rng.uniform(-2, -0.3)
        truth = np.sin(np.linspace(1, rng.uniform(2, 9), n))
        self.d = self.link(self.A @ truth)[0] + self.sigma * rng.standard_normal(m)
        self.deviations = 10 ** rng.uniform(-2.5, -0.2) * 10 ** rng.uniform(-0.5, 0, p)
        self.lower = rng.choice([-np.inf, -np.inf, 0.0])
        self.names = [f"p{i}" for i in range(p)]

    def residuals(self, x):
        """Return r, its Jacobian in x = (z, θ), and Σ rᵢ ∇²rᵢ."""
        theta = x[self.size :]
        inner = np.hstack([self.A, self.C])
        c = np.append(np.zeros(self.size), self.c)
        f, slope, bend = self.link(inner @ x)
        gain = 1 + c @ x
        r = (f * gain + self.E @ theta - self.d) / self.sigma
        G = gain * slope[:, None] * inner + np.outer(f, c) + np.hstack([0 * self.A, self.E])
        cross = np.outer(inner.T @ (r * slope), c)
        second = gain * inner.T * (r * bend) @ inner + cross + cross.T
        return r, G / self.sigma, second / self.sigma

    def model(self, controls, theta):
        z = controls["z"]
        r, G, second = self.residuals(np.append(z, list(theta.values())))
        prior = ht.Term(z @ self.K @ z / 2, self.K @ z, self.K) if self.K.any() else None
        return ht.Term(r @ r / 2, G.T @ r, G.T @ G + second), prior

    def analysed(self):
        problem = ht.InverseProblem.from_arrays(
            self.model,
            {"z": np.full(self.size, 0.5)},
            dict.fromkeys(self.names, 0.0),
            deviations=dict(zip(self.names, self.deviations, strict=True)),
            bounds=(self.lower, None),
        )
        ht.invert(problem, progress=False)
        return ht.analyze(problem, progress=False)

    def minimizer(self, start, name, multiple):
        """Return the estimate with one parameter wrong by a multiple of its deviation."""
        theta = multiple * self.deviations * (np.array(self.names) == name)
        root = np.linalg.cholesky(self.K).T if self.K.any() else self.K
        return least_squares(
            lambda z: np.append(self.residuals(np.append(z, theta))[0], root @ z),
            np.maximum(start, self.lower + 1e-6),
            lambda z: np.vstack([self.residuals(np.append(z, theta))[1][:, : self.size], root]),
            bounds=(self.lower, np.inf),
            xtol=1e-12,
            ftol=1e-14,
            gtol=1e-12,
        ).x
