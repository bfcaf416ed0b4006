"""Ctrl-C, held back until the work can stop without harm.

Python raises KeyboardInterrupt between any two steps: in a callback of PETSc's, which takes it for
a failed solve, or halfway through putting the user's values back. So while we work the signal is
only noted. It is raised at the next `stop_if_interrupted`, or in the user's own code. A second one
is raised wherever it arrives.
"""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from traceback import walk_tb
from types import FrameType
from typing import Any, TypeVar

from hdsa_tape.petsc_locks import unlock_after

T = TypeVar("T")

# What a user's code calls, and must not be stopped inside.
_LIBRARIES = ("hdsa_tape", "firedrake", "pyadjoint", "pyop2", "petsc4py", "petsctools", "ufl")


@dataclass
class _Signal:
    """The handler that ours stands in for, and whether a call of it is owed."""

    handler: Any = None
    is_held: bool = False
    is_due: bool = False


_signal = _Signal()
_at_pauses: list[Callable[[], None]] = []


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Hold Ctrl-C back, to the end at most. An error that Ctrl-C caused leaves as Ctrl-C.

    It nests, and also decorates a function. A handler that the user sets meanwhile is left alone.
    """
    stop_if_interrupted()
    handled = sys.exception()
    handler = signal.getsignal(signal.SIGINT)
    takes_over = _is_main_thread() and callable(handler) and not _signal.is_held
    stand_in = partial(_on_signal, handler)
    try:
        if takes_over:
            _signal.handler = handler
            _signal.is_held = True
            signal.signal(signal.SIGINT, stand_in)
        yield
    except Exception as error:
        chain = _chain(error, handled)
        unlock_after(chain)
        interrupted = any(isinstance(cause, KeyboardInterrupt) for cause in chain)
        *_, (origin, _) = walk_tb(error.__traceback__)
        if interrupted and _is_library(origin):  # a user may make an error of Ctrl-C on purpose
            raise KeyboardInterrupt from error
        raise
    finally:
        if takes_over:
            _signal.is_held = False
            if signal.getsignal(signal.SIGINT) is stand_in:
                signal.signal(signal.SIGINT, handler)
        # Also after an error, as Ctrl-C at a terminal kills a compiler that was started meanwhile.
        stop_if_interrupted()


def stop_if_interrupted() -> None:
    """Raise a Ctrl-C that was held back. Call it where an exception leaves nothing half done."""
    if _signal.is_due and _is_main_thread():
        _signal.is_due = False
        _signal.handler(signal.SIGINT, sys._getframe(1))
    for action in _at_pauses:
        action()


def call_at_pauses(action: Callable[[], None]) -> None:
    """Have each `stop_if_interrupted` call this, which must be quick and must not communicate."""
    _at_pauses.append(action)


def interruptible(function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> T:
    """Call a user's function, which Ctrl-C stops as soon as it is outside of the libraries."""
    return function(*arguments, **keywords)


def _on_signal(handler: Any, number: int, frame: FrameType | None) -> None:
    if not _signal.is_held or handler is not _signal.handler:  # a user's handler has kept ours
        handler(number, frame)
        return
    if _signal.is_due:
        stop_if_interrupted()
        return
    _signal.is_due = True
    outermost = None
    while frame is not None and frame.f_code is not interruptible.__code__:
        if frame.f_code.co_name == "__del__":  # Python drops what a finaliser raises
            return
        if _is_library(frame):
            outermost = frame
        frame = frame.f_back
    if frame is None:
        return
    if outermost is None:
        stop_if_interrupted()
    elif sys.getprofile() is None:
        _stop_on_return(outermost)


def _is_library(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES


def _stop_on_return(awaited: FrameType) -> None:
    def watch(frame: FrameType, event: str, _: object) -> None:
        if not _signal.is_due:
            sys.setprofile(None)
        elif frame is awaited and event == "return":
            sys.setprofile(None)
            stop_if_interrupted()

    sys.setprofile(watch)


def _chain(error: BaseException | None, handled: BaseException | None) -> list[BaseException]:
    """List an error and those that led to it, back to one that was being handled before."""
    chain: list[BaseException] = []
    while error is not None and error is not handled and error not in chain:
        chain.append(error)
        error = error.__cause__ or error.__context__
    return chain


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
