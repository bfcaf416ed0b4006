"""What the Hessians depend on, and whether a parameter weighs the misfit: by a few runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdsa_tape.analysis.solution import Solution
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.bounds import within
from hdsa_tape.objective.protocol import Linearization, Objective
from hdsa_tape.objective.restricted import unrestricted
from hdsa_tape.problem.covariance import Covariance

_SAME = 1e-10  # a relative difference that is rounding
_FEW = 4  # entries of a parameter, which are then tried one by one
_NOTICED = 1e-4  # a relative change of H_M
_PARALLEL = 1e-4  # of that change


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


def misfit_weights(solution: Solution, objective: Objective, sigma: Covariance) -> dict[str, bool]:
    """Return the parameters that multiply a term of M, and whether J holds more of each than that.

    For M = M₀(z) + f(θ) M₁(z), two changes of θ change ∇M and H_M in one and the same ratio. A θ
    within the residuals does not. If J too changes in that ratio, it lacks the n ln σ of the noise.
    """
    space = solution.controls
    probe = _probe(solution)

    def terms(point: Linearization) -> list[Array]:
        # The whole Hessian holds the residuals, and so is linear in an offset of the data too.
        convex = point.gauss_newton() if solution.model.has_gauss_newton else point
        return [point.gradient - point.regularization_gradient, convex.misfit_hessian(probe)[:, 0]]

    base = unrestricted(solution.point)
    gradient, image = terms(base)
    found: dict[str, bool] = {}
    for name, theta in _trials(sigma):
        try:
            near = objective.at(solution.z, theta / 4, near=base.run)
            near_gradient, near_image = terms(near)
            change = _change(space, near_image, image)
            if change <= _NOTICED:
                continue
            far = objective.at(solution.z, theta / 2, near=base.run)
            far_gradient, far_image = terms(far)
        except SolveError:
            continue
        first = near_image - image
        ratio = space.inner(first, far_image - image) / space.inner(first, first)
        errors = [_change(space, far_image - image, ratio * first)]
        # The gradient vanishes at an estimate without R, so it is measured by what moving z gives.
        slope = far_gradient - gradient
        gap = space.norm(slope - ratio * (near_gradient - gradient))
        errors.append(gap / (space.norm(slope) + 1e-4 * space.norm(first)))
        if max(errors) > _PARALLEL * min(change, 1.0):
            continue
        values = [point.objective for point in (base, near, far)]
        if _change(space, far.regularization_gradient, base.regularization_gradient) > _SAME:
            values = [point.objective - point.regularization_value for point in (base, near, far)]
        gap = values[2] - values[0] - ratio * (values[1] - values[0])
        found[name] = found.get(name, True) and abs(gap) > 1e-3 * (ratio - 1) * change**2
    return found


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
