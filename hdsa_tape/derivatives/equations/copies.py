"""Private copies of a user's Functions and Constants, for Firedrake to evaluate the user's UFL."""

from __future__ import annotations

from collections.abc import Iterable

import firedrake as fd
import ufl

from hdsa_tape.aliases import Terminal, Ufl
from hdsa_tape.derivatives.equations.arrays import fill, to_arrays
from hdsa_tape.linalg.space import Array


class Copies:
    """They are numbered as the originals are, so that the user's compiled kernels serve again."""

    def __init__(self, originals: Iterable[Terminal]) -> None:
        ordered = sorted(originals, key=lambda terminal: terminal.count())
        self._copies = {terminal: _blank(terminal) for terminal in ordered}

    def __getitem__(self, original: Terminal) -> Terminal:
        return self._copies[original]

    def inside(self, expression: Ufl | None) -> Ufl:
        """Return an expression over the copies."""
        if expression is None:
            return None
        if not isinstance(expression, ufl.FormSum):
            return ufl.replace(expression, self._copies)
        # UFL leaves the weights of a sum as they are.
        weights = [self.inside(ufl.as_ufl(weight)) for weight in expression.weights()]
        return ufl.FormSum(*zip(map(self.inside, expression.components()), weights, strict=True))

    def load(self, originals: Iterable[Terminal], values: Iterable[Array]) -> None:
        """Give the copies of some terminals their values, which are listed in the same order."""
        remaining = iter(values)
        for original in originals:
            copy = self._copies[original]
            fill(copy, [next(remaining) for _ in to_arrays(copy, copy=False)])


def _blank(terminal: Terminal) -> Terminal:
    if isinstance(terminal, fd.Constant):
        # UFL sorts Constants by their values, and another order would be another kernel.
        return fd.Constant(terminal.values().reshape(terminal.ufl_shape))
    space = terminal.function_space()
    return fd.Function(
        space.collapse() if len(space) == 1 and space.component is not None else space
    )
