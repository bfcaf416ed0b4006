"""How large a change of z is: as a whole in the norm W_z, and control by control in its unit."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_tape.aliases import Estimate, Record
from hdsa_tape.analysis.expansion import square_root
from hdsa_tape.analysis.phrases import called
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.problem.inverse_problem import InverseProblem, internals
from hdsa_tape.problem.pieces import Piece, pieces_of

_COLUMNS = 64


@dataclass(frozen=True)
class Size:
    """The size of one number or field among the controls, in its own unit.

    Attributes
    ----------
    label, unit
        What it is called in a sentence, and its unit or None.
    is_field
        Whether it has many entries.
    rms
        The root mean square over the problem's region; of a number, its magnitude.
    value
        A number with its sign; of a field, or of several changes together, `rms`.
    """

    label: str
    unit: str | None
    is_field: bool
    rms: float
    value: float


class Measure:
    """Says how large a change of the estimate is, as a result's own effects and indices do."""

    def __init__(self, problem: InverseProblem, space: Space, weight: Operator | None) -> None:
        self._problem = problem
        self._space = space
        self.is_users = weight is not None
        self.weight = weight or space.mass

    @cached_property
    def pieces(self) -> list[Piece]:
        """The numbers and the unmixed fields of the controls."""
        return pieces_of(self._problem, self._space)

    @property
    def names(self) -> list[str]:
        return [piece.control + piece.suffix for piece in self.pieces]

    @property
    def numbers(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.is_number]

    @property
    def fields(self) -> list[Piece]:
        return [piece for piece in self.pieces if not piece.is_number]

    def units(self) -> Array:
        """Return a column for each number, which is 1 in its row."""
        units = np.zeros((self._space.local_size, len(self.numbers)))
        for j, piece in enumerate(self.numbers):
            units[piece.rows, j] = 1
        return units

    def mean_square(self, piece: Piece) -> Operator:
        """Return the W for which xᵀW x is the mean square of one piece of x over the region."""

        def weight(block: Array) -> Array:
            image = np.zeros(block.shape)
            image[piece.rows] = _weighted(piece.weight, block[piece.rows]) / piece.volume
            return image

        return weight

    def read_region(self) -> None:
        """Take the problem's region as it is now."""
        if self.has_region or any(piece.confined for piece in self.pieces):
            self.pieces = pieces_of(self._problem, self._space)

    def in_present_region(self) -> Measure:
        """Return a copy that keeps its region when this one reads another."""
        kept = copy(self)
        kept.pieces = self.pieces
        return kept

    @property
    def has_region(self) -> bool:
        return self._problem.region is not None

    @property
    def ranks_by_norm(self) -> bool:
        """Whether the user's W_z takes the place of each control's rms in a ranking."""
        return self.is_users and not self.has_region

    def norm(self, change: Estimate | Array) -> float:
        """Return ‖x‖ in the norm W_z of the indices, for coefficients or an estimate's kind."""
        x = self._space.from_object(change, "The change")
        return float(np.sqrt(abs(self._space.inner(x, self.weight(x[:, None])[:, 0]))))

    def sizes(self, changes: Estimate | Array) -> list[Size]:
        """Return the size of a change in each number and field of the controls.

        The columns of a block are independent changes, which add in squares.
        """
        if isinstance(changes, np.ndarray) and changes.ndim == 2:
            block = self._space.from_rows(changes, "The changes")
        else:
            block = self._space.from_object(changes, "The change")[:, None]
        sizes = []
        for piece in self.pieces:
            rows = block[piece.rows]
            rms = abs(self._mean(piece, rows, rows)) ** 0.5
            is_signed = piece.is_number and block.shape[1] == 1
            value = float(self._space.sum(rows.sum())) if is_signed else rms
            described = self.described(piece)
            sizes.append(
                Size(called(described), described["unit"], not piece.is_number, rms, value)
            )
        return sizes

    def scales(self, z: Array) -> list[float]:
        """Return what a change of each piece is to be set beside.

        That is a number's magnitude, or a field's variation about its mean: its level, as that of a
        logarithm, may hang on the units. A uniform field has only its level.
        """
        scales = []
        for piece in self.pieces:
            rows = z[piece.rows, None]
            square = variation = self._mean(piece, rows, rows)
            if not piece.is_number:
                ones = np.ones_like(rows)
                centred = rows - self._mean(piece, ones, rows) / self._mean(piece, ones, ones)
                variation = self._mean(piece, centred, centred)
            scales.append(abs(variation if variation > 1e-12 * square else square) ** 0.5)
        return scales

    def average(self, piece: Piece, x: Array) -> float:
        """Return the mean of a piece's coefficients over the region, each weighted by its area."""
        rows = x[piece.rows]
        weights = piece.weight(np.ones((len(rows), 1)))[:, 0]
        if piece.inside is None:  # they are no point values, so the sums have either sign
            weights = np.abs(weights)
        part, whole = self._space.sum(np.array([weights @ rows, weights.sum()]))
        return float(part / (whole or 1.0))

    def field_means(self, z: Array) -> list[float | None]:
        """Return for each piece its mean over the region, if it is a field of scalar values."""
        return [
            self.average(piece, z) if piece.inside is not None and piece.components == 1 else None
            for piece in self.pieces
        ]

    def map_rms(self, piece: Piece, deviations: Array) -> float | None:
        """Return the rms of the map of a piece's standard deviations, if it has point values."""
        if piece.is_number or piece.inside is None:
            return None
        column = deviations[:, None]
        return float(abs(self._mean(piece, column, column)) ** 0.5)

    def _mean(self, piece: Piece, x: Array, y: Array) -> float:
        """Return the mean of x·y over the region, summed over the columns."""
        return float(self._space.sum(np.sum(x * _weighted(piece.weight, y)))) / piece.volume

    def described(self, piece: Piece) -> Record:
        """Return the `name`, `label` and `unit` of a piece."""
        return internals(self._problem).described("control", piece.control, piece.suffix)

    def gram(self, block: Array) -> Array:
        """Return VᵀW_z V."""
        # In parts, as the block may be a whole basis, and on disk.
        parts = np.hsplit(block, range(_COLUMNS, block.shape[1], _COLUMNS))
        gram = np.hstack([self._space.inner(block, _weighted(self.weight, x)) for x in parts])
        return (gram + gram.T) / 2

    def norm_factor(self, block: Array) -> Array:
        """Return F with ‖F a‖ the norm W_z of `block` a."""
        return square_root(self.gram(block))

    def rms_factor(self, piece: Piece, rows: Array) -> Array:
        """Return F with ‖F a‖ the rms of a piece's `rows` a; for a number, F a is its value."""
        if piece.is_number:
            return self._space.sum(rows.sum(axis=0))[None, :]
        gram = self._space.inner(rows, _weighted(piece.weight, rows))
        return square_root((gram + gram.T) / (2 * piece.volume))

    def in_region(self, block: Array) -> Array:
        """Apply the mass matrix over the region if there is one, and else W_z."""
        if not self.has_region:
            return self.weight(block)
        return np.vstack([piece.weight(block[piece.rows]) for piece in self.pieces])

    def in_shares(self, deviation: Array) -> Operator:
        """Return the weight in which each piece's variance counts as a share of its present one.

        Variances in different units cannot be added, but their shares can.
        """
        scales = []
        for piece in self.pieces:
            rows = deviation[piece.rows, None]
            variance = self._space.inner(rows, piece.weight(rows)).item()
            scales.append(len(self.pieces) * variance or np.inf)

        def weight(block: Array) -> Array:
            pairs = zip(self.pieces, scales, strict=True)
            return np.vstack([piece.weight(block[piece.rows]) / scale for piece, scale in pairs])

        return weight


def _weighted(weight: Operator, block: Array) -> Array:
    if not block.shape[1]:
        return block
    return weight(np.ascontiguousarray(block))
