"""Conversions between the objects on a tape and arrays of degrees of freedom.

An object is a tuple of arrays: one for each unmixed field in it, and one of length 1 for each
scalar. A Real-space Function, a Constant and an array count as scalars, one for each entry.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from hdsa_tape.errors import TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.tape.sparse.layout import Layout

FUNCTIONS = (fd.Function, fd.Cofunction)


class UnsupportedError(TapeError):
    """The frozen engine has no equation for this, though stock pyadjoint may be right about it."""


def is_real(space: Any) -> bool:
    return bool(space.ufl_element().family() == "Real")


def is_numeric(value: Any) -> bool:
    return isinstance(value, (*FUNCTIONS, fd.Constant, float, int, np.ndarray))


def name_of(value: Any) -> str:
    """Describe an object so that its owner can find it in a script."""
    if isinstance(value, fd.Constant):
        return f"the Constant '{value.name}' (now {np.squeeze(value.values())})"
    if isinstance(value, FUNCTIONS):
        return f"the {type(value).__name__} '{value.name()}'"
    return f"the {type(value).__name__} {value:.6g}" if isinstance(value, float) else "a value"


class Layouts:
    """One Layout for each function space, so that layouts can be compared by identity."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.scalar = Layout(comm)
        self._fields: dict[Any, Layout] = {}

    def field(self, space: Any) -> Layout:
        if isinstance(space, fd.functionspaceimpl.FiredrakeDualSpace):
            space = space.dual()
        key = (space.mesh(), space.ufl_element(), space.boundary_set)
        if key not in self._fields:
            if space.boundary_set:
                raise UnsupportedError(
                    "restricted function spaces are not supported; solve without restrict=True"
                )
            if space.comm.size != self.comm.size:
                raise TapeError("the meshes on the tape must all have the same communicator")
            self._fields[key] = Layout(self.comm, space.collapse())
        return self._fields[key]

    def of(self, value: Any) -> list[Layout]:
        if not is_numeric(value):
            raise UnsupportedError(f"a {type(value).__name__} depends on a control or parameter")
        if not isinstance(value, FUNCTIONS):
            return [self.scalar] * len(to_arrays(value))
        return self.of_space(value.function_space())

    def of_space(self, space: Any) -> list[Layout]:
        groups = ([self.scalar] * V.value_size if is_real(V) else [self.field(V)] for V in space)
        return [layout for group in groups for layout in group]


def to_arrays(value: Any, *, copy: bool = True) -> list[Array]:
    """Return this rank's degrees of freedom."""
    if isinstance(value, FUNCTIONS):
        arrays: list[Array] = []
        for space, dat in zip(value.function_space(), value.dat, strict=True):
            flat = dat.data_ro.flatten() if copy else dat.data_ro.ravel()
            arrays.extend(flat.reshape(-1, 1) if is_real(space) else [flat])
        return arrays
    entries = value.values() if isinstance(value, fd.Constant) else value
    return list(np.array(entries, dtype=float).reshape(-1, 1))


def fill(function: Any, arrays: Sequence[Array]) -> Any:
    """Write degrees of freedom into a Function or Cofunction, without taping it."""
    remaining = iter(arrays)
    for space, dat in zip(function.function_space(), function.dat, strict=True):
        count = space.value_size if is_real(space) else 1
        data = dat.data_wo
        data[...] = np.concatenate([next(remaining) for _ in range(count)]).reshape(data.shape)
    return function


def from_arrays(like: Any, arrays: Sequence[Array], *, dual: bool = False) -> Any:
    """Return a new object of the same kind as `like`, or of its dual."""
    if isinstance(like, FUNCTIONS):
        space = like.function_space()
        return fill(fd.Function(space.dual() if dual else space, name=like.name()), arrays)
    entries = np.concatenate(arrays)
    if isinstance(like, fd.Constant):
        return fd.Constant(entries.reshape(like.ufl_shape))
    if isinstance(like, np.ndarray):
        return like._ad_init_object(entries.reshape(like.shape))  # type: ignore[attr-defined]
    return AdjFloat(entries[0])
