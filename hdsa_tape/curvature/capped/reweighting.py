"""The minimiser of M + ρR, along the kept pairs and the nodes of a quadrature for ∇R."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdsa_tape.curvature.basis.reweighting import SpectralModel
from hdsa_tape.curvature.capped import functions
from hdsa_tape.curvature.capped.deflation import Deflation
from hdsa_tape.curvature.capped.spectrum import Spectrum, tridiagonals
from hdsa_tape.curvature.protocol import ExactInverse
from hdsa_tape.linalg.matrix_function import SpectralFunction
from hdsa_tape.linalg.recurrence import Tridiagonal
from hdsa_tape.linalg.space import Array, Operator

_MODEL = 1e-7  # the tolerance of the rule at ρ = 1, so that it still serves a far smaller weight
_PROBES = 32  # for a determinant
_GUESS = 1e-3  # that of a step, which an inversion corrects


@dataclass(frozen=True)
class _Model(SpectralModel):
    """Its modes stand for ∇R alone, so sums over all eigenvalues come from the `spectrum`."""

    spectrum: Spectrum

    def rank(self, lambda_min: float) -> int:
        return self.spectrum.count(lambda_min).value

    def log_determinant(self, rho: Array) -> Array:
        nodes, weights = self.spectrum.whole_rule
        return np.log1p((nodes - 1).clip(0) / rho[:, None]) @ weights


class CappedReweighting:
    """See `Reweighting`. The inverse has no update, and `pairs` and `spectrum` are its own."""

    is_rough = False

    def __init__(
        self, inverse: ExactInverse, pairs: Deflation, spectrum: Spectrum, *, determinant: bool
    ) -> None:
        self._pairs = pairs
        self._load = inverse.point.regularization_gradient[:, None]
        self.tangent = -inverse.solve(self._load)[:, 0]
        if determinant:
            spectrum = Spectrum.probe(pairs, pairs.threshold, _PROBES)
        self.log_determinant = spectrum.total(SpectralFunction(np.log))
        self.determinant_error = spectrum.error(np.log) if determinant else 0.0
        values = pairs.values
        loads = pairs.along(self._load)[:, 0] * np.sqrt(1 + values)
        for matrix in tridiagonals(pairs, self._load, partial(functions.inverts, tolerance=_MODEL)):
            nodes, weights = matrix.rule()
            values = np.append(values, nodes - 1)
            loads = np.append(loads, np.sqrt(weights))
        # The pairs' residuals leave an error in ∇RᵀH_R⁻¹∇R, which a large ρ would magnify.
        square = pairs.space.inner(self._load, pairs.regularizer.solve(self._load)).item()
        loads *= np.sqrt(abs(square) / (loads @ loads or 1.0))
        # The largest eigenvalue counts even if it has not converged and ∇R has no part along it.
        values = np.append(values, spectrum.whole_rule[0].max(initial=1) - 1)
        order = np.argsort(-values, kind="stable")
        self.model = _Model(values[order].clip(0), np.append(loads, 0.0)[order], spectrum)

    def step(self, rho: float) -> Array:
        def is_done(matrix: Tridiagonal, sizes: Sequence[Array]) -> bool:
            # A far smaller weight gets no more steps than the model had.
            return matrix.residual(1 - rho) <= _GUESS * rho or functions.inverts(matrix, _MODEL)

        pole = 1 - rho if rho < 1 else None
        move = SpectralFunction(lambda mu: (1 - rho) / ((mu - 1).clip(0) + rho), pole)
        images = functions.functions_of(self._pairs, self._load, [move], is_done)
        return images.found[0, :, 0]

    def preconditioner(self, rho: float) -> Operator:
        return partial(self._pairs.precondition, weight=rho)
