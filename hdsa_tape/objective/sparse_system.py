"""An `OptimalitySystem` from the bordered matrices of H_M and H_R, tested against their actions.

Each factor is tested, and the refinements that bring a solve to 1e-9 are counted. Where rounding in
the action forbids that entry by entry, it must hold in the norm of H.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple
from weakref import ReferenceType, WeakValueDictionary, ref

import numpy as np

from hdsa_tape.errors import SolveError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.linalg.sparse.bordered import Bordered
from hdsa_tape.linalg.sparse.paired import Border, PairedFactor, Plans, factorizations
from hdsa_tape.objective.optimality_system import FactorCost

_GOAL = 2e-10  # refinement stops here
_ACCURATE = 1e-9
_ROUGH = 1e-6
_NEAR = 1e-4  # a factor further from H than this is a preconditioner, and says nothing of H itself
_COUNTS = 1e-2  # the error up to which a count is taken, if no factor is near
_MOST_REFINEMENTS = 10
_PROBES = 4
_COLUMNS = 64  # in one solve, whose work space has the rows of all unknowns


class Summand:
    """H_M or H_R: its action, which is the truth, and its matrix, assembled at its first use."""

    def __init__(self, apply: Operator, assemble: Callable[[], Bordered]) -> None:
        self.apply = apply
        self._assemble = assemble

    @cached_property
    def matrix(self) -> Bordered:
        return self._assemble()

    @cached_property
    def border(self) -> Border:
        return Border(self.matrix)


class Workspace:
    """What the points of one model share: the symbolic work, and room for one factor.

    `limit` is the size of the largest factor that may be copied to every rank.
    """

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self.plans = Plans()
        self._keeper: ReferenceType[Summands] | None = None

    def make_room(self, terms: Summands) -> None:
        """Let the point that has kept a factor drop it, so that these terms may keep theirs."""
        keeper = self._keeper() if self._keeper else None
        if keeper is not None:
            keeper.kept = None
        self._keeper = ref(terms)


@dataclass(eq=False)
class Summands:
    """H_M and H_R at one point, with the factors that are in use.

    `agree` returns the largest of an error over all who must judge it alike, beyond `space.comm`.
    """

    space: Space
    cost: FactorCost
    misfit: Summand
    prior: Summand
    workspace: Workspace
    agree: Callable[[float], float] = float
    kept: TestedFactor | None = None
    in_use: WeakValueDictionary[object, TestedFactor] = field(default_factory=WeakValueDictionary)


class _Hessian(NamedTuple):
    """A weighted sum of terms on the free entries."""

    space: Space
    terms: list[tuple[Summand, float]]
    free: Array | None

    def masked(self, block: Array) -> Array:
        return block if self.free is None else self.free[:, None] * block

    def apply(self, block: Array) -> Array:
        """Apply it to a block that is zero where `free` is."""
        products = (weight * term.apply(block) for term, weight in self.terms)
        return self.masked(sum(products, np.zeros(block.shape)))

    def matrix(self) -> Bordered:
        first, *others = (term.matrix.times(weight) for term, weight in self.terms)
        for other in others:
            first = first.plus(other)
        return first.restricted(self.free)


class TestedFactor:
    """See `HessianFactor`. The test solves for H x, and counts the refinements that bring back x.

    `error` is the largest error of an entry, over the largest entry of its field. Where rounding in
    the action itself keeps that above 1e-9, the error must be so small in the norm of H.
    """

    def __init__(
        self, hessian: _Hessian, factor: PairedFactor, agree: Callable[[float], float], probes: int
    ) -> None:
        self._hessian = hessian
        self._factor = factor
        with np.errstate(all="ignore"):
            self._errors, self._passes = self._test(agree, probes)
        self.error = self._errors[-1]

    @property
    def is_accurate(self) -> bool:
        """Whether `solve` is."""
        return self._passes

    @property
    def is_exact(self) -> bool:
        """Whether the factor itself is that of H, and not only a preconditioner."""
        return self._errors[0] <= _NEAR

    def _test(self, agree: Callable[[float], float], probes: int) -> tuple[list[float], bool]:
        hessian = self._hessian
        space = hessian.space
        x = hessian.masked(space.random(probes, seed=3))
        # One probe is as smooth as a solution, and lends the rough ones the units of its fields.
        x[:, :1] = self._factor.solve(x[:, :1])
        if agree(space.any(~np.isfinite(x))):
            return [math.inf], False
        sizes = space.spread(space.sizes(x[:, 0]))[:, None]
        x[:, 1:] *= sizes
        sizes[sizes == 0] = 1.0
        loads = hessian.apply(x)
        found = np.zeros_like(x)
        residual = loads
        errors: list[float] = []
        while len(errors) <= _MOST_REFINEMENTS:
            refined = found + self._factor.solve(residual)
            gaps = np.nan_to_num(np.abs(refined - x) / sizes, nan=math.inf)
            gaps[:, 1:] /= 3  # the largest entry of white noise
            error = agree(max(space.comm.allgather(gaps.max(initial=0.0))))
            if not error < 0.5 * (errors[-1] if errors else 1.0):
                break
            errors.append(error)
            if error <= _GOAL:
                break
            found = refined
            residual = loads - hessian.apply(found)
        if not errors:
            return [math.inf], False
        if errors[-1] <= _ACCURATE or errors[-1] > _ROUGH or probes == 1:
            return errors, errors[-1] <= _ACCURATE
        energies = [np.abs(a * b)[:, 1:].sum() for a, b in ((residual, found - x), (loads, x))]
        of_error, of_probes = space.sum(np.array(energies))
        return errors, agree(of_error / of_probes) <= _ACCURATE**2

    def solve(self, loads: Array, *, refine: bool = True) -> Array:
        hessian = self._hessian
        steps = len(self._errors) - 1
        if not refine:
            steps = min(steps, sum(error > _ROUGH for error in self._errors))
        result = np.empty(loads.shape)
        for start in range(0, loads.shape[1], _COLUMNS):
            stop_if_interrupted()
            columns = slice(start, start + _COLUMNS)
            right = hessian.masked(loads[:, columns])
            x = self._factor.solve(right)
            for _ in range(steps):
                x += self._factor.solve(right - hessian.apply(x))
            result[:, columns] = x
        return result

    def log_determinant(self) -> float:
        if not self.is_exact:
            raise SolveError("the factor is too far from the Hessian to give its determinant")
        borders = (term.border.log_determinant(weight) for term, weight in self._hessian.terms)
        return self._factor.log_determinant() - sum(borders)

    def negative_count(self) -> int | None:
        """Return the number of negative eigenvalues of H, if this factor shows it.

        If refinement converges, no matrix between the factor's and H is singular. So a factor that
        is only near has the same count.
        """
        count = self._factor.negative_count() if self.error <= _COUNTS else None
        if count is None:
            return None
        return count - sum(term.border.negative_count(s) for term, s in self._hessian.terms)

    def inverse_diagonal(self) -> Array | None:
        return None if self._diagonal is None else self._diagonal.copy()

    @cached_property
    def _diagonal(self) -> Array | None:
        diagonal = self._factor.inverse_diagonal() if self.is_exact else None
        return None if diagonal is None else self._hessian.masked(diagonal[:, None])[:, 0]


@dataclass(frozen=True, eq=False)
class SparseSystem:
    """See `OptimalitySystem`. It is a view of some `terms`, with R times `scale`, on `free`."""

    terms: Summands
    scale: float = 1.0
    free: Array | None = None

    @property
    def cost(self) -> FactorCost:
        return self.terms.cost

    def weighted(self, weight: float) -> SparseSystem:
        return replace(self, scale=weight * self.scale)

    def blended(self, other: SparseSystem, share: float) -> SparseSystem:
        own = self.terms.misfit
        added = other.terms.misfit
        misfit = Summand(
            lambda block: (1 - share) * own.apply(block) + share * added.apply(block),
            lambda: own.matrix.blended(added.matrix, share),
        )
        return self._with(misfit, self.terms.prior)

    def shifted(self, shift: Array) -> SparseSystem:
        plain = self.terms.prior
        added = shift / self.scale
        prior = Summand(
            lambda block: plain.apply(block) + added[:, None] * block,
            lambda: plain.matrix.shifted(added),
        )
        return self._with(self.terms.misfit, prior)

    def _with(self, misfit: Summand, prior: Summand) -> SparseSystem:
        """Return the system of other terms, which can share no factor with this one."""
        terms = replace(
            self.terms, misfit=misfit, prior=prior, kept=None, in_use=WeakValueDictionary()
        )
        return replace(self, terms=terms)

    def restricted(self, free: Array) -> SparseSystem:
        if not self.terms.space.any(free == 0):
            return self
        return replace(self, free=(free if self.free is None else free * self.free).astype(float))

    def _hessian(self, weight: float) -> _Hessian:
        terms = self.terms
        both = [(terms.misfit, 1.0), (terms.prior, weight * self.scale)]
        return _Hessian(terms.space, [pair for pair in both if pair[1] != 0], self.free)

    @cached_property
    def _free_on_all_ranks(self) -> tuple[bytes, ...] | None:
        """Two active sets may differ on one rank alone, and all must tell their factors apart."""
        if self.free is None:
            return None
        digest = hashlib.sha256(self.free.tobytes()).digest()
        return tuple(self.terms.space.comm.allgather(digest))

    def _key(self, weight: float) -> object:
        return weight * self.scale, self._free_on_all_ranks

    def _known(self, weight: float) -> TestedFactor | None:
        terms = self.terms
        factor = terms.in_use.get(self._key(weight))
        return None if terms.agree(terms.space.any(factor is None)) else factor

    def _tested(
        self, hessian: _Hessian, *, inertia: bool = False, probes: int = _PROBES
    ) -> Iterator[TestedFactor]:
        workspace = self.terms.workspace
        matrix = hessian.matrix()
        for raw in factorizations(matrix, workspace.plans, workspace.limit, inertia=inertia):
            stop_if_interrupted()
            yield TestedFactor(hessian, raw, self.terms.agree, probes)

    def _best(self, hessian: _Hessian, *, rough: bool) -> TestedFactor:
        """Return the first factor that is H's own, or else one that at least solves with it."""
        near = None
        for factor in self._tested(hessian):
            if factor.is_exact and (rough or factor.is_accurate):
                return factor
            if factor.is_accurate:
                near = factor
        if near is None:
            raise SolveError(
                "the Hessian is singular, or its sparse factor does not agree with its action"
            )
        return near

    def factorize(self, weight: float = 1.0, *, rough: bool = False) -> TestedFactor:
        terms = self.terms
        factor = self._known(weight)
        if weight == 1:
            terms.workspace.make_room(terms)
        if factor is None:
            factor = self._best(self._hessian(weight), rough=rough)
        if not factor.is_accurate:
            return factor
        terms.in_use[self._key(weight)] = factor
        if weight == 1:
            terms.kept = factor
        return factor

    def negative_count(self, weight: float = 1.0) -> int:
        known = self._known(weight)
        if known is not None and (count := known.negative_count()) is not None:
            return count
        # Beside an eigenvalue, rounding in the action itself may keep every factor from being near.
        counts = {}
        for factor in self._tested(self._hessian(weight), inertia=True):
            if (count := factor.negative_count()) is not None:
                counts[factor.error] = count
                if factor.error <= _NEAR:
                    break
        if not counts:
            raise SolveError("the Hessian is too near to singular to count its eigenvalues")
        return counts[min(counts)]

    def regularization_log_determinant(self) -> float:
        factor = self.regularization_factor()
        return -math.inf if factor is None else factor.log_determinant()

    def regularization_factor(self) -> TestedFactor | None:
        if self.scale == 0:
            return None
        prior = _Hessian(self.terms.space, [(self.terms.prior, self.scale)], self.free)
        # The smooth probe finds a free direction. Rough ones would take a stiff prior for singular.
        return next((factor for factor in self._tested(prior, probes=1) if factor.is_exact), None)
