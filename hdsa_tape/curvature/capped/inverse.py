"""H⁻¹ by conjugate gradients, deflated by the pairs that a capped basis has converged."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdsa_tape import validation
from hdsa_tape.curvature.basis.growth import NOT_DEFINITE, TOLERANCE
from hdsa_tape.curvature.capped.deflation import WIDTH, Deflation
from hdsa_tape.curvature.capped.functions import MOST_STEPS, too_slow
from hdsa_tape.curvature.capped.gaussian import CappedGaussian
from hdsa_tape.curvature.capped.reweighting import CappedReweighting
from hdsa_tape.curvature.capped.spectrum import Spectrum
from hdsa_tape.curvature.protocol import ExactInverse, Gaussian, Reweighting
from hdsa_tape.curvature.recurrent.inverse import SolvedInverse
from hdsa_tape.curvature.recurrent.range_finder import RangeFinder
from hdsa_tape.errors import IndefiniteError
from hdsa_tape.linalg.recurrence import conjugate_gradients
from hdsa_tape.linalg.space import Array, column_inner
from hdsa_tape.objective.joint import JointPoint
from hdsa_tape.objective.protocol import Linearization, Objective

# Under this share of H's curvature, a change of the update leaves the pairs good enough.
_SLIGHT = 1e-3
# A map with many inputs gets so many columns, or may miss this share.
_MOST_COLUMNS = 64
_MAY_MISS = 1e-3


class CappedInverse(SolvedInverse):
    """See `ExactInverse`.

    Parameters
    ----------
    deflation
        Of this Hessian, or of one with another update. That will do for solves.
    update
        This one's u, if it is another.
    """

    def __init__(self, deflation: Deflation, update: Array | None = None) -> None:
        self.controls = deflation.objective.controls
        self.parameters = deflation.objective.parameters
        self.point = deflation.point
        self._given = deflation
        self._deflation = deflation if update is None else deflation.with_update(update)
        self._latest: tuple[Array, Array] | None = None

    @cached_property
    def _has_slight_update(self) -> bool:
        updates = np.column_stack(
            [each.regularizer.update for each in (self._deflation, self._given)]
        )
        shares = column_inner(self.controls, updates, self._given.precondition(updates))
        return bool(shares.max() <= _SLIGHT)

    @cached_property
    def pairs(self) -> Deflation:
        """Eigenpairs of this very Hessian. For a really different update they are found anew."""
        own = self._deflation
        if own is self._given or self._has_slight_update:
            return own
        update = own.regularizer.update
        return Deflation.explore(own.objective, self.point, update, own.cap, own.threshold)

    @cached_property
    def spectrum(self) -> Spectrum:
        """All eigenvalues, by quadrature. That errs by more than a slight update does."""
        if self._deflation.regularizer.update_size and self._has_slight_update:
            return self._plain.spectrum
        return Spectrum.probe(self.pairs, self.pairs.threshold)

    def adopt(self, spectrum: Spectrum) -> None:
        """Take this `spectrum`, which an earlier analysis found for the same pairs."""
        self.spectrum = spectrum
        if self._has_slight_update:
            self.without_update().spectrum = spectrum

    def _norm(self, block: Array) -> Array:
        products = self._deflation.regularizer.apply(block)
        return np.sqrt(np.abs(column_inner(self.controls, block, products)))

    def solve_to(self, loads: Array, tolerance: float) -> Array:
        deflation = self._deflation
        if deflation.lowest <= -1 and self.pairs.lowest <= -1:
            raise IndefiniteError(NOT_DEFINITE)
        solved = np.zeros(loads.shape)
        for start in range(0, loads.shape[1], WIDTH):
            columns = slice(start, start + WIDTH)
            try:
                solved[:, columns], converged = conjugate_gradients(
                    self.controls,
                    deflation.hessian,
                    deflation.precondition,
                    deflation.restricted(loads[:, columns]),
                    norm=self._norm,
                    tolerance=tolerance,
                    limit=MOST_STEPS,
                )
            except IndefiniteError:
                raise IndefiniteError(NOT_DEFINITE) from None
            if not converged:
                raise too_slow(deflation, "A solve with the Hessian")
        return solved

    def _solve(self, loads: Array) -> Array:
        """The latest few columns are kept, as several things are made of one solve."""
        if self._latest is not None and self._latest[0].shape[1] == loads.shape[1]:
            known, solved = self._latest
            if not self.controls.any(known != loads):
                return solved.copy()
        solved = self.solve_to(loads, TOLERANCE)
        if loads.shape[1] <= WIDTH:
            self._latest = loads.copy(), solved.copy()
        return solved

    def _range_finder(self) -> RangeFinder:
        return RangeFinder(self, _MOST_COLUMNS, _MAY_MISS)

    @cached_property
    def _plain(self) -> CappedInverse:
        return CappedInverse(self._given, np.zeros_like(self.point.z))

    def without_update(self) -> CappedInverse:
        if not self._deflation.regularizer.update_size:
            return self
        return self._plain

    def gaussian(self, tolerance: float | None = None, *, progress: bool = False) -> Gaussian:
        if tolerance:
            tolerance = validation.positive("tolerance", tolerance)
        plain = self.without_update()
        if plain.pairs.lowest <= -1 or plain.spectrum.lowest <= -1:
            raise IndefiniteError(NOT_DEFINITE)
        return CappedGaussian(plain, plain.pairs, plain.spectrum, tolerance, progress=progress)

    def at(self, point: Linearization) -> ExactInverse:
        """See `Curvature.at`."""
        return self._explored(self._deflation.objective, point)

    def joint(self, point: JointPoint) -> ExactInverse:
        return self._explored(point.joint, point)

    def _explored(self, objective: Objective, point: Linearization) -> CappedInverse:
        own = self._deflation
        update = np.zeros_like(point.z)
        return CappedInverse(Deflation.explore(objective, point, update, own.cap, own.threshold))

    def reweighting(self, *, determinant: bool) -> Reweighting:
        plain = self.without_update()
        return CappedReweighting(plain, plain.pairs, plain.spectrum, determinant=determinant)
