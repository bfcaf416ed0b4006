"""The eigensolvers, by name, and the user's own. Each makes a pencil's basis grow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape import validation
from hdsa_tape.linalg.lanczos import block_lanczos, count_above, random_block
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.randomized import randomized_eigenpairs
from hdsa_tape.linalg.space import Array, Operator, Part, Space
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.user_code import call_user

_PROBING_STEPS = 3  # a random start needs these to show a well separated eigenvalue


@dataclass(frozen=True)
class EigenRequest:
    """What the analysis asks of an eigensolver.

    Attributes
    ----------
    thresholds
        Ascending. The pairs above each are to converge.
    width, limit
        The size of a block, and the most vectors that the basis may hold.
    monitor
        Is told the rank so far, and the factor by which the residuals must still fall if known.
    gives_up
        Lets another method take over from Lanczos. See `block_lanczos`.
    """

    pencil: Pencil
    point: Linearization
    thresholds: Sequence[float]
    tolerance: float
    width: int
    limit: int
    seed: int
    monitor: Callable[[int, float | None], None]
    gives_up: Callable[[int, int], bool] = lambda rank, size: False


class EigenOutcome(NamedTuple):
    """All Ritz pairs of the basis, whether it stopped before its limit, and the modes it missed."""

    ritz: Ritz
    finished: bool
    missed: int = 0


def _lanczos(request: EigenRequest) -> EigenOutcome:
    ritz, finished = block_lanczos(
        request.pencil,
        request.thresholds,
        tolerance=request.tolerance,
        width=request.width,
        limit=request.limit,
        seed=request.seed,
        monitor=request.monitor,
        gives_up=request.gives_up,
    )
    return EigenOutcome(ritz, finished)


def _randomized(request: EigenRequest) -> EigenOutcome:
    ritz, finished = randomized_eigenpairs(
        request.pencil,
        request.point.misfit_hessian,
        request.thresholds[0],
        limit=request.limit,
        seed=request.seed,
        increment=request.width,
        monitor=lambda rank: request.monitor(rank, None),
    )
    return EigenOutcome(ritz, finished)


EIGENSOLVERS = {
    "auto": _lanczos,
    "lanczos": _lanczos,
    "randomized": _randomized,
    "factor": _lanczos,
    "capped": _lanczos,
}
"""What each name begins with. The analysis says when Lanczos is to give up."""


class Eigenproblem:
    """A v = λ N v, where A is the Hessian of the misfit and N that of the regularisation.

    An eigensolver is a function of this. It returns an array whose columns span the eigenvectors
    with λ ≥ `threshold`. They need no order and no scale, and further columns do no harm. The
    analysis takes its pairs from that span, measures their error, and looks for missing ones.

    A is symmetric. N includes the first-order update, and is made positive definite where R is not.
    The three maps take a vector of this rank's rows, or a block with one in each column. The
    entries that a bound holds have no rows.

    Attributes
    ----------
    size, local_size
        The number of rows on all ranks, and on this one.
    threshold, tolerance, seed
        What `analyze` was given; the threshold is its `lambda_floor`, or else its `lambda_min`.
    comm
        The ranks that the rows are spread over.

    Notes
    -----
    Testing the vectors takes a Hessian action for each, and the search for missing ones 24 more. A
    function cannot be stored, so the command line goes on from a folder with Lanczos in its place.
    """

    def __init__(self, request: EigenRequest) -> None:
        self._pencil = request.pencil
        self._point = request.point
        self._whole = request.pencil.basis.space
        free = request.pencil.free
        self._free = np.ones(self._whole.local_size, dtype=bool) if free is None else free > 0
        self.size = request.pencil.basis.dimension
        self.local_size = int(self._free.sum())
        self.threshold = request.thresholds[0]
        self.tolerance = request.tolerance
        self.seed = request.seed
        self.comm = self._whole.comm
        self._space = Space(self.comm, [Part("the free entries", self.local_size, self.size)])

    def _extended(self, block: Array) -> Array:
        whole = np.zeros((self._whole.local_size, block.shape[1]))
        whole[self._free] = block
        return whole

    def _apply(self, operator: Operator, given: ArrayLike) -> Array:
        def on_free(block: Array) -> Array:
            return operator(self._extended(block))[self._free]

        return self._space.apply(on_free, given, "The vectors")

    def misfit(self, vectors: ArrayLike) -> Array:
        """Return A V, at a Hessian action for each column. Blocks of eight are the fastest."""
        return self._apply(self._point.misfit_hessian, vectors)

    def regularization(self, vectors: ArrayLike) -> Array:
        """Return N V."""
        return self._apply(self._pencil.apply_updated, vectors)

    def solve(self, vectors: ArrayLike) -> Array:
        """Return N⁻¹V."""
        return self._apply(self._pencil.solve_updated, vectors)


Eigensolver: TypeAlias = Callable[[Eigenproblem], ArrayLike]


def _by_user(eigensolver: Eigensolver, request: EigenRequest) -> EigenOutcome:
    """Take Ritz pairs from the user's vectors, and then search a little beyond them.

    Residuals show a poor vector, but not one that is missing.
    """
    pencil = request.pencil
    basis = pencil.basis
    if basis.complete:
        return EigenOutcome(pencil.rayleigh_ritz(), True)
    problem = Eigenproblem(request)
    returned = call_user(problem.comm, eigensolver, problem)
    found = problem._space.from_rows(returned, "What the eigensolver returned", (2,))
    basis.extend(problem._extended(found))
    if basis.space.norm(pencil.update):  # the diagnostics need it to vary α
        basis.extend(basis.metric.solve(pencil.update[:, None]))
    given = count_above(pencil.rayleigh_ritz().values, problem.threshold) if basis.size else 0
    block = random_block(basis, request.width, request.seed)
    for _ in range(_PROBING_STEPS):
        if added := basis.extend(block):
            block = basis.metric.solve(basis.products[:, -added:])
    ritz = pencil.rayleigh_ritz()
    # A basis that is now complete has made up for whatever was missed.
    missed = 0 if basis.complete else count_above(ritz.values, problem.threshold) - given
    return EigenOutcome(ritz, True, missed)


def checked(eigensolver: object) -> str | Eigensolver:
    """Return the name of an eigensolver or a function, and refuse anything else."""
    if callable(eigensolver):
        return validation.function("eigensolver", eigensolver, ["an Eigenproblem"])
    return validation.choice("eigensolver", eigensolver, list(EIGENSOLVERS))


def find_eigenpairs(eigensolver: str | Eigensolver, request: EigenRequest) -> EigenOutcome:
    """Run an eigensolver, given by name or as a user's function."""
    if isinstance(eigensolver, str):
        return EIGENSOLVERS[eigensolver](request)
    return _by_user(eigensolver, request)
