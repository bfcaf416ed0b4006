"""Draws from N(0, H⁻¹) by a few factors, with no square root of H.

A load y ~ N(0, H_R) has a standard normal share in each eigenvector. The draw must have
1/√(1 + λ) times that, and 1/√a = (2/π) ∫ dτ/(a + τ²). Each node of a rule for this integral is a
solve with H_M + (1 + τ²) H_R. The rule is that of Hale, Higham and Trefethen (2008).
"""

from __future__ import annotations

import numpy as np
from scipy.special import ellipj, ellipkm1

from hdsa_tape.curvature.factor.hessian import FactoredHessian
from hdsa_tape.curvature.recurrent.gaussian import prior_loads
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.sketched_root import in_blocks
from hdsa_tape.linalg.space import Array

_ERROR = 1e-3  # of the rule
_FINE_ERROR = 1e-6
_MARGIN = 4.0  # around the ends of the spectrum, which are estimated from inside


def root_rule(low: float, high: float, error: float = _ERROR) -> tuple[Array, Array]:
    """Return τ² and w with Σ w/(a + τ²) ≈ 1/√a, for a from `low` to `high`."""
    ratio = low / high
    pairs = int(np.ceil(np.log(4 / error) * np.log(16 / ratio) / (4 * np.pi**2)))
    spacing = ellipkm1(ratio) / (2 * pairs)
    sn, cn, dn, _ = ellipj(spacing * (np.arange(pairs) + 0.5), 1 - ratio)
    shifts = low * (sn / cn) ** 2
    weights = 2 / np.pi * spacing * np.sqrt(low) * dn / cn**2
    # The upper half mirrors the lower. The elliptic functions would lose their digits there.
    mirror = np.sqrt(low * high) / shifts
    return np.append(shifts, mirror**2 * shifts), np.append(weights, mirror * weights)


def draws(hessian: FactoredHessian, count: int, seed: int, *, fine: bool = False) -> Array:
    """Return draws from N(0, H⁻¹) in columns, for an H without an update."""
    pencil = hessian.pencil
    largest = hessian.leading_eigenvalues()[pencil.nullity :].max(initial=0)
    low = min(1 + hessian.smallest_eigenvalue(), 1.0) / _MARGIN
    loads = prior_loads(hessian.space, hessian.point, count, seed, fine=fine)
    # The data alone fix the null space Z of H_R, and ZᵀH Z = I.
    white = np.random.default_rng([seed, 0, 1]).standard_normal((pencil.nullity, count))
    total = pencil.basis.vectors @ white
    rule = root_rule(low, _MARGIN * (1 + largest), _FINE_ERROR if fine else _ERROR)
    for shift, weight in zip(*rule, strict=True):
        stop_if_interrupted()
        total += weight * in_blocks(
            hessian.system.factorize(1 + shift, rough=not fine).solve, loads
        )
    return total
