"""Copy narrow blocks into the columns of a wide one, and back; see interleave.c."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Literal
from weakref import WeakValueDictionary

from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import Call, address, kernel, new_block
from hdsa_tape.linalg.sparse.panels import pointers

WORTH_JOINING = 3
"""Entries a row. A sparser product takes less time than copying its blocks."""

_BLOCKS: WeakValueDictionary[int, Array] = WeakValueDictionary()


def shared_block(rows: int) -> Array:
    """Return work space of eight columns, which any other operation may overwrite."""
    block = _BLOCKS.get(rows)
    if block is None:
        block = _BLOCKS[rows] = new_block(rows, 8)
    return block


def bind_copy(how: Literal["join", "split", "drain"], parts: Sequence[Array], whole: Array) -> Call:
    """Return the operation whole = [parts], [parts] = whole, or [parts] += whole with whole = 0."""
    rows, width = parts[0].shape
    addresses = pointers(*map(address, parts))
    copy = kernel("interleave", how, "piiip")
    return partial(copy, addresses, len(parts), rows, width, address(whole))
