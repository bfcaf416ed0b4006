"""A tape that carries a memory budget to whatever problem is made while it is the working tape.

A plug-in makes its problem itself, and reading its tape already needs the budget. The fresh tape
that it is given to work on is all that reaches it from `hdsa-tape run --memory-budget`.
"""

from __future__ import annotations

from pyadjoint import Tape, get_working_tape


class BudgetedTape(Tape):
    """An empty tape, with the budget that takes the place of a problem's own."""

    def __init__(self, memory_budget: str | None) -> None:
        super().__init__()
        self.memory_budget = memory_budget


def budget_in_force(own: float | str | None) -> float | str | None:
    """Return the working tape's budget if it has one, and else a problem's own."""
    tape = get_working_tape()
    if isinstance(tape, BudgetedTape) and tape.memory_budget is not None:
        return tape.memory_budget
    return own
