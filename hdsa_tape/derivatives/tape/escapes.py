"""Watch a run for the calls by which values leave its tape.

Such calls leave no block, so Python's profiling hook is the one place to see them. It slows the
run, and serves only to explain a model that is refused anyway.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, annotate_tape
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2

from hdsa_tape.aliases import Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.tape.aliasing import root_of
from hdsa_tape.derivatives.tape.recording import RecordingTape, site_of
from hdsa_tape.upstream import is_upstream

_MEMORY = (op2.Dat, op2.MixedDat, op2.Global)
_TAPING = "firedrake.adjoint_utils"


@dataclass
class Escape:
    """A call that the user's code made.

    Attributes
    ----------
    package, name
        Of what it called.
    position
        The number of blocks before it.
    paused
        Whether annotation was off.
    owner
        The `self` of a method.
    writes
        The memory that it wrote off the tape.
    number
        The plain number that it made of something that varies.
    """

    package: str
    name: str
    position: int
    paused: bool
    site: str = ""
    owner: object = None
    writes: list[object] = field(default_factory=list)
    number: float | None = None

    @property
    def is_of_memory(self) -> bool:
        return isinstance(self.owner, _MEMORY)


def memory_of(value: Value) -> list[object]:
    """Return the arrays that hold a value, as objects to compare by identity."""
    if isinstance(value, (*FUNCTIONS, fd.Constant)):
        value = value.dat
    return [root_of(dat) for dat in value] if isinstance(value, _MEMORY) else []


class Escapes:
    """What a run did beside its tape.

    Attributes
    ----------
    tape
        That of the run.
    writes
        The calls that changed a Function or a Constant off the tape.
    reads
        Those that made plain numbers or arrays of something that depends on z or θ.
    maths
        The calls of `math`. Python does not show their arguments.
    """

    def __init__(self) -> None:
        self.writes: list[Escape] = []
        self.reads: list[Escape] = []
        self.maths: list[Escape] = []
        self._numbers: dict[BlockVariable, int] = {}
        self._varying: set[BlockVariable] = set()
        self._memory: set[int] = set()
        self._followed = 0
        self._frame: FrameType | None = None
        self._call = Escape("", "", 0, False)
        self._given: list[object] = []

    @contextmanager
    def watching(self, tape: RecordingTape, inputs: Iterable[Value]) -> Iterator[None]:
        self.tape = tape
        for owner in inputs:
            self._mark(owner.block_variable, 0)
        if sys.getprofile() is not None:  # a profiler's hook cannot be put back
            yield
            return
        sys.setprofile(self._on_event)
        try:
            yield
        finally:
            sys.setprofile(None)

    def numbers(self) -> dict[BlockVariable, int]:
        """Return the taped numbers that vary, each with the number of blocks up to it."""
        self._follow()
        return self._numbers

    def _mark(self, variable: BlockVariable, position: int) -> None:
        self._varying.add(variable)
        self._memory.update(map(id, memory_of(variable.output)))
        if isinstance(variable.output, float):
            self._numbers[variable] = position

    def _follow(self) -> None:
        for block in self.tape.get_blocks()[self._followed :]:
            self._followed += 1
            read = [*block.get_dependencies(), *self.tape.notes[block].hidden]
            if not self._varying.isdisjoint(read):
                for output in block.get_outputs():
                    self._mark(output, self._followed)

    def _varies(self, value: object) -> bool:
        if isinstance(value, AdjFloat):
            return value.block_variable in self._varying
        if isinstance(value, tuple):
            return any(map(self._varies, value))
        parts = terminals(value) if isinstance(value, (ufl.Form, ufl.classes.Operator)) else [value]
        return any(id(array) in self._memory for part in parts for array in memory_of(part))

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> None:
        if self._frame is None and event == "call":
            self._enter(frame)
        elif self._frame is None and event == "c_call":
            if getattr(argument, "__module__", None) == "math":
                self.maths.append(self._new("math", argument.__name__))
                self.maths[-1].site = site_of(frame)
        elif self._frame is not None:
            if event == "call":
                self._note_write(frame)
            elif event == "return" and frame is self._frame:
                self._leave(frame, argument)

    def _new(self, package: str, name: str) -> Escape:
        return Escape(package, name, len(self.tape.get_blocks()), not annotate_tape())

    def _enter(self, frame: FrameType) -> None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if not is_upstream(package) and package != "hdsa_tape":
            return
        code = frame.f_code
        self._frame = frame
        self._call = self._new(package, code.co_name)
        self._call.owner = frame.f_locals.get("self")
        keywords = frame.f_locals.get("kwargs")
        if isinstance(keywords, dict) and keywords.get("annotate") is False:
            self._call.paused = True
        self._given = [x for name, x in frame.f_locals.items() if name not in code.co_freevars]
        self._note_write(frame)

    def _note_write(self, frame: FrameType) -> None:
        name = frame.f_code.co_name
        if name not in ("increment_dat_version", "vec_context"):
            return
        if frame.f_locals.get("access") is op2.READ:
            return
        caller: FrameType | None = frame
        while caller is not None and not self._call.paused:
            if caller.f_globals.get("__name__", "").startswith(_TAPING):
                return
            caller = None if caller is self._frame else caller.f_back
        self._call.writes += memory_of(frame.f_locals.get("self"))

    def _leave(self, frame: FrameType, result: object) -> None:
        call = self._call
        self._frame = None
        if call.package == "hdsa_tape" and not call.paused:
            return
        is_taped = len(self.tape.get_blocks()) > call.position and isinstance(result, AdjFloat)
        leaks = isinstance(result, (float, np.ndarray)) and not is_taped
        if leaks:
            self._follow()
            leaks = any(map(self._varies, self._given))
        if leaks or call.writes:
            call.site = site_of(frame)
        if call.writes:
            self.writes.append(call)
        if leaks:
            values = np.ravel(np.asarray(result))
            call.number = float(values[0]) if len(values) == 1 else None
            self.reads.append(call)
