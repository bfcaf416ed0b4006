"""The memory budget of `hdsa-tape run --memory-budget`, for a problem that a plug-in makes.

Reading a tape already needs the budget, and the plug-in's own call does that. No argument reaches
that call, and it may replace the working tape, so this is the one setting that goes by context.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_BUDGET: ContextVar[str | None] = ContextVar("memory_budget", default=None)


@contextmanager
def imposed_budget(budget: str | None) -> Iterator[None]:
    """Give every problem that is made meanwhile this budget, if it is one, in place of its own."""
    token = _BUDGET.set(budget or _BUDGET.get())
    try:
        yield
    finally:
        _BUDGET.reset(token)


def budget_in_force(own: float | str | None) -> float | str | None:
    """Return the imposed budget if there is one, and else a problem's own."""
    return _BUDGET.get() or own
