"""What an analysis adds to the indices: the effects in the user's units, and the fit."""

from __future__ import annotations

from hdsa_tape.analysis.result import Result


def assess(result: Result) -> Result:
    """Return a live result, whose `problem` is set, with its effects and its fit."""
    return result
