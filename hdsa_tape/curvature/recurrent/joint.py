"""The inverse of the Hessian in (z, ξ), from solves in z and a basis in ξ.

With C = B L, that Hessian has the Schur complement S = I + Lᵀ∇_θθ J L − CᵀH⁻¹C. So ξ has the
covariance S⁻¹, and z has Γ + (Γ C) S⁻¹ (Γ C)ᵀ. S − I is what the data tell of θ after z has taken
up all that it can, and so has a far lower rank than H_M.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdsa_tape import validation
from hdsa_tape.curvature.basis import growth
from hdsa_tape.curvature.basis.low_rank import LowRankInverse
from hdsa_tape.curvature.protocol import ExactInverse, FixedGaussian, Gaussian, Reweighting
from hdsa_tape.curvature.recurrent.gaussian import SolvedGaussian
from hdsa_tape.curvature.recurrent.inverse import SolvedInverse
from hdsa_tape.errors import AnalysisError, IndefiniteError
from hdsa_tape.linalg.basis import Basis, Metric
from hdsa_tape.linalg.diagonal import Variance, variance_of_factor
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.sketched_root import SketchedRoot, in_blocks, sketched_root
from hdsa_tape.linalg.space import Array, Operator, identity
from hdsa_tape.objective.joint import JointPoint, Root

_ENOUGH = 0.01  # the relative error that a variance has at most, by default
_FEW = 128  # entries of θ, for which the basis is complete from the start


class SchurInverse(SolvedInverse):
    """See `ExactInverse`. `on_z` has no update, and a question adds at most `limit` vectors."""

    def __init__(self, on_z: ExactInverse, point: JointPoint, limit: int) -> None:
        self.controls = point.joint.controls
        self.parameters = point.joint.parameters
        self.point = point
        self.on_z = on_z
        self.layout = point.joint
        self._inner = point.inner
        self._limit = limit
        space = on_z.parameters
        basis = Basis(space, Metric(np.copy, np.copy), self._action, 0)
        if 0 < space.size <= _FEW:
            basis.extend(identity(space))
        self.pencil = Pencil(basis, np.zeros(space.local_size))

    def _action(self, block: Array) -> tuple[Array, Array]:
        """Return (S − I) Ξ, at two actions and a solve for each column."""
        mixed, curvature = self._inner.parameter_action(self.layout.root(block))
        couplings = self._inner.action(self.on_z.solve(mixed))[1]
        return self.layout.root(curvature - couplings, transpose=True), block[:0]

    def follow(self, block: Array) -> Array:
        """Return −Γ C Ξ: how z follows ξ."""
        return self.on_z.derivative(self.layout.root(np.ascontiguousarray(block)))

    def pull(self, loads: Array) -> Array:
        """Apply the transpose of `follow`."""
        return self.layout.root(self.on_z.adjoint(loads), transpose=True)

    def eliminate(self, loads: Array, solve_schur: Operator) -> Array:
        """Return H⁻¹V, given S⁻¹."""
        solved = self.on_z.solve(np.ascontiguousarray(loads[self.layout.z]))
        coupled = self.layout.root(self._inner.action(solved)[1], transpose=True)
        xi = solve_schur(loads[self.layout.xi] - coupled)
        return np.vstack([solved + self.follow(xi), xi])

    def _solve(self, loads: Array) -> Array:
        return self.solve_to(loads, growth.TOLERANCE)

    def solve_to(self, loads: Array, tolerance: float) -> Array:
        def solve_schur(block: Array) -> Array:
            coefficients = growth.for_loads(self.pencil, block, self._limit, tolerance)
            return self.pencil.basis.vectors @ coefficients

        return self.eliminate(loads, solve_schur)

    def gaussian(self, tolerance: float | None = None, *, progress: bool = False) -> Gaussian:
        missed = 0.0
        wanted = _ENOUGH if tolerance is None else tolerance
        if tolerance == 0:
            growth.exhaust(self.pencil, self._limit)
        else:
            most = self.pencil.basis.size + self._limit
            wanted = validation.positive("tolerance", wanted)
            missed = growth.for_variance(self.pencil, wanted, most, progress=progress)
        return _JointGaussian(
            self, self.on_z.gaussian(tolerance, progress=progress), missed, wanted
        )

    def without_update(self) -> SchurInverse:
        return self

    def joint(self, point: JointPoint) -> ExactInverse:
        raise AnalysisError("θ is an unknown of this Hessian already.")

    def reweighting(self, *, determinant: bool) -> Reweighting:
        raise AnalysisError("The weight of R can be changed only where θ is held fixed.")


class _JointGaussian(SolvedGaussian):
    """See `Gaussian`. Beyond the basis in ξ, S is taken as I, which is off by `missed` at most."""

    def __init__(
        self, inverse: SchurInverse, on_z: Gaussian, missed: float, tolerance: float
    ) -> None:
        prior = inverse.point.regularization
        assert prior is not None
        is_proper = on_z.from_prior_mean() is not None
        super().__init__(inverse, (lambda x: prior.factorize()(x)) if is_proper else None)
        try:
            ritz = inverse.pencil.rayleigh_ritz()
        except (IndefiniteError, np.linalg.LinAlgError):
            raise IndefiniteError(growth.NOT_DEFINITE) from None
        if np.any(ritz.values <= -1):
            raise IndefiniteError(growth.NOT_DEFINITE)
        self.missed = max(missed, on_z.missed)
        self.source = f"{on_z.source}, and {len(ritz.values)} directions in θ"
        self._joint = inverse
        self._on_z = on_z
        self._tolerance = tolerance
        self._values = ritz.values
        self._on_xi = LowRankInverse.of_leading(inverse.pencil, ritz, len(ritz.values))
        self._modes = self._on_xi.vectors @ ritz.coefficients

    def _root(self, block: Array) -> Array:
        """Return S^−½ Ξ."""
        along = self._joint.on_z.parameters.inner(self._modes, block)
        return block + self._modes @ (((1 + self._values) ** -0.5 - 1)[:, None] * along)

    def _covariance(self, loads: Array) -> Array:
        return self._joint.eliminate(loads, self._on_xi)

    @cached_property
    def _through_theta(self) -> SketchedRoot:
        """A root of what θ adds to the covariance of z."""
        joint = self._joint
        return sketched_root(
            joint.on_z.parameters,
            joint.on_z.controls,
            lambda block: joint.follow(self._root(block)),
            lambda loads: self._root(joint.pull(loads)),
            tolerance=self._tolerance / 2,
        )

    def variance(self, *weights: Operator) -> Variance:
        known = self._on_z.variance(*weights)
        root = self._through_theta
        added = variance_of_factor(self._joint.on_z.controls, root.columns, weights)
        error = float(np.hypot(known.error, root.error))
        return Variance(known.pointwise + added.pointwise, known.totals + added.totals, error)

    def sample(self, count: int, seed: int = 0) -> Array:
        return self._with_xi(self._on_z.sample(count, seed), seed)

    def _with_xi(self, draws: Array, seed: int) -> Array:
        """Turn draws of z at ξ = 0 into draws of both."""
        xi = self._root(self._joint.on_z.parameters.random(draws.shape[1], seed + 2**41))
        return np.vstack([draws + in_blocks(self._joint.follow, xi), xi])

    def fixed(self) -> FixedGaussian:
        """ξ has the Gaussian of its basis, and z less what follows ξ has that of z alone."""
        joint = self._joint
        on_z = self._on_z.fixed()

        def covariance(loads: Array) -> Array:
            of_z = np.ascontiguousarray(loads[joint.layout.z])
            xi = self._on_xi(loads[joint.layout.xi] + joint.pull(of_z))
            return np.vstack([on_z.covariance(of_z) + joint.follow(xi), xi])

        def precision(block: Array) -> Array:
            xi = block[joint.layout.xi]
            of_z = on_z.precision(block[joint.layout.z] - joint.follow(xi))
            return np.vstack([of_z, self._on_xi.invert(xi) - joint.pull(of_z)])

        def sample(count: int, seed: int) -> Array:
            return self._with_xi(on_z.sample(count, seed), seed)

        return FixedGaussian(covariance, precision, sample)

    def log_determinant(self) -> float:
        return self._on_z.log_determinant() + float(np.sum(np.log1p(self._values)))

    @property
    def fitted(self) -> float:
        """The number of unknowns, less the trace of Γ (H_R ⊕ I)."""
        inverse = self._joint.on_z
        assert inverse.point.regularization is not None
        columns = self._through_theta.columns
        added = variance_of_factor(inverse.controls, columns, [inverse.point.regularization.apply])
        return self._on_z.fitted + float(
            np.sum(self._values / (1 + self._values)) - added.totals[0]
        )

    def parameter_variance(self, root: Root, prior: Array) -> Array:
        squares = root(np.ascontiguousarray(self._modes)) ** 2
        on_basis = squares @ (1 / (1 + self._values))
        if self._on_xi.complete:
            return on_basis
        return on_basis + (prior - squares.sum(axis=1)).clip(0)
