"""A tape of our own, which notes at each block what stock pyadjoint forgets.

pyadjoint calls `add_block` for each operation, and `add_to_adjoint_dependencies` once an output is
written. The first comes before some operations and after others, and neither is given their
keywords, so those are read from the frame of Firedrake's wrapper.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from types import FrameType

import firedrake as fd
import numpy as np
from checkpoint_schedules import CheckpointSchedule
from firedrake.adjoint_utils import blocks as stock
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from mpi4py import MPI
from pyadjoint import AdjFloat, Block, Tape
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Comm, Field, Mesh, Options, Terminal, Ufl, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, differs, fill, to_arrays
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.tape.aliasing import is_component, root_of, shares_memory
from hdsa_tape.derivatives.tape.block_notes import BlockNotes
from hdsa_tape.derivatives.tape.checkpoints import put_away, saves_memory
from hdsa_tape.derivatives.tape.contents import (
    applied_to,
    conditions_of,
    data_terminals,
    expressions,
    imposed,
    is_floating,
    meshes_in,
    present_data,
    unknown_of,
    whole_of,
)
from hdsa_tape.derivatives.tape.overwrite import OverwriteBlock
from hdsa_tape.linalg.space import Array
from hdsa_tape.memory.spill import Spill
from hdsa_tape.upstream import is_upstream

_LIBRARIES = ("hdsa_tape", "contextlib", "functools", "petsc4py", "numpy", "decorator")
_INSTALLED = (f"{os.sep}site-packages{os.sep}", f"{os.sep}dist-packages{os.sep}")


@dataclass
class _Call:
    """The user's call that is being taped. `written` is its target, if that is changed already."""

    site: str
    owner: object = None
    written: Value = None
    keywords: Options = field(default_factory=dict)

    @classmethod
    def find(cls, frame: FrameType | None) -> _Call:
        call = cls("")
        sites: list[str] = []
        while frame is not None:
            module = frame.f_globals.get("__name__", "")
            file = frame.f_code.co_filename
            if module.startswith("firedrake.adjoint_utils") and frame.f_code.co_name == "wrapper":
                if not sites and call.owner is None and call.written is None:
                    call._read(frame.f_locals)
            elif not _is_library(module, file):
                sites.append(f"{file}, line {frame.f_lineno}")
                # In an installed package, go on to the user's own line.
                if not any(folder in file for folder in _INSTALLED):
                    break
            frame = frame.f_back
        call.site = ", called from ".join(dict.fromkeys(sites[:1] + sites[-1:]))
        return call

    def _read(self, names: Options) -> None:
        self.owner = names.get("self")
        self.keywords = dict(names["kwargs"])
        self.written = names.get("func", names.get("output"))
        if "assign" in names and "other" in names and names["args"]:
            self.keywords["subset"] = names["args"][0]


def _is_library(module: str, file: str) -> bool:
    is_generated = file.startswith("<decorator-gen")
    return is_generated or is_upstream(module) or module.partition(".")[0] in _LIBRARIES


def site_of(frame: FrameType) -> str:
    """Return the user's file and line that led to a frame."""
    return _Call.find(frame).site


def _holds_values(owner: object) -> bool:
    return isinstance(owner, (*FUNCTIONS, fd.Constant))


