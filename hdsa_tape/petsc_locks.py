"""Unlock the vectors of a PETSc solve that an exception in one of its Python callbacks has ended.

PETSc locks a vector against writing while a callback reads it, and an error skips the unlocking.
Every later solve with that vector would fail. Importing this loads neither PETSc nor Firedrake.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator, Sequence
from traceback import walk_tb
from types import FrameType
from typing import Any

_DONE = "_hdsa_unlocked"


def unlock_after(chain: Sequence[BaseException]) -> None:
    """Unlock what the errors of PETSc in a chain of causes have left locked."""
    petsc = sys.modules.get("petsc4py.PETSc")
    if petsc is None:
        return
    for error in chain:
        if not isinstance(error, petsc.Error) or hasattr(error, _DONE):
            continue
        # Further out, the error may reach a solve that is still going on, and needs its locks.
        setattr(error, _DONE, True)
        library = ctypes.CDLL(petsc.__file__)  # petsc4py does not wrap these two functions
        for vector in _vectors(petsc, error):
            if vector.handle:
                _unlock(library, ctypes.c_void_p(vector.handle))


def _vectors(petsc: Any, error: BaseException) -> Iterator[Any]:
    """Yield the vectors that the callback was given, and those of the solvers around it."""
    tracebacks = [link.__traceback__ for link in (error, error.__cause__) if link is not None]
    for traceback in tracebacks:
        for frame, _ in walk_tb(traceback):
            for value in _locals(frame):
                if isinstance(value, petsc.Vec):
                    yield value
                elif _is_solver(value) and hasattr(value, "snes"):
                    snes = value.snes
                    yield from (snes.getSolution(), snes.getKSP().getRhs())


def _locals(frame: FrameType) -> Iterator[Any]:
    for value in list(frame.f_locals.values()):
        yield from value if type(value) is tuple else [value]  # a tuple may be *arguments


def _is_solver(value: object) -> bool:
    firedrake = sys.modules.get("firedrake")
    return firedrake is not None and isinstance(value, firedrake.NonlinearVariationalSolver)


def _unlock(library: ctypes.CDLL, vector: ctypes.c_void_p) -> None:
    locks = ctypes.c_int64()  # room for a PetscInt of either size
    library.VecLockGet(vector, ctypes.byref(locks))
    for _ in range(locks.value):
        library.VecLockReadPop(vector)
