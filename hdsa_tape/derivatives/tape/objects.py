"""The user's objects on a tape: their names, and new ones of the same kind."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from hdsa_tape.aliases import Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, fill
from hdsa_tape.linalg.space import Array


def name_of(value: Value) -> str:
    """Describe an object so that its owner can find it in a script."""
    if isinstance(value, fd.Constant):
        return f"the Constant '{value.name}' (now {np.squeeze(value.values())})"
    if isinstance(value, fd.DirichletBC):
        return f"the DirichletBC on boundary {value.sub_domain}"
    if isinstance(value, FUNCTIONS):
        return f"the {type(value).__name__} '{value.name()}'"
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
