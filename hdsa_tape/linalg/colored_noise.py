"""Noise with a given covariance, for an operator that is known by its shifted solves."""

from __future__ import annotations

import numpy as np

from hdsa_tape.linalg.semidefinite import Shifted, row_norms
from hdsa_tape.linalg.space import Array, Operator, Space

_NODES = np.exp(np.arange(-15.0, 6.0))  # their squares span all of a spectrum that rounding leaves


def colored(space: Space, apply: Operator, shifted: Shifted, white: Array) -> Array:
    """Turn standard normal columns into draws from N(0, H), for a positive semidefinite H.

    With H scaled to rows of about unit norm, H^½ = (2/π) ∫ t H (H + t²)⁻¹ d(ln t). The trapezoidal
    rule gives that to 2e-4 in 21 factorisations, whatever the condition number.
    """
    scale = row_norms(space, apply)
    scale = np.where(scale > 0, scale, 1.0)[:, None]
    load = np.sqrt(scale) * white
    # The nodes beyond either end are geometric series, which need no solve.
    total = (_NODES[0] * load + apply(load / scale) / _NODES[-1]) / (np.e - 1)
    for t in _NODES:
        total += t * (load - t**2 * scale * shifted(t**2 * scale[:, 0])(load))
    return 2 / np.pi * total
