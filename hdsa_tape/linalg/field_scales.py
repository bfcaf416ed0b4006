"""The scale of an operator in each field, so that random vectors need not hang on the units.

A standard normal vector lies, in the norm of an operator, almost wholly in the field whose unit
makes its numbers large. Divided by these scales, it has a share in every field.
"""

from __future__ import annotations

import numpy as np

from hdsa_tape.linalg.space import Array, Operator, Space, column_inner

MOST_NUMBERS = 40
"""The entries of a list up to this length may each have a unit. A longer list counts as a field."""

_WIDTH = 8
_ALIKE = 100.0  # scales within this factor leave each field enough of a share


def field_scales(space: Space, operator: Operator) -> Array:
    """Return √(sᵀA s/n) in the rows of each field or number, for n random signs s in those alone.

    It takes one product for each. All get 1 if their scales are alike, as a single field does, and
    so does one on which A vanishes.
    """
    groups = _groups(space)
    scales = np.ones(space.local_size)
    if len(groups) == 1:
        return scales
    signs = np.sign(space.random(1, seed=0)[:, 0])
    found = []
    for start in range(0, len(groups), _WIDTH):
        some = groups[start : start + _WIDTH]
        block = np.zeros((space.local_size, len(some)))
        for j, rows in enumerate(some):
            block[rows, j] = signs[rows]
        energies = np.abs(column_inner(space, block, operator(block)))
        counts = column_inner(space, block, block)
        for rows, energy, count in zip(some, energies, counts, strict=True):
            if 0 < energy < np.inf:
                found.append(np.sqrt(energy / count))
                scales[rows] = found[-1]
    if not found or max(found) <= _ALIKE * min(found):
        return np.ones(space.local_size)
    return scales


def _groups(space: Space) -> list[slice]:
    """Return this rank's rows of each field and number. All ranks have as many."""
    groups = []
    for name, part in space.parts.items():
        counts = part.fields or (part.local_size,)
        if not part.is_field and part.size <= MOST_NUMBERS:
            counts = (min(part.local_size, 1),) * part.size
        start = space.rows[name].start
        for count in counts:
            groups.append(slice(start, start + count))
            start += count
    return groups
