"""What Sensors is told of its errors, checked and sorted by quantity."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Indices, Mask
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.noise.correlation import Correlation, checked_matrix
from hdsa_tape.observations.noise.losses import Loss, loss_from
from hdsa_tape.observations.table import Observations, as_given, fold


@dataclass(frozen=True, eq=False)
class Statement:
    """The `correlation` and the `loss` of Sensors, checked. Quantities are named as a table does.

    Attributes
    ----------
    correlations
        By quantity, for those that have a Correlation.
    matrices
        The rows of each correlation matrix, and the matrix.
    losses
        By quantity, for those whose loss is not the normal one.
    """

    correlations: Mapping[str, Correlation]
    matrices: Sequence[tuple[Indices, Array]]
    losses: Mapping[str, Loss]

    @classmethod
    def of(
        cls,
        correlation: object,
        loss: object,
        quantities: Mapping[str, Array | None],
        table: Observations,
        kept: Mask,
        order: str | None = None,
        vectors: Mapping[str, list[str]] | None = None,
    ) -> Statement:
        """Check the arguments, for the `kept` rows of the table that the user gave."""
        order = validation.optional(validation.choice, "matrix_order", order, ("given", "table"))
        names = list(quantities)
        losses: dict[str, Loss] = {}
        for what, some, given in _by_quantity("loss", loss, names, vectors or {}):
            losses |= dict.fromkeys(map(fold, some), loss_from(what, given))
        correlations: dict[str, Correlation] = {}
        matrices = []
        for what, some, given in _by_quantity("correlation", correlation, names, vectors or {}):
            if isinstance(given, Correlation):
                suited = [name for name in some if given.length or quantities[name] is not None]
                if not suited:
                    raise InputError(
                        f"{what} has a time, but {some[0]!r} is steady. For a map, give a length."
                    )
                correlations |= dict.fromkeys(map(fold, suited), given)
            else:
                covered = np.isin(table.quantity, [fold(name) for name in some])
                if order == "given":
                    _require_one_a_line(what, table, covered)
                matrix = checked_matrix(what, given, kept[covered], as_given(table, covered), order)
                matrices.append((np.flatnonzero(covered[kept]), matrix))
        return cls(correlations, matrices, losses)


def _require_one_a_line(what: str, table: Observations, covered: Mask) -> None:
    if len(np.unique(table.row[covered])) < covered.sum():
        raise InputError(
            f"{table.source} has several readings in one row, so they have no given order. Make "
            f'{what} from the table\'s attributes, and pass matrix_order="table".'
        )


def _by_quantity(
    what: str, given: Any, names: list[str], vectors: Mapping[str, list[str]]
) -> Iterator[tuple[str, list[str], Any]]:
    """Yield how to call each thing that is given, the quantities that it is for, and the thing."""
    if not isinstance(given, Mapping):
        if given is not None:
            yield what, names, given
        return
    for name, value in validation.by_name(what, given).items():
        if name not in names and name not in vectors:
            raise InputError(f"{what} names {name!r}, which is not among the quantities {names}")
        if value is not None:
            yield f"{what}[{name!r}]", vectors.get(name, [name]), value
