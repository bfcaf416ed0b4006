"""Laplace's approximation at a result's estimate, with the eigenpairs below λ_min that it needs."""

from __future__ import annotations

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate, Record
from hdsa_tape.analysis import hessian_inverse
from hdsa_tape.analysis.derivative import is_minimizer
from hdsa_tape.analysis.eigenproblem import build_pencil
from hdsa_tape.analysis.phrases import percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.subspace import Subspace
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.basis import IndefiniteError
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.uncertainty.gaussian import Gaussian
from hdsa_tape.uncertainty.joint import Joint

_ENOUGH = 0.01
_FEW = 1200  # unknowns, for which even a complete basis is cheap


class Laplace(Gaussian):
    """The Gaussian of z or of (z, ξ). Where its Hessian is indefinite, that of Gauss–Newton.

    Parameters
    ----------
    joint
        Makes θ an unknown too.
    point
        Another linearisation than the result's, held as its bounds hold it.
    gauss_newton
        The Hessian to try first; by default the result's.
    tolerance
        The relative error that a variance may have. By default 1%, and less while that is cheap.

    Attributes
    ----------
    missed
        The relative error that is left.
    """

    def __init__(
        self,
        result: Result,
        joint: Joint | None = None,
        *,
        point: Linearization | None = None,
        gauss_newton: bool | None = None,
        tolerance: float | None = None,
        progress: bool = False,
    ) -> None:
        live = result.live
        point = point or live.point
        first = live.gauss_newton if gauss_newton is None else gauss_newton
        self._wanted = validation.positive("tolerance", _ENOUGH if tolerance is None else tolerance)
        for choice in dict.fromkeys([first, first or result.engine != "replay"]):
            self.gauss_newton = choice
            self._fell_back = choice != first
            try:
                pencil = _pencil(live, point, choice)
                pencil = joint.pencil(pencil, point, choice) if joint else pencil
                self.missed = self._deepen(pencil, live.limit, tolerance is None, progress)
                super().__init__(pencil, point, live.model.controls)
                return
            except IndefiniteError:
                continue
        raise IndefiniteError(
            f"The Hessian of J{' in z and θ' * bool(joint)} is not positive definite here, so it "
            "gives no covariance. Invert further"
            + (", state smaller deviations, or call marginalize with exact=True." if joint else ".")
        )

    def _deepen(self, pencil: Pencil, limit: int, further: bool, progress: bool) -> float:
        basis = pencil.basis
        most = basis.size + limit
        missed = hessian_inverse.deepen(pencil, self._wanted, most, progress=progress)
        if missed == np.inf:
            raise AnalysisError(
                "Without a regularisation the covariance takes an action for each of "
                f"{basis.dimension} unknowns. Analyse with a larger max_actions."
            )
        if further and missed > hessian_inverse.NEGLIGIBLE:
            most = min(most, _FEW if basis.dimension <= _FEW else 3 * basis.size // 2)
            less = hessian_inverse.deepen(
                pencil, hessian_inverse.NEGLIGIBLE, most, progress=progress
            )
            missed = min(missed, less)
        return missed

    def record(self, findings: list[str], warnings: list[str], sampled: float) -> Record:
        """Return what every decision made from this stores, given a variance's sampling error."""
        error = f"to about {self.missed:.0e}" if self.missed > 1e-7 else "in full"
        method = (
            f"This is Laplace's approximation{', by Gauss–Newton' * self.gauss_newton}, computed "
            f"{error} from {len(self.eigenvalues)} eigenpairs. It takes J for a negative log "
            "posterior, with the misfit weighted by the noise."
        )
        if sampled:
            method += f" Each unknown's variance is sampled, to {percent(sampled)}."
        if self._fell_back:
            method += " The whole Hessian is not positive definite here."
        if self.pencil.free is not None:
            method += " What a bound holds is taken as known."
        if self.missed > self._wanted:
            warnings = [
                *warnings,
                f"The spectrum falls slowly, and max_actions left out eigenvalues up to about "
                f"{self.missed:.2g}. A variance may be off by that share of itself, or more. "
                "Analyse with a larger max_actions.",
            ]
        return {
            "findings": [*findings, method],
            "warnings": warnings,
            "gauss_newton": self.gauss_newton,
            "missed": self.missed,
        }


def _pencil(live: Subspace, point: Linearization, gauss_newton: bool) -> Pencil:
    """Return the result's pencil, or for another Hessian one that starts from its eigenvectors."""
    if point is live.point and gauss_newton == live.gauss_newton:
        return hessian_inverse.private(live.pencil).without_update()
    free = getattr(point, "free", None)
    pencil = build_pencil(live.model, point, np.zeros_like(point.z), gauss_newton, free)
    pencil.basis.extend(live.vectors)
    return pencil


def unconverged(result: Result) -> list[str]:
    """Warn of an estimate that is not the mode of its posterior."""
    warning = "The result's estimate does not minimise J, as this assumes. Invert further."
    return [] if is_minimizer(result) else [warning]


def estimates(live: Subspace, block: Array) -> list[Estimate]:
    """Return each column as an estimate, moved within the bounds."""
    return [live.to_object(live.within(z)) for z in block.T]
