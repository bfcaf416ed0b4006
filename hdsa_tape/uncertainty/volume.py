"""V = ½ log det H − ½ log det H_R near a point: what integrating z out adds to J.

The second determinant normalises the prior, so it follows θ and not z. It leaves out the directions
that R leaves free. Both are over the entries that no bound holds.

Whatever is sampled comes in `GROUPS` independent estimates, whose scatter gives its error. The same
draws serve every point, so differences are smooth.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from hdsa_tape.curvature.protocol import Gaussian
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.semidefinite import Semidefinite
from hdsa_tape.linalg.sketched_root import in_blocks
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner
from hdsa_tape.objective.protocol import Linearization, Objective, Regularization, hessian
from hdsa_tape.objective.restricted import restricted
from hdsa_tape.objective.unused import unused_entries
from hdsa_tape.uncertainty.prior import factorize_prior
from hdsa_tape.uncertainty.third_derivatives import Differences, whole_action

GROUPS = 8

_FEW_UNKNOWNS = 300  # of which none is left to sampling
_SEED = 2**21  # not one that a user would give
_EXACTNESS = 4  # times the cost of sampling, which an exact determinant is worth


class Determinant(NamedTuple):
    """log det A by group, with the loads S u and S ũ that its second order takes, if sampled."""

    values: Array
    loads: Array


class VolumeReading(NamedTuple):
    """The determinants of H and, if that can change, of H_R at one point."""

    of_hessian: Determinant
    of_prior: Determinant | None

    @property
    def values(self) -> Array:
        """V by group, up to a constant."""
        if self.of_prior is None:
            return self.of_hessian.values / 2
        return (self.of_hessian.values - self.of_prior.values) / 2


@dataclass(frozen=True, eq=False)
class _Probes:
    """log det A = log det UᵀA U + log det S, for the Schur complement S beyond the `modes` U.

    The `draws` u and their `duals` ũ have the mean u ũᵀ = S₀⁻¹, so log det S changes by the mean of
    ũᵀΔS u − ½ (ΔS ũ)ᵀS₀⁻¹ΔS u. Taking S first spares the draws the large terms that cancel.
    """

    space: Space
    modes: Array
    draws: Array
    duals: Array
    solve: Operator

    def read(self, apply: Operator) -> Determinant:
        """Return all but the second order."""
        count = self.draws.shape[1]
        loads = in_blocks(apply, self.draws) if count else self.draws
        if self.duals is not self.draws and count:
            loads = np.hstack([loads, in_blocks(apply, self.duals)])
        values = np.zeros(GROUPS)
        if self.modes.shape[1]:
            products = in_blocks(apply, self.modes)
            try:
                core = cho_factor(self.space.inner(self.modes, products))
            except (LinAlgError, ValueError):
                raise SolveError("the Hessian is not positive definite there") from None
            values += 2 * np.log(np.diag(core[0])).sum()
            loads = loads - products @ cho_solve(core, self.space.inner(self.modes, loads))
        if count:
            traces = column_inner(self.space, self.duals, loads[:, :count])
            values += traces.reshape(-1, GROUPS).mean(axis=0)
        return Determinant(values, loads)

    def second_order(self, slopes: Sequence[Array]) -> Array:
        """Return −tr(S⁻¹Ṡᵢ S⁻¹Ṡⱼ), given the derivatives of the loads."""
        count = self.draws.shape[1]
        found = np.zeros((len(slopes), len(slopes)))
        if not count:
            return found
        for i, slope in enumerate(slopes):
            solved = self.solve(np.ascontiguousarray(slope[:, :count]))
            found[i] = [column_inner(self.space, solved, x[:, -count:]).mean() for x in slopes]
        return -(found + found.T) / 2


class Volume:
    """V near the point of a `gaussian`: from sparse factors, or from modes and `count` draws.

    If not `prior_moves`, det H_R is taken as constant.

    Attributes
    ----------
    free
        1 on the entries that J depends on and no bound holds, or None if those are all.
    """

    def __init__(self, gaussian: Gaussian, count: int, *, prior_moves: bool) -> None:
        self._gaussian = gaussian
        self._count = count
        self._prior_moves = prior_moves
        space = self._space = gaussian.inverse.controls
        point = gaussian.inverse.point
        self.free = point.free
        if point.regularization is not None:
            rows = partial(point.misfit_hessian, space.random(1, seed=0))
            unused, _ = unused_entries(space, point, rows)
            if space.any(unused):
                self.free = np.where(unused, 0.0, 1.0 if self.free is None else self.free)
                point = restricted(space, point, self.free)
        self._point = point
        self._dimension = space.size if self.free is None else space.count(self.free)

    @property
    def nullity(self) -> int:
        """The number of directions that the data alone fix."""
        if self._point.regularization is None:
            return self._dimension
        return self._prior.null.shape[1]

    @cached_property
    def here(self) -> VolumeReading:
        """The reading at its own point. It settles whether factors serve."""
        if self._may_factorize():
            with suppress(SolveError):
                return self._by_factors(self._point, self._point)
        return self._by_probes(self._point, self._point)

    def at(self, point: Linearization, prior: Linearization) -> VolumeReading:
        """Read H at a point nearby and H_R at `prior`, or raise SolveError."""
        if self._is_factored:
            return self._by_factors(point, prior)
        return self._by_probes(point, prior)

    def second_order(
        self, ahead: Sequence[VolumeReading], behind: Sequence[VolumeReading]
    ) -> Array:
        """Return what second differences of the values lack, for steps to these readings."""
        found = np.zeros((len(ahead), len(ahead)))
        if self._is_factored:
            return found
        pairs = list(zip(ahead, behind, strict=True))
        slopes = [(a.of_hessian.loads - b.of_hessian.loads) / 2 for a, b in pairs]
        found += self._of_hessian.second_order(slopes) / 2
        if self._prior_moves:
            ends = [[cast(Determinant, x.of_prior).loads for x in pair] for pair in pairs]
            found -= self._of_prior.second_order([(a - b) / 2 for a, b in ends]) / 2
        return found

    def gradient(self, objective: Objective, *, central: bool) -> Array:
        """Return ∇_z V above ∇_θ V by group, from third derivatives, at a run or two a probe.

        Up to `count` modes have a probe each. The others share those of the draws.
        """
        modes = self._of_hessian.modes
        draws = self._of_hessian.draws
        count = self._count
        alone = modes.shape[1]
        if alone > count and (draws.shape[1] or alone > 2 * count):
            alone = count // 2
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (modes.shape[1] - alone, count))
        shared = draws
        if len(signs):
            shared = modes[:, alone:] @ signs + (draws if draws.shape[1] else 0.0)
        probes = np.hstack([modes[:, :alone], shared])
        duals = self._duals(probes) if self._prior_moves else None
        deviation = np.abs(probes).max(axis=1, initial=0)
        differences = Differences(objective, self._whole(objective), deviation)
        size = self._space.local_size
        found = np.zeros((size + objective.parameters.local_size, GROUPS))

        def terms(j: int, point: Linearization) -> Array:
            term = whole_action(point, probes[:, [j]])
            if duals is not None:
                term[size:] -= point.regularization_couplings(duals[:, [j]])
            return term / 2

        for j in range(probes.shape[1]):
            term = differences.along(probes[:, [j]], partial(terms, j), one_sided=not central)
            if j < alone:
                found += term
            else:
                found[:, j % GROUPS] += term[:, 0] * GROUPS / count
        return found

    def _whole(self, objective: Objective) -> Linearization:
        """Return the point with its whole Hessian. That of Gauss–Newton lacks the symmetry."""
        point = self._point
        whole = objective.at(point.z, point.theta, near=point.run)
        return restricted(self._space, whole, self.free)

    @property
    def _is_factored(self) -> bool:
        return self.here.of_hessian.loads is _NO_LOADS

    def _may_factorize(self) -> bool:
        if self._dimension <= _FEW_UNKNOWNS or (system := self._point.optimality_system()) is None:
            return False
        if self._gaussian.inverse.by_solves:
            return True
        actions = self._gaussian.leading_modes().shape[1] + self._count
        return system.cost.factorization <= _EXACTNESS * actions

    def _by_factors(self, point: Linearization, prior: Linearization) -> VolumeReading:
        system = point.optimality_system()
        of_prior = prior.optimality_system()
        if system is None or of_prior is None:
            raise SolveError("there is no factor of the Hessian")
        whole = _exact(system.factorize(rough=True).log_determinant())
        if not self._prior_moves:
            return VolumeReading(whole, None)
        return VolumeReading(whole, _exact(of_prior.regularization_log_determinant()))

    def _by_probes(self, point: Linearization, prior: Linearization) -> VolumeReading:
        whole = self._of_hessian.read(partial(hessian, point))
        if not self._prior_moves:
            return VolumeReading(whole, None)
        return VolumeReading(
            whole, self._of_prior.read(cast(Regularization, prior.regularization).apply)
        )

    @cached_property
    def _prior(self) -> Semidefinite:
        return factorize_prior(self._space, self._point)

    @cached_property
    def _null(self) -> tuple[Array, Array]:
        """Z with H_R Z = 0 and ZᵀH Z = I, and H Z, if H_R's determinant must leave that out."""
        none = np.zeros((self._space.local_size, 0))
        if not self._prior_moves:
            return none, none
        return self._extended((none, none), self._prior.null, 0.0)

    @cached_property
    def _of_hessian(self) -> _Probes:
        gaussian = self._gaussian
        known = self._extended(self._null, gaussian.leading_modes(), 0.25)
        left = self._dimension - known[0].shape[1]
        draws = known[0][:, :0]
        if left > 0 and self._dimension <= _FEW_UNKNOWNS:
            known = self._extended(known, gaussian.sample(left + 8, _SEED), 1e-3)
        elif left > 0:
            draws = self._beyond(known, gaussian.sample(self._count, _SEED))
        return _Probes(self._space, known[0], draws, draws, gaussian.apply)

    @cached_property
    def _of_prior(self) -> _Probes:
        whole = self._of_hessian
        modes = whole.modes[:, self._null[0].shape[1] :]
        return _Probes(self._space, modes, whole.draws, self._duals(whole.draws), self._prior.solve)

    def _duals(self, block: Array) -> Array:
        """Return H_R⁻¹H V, but for the directions that R leaves free."""
        if not block.shape[1]:
            return block
        loads = in_blocks(partial(hessian, self._point), self._beyond(self._null, block))
        return self._prior.solve(loads)

    def _beyond(self, known: tuple[Array, Array], block: Array) -> Array:
        """Make a block orthogonal in H to some orthonormal vectors U, given U and H U."""
        if self.free is not None:
            block = self.free[:, None] * block
        return block - known[0] @ self._space.inner(known[1], block)

    def _extended(
        self, known: tuple[Array, Array], block: Array, least: float
    ) -> tuple[Array, Array]:
        """Add to U and H U the directions of a block whose new part has an energy over `least`."""
        if not block.shape[1]:
            return known
        block = self._beyond(known, block)
        products = in_blocks(partial(hessian, self._point), block)
        is_new = column_inner(self._space, block, products) > least
        block = block[:, is_new]
        products = products[:, is_new]
        energies = self._space.inner(block, products)
        values, rotation = np.linalg.eigh((energies + energies.T) / 2)
        kept = np.flatnonzero(values > least)
        turn = rotation[:, kept] / np.sqrt(values[kept])
        if len(kept) == len(values):
            turn = turn @ rotation.T  # the least turn, which keeps the leading modes first
        return np.hstack([known[0], block @ turn]), np.hstack([known[1], products @ turn])


_NO_LOADS = np.zeros((0, 0))


def _exact(value: float) -> Determinant:
    if not np.isfinite(value):
        raise SolveError("the matrix is singular")
    return Determinant(np.full(GROUPS, value), _NO_LOADS)
