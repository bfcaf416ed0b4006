"""The controls and the parameters: between the coefficients of a Space and a graph's leaves."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Protocol

import firedrake as fd
import numpy as np
from pyadjoint import Control, no_annotations
from pyadjoint.block_variable import BlockVariable
from scipy import sparse

from hdsa_tape import validation
from hdsa_tape.aliases import Comm, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, is_numeric, is_real, to_arrays
from hdsa_tape.derivatives.equations.expressions import require_interpolable
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.contents import is_floating
from hdsa_tape.derivatives.tape.locations import locations_of
from hdsa_tape.derivatives.tape.mass import Mass
from hdsa_tape.derivatives.tape.objects import from_arrays
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Part, Space
from hdsa_tape.linalg.sparse.layout import Stack


class ParameterLike(Protocol):
    """What is read of a `Parameter`."""

    control: Control
    basis: tuple[Value, ...] | None
    modes: list[str] | None
    locations: Array | None


class Input:
    """One control or parameter. With a basis, its coefficients are those of the modes."""

    def __init__(
        self,
        name: str,
        control: Control,
        layouts: Layouts,
        *,
        basis: Sequence[Value] | None = None,
        modes: list[str] | None = None,
        locations: Array | None = None,
    ) -> None:
        self._names = modes
        self.name = name
        self.variable = control.block_variable
        self.owner = self.variable.output
        if not is_numeric(self.owner):
            raise InputError(
                f"{name!r} is a {type(self.owner).__name__}, which the tape does not follow. Use a "
                "Function, a Constant or an AdjFloat."
            )
        if is_floating(self.owner):
            raise InputError(
                f"{name!r} is a subfunction or a mesh's coordinates, which the tape takes for a "
                "new variable at each use. Use a Function of its own, and assign from that."
            )
        self.stack = Stack(layouts.of(self.owner))
        self.units = [1.0] * len(self.stack.layouts)
        """The size to take for each of its fields where that is zero."""
        self.read: Callable[[BlockVariable], Value] = attrgetter("saved_output")
        self._locations = locations
        self._modes = None if basis is None else self._read_basis(basis)
        self.is_field = basis is None and any(layout.is_field for layout in self.stack.layouts)
        self.size = self.stack.size if basis is None else len(basis)
        if locations is not None and (self.is_field or len(locations) != self.size):
            raise InputError(f"{name!r} needs one location for each of its {self.size} modes")

    def _read_basis(self, basis: Sequence[Value]) -> sparse.csr_array:
        rows = []
        for number, mode in enumerate(basis):
            try:
                row = self.stack.join(self._arrays(mode))
            except Exception as error:
                raise InputError(
                    f"mode {number} of {self.name!r} does not fit the parameter's space: {error}"
                ) from error
            if not all(self.stack.comm.allgather(np.isfinite(row).all())):
                raise InputError(f"mode {number} of {self.name!r} is not finite")
            rows.append(sparse.csr_array(row[None, :]))
        return sparse.vstack(rows, format="csr")

    def _arrays(self, value: Value) -> list[Array]:
        owner = self.owner
        if isinstance(owner, FUNCTIONS):
            space = owner.function_space()
            if not (isinstance(value, FUNCTIONS) and value.function_space() == space):
                numeric = isinstance(value, (int, float, list, tuple, np.ndarray, np.number))
                value = fd.Constant(value) if numeric else value
                target = fd.Function(space)
                uniform = is_real(space) or isinstance(value, fd.Constant)
                if not uniform:
                    require_interpolable("it", value, space.mesh(), from_others=True)
                value = target.assign(value) if uniform else target.interpolate(value)
        elif isinstance(value, FUNCTIONS) and not all(map(is_real, value.function_space())):
            raise ValueError("it is a field, and not a number")
        elif validation.is_symbol(value):
            raise ValueError("it is an expression, and not a number")
        arrays = to_arrays(value)
        if len(arrays) != len(self.stack.layouts):
            raise ValueError(f"it has {len(arrays)} entries, not {len(self.stack.layouts)}")
        return arrays

    def taped(self) -> list[Array]:
        """Return its present value on the tape."""
        return to_arrays(self.read(self.variable))

    def expand(self, x: Array) -> list[Array]:
        """Map coefficients to the arrays of the object."""
        if self._modes is not None:
            x = self._modes.T @ self.stack.comm.bcast(x)
        return self.stack.split(x)

    def restrict(self, arrays: Sequence[Array]) -> Array:
        """The transpose of `expand`."""
        x = self.stack.join(arrays)
        if self._modes is None:
            return x
        return self._on_root(self.stack.comm.allreduce(self._modes @ x))

    def _on_root(self, x: Array) -> Array:
        return x if self.stack.comm.rank == 0 else x[:0]

    def typical(self) -> Array:
        """Return for each coefficient a change that is about as large as the object itself."""
        fields = []
        for layout, x, unit in zip(self.stack.layouts, self.taped(), self.units, strict=True):
            # A field of one sign may span many orders, and must keep its sign.
            signed = not (all(layout.norm(np.heaviside(y, 1.0)) for y in (x, -x)))
            whole = np.full(layout.local_size, layout.norm(x) or unit)
            fields.append(np.abs(x) if signed and self._modes is None else whole)
        size = self.stack.join(fields)
        if self._modes is None:
            return size
        relative = abs(self._modes @ sparse.diags_array(1 / size))
        local = relative.max(axis=1).toarray().ravel() if len(size) else np.zeros(self.size)
        largest = np.max(self.stack.comm.allgather(local), axis=0)
        return self._on_root(1 / np.where(largest > 0, largest, 1.0))

    def _peaks(self) -> Array:
        assert self._modes is not None
        local = np.zeros(self.size)
        if self._modes.shape[1]:
            local = abs(self._modes).max(axis=1).toarray().ravel()
        return self._on_root(np.max(self.stack.comm.allgather(local), axis=0))

    def _unit_step(self) -> tuple[float | None, float | None]:
        comm = self.stack.comm
        mode = self.stack.join(self.expand(self._on_root(np.ones(1))))
        now = self.stack.join(self.taped())
        step, level = comm.allreduce(np.array([mode.sum(), now.sum()]))
        share = float(step / level) if level > 0 else None
        alike = share is not None and all(comm.allgather(np.allclose(mode, share * now, 1e-9, 0)))
        return float(step) if self.stack.size == 1 else None, share if alike else None

    @cached_property
    def part(self) -> Part:
        comm = self.stack.comm
        given = None if self._locations is None else self._on_root(self._locations)
        if self._modes is not None:
            return Part(
                self.name,
                self.size if comm.rank == 0 else 0,
                self.size,
                locations=lambda: given,
                to_object=lambda x: np.array(comm.bcast(x)),
                from_object=lambda x: self._on_root(np.array(x, dtype=float).reshape(self.size)),
                unit_step=self._unit_step,
                modes=self._names,
                peaks=self._peaks,
            )
        mass = Mass(self.stack, dual=isinstance(self.owner, fd.Cofunction))
        return Part(
            self.name,
            self.stack.local_size,
            self.size,
            self.is_field,
            mass.apply,
            mass.solve,
            (lambda: locations_of(self.stack)) if self.is_field else (lambda: given),
            no_annotations(lambda x: from_arrays(self.owner, self.stack.split(x))),
            no_annotations(lambda value: self.stack.join(self._arrays(value))),
            tuple(layout.owned for layout in self.stack.layouts),
            self._unit_step,
        )


class Inputs:
    """All controls, or all parameters. `leaves` gives each block variable's graph variables."""

    def __init__(self, comm: Comm, members: Sequence[Input], source: int) -> None:
        self.members = members
        self.space = Space(comm, [member.part for member in members])
        self.leaves = {
            member.variable: [Variable(layout, source) for layout in member.stack.layouts]
            for member in members
        }
        self.variables = [x for variables in self.leaves.values() for x in variables]

    def taped(self) -> dict[Variable, Array]:
        return {
            x: array
            for member in self.members
            for x, array in zip(self.leaves[member.variable], member.taped(), strict=True)
        }

    def expand(self, x: Array) -> dict[Variable, Array]:
        """Map a vector or a block to new arrays by leaf. Parameters may share a leaf."""
        arrays: dict[Variable, Array] = {}
        for member in self.members:
            pieces = member.expand(x[self.space.rows[member.name]])
            for leaf, piece in zip(self.leaves[member.variable], pieces, strict=True):
                arrays[leaf] = np.ascontiguousarray(piece + arrays.get(leaf, 0.0))
        return arrays

    def restrict(self, blocks: Mapping[Variable, Array], width: int) -> Array:
        """The transpose of `expand`, on blocks. A missing block is zero."""
        pieces = [
            member.restrict(
                [
                    blocks[x] if x in blocks else np.zeros((x.layout.local_size, width))
                    for x in self.leaves[member.variable]
                ]
            )
            for member in self.members
        ]
        return np.concatenate([np.zeros((0, width)), *pieces])

    def typical(self) -> Array:
        return np.concatenate([np.zeros(0), *(member.typical() for member in self.members)])
