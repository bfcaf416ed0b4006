"""The negative eigenvalues of a positive definite H, as the largest of T = H⁻¹H_R."""

from __future__ import annotations

import numpy as np

from hdsa_tape.curvature.protocol import ExactInverse
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.basis import Basis, Metric
from hdsa_tape.linalg.lanczos import block_lanczos, count_above
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array, Operator

_LIMIT = 1200


def concave_pairs(inverse: ExactInverse, prior: Operator, depth: float) -> tuple[Array, Array]:
    """See `Curvature.concave`, for a `depth` under 1. `prior` is H_R with the update.

    H_R v = t H v has t = 1/(1 + λ). So these λ lie at one end, however large the others are.
    """
    point = inverse.point
    metric = Metric(lambda block: point.misfit_hessian(block) + prior(block), inverse.solve)
    basis = Basis(inverse.controls, metric, lambda block: (prior(block), block[:0]), 0, point.free)
    pencil = Pencil(basis, np.zeros_like(point.z), free=point.free)
    least = 1 / (1 - depth)
    ritz, converged = block_lanczos(pencil, [least], tolerance=1e-6, width=8, limit=_LIMIT, seed=0)
    if not converged:
        raise AnalysisError(f"The negative eigenvalues did not converge in {_LIMIT} solves.")
    count = count_above(ritz.values, least)
    t = ritz.values[:count]
    return 1 / t - 1, basis.products @ ritz.coefficients[:, :count] / np.sqrt(t)
