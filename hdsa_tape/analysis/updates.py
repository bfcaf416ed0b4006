"""The a posteriori updates of the regularisation, which make z* a minimiser of a nearby problem.

A constant estimate would give α = 0, so it takes its size instead. With several fields, each is
measured in its own α, so that the update does not depend on their units.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.presenter import presenter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hdsa_tape.curvature.protocol import Curvature


def length_scales(space: Space, z: Array, start: Array | None) -> Array:
    """Return (max z* − min z*)/2 for each field, in that field's units.

    A field that is uniform but for the optimiser's tolerance takes |z*| or the distance that it has
    come from the `start` instead, and 1 if both are zero.
    """
    size = space.sizes(z)
    travelled = 0 * size if start is None else space.sizes(z - start)
    ranges = np.array([np.ptp(space.extrema(z[rows])) for rows in space.fields])
    uniform = ranges <= np.maximum(1e-5 * size, 1e-3 * travelled)
    other = np.where(size > 1e-3 * travelled, size, travelled)
    return np.where(uniform, np.where(other > 0, other, 1.0), ranges / 2)


def length_scale(space: Space, scales: Array, gradient: Array) -> float:
    """Return α = ‖diag(scales) g‖/‖g‖, so that α‖g‖ is the same in any units of the fields."""
    length = space.norm(gradient)
    if len(set(scales)) == 1 or not length:
        return float(scales.max())
    return space.norm(space.spread(scales) * (gradient / length))


@dataclass(frozen=True, eq=False)
class _Update:
    """The quadratic c + bᵀ(z − z*) + ½ ‖Fᵀ(z − z*)‖².

    Its methods take a Function or a float (a list for several controls), or an array of this rank's
    coefficients. Derivatives are returned as arrays of coefficients.
    """

    space: Space = field(repr=False)
    center: Array = field(repr=False)

    def _terms(self) -> tuple[float, Array, Array]:
        raise NotImplementedError

    def __call__(self, z: Array) -> float:
        """Return the update's value at z."""
        constant, slope, factor = self._terms()
        offset = self.space.from_object(z, "z") - self.center
        along = self.space.inner(factor, offset)
        return float(constant + self.space.inner(slope, offset) + along @ along / 2)

    def gradient(self, z: Array) -> Array:
        """Return its gradient at z."""
        return self._terms()[1] + self.hessian(self.space.from_object(z, "z") - self.center)

    def hessian(self, direction: Array) -> Array:
        """Apply its Hessian, which is the same everywhere, to a direction."""
        return self.apply(self.space.from_object(direction, "The direction"))

    def apply(self, block: Array) -> Array:
        """Return F Fᵀ V."""
        factor = self._terms()[2]
        return factor @ self.space.inner(factor, block)


@dataclass(frozen=True, eq=False)
class FirstOrderUpdate(_Update):
    """The term that makes an unconverged estimate stationary.

    R̃(z) = α‖g‖/2 − (z − z*)ᵀg + ((z − z*)ᵀg)²/(2α‖g‖) (Theorem 2).

    It is the least convex, non-negative quadratic that makes z* a stationary point of J + R̃. For
    g = 0 it is zero.

    Attributes
    ----------
    alpha
        The length scale α.
    """

    slope: Array = field(repr=False)
    alpha: float

    @property
    def factor(self) -> Array:
        """u = g/√(α‖g‖), so that the Hessian of R̃ is u uᵀ."""
        return self.slope / (np.sqrt(self.alpha) * np.sqrt(self.space.norm(self.slope)) or 1.0)

    def _terms(self) -> tuple[float, Array, Array]:
        return self.alpha * self.space.norm(self.slope) / 2, -self.slope, self.factor[:, None]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw R̃ along g, the one direction in which it varies, and return the axes."""
        unit = self.slope / (self.space.norm(self.slope) or 1.0)
        distances = self.alpha * np.linspace(-1, 3, 81)
        ax = presenter().axes(ax)
        ax.plot(distances, [self(self.center + t * unit) for t in distances], label="update")
        ax.plot([0], [self(self.center)], "o", color="black", label="estimate")
        ax.set(xlabel="distance from the estimate along the gradient", ylabel="first-order update")
        ax.legend()
        return ax


@dataclass(frozen=True, eq=False)
class SecondOrderUpdate(_Update):
    """The term that makes a stationary estimate a minimiser.

    ½ Σᵢ (−1 − λᵢ + ε) (vᵢᵀH_R (z − z*))² over the λᵢ ≤ −1 (Theorem 6).

    It makes H positive definite, and changes neither the gradient at z* nor the indices. Here H_R
    includes the first-order update.

    Attributes
    ----------
    eigenvalues
        The λᵢ ≤ −1, ascending; empty if H is positive definite.
    epsilon
        Each of them becomes −1 + ε.
    """

    duals: Array = field(repr=False)
    eigenvalues: Array
    epsilon: float

    @classmethod
    def of(cls, curvature: Curvature, epsilon: float, depth: float = 1.0) -> SecondOrderUpdate:
        """Find every λ ≤ −depth, and return the update of each to max(λ, −1) + ε."""
        values, duals = curvature.concave(depth)
        return cls(curvature.controls, curvature.point.z, duals, values, epsilon)

    def _terms(self) -> tuple[float, Array, Array]:
        lifts = (-1 - self.eigenvalues).clip(0) + self.epsilon
        return 0.0, np.zeros_like(self.center), self.duals * np.sqrt(lifts)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the eigenvalues before and after the update, and return the axes."""
        numbers = np.arange(1, len(self.eigenvalues) + 1)
        ax = presenter().axes(ax)
        ax.plot(numbers, self.eigenvalues, "o", markersize=4, label="before")
        ax.plot(numbers, np.full(len(numbers), self.epsilon - 1), "_", label="after")
        ax.set_yscale("symlog", linthresh=1)
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set(xlabel="mode, from the most negative", ylabel="generalised eigenvalue λ")
        ax.legend()
        return ax
