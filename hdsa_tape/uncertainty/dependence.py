"""What the Hessians depend on, and which parameters set a width: by a few runs.

J lacks the normalising constants of the noise and of the prior. Whatever estimates θ must know the
parameters on which those depend.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hdsa_tape.analysis.solution import Solution
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.bounds import within
from hdsa_tape.objective.protocol import Objective
from hdsa_tape.objective.restricted import unrestricted
from hdsa_tape.problem.covariance import Covariance

_SAME = 1e-10  # a relative difference that is rounding
_FEW = 4  # entries of a parameter, which are then tried one by one
_NOTICED = 1e-4  # a relative change of H_M
_PARALLEL = 1e-4  # of that change
_OTHER_WIDTH = 1e-9  # a relative change of H_R


@dataclass(frozen=True)
class Dependence:
    """Whether H_M and H_R change with z, and with the uncertain θ."""

    misfit_on_z: bool
    prior_on_z: bool
    misfit_on_theta: bool
    prior_on_theta: bool

    @property
    def on_z(self) -> bool:
        return self.misfit_on_z or self.prior_on_z

    @property
    def on_any(self) -> bool:
        return self.on_z or self.misfit_on_theta or self.prior_on_theta


def dependence_of(solution: Solution, objective: Objective, theta: Array) -> Dependence:
    """Compare the Hessians at three corners beside the estimate. `theta` is a draw of its error."""
    space = solution.controls
    probe = _probe(solution)
    nearby = _nearby(solution)

    def images(z: Array, theta: Array) -> list[Array]:
        point = objective.at(z, theta, near=solution.point.run)
        prior = point.regularization
        return [point.misfit_hessian(probe), 0 * probe if prior is None else prior.apply(probe)]

    try:
        corner = images(nearby, theta / 100)
        others = images(solution.z, theta / 100) + images(nearby, 0 * theta)
    except SolveError:
        return Dependence(True, False, True, solution.is_regularized)
    return Dependence(
        *(_change(space, a, b) > _SAME for a, b in zip(2 * corner, others, strict=True))
    )


class Widths(NamedTuple):
    """The uncertain parameters that set a width.

    Attributes
    ----------
    of_prior
        Those that change H_R.
    of_noise, normalized
        Those that multiply a term of M: and do nothing else, or have a further term in J.
    """

    of_prior: list[str]
    of_noise: list[str]
    normalized: list[str]


class _Terms(NamedTuple):
    """J, R and ∇R, and then ∇M, and H_M and H_R times a probe, at the estimate and some θ."""

    objective: float
    penalty: float
    prior_gradient: Array
    gradient: Array
    misfit: Array
    prior: Array


def widths_of(solution: Solution, objective: Objective, sigma: Covariance) -> Widths:
    """Try each parameter, at a run or up to three."""
    space = solution.controls
    # The entries of one array may have unlike units.
    by_entry = solution.z[:, None] * space.random(1, seed=0)
    probe = np.where(by_entry != 0, by_entry, _probe(solution))

    def terms(theta: Array, share: float) -> _Terms:
        point = unrestricted(solution.point)
        if share:
            point = objective.at(solution.z, share * theta, near=point.run)
        prior = point.regularization
        return _Terms(
            point.objective,
            point.regularization_value,
            point.regularization_gradient,
            point.gradient - point.regularization_gradient,
            point.misfit_hessian(probe)[:, 0],
            (0 * probe if prior is None else prior.apply(probe))[:, 0],
        )

    base = terms(np.zeros(0), 0)
    found = Widths([], [], [])
    for name, theta in _trials(sigma):
        with suppress(SolveError):
            near = terms(theta, 0.25)
            if _change(space, near.prior, base.prior) > _OTHER_WIDTH:
                found.of_prior.append(name)
            is_normalized = _as_weight(space, base, near, partial(terms, theta))
            if is_normalized is not None:
                (found.normalized if is_normalized else found.of_noise).append(name)
    normalized = [name for name in found.normalized if name not in found.of_noise]
    return Widths(*(list(dict.fromkeys(x)) for x in (found.of_prior, found.of_noise, normalized)))


def _as_weight(
    space: Space, base: _Terms, near: _Terms, terms: Callable[[float], _Terms]
) -> bool | None:
    """Return None unless a change of θ weighs a term of M, and then whether J holds more of it.

    For M = M₀(z) + f(θ) M₁(z) + c(θ), any two changes of θ change ∇M and H_M in the ratio in which
    they change f. Without c, so they do J. An offset of the data has that form too, with a c that
    is quadratic in f. The n ln σ of a noise is not.
    """
    change = _change(space, near.misfit, base.misfit)
    if change <= _NOTICED:
        return None
    # Fields in other units must weigh alike.
    sizes = np.maximum(space.sizes(base.misfit), space.sizes(near.misfit))
    scale = space.spread(np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0))
    first = scale * (near.misfit - base.misfit)
    first_slope = scale * (near.gradient - base.gradient)

    def curvature(far: _Terms) -> float | None:
        """Return M's second divided difference in f, if there is one. f is 1 at `near`."""
        second = scale * (far.misfit - base.misfit)
        slope = scale * (far.gradient - base.gradient)
        ratio = space.inner(first, second) / space.inner(first, first)
        # The gradient vanishes at an estimate without R, so it is measured by what moving z gives.
        size = space.norm(slope) + 1e-4 * space.norm(first)
        allowed = _PARALLEL * min(change, 1.0)
        if space.norm(second - ratio * first) > allowed * space.norm(second):
            return None
        if space.norm(slope - ratio * first_slope) > allowed * size or ratio * (ratio - 1) == 0:
            return None
        values = np.array([x.objective for x in (base, near, far)])
        if _change(space, far.prior_gradient, base.prior_gradient) > _SAME:
            values -= [x.penalty for x in (base, near, far)]
        return (values[2] - values[0] - ratio * (values[1] - values[0])) / (ratio * (ratio - 1))

    inner = curvature(terms(0.5))
    if inner is None:
        return None
    if abs(inner) <= 1e-3 * change**2 / 2:
        return False
    outer = curvature(terms(0.75))
    if outer is None or abs(outer - inner) <= 1e-2 * min(change, 1.0) * abs(inner):
        return None
    return True


def _trials(sigma: Covariance) -> Iterator[tuple[str, Array]]:
    """Yield changes of one standard deviation: of single entries, or of a whole large parameter."""
    space = sigma.space
    deviations = np.sqrt(sigma.diagonal)
    for name, part in space.parts.items():
        rows = space.rows[name]
        changes = [space.from_names({name: space.extrema(deviations[rows])[1]}) * (deviations > 0)]
        if part.size <= _FEW:
            changes = [deviations * space.unit(name, i) for i in range(part.size)]
        yield from ((name, change) for change in changes if space.any(change != 0))


def _probe(solution: Solution) -> Array:
    space = solution.controls
    sizes = np.maximum(space.sizes(solution.z), solution.objective.typical())
    return space.spread(sizes)[:, None] * space.random(1, seed=0)


def _nearby(solution: Solution) -> Array:
    """Return a z that differs a little from the estimate in every entry, within the bounds."""
    step = 1e-4 * _probe(solution)[:, 0]
    ahead = within(solution.bounds, solution.z + step)
    return np.where(ahead == solution.z, within(solution.bounds, solution.z - step), ahead)


def _change(space: Space, x: Array, y: Array) -> float:
    """Return the largest relative difference in any field."""
    sizes = np.maximum(space.sizes(x), space.sizes(y))
    return float(np.max(space.sizes(x - y) / sizes.clip(1e-300)))
