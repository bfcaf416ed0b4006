"""Arrays that are nearly all zero, as the load of a point source is, in nearly no memory.

The system gives a private map a page only where it is written to. So such an array stays an
ordinary one, and no reader needs to know.
"""

from __future__ import annotations

import mmap

import numpy as np

from hdsa_tape.memory.spill import Array

_PAGE = mmap.PAGESIZE // 8  # entries
_FEWEST_PAGES = 16
_MOST_FILLED = 0.25


def without_zero_pages(array: Array) -> Array | None:
    """Return a copy that holds only the pages with other entries than 0, if those are few."""
    pages = array.size // _PAGE
    if pages < _FEWEST_PAGES or array.dtype != np.float64 or not array.flags.c_contiguous:
        return None
    bits = array.reshape(-1).view(np.uint64)  # −0 is kept too
    if np.count_nonzero(bits[::_PAGE]) > _MOST_FILLED * pages:
        return None
    (places,) = np.nonzero(bits)
    if len(np.unique(places // _PAGE)) > _MOST_FILLED * pages:
        return None
    try:
        mapped = mmap.mmap(-1, array.nbytes, flags=mmap.MAP_PRIVATE)
        if hasattr(mmap, "MADV_NOHUGEPAGE"):
            mapped.madvise(mmap.MADV_NOHUGEPAGE)
    except OSError:
        return None
    np.frombuffer(mapped, np.uint64)[places] = bits[places]
    return np.frombuffer(mapped, float).reshape(array.shape)
