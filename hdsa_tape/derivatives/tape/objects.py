"""The user's objects on a tape: their names, and new ones of the same kind."""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from traceback import walk_stack

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from hdsa_tape.aliases import Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, fill
from hdsa_tape.linalg.space import Array

_AUTOMATIC = re.compile(r"(constant|function|cofunction)_\d+")


def _in_script(value: Value) -> str | None:
    """Return a variable that holds an object, in the code that has called us."""
    for frame, _ in walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] == "hdsa_tape":
            continue
        for names in (frame.f_locals, frame.f_globals):
            for name, bound in names.items():
                if bound is value and not name.startswith("_"):
                    return name
    return None


def _called(value: Value, name: str) -> str:
    """Firedrake's own names, such as function_972, appear nowhere in a script."""
    kind = type(value).__name__
    if not _AUTOMATIC.fullmatch(name):
        return f"the {kind} '{name}'"
    if (variable := _in_script(value)) is not None:
        return f"the {kind} `{variable}`"
    if isinstance(value, fd.Constant):
        return f"an unnamed {kind}"
    spaces = (
        f"{V.ufl_element().family()} {V.ufl_element().degree()}" for V in value.function_space()
    )
    return f"an unnamed {kind} in {' × '.join(spaces)}"


def name_of(value: Value) -> str:
    """Describe an object so that its owner can find it in a script."""
    if isinstance(value, fd.Constant):
        return f"{_called(value, value.name)} (now {np.squeeze(value.values())})"
    if isinstance(value, fd.DirichletBC):
        return f"the DirichletBC on boundary {value.sub_domain}"
    if isinstance(value, FUNCTIONS):
        return _called(value, value.name())
    return f"the {type(value).__name__} {value:.6g}" if isinstance(value, float) else "a value"


def from_arrays(like: Value, arrays: Sequence[Array], *, dual: bool = False) -> Value:
    """Return a new object of the same kind as `like`, or of its dual."""
    if isinstance(like, FUNCTIONS):
        space = like.function_space()
        return fill(fd.Function(space.dual() if dual else space, name=like.name()), arrays)
    entries = np.concatenate(arrays)
    if isinstance(like, fd.Constant):
        return fd.Constant(entries.reshape(like.ufl_shape))
    if isinstance(like, np.ndarray):
        return like._ad_init_object(entries.reshape(like.shape))  # type: ignore[attr-defined]
    return AdjFloat(entries[0])
