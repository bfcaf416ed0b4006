"""Calls of a user's own functions, which may raise on any rank and take any time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from hdsa_tape.aliases import Comm
from hdsa_tape.errors import HDSAError
from hdsa_tape.interrupts import interruptible, interrupts_held
from hdsa_tape.lone_failure import announcing, require_shared

T = TypeVar("T")


def call_user(comm: Comm | None, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that all ranks of `comm` call.

    Whoever goes on from an exception of another type than ours must `require_shared` first.
    """
    try:
        with announcing(comm), interrupts_held():
            return interruptible(function, *arguments)
    except HDSAError as error:
        require_shared(error)
        raise
