"""The layout of each function space."""

from __future__ import annotations

from collections.abc import Hashable

import firedrake as fd

from hdsa_tape.aliases import Comm, FunctionSpace, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, is_numeric, is_real, to_arrays
from hdsa_tape.errors import TapeError, UnsupportedError
from hdsa_tape.linalg.sparse.layout import Layout


class Layouts:
    """One Layout for each function space, so that layouts can be compared by identity."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.scalar = Layout(comm)
        self._fields: dict[Hashable, Layout] = {}

    def field(self, space: FunctionSpace) -> Layout:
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

    def of(self, value: Value) -> list[Layout]:
        if not is_numeric(value):
            raise UnsupportedError(f"a {type(value).__name__} depends on a control or parameter")
        if not isinstance(value, FUNCTIONS):
            return [self.scalar] * len(to_arrays(value))
        return self.of_space(value.function_space())

    def of_space(self, space: FunctionSpace) -> list[Layout]:
        groups = ([self.scalar] * V.value_size if is_real(V) else [self.field(V)] for V in space)
        return [layout for group in groups for layout in group]
