"""How accurately iterative solves are to be made. A factorisation takes no notice.

The caller who knows what a product is for, and the solver who pays for its digits, are many layers
apart, and none of those between has a say.

    solves for                                     relative residual, unless rounding comes first
    J, its gradient and a decision's new products  1e-12
    the eigenpairs of `analyze`                    a thousandth of its tolerance, and at most 1e-8
    the actions of an inversion's step             at most 1e-5, and less as the gradient falls
    a Newton step, which the next corrects         1e-5

Where only the memory budget forbids a cheap factor, all go to 1e-12, so that it changes no step.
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