class RecordingTape(Tape):
    """Follows the memory of Functions and Constants, so that no write goes unseen.

    Beyond `room` bytes, the values that it saves go to disk.

    Attributes
    ----------
    notes
        By block.
    before
        By id, the objects that the run met, each with its values and its version at that time.
    function
        The ModelFunction whose first run this is, if any.
    scheduled
        Whether the model has asked for a checkpoint schedule that saves memory.
    copied
        The versions whose checkpoints are copies that nothing else refers to.
    solvers
        Those of the run that keep their Jacobian from one solve to the next.
    """

    def __init__(self, room: float) -> None:
        super().__init__()
        self.scheduled = False
        self._spill = Spill(room)
        self._saved: list[BlockVariable] = []
        self.copied: set[BlockVariable] = set()
        self.notes: dict[Block, BlockNotes] = {}
        self.before: dict[int, tuple[Terminal, list[Array], BlockVariable]] = {}
        self.function: object = None
        self.solvers: list[fd.NonlinearVariationalSolver] = []
        self._memory: dict[int, tuple[object, Array]] = {}
        self._computed: set[int] = set()
        self._applied: dict[int, int] = {}
        self._seen: set[BlockVariable] = set()
        self._loads: dict[int, BlockVariable] = {}
        self._forms: dict[int, tuple[Ufl, list[Terminal]]] = {}
        self._coordinates: dict[Mesh, Array] = {}
        self._moves: dict[Mesh, int] = {}

    @property
    def in_memory(self) -> int:
        """The bytes of its values that have not gone to disk."""
        return self._spill.in_memory

    def enable_checkpointing(self, schedule: CheckpointSchedule, *_: object, **__: object) -> None:
        """Keep the values on disk, rather than drop them: the checks need them all."""
        if saves_memory(schedule):
            self.scheduled = True
            self._spill.room = 0.0

    def declare(self, owner: Value) -> None:
        """Give an input a version of its own, so that no other tape shares it."""
        self._meet(owner)
        self._locate(meshes_in(owner) if isinstance(owner, fd.Function) else [], None)
        variable = owner.create_block_variable()
        variable.save_output()
        self._remember(variable, computed=True)

    def close(self) -> None:
        """Drop what served only to see writes."""
        self._memory.clear()
        self._loads.clear()
        self._forms.clear()
        self.before.clear()

    def add_block(self, block: Block) -> int:
        self._put_away()
        call = _Call.find(sys._getframe(1))
        dependencies = block.get_dependencies()
        if isinstance(block, stock.FunctionMergeBlock):
            call.written = dependencies[0].output
        for i, variable in enumerate(dependencies):
            owner = variable.output
            if isinstance(owner, fd.MeshGeometry):
                self._locate([owner], call.written)
            elif _holds_values(owner) and not is_floating(owner):
                dependencies[i] = self._version(owner, call)
        self._note(block, call)
        if isinstance(block, CofunctionAssignBlock):
            self._copy_now(block)
        return super().add_block(block)

    def _put_away(self) -> None:
        """Count what earlier blocks saved. Stock saves the result of a copy, and then drops it."""
        for variable in self._saved:
            saved = variable.checkpoint
            if isinstance(saved, FUNCTIONS) and not shares_memory(saved, variable.output):
                put_away(saved, self._spill)
                self.copied.add(variable)
        self._saved.clear()

    def _copy_now(self, block: CofunctionAssignBlock) -> None:
        """Stock tapes the output of this block before it writes it, so the write is made here."""
        (output,) = block.get_outputs()
        (source,) = block.get_dependencies()
        load = output.output
        whole = whole_of(load)
        self._meet(whole)
        fill(load, to_arrays(source.saved_output))
        if not is_component(load):
            output.save_output(overwrite=True)
        if whole is not load:
            whole.block_variable.save_output(overwrite=True)
        self._remember(output, computed=True)

    def add_to_adjoint_dependencies(self, variable: BlockVariable, last_used: int) -> None:
        super().add_to_adjoint_dependencies(variable, last_used)
        if _holds_values(variable.output):
            # Stock saves an output only at its first use, by when it may have been changed.
            if not is_component(variable.output):  # which Firedrake cannot copy
                variable.save_output(overwrite=False)
            self._remember(variable, computed=True)

    def _note(self, block: Block, call: _Call) -> None:
        takes_keywords = (stock.AssembleBlock, stock.FunctionAssignBlock, stock.ProjectBlock)
        is_the_call = isinstance(block, takes_keywords)
        notes = BlockNotes(call.site, call.keywords if is_the_call else {}, locates_points=True)
        self.notes[block] = notes
        self._locate(list(self._moves), call.written)
        notes.coordinates = self._coordinates
        notes.data = [[present_data(condition)] for condition in conditions_of(block)]
        read = [t for (data,) in notes.data for t in data_terminals(data)]
        recorded = {id(variable.output) for variable in block.get_dependencies()}
        for form in expressions(block):
            if id(form) not in self._forms:
                self._forms[id(form)] = form, terminals(form)
            # Stock records no Constant, no weight of a sum, and nothing of a form plus a load.
            read += [whole_of(t) for t in self._forms[id(form)][1] if id(t) not in recorded]
        distinct = {id(t): t for t in read if not is_component(t)}.values()
        notes.hidden = [self._version(t, call) for t in distinct]
        target = unknown_of(block)
        assigns = isinstance(block, (stock.FunctionAssignBlock, stock.ConstantAssignBlock))
        if assigns and call.written is None and _holds_values(call.owner):
            self._meet(call.owner)
            target = call.owner if call.keywords.get("subset") is not None else None
        if target is not None and target is not call.written and not is_component(target):
            notes.previous = self._version(target, call)
        if isinstance(block, stock.NonlinearVariationalSolveBlock):
            self._refresh(call.owner)

    def _locate(self, meshes: Sequence[Mesh], written: Value) -> None:
        """Note where meshes lie, unless this very call has moved them."""
        for mesh in meshes:
            X = mesh.coordinates
            if self._moves.get(mesh) != X.dat.dat_version and not shares_memory(X, written):
                self._meet(X)
                self._moves[mesh] = X.dat.dat_version
                self._coordinates = {**self._coordinates, mesh: to_arrays(X)[0]}

    def _refresh(self, solver: fd.NonlinearVariationalSolver) -> None:
        """A solver that outlives the model function must not keep another run's Jacobian."""
        if solver._problem._constant_jacobian and solver not in self.solvers:
            solver._ctx._jacobian_assembled = False
            self.solvers.append(solver)

    def _meet(self, owner: Value) -> None:
        if _holds_values(owner) and id(owner) not in self.before:
            self.before[id(owner)] = owner, to_arrays(owner), owner.block_variable

    def _remember(self, variable: BlockVariable, *, computed: bool) -> None:
        owner = variable.output
        if variable not in self._seen:
            self._saved.append(variable)
        self._seen.add(variable)
        if not _holds_values(owner):
            return
        self._applied[id(owner)] = len(applied_to(owner)) if isinstance(owner, FUNCTIONS) else 0
        if isinstance(owner, fd.Cofunction):
            self._loads[id(owner)] = variable
            for part in _parts(owner):
                self._loads[id(part)] = part.block_variable
        for dat in owner.dat:
            root = root_of(dat)
            self._memory[id(root)] = root, root.data_ro.copy()
            if computed:
                self._computed.add(id(root))

    def _changes(self, owner: Terminal, written: Value) -> list[Array]:
        """Return, for each of an object's arrays, where it is not as the tape left it."""
        skipped = {id(root_of(dat)) for dat in written.dat} if _holds_values(written) else ()
        emptied = {id(part.dat) for part in _parts(owner) if self._is_emptied(part)}
        found = []
        for dat in owner.dat:
            root = root_of(dat)
            now = dat.data_ro
            then = self._memory[id(root)][1] if id(root) in self._memory else None
            if then is None or id(root) in skipped:
                found.append(np.zeros(now.size, dtype=bool))
            elif id(dat) in emptied:
                found.append(np.ones(now.size, dtype=bool))
            else:
                then = then if root is dat else then[(slice(None), *dat.index)]
                found.append(((now != then) & ((now == now) | (then == then))).ravel())
        sizes = [len(array) for array in to_arrays(owner, copy=False)]
        return np.split(np.concatenate(found), np.cumsum(sizes)[:-1])

    def _was_zeroed(self, load: Value) -> bool:
        """Whether `zero` was called on a load. That drops its version, and tapes nothing."""
        return id(load) in self._loads and self._loads[id(load)] is not load.block_variable

    def _is_emptied(self, load: Value) -> bool:
        """Whether all of a load was zeroed, which changes no value where a source starts at 0."""
        if not self._was_zeroed(load):
            return False
        return not any(load.comm.allgather(any(x.any() for x in to_arrays(load, copy=False))))

    def _version(self, owner: Value, call: _Call) -> BlockVariable:
        """Return the version that an object holds now, first taping any write that was missed."""
        if not _holds_values(owner) or is_floating(owner):
            owner.block_variable.will_add_as_dependency()
            return owner.block_variable
        comm = _communicator(owner)
        in_place = owner is call.written or shares_memory(owner, call.written)
        if self._was_zeroed(owner) and not in_place and not self._is_emptied(owner):
            owner.block_variable = self._loads[id(owner)]  # what was left of it still counts
        variable = owner.block_variable
        first = variable not in self._seen
        if not in_place:
            self._meet(owner)
        changes = self._changes(owner, call.written)
        changed = any(comm.allgather(any(where.any() for where in changes)))
        computed = any(id(root_of(dat)) in self._computed for dat in owner.dat)
        applied = applied_to(owner)[self._applied.get(id(owner), 0) :]
        if first and not computed:
            # It may have been saved for another tape, and changed since.
            saved = variable.saved_output
            changed = differs(to_arrays(saved), to_arrays(owner), comm) and not in_place
            applied = [c for c in dict.fromkeys(applied) if self._varies(c)]
        if applied or (changed and computed and isinstance(owner, FUNCTIONS)):
            variable.will_add_as_dependency()
            return self._overwrite(owner, changes, applied, call)
        if changed:
            variable = owner.create_block_variable()
        variable.will_add_as_dependency()
        if first or changed:
            self._remember(variable, computed=False)
        return variable

    def _varies(self, condition: fd.DirichletBC) -> bool:
        found = data_terminals(present_data(condition))
        return any(
            id(root_of(dat)) in self._computed for t in found if _holds_values(t) for dat in t.dat
        ) or any(isinstance(t, AdjFloat) for t in found)

    def _overwrite(
        self, owner: Field, changes: list[Array], applied: list[fd.DirichletBC], call: _Call
    ) -> BlockVariable:
        for condition in applied:
            changes = [a | b for a, b in zip(changes, imposed(condition, owner)[0], strict=True)]
        block = OverwriteBlock(owner, [np.flatnonzero(where) for where in changes], applied)
        self._remember(owner.block_variable, computed=True)
        self._note(block, call)
        super().add_block(block)
        block.add_output(variable := owner.create_block_variable())
        return variable


def _parts(owner: Value) -> Sequence[Value]:
    """Return the parts of a mixed load."""
    is_mixed = isinstance(owner, fd.Cofunction) and len(owner.function_space()) > 1
    return owner.subfunctions if is_mixed else ()


def _communicator(owner: Terminal) -> Comm:
    return owner.comm if isinstance(owner, FUNCTIONS) else MPI.COMM_SELF
