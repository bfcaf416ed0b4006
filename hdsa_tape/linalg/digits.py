"""How accurately iterative solves are to be made. A factorisation takes no notice.

The caller who knows what a product is for, and the solver who pays for its digits, are many layers
apart, and none of those between has a say.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

FULL = 1e-12
FEW = 1e-4
"""For the size of an error, or a random draw."""

_TOLERANCE = ContextVar("tolerance", default=FULL)


def tolerance() -> float:
    """Return the relative residual that is asked for."""
    return _TOLERANCE.get()


@contextmanager
def solved_to(residual: float) -> Iterator[None]:
    """Ask for this relative residual. Nothing that outlives its use may be computed meanwhile."""
    token = _TOLERANCE.set(max(residual, FULL))
    try:
        yield
    finally:
        _TOLERANCE.reset(token)
