"""How θ changes the information gain and the variance of a forecast.

Both change with the Hessian, so they need third derivatives of J. Those are symmetric: the gradient
of wᵀH u in all of z and θ is the change along u of (H w, Bᵀw), which two runs of the model give.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from hdsa_tape.analysis.hessian_inverse import NEGLIGIBLE
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.posterior.summary import GradientMethod
from hdsa_tape.inversion.held import hold
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.progress import Progress
from hdsa_tape.uncertainty.gaussian import solve
from hdsa_tape.uncertainty.laplace import Laplace

_STEP = 1e-4  # of the size of z
_MOST = 128  # pairs of runs
_SHARED = 32  # those of them that further modes share


@dataclass
class Gradients:
    """Gradients in θ: of the information gain under None, and of each quantity's variance."""

    by_target: dict[str | None, Array] = field(default_factory=dict)
    method: GradientMethod = field(default_factory=GradientMethod)
    actions: int = 0


def gradients_in_theta(
    result: Result, laplace: Laplace, chosen: Quantities, tolerance: float | None, progress: bool
) -> Gradients:
    """Differentiate along θ and the estimate that follows it."""
    found = Gradients()
    live = result.live
    if laplace.gauss_newton:  # whose derivatives lack the symmetry
        if live.gauss_newton:
            laplace = Laplace(result, gauss_newton=False, tolerance=tolerance, progress=progress)
        if laplace.gauss_newton:
            return Gradients(method=GradientMethod(indefinite=True))
        found.method = GradientMethod(whole_hessian=True)
    runs = _Runs(result, laplace)
    totals: dict[str | None, Array] = {}
    if (offset := laplace.from_prior_mean()) is not None:
        # ½ ∇RᵀH_R⁻¹∇R changes by sᵀd∇R − ½ sᵀdH_R s, with s = H_R⁻¹∇R.
        total = _of_prior(live.point, offset) - runs.along(offset, 0 * offset, offset) / 2
        mixtures, shared = _mixtures(laplace.eigenvalues)
        values = laplace.eigenvalues[:, None]
        with Progress("Sensitivities", enabled=progress) as bar:
            for j, mixture in enumerate(mixtures.T[:, :, None]):
                # The gain changes by ½ λ/(1 + λ)² dλ, and dλ = vᵀ(dH − (1 + λ) dH_R) v.
                u = mixture * np.sqrt(np.abs(values) / 2) / (1 + values)
                w = np.sign(values) * u
                total += runs.along(*(laplace.modes @ x for x in (u, w, -(1 + values) * w)))
                bar.update(j / mixtures.shape[1])
        totals[None] = total
        found.method = replace(found.method, sampled=shared)
    if forecasts := chosen.at():
        solved = solve(laplace.pencil, gradients(forecasts), live.limit)[0]
        for name, y in zip(forecasts, solved.T[:, :, None], strict=True):
            # qᵀΓq changes by 2 yᵀdq − yᵀdH y, with y = Γq.
            totals[name] = runs.along(y, -y, 0 * y, (chosen, name))
    block = np.hstack(list(totals.values()))
    size = len(live.point.z)
    through = solve(laplace.pencil, block[:size], live.limit)[1]
    found.by_target = dict(zip(totals, (block[size:] + through).T, strict=True))
    found.actions = runs.actions
    return found


def _of_prior(point: Linearization, block: Array) -> Array:
    """Return H_R V above R's part of BᵀV."""
    product = point.regularization.apply(block) if point.regularization else 0 * block
    return np.vstack([product, point.regularization_couplings(block)])


def _mixtures(values: Array) -> tuple[Array, float]:
    """Give each mode a column, and return with them the share of the weight that had to share one.

    Modes that share have random signs, so that their cross terms vanish on average.
    """
    order = np.argsort(-np.abs(values))[: np.count_nonzero(np.abs(values) > NEGLIGIBLE)]
    places = np.arange(len(order))
    own = _MOST - _SHARED
    mixtures = np.zeros((len(values), min(len(order), _MOST)))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(order))
    mixtures[order, np.where(places < own, places, own + places % _SHARED)] = signs
    weights = (values / (1 + values))[order] ** 2
    return mixtures, float(weights[own:].sum() / weights.sum()) if len(order) > _MOST else 0.0


class _Runs:
    """Central differences between runs of the model beside the estimate."""

    def __init__(self, result: Result, laplace: Laplace) -> None:
        self._live = result.live
        self._space = laplace.controls
        self.actions = 0
        # An estimate near zero says nothing of its scale.
        spread = self._space.sizes(np.sqrt(laplace.modes**2 @ laplace.weights))
        least = np.minimum(spread, result.live.model.typical())
        self._sizes = np.maximum(self._space.sizes(result.live.point.z), least).clip(1e-300)

    def along(
        self, u: Array, w: Array, prior: Array, quantity: tuple[Quantities, str] | None = None
    ) -> Array:
        """Return the gradient in (z, θ) of wᵀH u + priorᵀH_R u, and of 2 uᵀ∇_z Q if Q is given."""
        live = self._live
        space = self._space
        ends = []
        length = float(np.max(space.sizes(u) / self._sizes))
        if not length:
            return np.zeros((len(u) + live.model.parameters.local_size, 1))
        for step in _STEP / length, -_STEP / length:
            point = live.model.at(live.point.z + step * u[:, 0])
            point = hold(space, point, live.pencil.free)
            products, couplings = point.action(w)
            # The action has R's part of B, but not H_R.
            products = products + _of_prior(point, w)[: len(u)]
            ends.append(np.vstack([products, couplings]) + _of_prior(point, prior))
            if quantity:
                q = quantity[0].at(point)[quantity[1]]
                ends[-1] += 2 * np.append(q.gradient, q.parameter_gradient)[:, None]
            self.actions += 1
        return (ends[0] - ends[1]) * length / (2 * _STEP)
