"""f(N⁻¹H) N⁻¹b by Lanczos's method, in one pass and in fixed memory.

The answer Q f(T) e₁ needs every vector of Q. But by Cauchy's formula, later steps change its part
in the vectors so far only along Q (T − ξ)⁻¹e_last, for ξ on a line that parts the spectrum from
the singularities of f. Those span few dimensions. So only they are kept, and the rest of the answer
is added up as the recurrence goes. This is known as rational Krylov compression.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hdsa_tape.errors import IndefiniteError
from hdsa_tape.linalg.recurrence import Lanczos, ProjectedPencil, Tridiagonal
from hdsa_tape.linalg.space import Array

# The vectors of a column: those kept for one singularity and for each further one, and new ones.
_KEPT = 10
_KEPT_FURTHER = 4
_MOST_KEPT = 28
_FRESH = 8
_POLES = 24
_FIRST_CHECK = 4
_GROWTH = 2**0.25  # of the steps from one check to the next


@dataclass(frozen=True)
class SpectralFunction:
    """A function of μ, which is smooth for μ > 0 but for a jump or a pole at the `cut`."""

    values: Callable[[Array], Array]
    cut: float | None = None


class Images(NamedTuple):
    """f(N⁻¹H) N⁻¹V, in an array (function, row, column), and what about half of the steps gave.

    `matrices` has T of each column that is not zero. `converged` says whether all stopped before
    the limit.
    """

    found: Array
    rough: Array
    matrices: list[Tridiagonal]
    converged: bool


IsDone = Callable[[Tridiagonal, Sequence[Array]], bool]
"""Says whether a column may stop, given its T and the norms of its answers at the checks so far.

The latest of those comes last. Every fourth check has twice the steps.
"""


def centered_pairs(matrix: Array, cut: float | None) -> tuple[Array, Array]:
    """Return the eigenpairs of T, with its last entry moved so that a cut lies between two nodes.

    Any last entry is as good for a polynomial. But a node at the cut would count wholly or not at
    all, and make the error as large as its weight.
    """
    return _moved_pairs(matrix, _centering(matrix, cut))


def _moved_pairs(matrix: Array, change: float) -> tuple[Array, Array]:
    moved = matrix.copy()
    moved[-1, -1] += change
    return np.linalg.eigh(moved)


def _centering(matrix: Array, cut: float | None) -> float:
    """Return the change of the last entry for `centered_pairs`."""
    if cut is None or len(matrix) < 3:
        return 0.0
    nodes, rotation = np.linalg.eigh(matrix)
    above = int(np.clip(np.searchsorted(nodes, cut), 1, len(nodes) - 1))
    gap = nodes[above] - nodes[above - 1]
    if np.abs(nodes - cut).min() >= 0.4 * gap:
        return 0.0
    places = cut + gap * np.linspace(-0.7, 0.7, 8)
    with np.errstate(all="ignore"):  # the change that puts a node at each place
        changes = 1 / np.sum(rotation[-1] ** 2 / (places[:, None] - nodes), axis=1)
    changes = np.append(0.0, changes[np.abs(changes) < 10 * np.abs(nodes).max()])
    changes = changes[np.argsort(np.abs(changes))]
    trials = np.repeat(matrix[None], len(changes), axis=0)
    trials[:, -1, -1] += changes
    distances = np.abs(np.linalg.eigvalsh(trials) - cut).min(axis=1)
    return float(changes[np.argmax(distances >= 0.95 * distances.max())])


class _Compressed:
    """One column's answers, as what has been added up plus U f(S) v."""

    def __init__(self, functions: Sequence[SpectralFunction], known: Array, length: float) -> None:
        self._functions = functions
        self._cuts = sorted({f.cut for f in functions if f.cut is not None})
        self._kept = min(_KEPT + _KEPT_FURTHER * len(self._cuts), _MOST_KEPT)
        self._sums = known.copy()
        self._length = length
        self._vectors = np.empty((self._kept + _FRESH, known.shape[1]))
        self._matrix = np.zeros((0, 0))
        self._start = np.zeros(0)
        self._coupling = np.zeros(0)  # of U to the next vector

    def append(self, vector: Array, alpha: float, beta: float) -> None:
        if len(self._start) == len(self._vectors):
            self._compress()
        size = len(self._start)
        self._vectors[size] = vector
        self._matrix = np.block([[self._matrix, self._coupling[:, None]], [self._coupling, alpha]])
        self._start = np.append(self._start, 0.0 if size else self._length)
        self._coupling = np.append(np.zeros(size), beta)

    def answers(self) -> Array:
        """Return a row for each function."""
        size = len(self._start)
        coefficients = self._coefficients(np.eye(size), self._changes(self._matrix))
        return self._sums + coefficients @ self._vectors[:size]

    def _changes(self, matrix: Array) -> dict[float | None, float]:
        return {cut: _centering(matrix, cut) for cut in {f.cut for f in self._functions}}

    def _coefficients(self, basis: Array, changes: dict[float | None, float]) -> Array:
        """Return P f(PᵀS P) Pᵀv for each function, where the last column of P is e_last.

        For each cut, the last entry of S has one of the `changes`.
        """
        matrix = basis.T @ self._matrix @ basis
        pairs = {cut: _moved_pairs(matrix, change) for cut, change in changes.items()}
        if None in pairs and pairs[None][0][0] <= 0:
            raise IndefiniteError("The Hessian of J is not positive definite at this estimate.")
        rows = []
        for function in self._functions:
            nodes, rotation = pairs[function.cut]
            modes = basis @ rotation
            rows.append(modes @ (function.values(nodes) * (self._start @ modes)))
        return np.array(rows)

    def _compress(self) -> None:
        basis = self._resolvents()
        matrix = basis.T @ self._matrix @ basis
        # The difference is free of the last entry only if both terms have the same one.
        changes = self._changes(matrix)
        whole = self._coefficients(np.eye(len(basis)), changes)
        self._sums += (whole - self._coefficients(basis, changes)) @ self._vectors
        self._vectors[: self._kept] = basis.T @ self._vectors
        self._matrix = matrix
        self._start = self._start @ basis
        self._coupling = self._coupling @ basis

    def _resolvents(self) -> Array:
        """Return orthonormal columns that nearly span the (S − ξ)⁻¹e_last, and end with e_last."""
        nodes, rotation = np.linalg.eigh(self._matrix[:-1, :-1])
        coupling = self._matrix[-1, :-1] @ rotation
        columns = []
        for center in [0.0, *self._cuts]:
            distances = np.abs(nodes - center)
            farthest = distances.max()
            heights = np.geomspace(max(distances.min() / 4, 1e-14 * farthest), farthest, _POLES)
            resolvents = coupling[:, None] / (nodes[:, None] - center - 1j * heights)
            resolvents /= np.linalg.norm(resolvents, axis=0).clip(1e-300)
            columns += [resolvents.real, resolvents.imag]
        leading = np.linalg.svd(np.hstack(columns))[0][:, : self._kept - 1]
        basis = np.zeros((len(self._matrix), self._kept))
        basis[:-1, :-1] = rotation @ leading
        basis[-1, -1] = 1
        return basis


