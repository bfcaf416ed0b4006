"""The Curvature in bounded memory, for a model that offers Hessian actions and no factor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from hdsa_tape import validation
from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.curvature.basis.growth import TOLERANCE
from hdsa_tape.curvature.capped import functions
from hdsa_tape.curvature.capped.concave import concave_pairs
from hdsa_tape.curvature.capped.deflation import Deflation
from hdsa_tape.curvature.capped.gaussian import CappedGaussian
from hdsa_tape.curvature.capped.inverse import CappedInverse
from hdsa_tape.curvature.capped.spectrum import Spectrum
from hdsa_tape.curvature.protocol import Count, Gaussian, Informed, Projected, RecurrentCurvature
from hdsa_tape.curvature.recurrent.informed import RecurrentInformed
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.pencil import positive_definite
from hdsa_tape.linalg.space import Array

CAP = 400
"""The most vectors that are kept, unless `max_actions` says otherwise."""


def capped_curvature(pairs: Eigenpairs, lambda_min: float) -> CappedCurvature:
    """Return the curvature from a basis that was stopped early. It holds on to none of `pairs`."""
    pencil = pairs.pencil
    if not pencil.regularized:
        raise InputError(
            'eigensolver="capped" needs a regularisation: pass it as regularization=, or use '
            'eigensolver="lanczos".'
        )
    cap = min(pairs.limit, max(pencil.basis.size, CAP))
    deflation = Deflation.of(pairs.objective, pairs.point, pencil, pairs.ritz, cap, lambda_min)
    on_basis = not pencil.basis.dimension or positive_definite(pencil.without_update().hessian())
    return CappedCurvature(deflation, is_definite_on_basis=on_basis)


class CappedCurvature(CappedInverse, RecurrentCurvature):
    """See `RecurrentCurvature`, and `CappedInverse` for the first two parameters."""

    method = "capped"
    solve_error = TOLERANCE

    def __init__(
        self, deflation: Deflation, update: Array | None = None, *, is_definite_on_basis: bool
    ) -> None:
        super().__init__(deflation, update)
        self._lambda_min = deflation.threshold
        self._is_definite_on_basis = is_definite_on_basis
        self._spectra: dict[float, Spectrum] = {}

    @property
    def vectors(self) -> int:  # type: ignore[override]
        """V and H V. Far from a minimiser, the Hessian without the update has its own."""
        kept = [self.pairs] if self._has_slight_update else [self.pairs, self._plain.pairs]
        return sum(2 * len(pairs.values) for pairs in kept)

    @cached_property
    def is_definite(self) -> bool:  # type: ignore[override]
        return self._is_definite_on_basis and self.without_update().spectrum.lowest > -1

    @cached_property
    def smallest_eigenvalue(self) -> float:  # type: ignore[override]
        return min(self.pairs.lowest, self.spectrum.lowest)

    @cached_property
    def projection_cost(self) -> float:  # type: ignore[override]
        # A column takes about half as many steps again as a probe took to resolve the threshold.
        return 1.5 * max((len(matrix.diagonal) for matrix in self.spectrum.matrices), default=0)

    @property
    def is_complete(self) -> bool:
        return not self._deflation.beyond

    def count(self, threshold: float) -> Count:
        spectrum = self.spectrum
        if not all(functions.resolves(matrix, threshold) for matrix in spectrum.matrices):
            if threshold not in self._spectra:
                self._spectra[threshold] = Spectrum.probe(self.pairs, threshold)
            spectrum = self._spectra[threshold]
        value, error = spectrum.count(threshold)
        return Count(min(value, len(self.pairs.values) + self.pairs.beyond), error)

    def solve_projected(
        self, loads: Array, thresholds: Sequence[float], norm: Callable[[Array], Array]
    ) -> Projected:
        wanted = [functions.informed_inverse(threshold) for threshold in thresholds]
        is_done = partial(functions.has_settled, threshold=thresholds[0])
        images = functions.functions_of(self.pairs, loads, wanted, is_done, norm=norm)
        return Projected(list(images.found), list(images.rough))

    def with_update(self, update: Array) -> CappedCurvature:
        return CappedCurvature(self._given, update, is_definite_on_basis=self._is_definite_on_basis)

    def informed(self, lambda_min: float | None = None) -> Informed:
        threshold = self._lambda_min
        if lambda_min is not None:
            threshold = validation.positive("lambda_min", lambda_min)

        def gaussian() -> Gaussian:
            plain = self.without_update()
            return CappedGaussian(plain, plain.pairs, plain.spectrum, None, threshold=threshold)

        return RecurrentInformed(self, self._deflation.regularizer.update, threshold, gaussian)

    def precondition(self, loads: Array) -> Array:
        return self._deflation.precondition(loads)

    def concave(self, depth: float) -> tuple[Array, Array]:
        if depth >= 1 and self.is_definite:
            return np.zeros(0), np.zeros((self.controls.local_size, 0))
        return concave_pairs(self._deflation, depth)
