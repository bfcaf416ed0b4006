"""Seeded dense problems whose spectra are hard for an eigensolver."""

from dataclasses import dataclass

import numpy as np

from support.dense import oracle, positive_definite, quadratic, with_spectrum

KINDS = ("decaying", "indefinite", "repeated", "clustered", "low rank", "graded")


def spectrum(rng, kind, size):
    values = 10 ** rng.uniform(1, 4) / np.arange(1, size + 1) ** rng.uniform(2, 3.5)
    if kind == "indefinite":
        values[1::2] *= -rng.uniform(0.5, 2)
    elif kind == "repeated":
        copies = rng.integers(2, min(size // 2, 30))
        values[3 : 3 + copies] = rng.uniform(1.2, 5)
    elif kind == "clustered":
        values[3:15] = 1 + 10 ** rng.uniform(-4, -1) * rng.uniform(-1, 1, 12)
    elif kind == "low rank":
        values[rng.integers(1, 20) :] = 0
    elif kind == "graded":
        values[:2] = 10 ** rng.uniform(5, 8), 10 ** rng.uniform(3, 5)
    return values


@dataclass
class Case:
    misfit: np.ndarray
    regularization: np.ndarray
    mixed: np.ndarray
    gradient: np.ndarray
    weight: np.ndarray

    def model(self, **keywords):
        return quadratic(
            self.misfit,
            self.regularization,
            self.mixed,
            self.gradient,
            mass=self.weight,
            **keywords,
        )

    def exact(self, **keywords):
        return oracle(
            self.misfit, self.regularization, self.mixed, self.gradient, self.weight, **keywords
        )


def case(seed, kind="decaying", size=120, slope=None):
    """A problem whose W_z is far from the identity, with α = 1 and ‖g‖ about `slope`."""
    rng = np.random.default_rng(seed)
    values = spectrum(rng, kind, size) if isinstance(kind, str) else np.asarray(kind, dtype=float)
    size = len(values)
    misfit, regularization = with_spectrum(rng, values, 10 ** rng.uniform(1, 4))
    if slope is None:
        slope = rng.choice([0, 1e-10, 1e-4, 1e-1])
    mixed = rng.standard_normal((size, 6))
    mixed[:, :3] = (misfit + regularization) @ mixed[:, :3]  # as when θ acts through the data
    gradient = slope * rng.standard_normal(size) / np.sqrt(size)
    return Case(misfit, regularization, mixed, gradient, positive_definite(rng, size, 1e3) / size)
