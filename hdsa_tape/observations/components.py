"""A vector in a table: each of its components is a quantity of its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdsa_tape.errors import InputError
from hdsa_tape.observations.entries import as_names, as_numbers, coded, label


def component_names(vector: str, count: int = 3) -> list[str]:
    """Return the quantities that hold a vector's components."""
    return [f"{vector}_{axis}" for axis in "xyz"[:count]]


def by_vector(quantities: Sequence[str]) -> dict[str, list[str]]:
    """Gather the components of each vector under its name. Any other quantity stands alone."""
    found: dict[str, list[str]] = {}
    for name in quantities:
        vector = name.rpartition("_")[0]
        parts = [own for own in component_names(vector) if own in quantities]
        if name in parts and len(parts) > 1 and vector not in quantities:
            found[vector] = parts
        else:
            found[name] = [name]
    return found


def component_quantities(vector: Any, size: int, count: int) -> NDArray[Any]:
    """Return the quantity of each row of the first component, then of the second, and so on."""
    names, codes = coded(as_names("quantity", vector, size), size, label)
    parts = [component_names(name, count) if name else [""] * count for name in names]
    return np.array(parts, dtype=object)[codes].T.ravel()


def component_deviations(deviation: ArrayLike, size: int, count: int) -> ArrayLike:
    """Return a vector's σ in the same order, from one a row, a component or a value."""
    given = as_numbers("standard_deviation", deviation).filled(np.nan)
    if given.shape == (size,):
        if size == count and np.ptp(given) > 0:
            raise InputError(
                f"standard_deviation may be by row or by component, as there are {size} of each; "
                f"give it the shape ({size}, 1) or (1, {size})"
            )
        given = given[:, None]
    try:
        return np.broadcast_to(given, (size, count)).T.ravel()
    except ValueError:
        raise InputError(
            f"standard_deviation has the shape {given.shape}, which does not fit {size} rows of "
            f"{count} components"
        ) from None
