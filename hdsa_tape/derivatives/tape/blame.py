"""The refusals for an object that was changed without the tape's knowledge."""

from __future__ import annotations

import firedrake as fd

from hdsa_tape.aliases import Value
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.errors import TapeError

FROM_FUNCTION = "InverseProblem.from_function records what a bare tape forgets."
UNTAPED = "Between two of its steps a value was changed off the tape, as by a write to .dat.data."


def blame(culprit: Value) -> TapeError:
    """Return the refusal for a Constant, a Dirichlet condition, a Function, or a known cause."""
    if isinstance(culprit, str):
        return TapeError(f"{culprit} {FROM_FUNCTION}")
    if isinstance(culprit, fd.Constant):
        return TapeError(
            f"{name_of(culprit)} was changed after a form used it, and the tape does not hold the "
            "value that it had. Assign to it before each use, while annotating, or use a Function "
            f"in the Real space. {FROM_FUNCTION}"
        )
    if isinstance(culprit, fd.DirichletBC):
        return TapeError(
            f"{name_of(culprit)} was changed by set_value or homogenize, and the tape does not "
            f"show which value each solve had. Make one condition for each value. {FROM_FUNCTION}"
        )
    return TapeError(
        f"{name_of(culprit)} was changed without the tape's knowledge, so the tape holds an old "
        "value. Change it with .assign, .interpolate or a solve while annotating, not through "
        f".dat.data or under stop_annotating(). {FROM_FUNCTION}"
    )
