"""The bounds of Theorems 3 and 4, corrected for a weight W_z other than the identity.

The paper's proofs take ‖x sᵀ‖ = ‖x‖. In the norm W_z it is ‖x‖_W ‖s‖_{W⁻¹}. Both bounds are on a
change of Sᵢ divided by ‖H⁻¹B eᵢ‖, for a positive definite H and a fixed P.

With n = −H⁻¹g, s = −g/‖g‖, and S̃ᵢ the index after the first-order update:

    |S̃ᵢ − Sᵢ|               / ‖H⁻¹B eᵢ‖  ≤      ‖Pn‖_W ‖s‖_{W⁻¹} / (sᵀn + α)
    |S̃ᵢ(α + αβ) − S̃ᵢ(α)|    / ‖H⁻¹B eᵢ‖  ≤  |β| ‖Pn‖_W ‖s‖_{W⁻¹} / (sᵀn + α + αβ)
"""

from __future__ import annotations


def update_bound(newton_step: float, dual_norm: float, descent: float, alpha: float) -> float:
    """Return ‖Pn‖_W ‖s‖_{W⁻¹}/(sᵀn + α), the most that the update changes an index (Theorem 3)."""
    return newton_step * dual_norm / (descent + alpha)


def alpha_bound(
    newton_step: float, dual_norm: float, descent: float, alpha: float, beta: float
) -> float:
    """Return |β| ‖Pn‖_W ‖s‖_{W⁻¹}/(sᵀn + α(1 + β)), the same for α → α(1 + β) (Theorem 4)."""
    return abs(beta) * update_bound(newton_step, dual_norm, descent, alpha * (1 + beta))
