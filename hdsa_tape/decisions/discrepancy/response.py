"""How the estimate answers a load β on its readings: Δz = −H⁻¹Fᵀβ."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdsa_tape.analysis import hessian_inverse
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.analysis.expansion import square_root
from hdsa_tape.decisions.discrepancy.readings import FittedReadings
from hdsa_tape.errors import AnalysisError, IndefiniteError
from hdsa_tape.linalg.galerkin import galerkin_solve, solve_definite
from hdsa_tape.linalg.space import Array, Operator

_WIDTH = 8
# The basis grows until it is exact; or, after so many actions, until it misses only this share.
_EXACT_WITHIN = 256
ENOUGH = 0.1


class Response:
    """The map from β to Δz, whole or projected as the derivative's solves are.

    Attributes
    ----------
    missed
        The share of the answer to a random load that `modes` leaves out.
    """

    def __init__(self, derivative: Derivative, readings: FittedReadings) -> None:
        self._derivative = derivative
        self._live = derivative.live
        self._readings = readings
        self._count = len(readings.values)
        self.missed = 0.0

    def _loads(self, block: Array) -> Array:
        free = self._live.pencil.free
        return self._readings.adjoint(block) * (1.0 if free is None else free[:, None])

    def change(self, load: Array) -> Array:
        """Return Δz for one load, by a solve."""
        return -self._derivative.adjoint(self._loads(load[:, None]))[0][:, 0]

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """V and A, with H⁻¹Fᵀ ≈ V Aᵀ."""
        derivative = self._derivative
        live = self._live
        if derivative.projects_solves:
            rank = derivative.rank
            vectors = live.pencil.basis.vectors @ live.ritz.coefficients[:, :rank]
            images = self._readings.tangent(vectors) if rank else np.zeros((self._count, 0))
            return vectors, images * live.ritz.weights[:rank]
        try:
            self._grow()
            vectors = np.array(derivative.pencil.basis.vectors)
            images = self._readings.tangent(vectors)
            return vectors, solve_definite(derivative.pencil.hessian(), images.T).T
        except IndefiniteError:
            raise AnalysisError(hessian_inverse.NOT_DEFINITE) from None

    def _grow(self) -> None:
        """Add to the basis what it misses of the answers to fresh random loads."""
        pencil = self._derivative.pencil
        generator = np.random.default_rng(0)
        basis = pencil.basis
        start = pencil.basis.size
        tolerance = hessian_inverse.TOLERANCE
        while not basis.complete:
            size = basis.size
            excess = list[float]()
            loads = self._loads(generator.standard_normal((self._count, _WIDTH)))
            limit = size + _WIDTH
            galerkin_solve(pencil, loads, tolerance=tolerance, limit=limit, monitor=excess.append)
            self.missed = excess[0] * tolerance if excess else 0.0
            added = basis.size - start
            enough = added >= _EXACT_WITHIN and self.missed <= ENOUGH
            if enough or basis.size == size or added >= self._live.limit:
                break
        self.missed *= not basis.complete

    def modes(self, covariance: Operator) -> tuple[Array, Array]:
        """Return Z with Z Zᵀ = cov Δz, given that of β, and the descending norms of its columns.

        The columns are orthogonal in W_z.
        """
        vectors, images = self._factors
        if not vectors.shape[1]:
            return vectors, np.zeros(0)
        core = images.T @ covariance(images)
        root = vectors @ square_root((core + core.T) / 2).T
        space = self._live.model.controls
        gram = space.inner(root, self._live.weight(root))
        values, rotation = np.linalg.eigh((gram + gram.T) / 2)
        modes = root @ rotation[:, ::-1]
        # Fix the signs, which rounding would choose.
        modes *= np.where(space.sum(np.sum(modes**3, axis=0)) < 0, -1, 1)
        return modes, np.sqrt(values[::-1].clip(0))
