"""Noise with a given covariance, for an operator that is known by its shifted solves."""

from __future__ import annotations

import numpy as np

from hdsa_tape.linalg.semidefinite import Shifted, row_norms
from hdsa_tape.linalg.space import Array, Operator, Space

_SPACING = 1.0  # of the nodes in ln t. The rule errs by 4 exp(−π²/spacing).
_FINE_SPACING = 0.625
_RANGE = -15.0, 5.1  # the squares of the nodes span all of a spectrum that rounding leaves


def colored(
    space: Space, apply: Operator, shifted: Shifted, white: Array, *, fine: bool = False
) -> Array:
    """Turn standard normal columns into draws from N(0, H), for a positive semidefinite H.

    With H scaled to rows of about unit norm, H^½ = (2/π) ∫ t H (H + t²)⁻¹ d(ln t). The trapezoidal
    rule gives that to 2e-4 in 21 factorisations, or if `fine` to 1e-6 in 33, whatever the condition
    number.
    """
    spacing = _FINE_SPACING if fine else _SPACING
    nodes = np.exp(np.arange(*_RANGE, spacing))
    scale = row_norms(space, apply)
    scale = np.where(scale > 0, scale, 1.0)[:, None]
    load = np.sqrt(scale) * white
    # The nodes beyond either end are geometric series, which need no solve.
    total = (nodes[0] * load + apply(load / scale) / nodes[-1]) / np.expm1(spacing)
    for t in nodes:
        total += t * (load - t**2 * scale * shifted(t**2 * scale[:, 0])(load))
    return 2 / np.pi * spacing * total
