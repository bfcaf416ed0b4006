"""Conversions between the objects on a tape and arrays of degrees of freedom.

An object is a tuple of arrays: one for each unmixed field in it, and one of length 1 for each
scalar. A Real-space Function, a Constant and an array count as scalars, one for each entry.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape.aliases import Comm, Field, FunctionSpace, Terminal, Value
from hdsa_tape.linalg.space import Array

FUNCTIONS = (fd.Function, fd.Cofunction)


def is_real(space: FunctionSpace) -> bool:
    return bool(space.ufl_element().family() == "Real")


def is_numeric(value: Value) -> bool:
    return isinstance(value, (*FUNCTIONS, fd.Constant, float, int, np.ndarray))


def to_arrays(value: Value, *, copy: bool = True) -> list[Array]:
    """Return this rank's degrees of freedom."""
    if isinstance(value, FUNCTIONS):
        arrays: list[Array] = []
        for space, dat in zip(value.function_space(), value.dat, strict=True):
            flat = dat.data_ro.flatten() if copy else dat.data_ro.ravel()
            arrays.extend(flat.reshape(-1, 1) if is_real(space) else [flat])
        return arrays
    entries = value.values() if isinstance(value, fd.Constant) else value
    return list(np.array(entries, dtype=float).reshape(-1, 1))


def fill(function: Terminal, arrays: Sequence[Array]) -> Terminal:
    """Write degrees of freedom into a Function, a Cofunction or a Constant, without taping it."""
    if isinstance(function, fd.Constant):
        function.dat.data_wo[...] = np.concatenate(arrays).reshape(function.dat.data_ro.shape)
        return function
    for dat, values in _by_dat(function, arrays):
        dat.data_wo[...] = values
    return function


def restore(function: Terminal, arrays: Sequence[Array]) -> None:
    """As `fill`, for values that it held before. It never communicates, so it may follow an error.

    The first write to a Dat makes its PETSc vector, which all ranks must do together. One that
    has none was never written to, and is left alone.
    """
    if isinstance(function, fd.Constant):
        fill(function, arrays)
        return
    for dat, values in _by_dat(function, arrays):
        has_vector = "_vec" in vars(getattr(dat, "_parent", dat))
        if has_vector or not np.array_equal(dat.data_ro, values, equal_nan=True):
            dat.data_wo[...] = values


def _by_dat(function: Field, arrays: Sequence[Array]) -> Iterator[tuple[Any, Array]]:
    remaining = iter(arrays)
    for space, dat in zip(function.function_space(), function.dat, strict=True):
        count = space.value_size if is_real(space) else 1
        values = np.concatenate([next(remaining) for _ in range(count)])
        yield dat, values.reshape(dat.data_ro.shape)


def differs(a: Sequence[ArrayLike], b: Sequence[ArrayLike], comm: Comm) -> bool:
    """Whether two objects' arrays differ on any rank."""
    same = len(a) == len(b) and all(map(np.array_equal, a, b))
    return not all(comm.allgather(same))
