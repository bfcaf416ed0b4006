"""Copy narrow blocks into the columns of a wide one, and back; see interleave.c."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Literal

from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import Call, address, kernel
from hdsa_tape.linalg.sparse.panels import pointers


def bind_copy(how: Literal["join", "split", "drain"], parts: Sequence[Array], whole: Array) -> Call:
    """Return the operation whole = [parts], [parts] = whole, or [parts] += whole with whole = 0."""
    rows, width = parts[0].shape
    addresses = pointers(*map(address, parts))
    copy = kernel("interleave", how, "piiip")
    return partial(copy, addresses, len(parts), rows, width, address(whole))
