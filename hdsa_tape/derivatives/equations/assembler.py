"""Assemble one form many times."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property, partial

import numpy as np
from firedrake.assemble import get_assembler
from firedrake.matrix import Matrix
from firedrake.petsc import PETSc
from pyop2.global_kernel import compile_global_kernel

from hdsa_tape.aliases import Indices, Ufl
from hdsa_tape.derivatives.equations.entry_sink import MappedMatrix, Places
from hdsa_tape.linalg.space import Array

# After this many entries, a matrix has taken as long to insert as a second kernel takes to compile.
_WORTH_COMPILING = 1_000_000


class Workspace:
    """A matrix that the forms of one sparsity take turns to fill. To make it costs an assembly."""

    def __init__(self, tensor: Matrix) -> None:
        self.tensor = tensor

    @cached_property
    def pattern(self) -> tuple[Indices, Indices]:
        start, column, _ = self.tensor.petscmat.getValuesCSR()
        return start, column

    @cached_property
    def entries(self) -> int:
        return int(self.tensor.comm.allreduce(len(self.pattern[1])))

    @cached_property
    def places(self) -> Places:
        return Places(self.tensor.petscmat, self.tensor.comm, *self.pattern)


class Assembler:
    """Firedrake's assembler for a form without mixed arguments, and the tensor that it fills.

    On one rank there are no halos to exchange, so after the first time the compiled loops are
    called directly. Their Python wrappers cost as much as assembling a few thousand cells.
    A matrix that is assembled often becomes a MappedMatrix, on any number of ranks.
    Assemblers that are given the same `workspaces` share those that fit.
    """

    def __init__(self, form: Ufl, workspaces: dict[Hashable, Workspace] | None = None) -> None:
        self._rank = len(form.arguments())
        self._stock = get_assembler(form, mat_type="aij", is_base_form_preprocessed=True)
        self._workspace = None
        if self._rank == 2:
            self._workspace = self._workspace_in({} if workspaces is None else workspaces, form)
        self._tensor = self._workspace.tensor if self._workspace else self._stock.allocate()
        self._loops: list[Callable[[], object]] = []
        self._outputs: list[Array] = []
        self._matrix: PETSc.Mat | None = None
        self._mapped: MappedMatrix | None = None
        self._inserted = 0

    def _workspace_in(self, workspaces: dict[Hashable, Workspace], form: Ufl) -> Workspace:
        routes = frozenset(
            (rows, columns, region)
            for block in self._stock._make_maps_and_regions().values()
            for rows, columns, regions in block
            for region in regions
        )
        key = (form.arguments(), routes)
        if key not in workspaces:
            workspaces[key] = Workspace(self._stock.allocate())
        return workspaces[key]

    @property
    def pattern(self) -> tuple[Indices, Indices] | None:
        """A matrix's row starts and column indices."""
        return self._workspace.pattern if self._workspace else None

    def compile(self) -> None:
        for loop in self._stock.parloops(self._tensor):
            compile_global_kernel(loop.global_kernel, loop.comm)

    def __call__(self) -> Array:
        """Return the number, the vector, or the matrix's entries, in a new array."""
        if self._workspace and not self._mapped:
            self._count(self._workspace)
        if self._mapped:
            return self._mapped()
        if self._loops:
            for output in self._outputs:
                output[...] = 0
            for loop in self._loops:
                loop()
            # A functional's loops each sum into a number of their own.
            return self._outputs[0].flatten() if self._rank else np.sum(self._outputs, axis=0)
        tensor = self._tensor
        self._stock.assemble(tensor=tensor)
        if self._rank == 2:
            *_, value = tensor.petscmat.getValuesCSR()
        else:
            value = (tensor.dat if self._rank else tensor).data_ro.flatten()
        if tensor.comm.size == 1:
            self._keep_loops(value)
        return value

    def _keep_loops(self, value: Array) -> None:
        tensor = self._tensor
        substitutes = {}
        if self._rank == 2:
            # A twin of the matrix that keeps its entries in our array spares copying them by rows.
            original = tensor.petscmat
            self._outputs = [value.copy()]
            self._matrix = PETSc.Mat().createAIJWithArrays(
                original.getSizes(),
                (*(self.pattern or ()), self._outputs[0]),
                bsize=original.getBlockSizes(),
                comm=PETSc.COMM_SELF,
            )
            self._matrix.setLGMap(*original.getLGMap())
            substitutes = {original.handle: self._matrix.handle}
        elif self._rank == 1:
            self._outputs = [tensor.dat._data]
        for loop in self._stock.parloops(tensor):
            function = compile_global_kernel(loop.global_kernel, loop.comm)
            arguments = (substitutes.get(argument, argument) for argument in loop.arglist)
            self._loops.append(partial(function, 0, loop.iterset.size, *arguments))
            self._outputs += [number._data for number in loop.reduced_globals]

    def _count(self, workspace: Workspace) -> None:
        """Switch to mapped entries once that pays. All ranks do so at the same call."""
        before = self._inserted
        self._inserted = self._inserted + workspace.entries
        if before <= _WORTH_COMPILING < self._inserted:
            matrix = self._tensor.petscmat
            loops = self._stock.parloops(self._tensor)
            if MappedMatrix.suits(matrix, loops):
                self._mapped = MappedMatrix(workspace.places, loops)
                self._loops = []
                self._outputs = []
                self._matrix = None
