"""Entries of θ as the rows of a table."""

from __future__ import annotations

from collections.abc import Mapping

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import entry_label
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.space import Address, Array

MAX_ROWS = 1000
"""The most rows that a stored table keeps, since θ may be a whole field."""


def describe(
    result: Result, addresses: list[Address], columns: Mapping[str, Array]
) -> list[Record]:
    """Return for each entry its parameter, position and location, and each column's value there.

    Positions in a field count through the ranks in order, as in `Result.leading`.
    """
    space = result.solution.parameters
    local = {}
    for name, part in space.parts.items():
        rows = space.rows[name]
        locations = result.locations.get(name)
        positions = space.positions(name)
        for address in addresses:
            if address.rank == space.comm.rank and rows.start <= address.row < rows.stop:
                i = address.row - rows.start
                local[address] = {
                    "parameter": name,
                    "position": int(positions[i]),
                    "label": entry_label(name, int(positions[i]), part.size, part.modes),
                    "location": None if locations is None else locations[i].tolist(),
                    **{key: float(column[address.row]) for key, column in columns.items()},
                }
    found = {address: row for rows in space.comm.allgather(local) for address, row in rows.items()}
    return [found[address] for address in addresses]


def leading_rows(result: Result, scores: Array, columns: Mapping[str, Array]) -> list[Record]:
    """Return the rows of `describe` with the largest scores, descending."""
    return describe(result, result.solution.parameters.largest(scores, MAX_ROWS), columns)


def local_indices(result: Result) -> Array:
    """Return a result's indices as a vector of the parameters' space."""
    return result.solution.parameters.from_names(result.indices, "indices")
