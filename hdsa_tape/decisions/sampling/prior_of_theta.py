"""The prior N(0, Σ) of the parameters that are sampled, and which of them cannot be."""

from __future__ import annotations

from hdsa_tape.aliases import Covariances, Deviations
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.decisions.learned import WEIGHS_MISFIT
from hdsa_tape.errors import InputError
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.uncertainty.dependence import Widths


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


def require_known_widths(widths: Widths) -> None:
    """Refuse the parameters that change a normalising constant which J lacks.

    exp(−J) favours a weak prior, or a large noise, for as far as such a parameter can go.
    """
    reasons = []
    for name in widths.of_prior:
        reasons.append(
            f"The parameter {name!r} changes the width of the prior, so sampling exp(−J) would "
            "drive it towards a weak one. marginalize allows for that."
        )
    for name in widths.of_noise:
        reasons.append(
            f"The parameter {name!r} {WEIGHS_MISFIT}. To estimate the noise σ of n readings, add "
            "n ln σ to their misfit."
        )
    if not reasons:
        return
    held = dict.fromkeys([*widths.of_prior, *widths.of_noise], 0)
    flags = " ".join(f"--deviation {name}=0" for name in held)
    those = "that" if len(held) == 1 else "those"
    remedy = f"To sample the rest, hold {those} fixed with deviations={held} or {flags}."
    raise InputError(" ".join([*reasons, remedy]))
