"""Third derivatives of J, which say how the Hessian changes with z and θ.

They are symmetric: the gradient of wᵀH u in all of z and θ is the change along u of (H w, Bᵀw),
which two runs of the model give. Such a gradient is a column with the rows of z above those of θ.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdsa_tape.curvature.protocol import Inverse, TraceProbe
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization, Objective, hessian
from hdsa_tape.objective.restricted import restricted

_STEP = 1e-4  # of the size of z


def total_derivatives(inverse: Inverse, partials: Array) -> Array:
    """Return ∇_θ + Dᵀ∇_z, for columns that hold ∇_z above ∇_θ."""
    size = inverse.controls.local_size
    return partials[size:] + inverse.adjoint(partials[:size])


def whole_action(point: Linearization, block: Array) -> Array:
    """Return H V above BᵀV."""
    misfit, couplings = point.action(block)
    return np.vstack([hessian(point, block, misfit), couplings])


def prior_action(point: Linearization, block: Array) -> Array:
    """Return H_R V above R's part of BᵀV, at a point that has a regularisation."""
    assert point.regularization is not None
    return np.vstack([point.regularization.apply(block), point.regularization_couplings(block)])


class Differences:
    """Differences between runs of an objective beside a `point` of it, on the entries free there.

    Each run takes one action. `deviation` is that of each unknown.
    """

    def __init__(self, objective: Objective, point: Linearization, deviation: Array) -> None:
        self._objective = objective
        self._point = point
        self.actions = 0
        space = objective.controls
        # An estimate near zero says nothing of its scale.
        least = np.minimum(space.sizes(deviation), objective.typical())
        self._sizes = np.maximum(space.sizes(point.z), least).clip(1e-300)

    def of_probe(self, probe: TraceProbe, *, one_sided: bool = False) -> Array:
        """Return the gradient in (z, θ) of wᵀH u + pᵀH_R u."""

        def terms(point: Linearization) -> Array:
            return whole_action(point, probe.w) + prior_action(point, probe.p)

        return self.along(probe.u, terms, one_sided=one_sided)

    def along(
        self, u: Array, function: Callable[[Linearization], Array], *, one_sided: bool = False
    ) -> Array:
        """Return [f(z + h u) − f(z − h u)]/2h, for an f with the rows of z and then of θ.

        A `one_sided` difference takes one run. It has four digits, which do for a sampled sum.
        """
        objective = self._objective
        length = float(np.max(objective.controls.sizes(u) / self._sizes))
        if not length:
            return np.zeros((len(u) + objective.parameters.local_size, 1))
        h = _STEP / length
        ahead = function(self._run(h * u[:, 0]))
        if one_sided:
            return (ahead - function(self._point)) / h
        behind = function(self._run(-h * u[:, 0]))
        return (ahead - behind) / (2 * h)

    def _run(self, step: Array) -> Linearization:
        point = self._point
        self.actions += 1
        beside = self._objective.at(point.z + step, point.theta, near=point.run)
        return restricted(self._objective.controls, beside, point.free)
