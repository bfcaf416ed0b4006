"""The prior N(0, Σ) of the parameters that are sampled, and which of them cannot be."""

from __future__ import annotations

import numpy as np

from hdsa_tape.aliases import Covariances, Deviations
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.errors import InputError, SolveError
from hdsa_tape.objective.protocol import Linearization, Objective
from hdsa_tape.problem.covariance import Covariance

_NUDGE = 1e-2  # of a standard deviation
_ROUNDING = 1e-9


def prior_of_theta(
    solution: Solution, parameters: bool, deviations: Deviations, covariance: Covariances
) -> Covariance | None:
    """Return Σ if θ is to be sampled."""
    sigma = solution.covariance(deviations, covariance)
    if not parameters:
        if deviations or covariance is not None:
            raise InputError("deviations and covariance are those of θ: add parameters=True.")
        return None
    sigma.require_stated()
    if not sigma.space.any(sigma.diagonal > 0):
        raise InputError("No parameter has a standard deviation, so θ cannot be sampled.")
    return sigma


def require_fixed_width(model: Objective, point: Linearization, sigma: Covariance) -> None:
    """Refuse an uncertain parameter that changes H_R. It takes a run for each that R depends on.

    exp(−J) then lacks the prior's factor det H_R^½, and so favours a weak prior without limit.
    """
    if point.regularization is None:
        return
    space = sigma.space
    probe = model.controls.random(1, seed=0)
    image = point.regularization.apply(probe)[:, 0]
    is_in_prior = (point.regularization_couplings(probe)[:, 0] != 0) & (sigma.diagonal > 0)
    nudge = _NUDGE * sigma.root(space.random(1, seed=0)[:, 0])
    for name, rows in space.rows.items():
        if not space.any(is_in_prior[rows]):
            continue
        theta = np.zeros_like(nudge)
        theta[rows] = nudge[rows]
        try:
            moved = model.at(point.z, theta, near=point.run).regularization
        except SolveError:
            continue
        assert moved is not None
        change = moved.apply(probe)[:, 0] - image
        if np.any(model.controls.sizes(change) > _ROUNDING * model.controls.sizes(image)):
            raise InputError(
                f"The parameter {name!r} changes the width of the prior, so sampling exp(−J) would "
                f"drive it towards a weak one. Hold it fixed, with deviations={{{name!r}: 0}} or "
                f"--deviation {name}=0, or use marginalize, which allows for that."
            )
