"""How a user states the correlation of errors, and the checks of it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hdsa_tape import validation
from hdsa_tape.aliases import Indices, Mask
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array

_ROUNDING = 1e-8
_MOST_FOR_MAPS = 0.999


@dataclass(frozen=True, repr=False)
class Correlation:
    """Errors that readings have in common: with their neighbours on a map, or along a series.

    Give it to `Sensors` as `correlation`, with either a `length` or a `time`. Two readings' errors
    then have the correlation share · c, and σ stays the whole standard deviation of each.

    Parameters
    ----------
    length
        For maps: c is that of a `Matern` field, and has fallen to 0.14 at this distance, in the
        units of the mesh. Each quantity, time and experiment is an independent map.
    time
        For loggers: c = exp(−Δt/time) between the readings of one station at one place, in the
        units of the table's times. Each quantity, station and experiment is an independent series.
    share
        The part of the variance σ² that is correlated; the rest is independent. Near 1, the small
        differences between neighbours are taken as almost exact, so err on the low side. It may be
        1 for loggers, and up to 0.999 for maps.
    """

    _: KW_ONLY
    length: float | None = None
    time: float | None = None
    share: float = 0.8

    def __post_init__(self) -> None:
        checked = {
            "length": validation.optional(validation.positive, "length", self.length),
            "time": validation.optional(validation.positive, "time", self.time),
            "share": validation.fraction("share", self.share),
        }
        for name, number in checked.items():
            object.__setattr__(self, name, number)
        if (self.length is None) == (self.time is None):
            raise InputError(
                "A Correlation takes either a length, for maps, or a time, for loggers. For both "
                "at once, give Sensors a correlation matrix."
            )
        if self.length is not None and self.share > _MOST_FOR_MAPS:
            remedy = "Without an independent part, neighbours would have to agree exactly."
            takes = f"at most {_MOST_FOR_MAPS} for a map"
            raise validation.refusal("share", takes, self.share, remedy)

    def __repr__(self) -> str:
        scale = f"time={self.time:.12g}" if self.length is None else f"length={self.length:.12g}"
        return f"Correlation({scale}, share={self.share:.12g})"


def checked_matrix(what: str, given: Any, kept: Mask, places: Indices, order: str | None) -> Array:
    """Return a correlation matrix over the rows that are `kept` of those that it was given for.

    Those rows had these `places` before the table sorted them, and the matrix has this `order`.
    """
    takes = "a Correlation, or a correlation matrix over the table's rows"
    matrix = validation.numbers(what, given.toarray() if sparse.issparse(given) else given, takes)
    if matrix.ndim != 2:
        raise validation.refusal(what, takes, given)
    if matrix.shape == (len(kept), len(kept)):
        in_table = np.flatnonzero(kept)
        as_given = places[kept]
    elif matrix.shape == (kept.sum(), kept.sum()):
        in_table = np.arange(kept.sum())
        as_given = places[kept].argsort().argsort()
    else:
        raise InputError(
            f"{what} must have a row and a column for each of its {len(kept):,} readings, and not "
            f"the shape {matrix.shape}. A table has no rows for the gaps in its file."
        )
    unsorted = matrix[np.ix_(as_given, as_given)]
    matrix = unsorted if order == "given" else matrix[np.ix_(in_table, in_table)]
    if np.abs(matrix.diagonal() - 1).max(initial=0) > _ROUNDING:
        raise InputError(
            f"{what} must have ones on its diagonal. Of a covariance C, give the table "
            "standard_deviation=s, with s = sqrt(diag(C)), and pass C / outer(s, s)."
        )
    if np.abs(matrix - matrix.T).max(initial=0) > _ROUNDING:
        raise InputError(f"{what} must be symmetric.")
    matrix = (matrix + matrix.T) / 2
    try:
        least = np.linalg.cholesky(matrix).diagonal().min(initial=1.0)
    except np.linalg.LinAlgError:
        least = 0.0
    if least**2 < 1e-10:
        raise InputError(
            f"{what} must be positive definite, but it leaves some combination of the readings no "
            "error, or a negative variance. Give them an independent part: 0.9 * C + 0.1 * eye(n)."
        )
    if order is None and np.abs(matrix - unsorted).max(initial=0) > _ROUNDING:
        raise InputError(
            f"The table has sorted its rows, so say which order {what} has. Give Sensors "
            'matrix_order="given" if it follows your own arrays or the lines of your file, or '
            'matrix_order="table" if you made it from the table\'s attributes.'
        )
    return matrix