class _History:
    """The norms of a column's answers, and a few of the answers from the last half of its steps."""

    def __init__(self) -> None:
        self.sizes: list[Array] = []
        self._answers: dict[int, Array] = {}

    def add(self, answers: Array, sizes: Array) -> None:
        number = len(self.sizes)
        self.sizes.append(sizes)
        if number % 2 == 0:
            self._answers[number] = answers
        self._answers.pop(number - 5, None)

    def farthest(self) -> Array:
        """Return the one whose first norm is least like the latest. Any may agree by chance."""
        number = max(self._answers, key=lambda k: abs(self.sizes[k][0] - self.sizes[-1][0]))
        return self._answers[number]


def apply_functions(
    pencil: ProjectedPencil,
    loads: Array,
    functions: Sequence[SpectralFunction],
    known: Array,
    *,
    is_done: IsDone,
    norm: Callable[[Array], Array] | None,
    limit: int,
) -> Images:
    """Add f(N⁻¹H) N⁻¹V to what is `known`, for each function, by one recurrence for each column.

    Without a `norm` of columns, no rough answers are kept.
    Functions without a cut raise IndefiniteError if H shows itself not to be positive definite.
    """
    lanczos = Lanczos(pencil, loads)
    runs = {j: _Compressed(functions, known[:, :, j], lanczos.lengths[j]) for j in lanczos.columns}
    histories = {j: _History() for j in lanczos.columns}
    found = known.copy()
    rough = found if norm is None else known.copy()
    check = float(_FIRST_CHECK)
    while len(lanczos.columns) and lanczos.steps < limit:
        columns = lanczos.columns
        vectors, alphas, betas = lanczos.step()
        for j, vector, alpha, beta in zip(columns, vectors.T, alphas, betas, strict=True):
            runs[j].append(vector, alpha, beta)
        if lanczos.steps < min(check, limit) and betas.all():
            continue
        check = max(check * _GROWTH, lanczos.steps + 1)
        if norm is not None:
            for j in columns:
                answers = runs[j].answers()
                histories[j].add(answers, norm(np.ascontiguousarray(answers.T)))
        going = betas > 0
        for i, j in enumerate(columns):
            if going[i] and not is_done(lanczos.tridiagonal(j), histories[j].sizes):
                continue
            found[:, :, j] = runs.pop(j).answers()
            if norm is not None:
                rough[:, :, j] = histories[j].farthest() if going[i] else found[:, :, j]
            going[i] = False
        lanczos.keep(going)
    return Images(found, rough, [lanczos.tridiagonal(j) for j in histories], not runs)
