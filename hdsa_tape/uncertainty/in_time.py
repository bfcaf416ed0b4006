"""The variance of a series by source, and the covariance between its times.

The columns of q = ∇_z Q and of g = ∇_θ Q + Dᵀq are its times.
"""

from __future__ import annotations

import numpy as np

from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.covariance import Covariance

_ROUNDING = 1e-9  # of a variance


def variances_by_parameter(sigma: Covariance, g: Array) -> dict[tuple[str, ...], Array]:
    """Split diag(gᵀΣ g) into parts that are independent, and so add up.

    Parameters whose effects are correlated make one part, as neither has a variance of its own
    in the sum.
    """
    space = sigma.space
    by_entry = g * sigma.apply(g)
    parts: dict[tuple[str, ...], Array] = {
        (name,): space.sum(by_entry[rows].sum(axis=0)) for name, rows in space.rows.items()
    }
    for group in sigma.groups:
        if len(group) == 1:
            continue
        alone = {name: space.sum(np.sum(g * sigma.marginal(name, g), axis=0)) for name in group}
        slack = _ROUNDING * sum(alone.values())
        tied = tuple(name for name in group if any(abs(parts[name,] - alone[name]) > slack))
        if tied:
            parts[tied] = np.sum([parts.pop((name,)) for name in tied], axis=0)
    return {names: variances.clip(0) for names, variances in parts.items()}
