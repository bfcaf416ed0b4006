"""An uncertain input θ, and the modes in which it may be wrong."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import Control, OverloadedType

from hdsa_tape.aliases import Deviations, Value
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array


class Parameter:
    """An uncertain input that is held fixed while z is estimated.

    Parameters
    ----------
    control
        The input p: a Function, a Constant or a number. For a bare tape, its `Control`; for
        `from_arrays`, a number or an array.
    basis
        Modes φᵢ, so that the input is p + Σ θᵢ φᵢ with one index a mode. Each is a Function, a UFL
        expression or a number. A dictionary gives them names. Without a basis there is one index a
        degree of freedom.
    locations
        Where each mode lives, of shape (modes, dimension), for maps of the indices.
    deviation
        How wrong it may be, as in the `deviations` of `InverseProblem`, which it joins when that
        is made.
    label, unit
        What to call it in sentences, such as "the thickness b", and its unit, such as "m".
    measurable
        Whether `budget` may advise measuring it. By default it may, unless only R depends on it.
    """

    def __init__(
        self,
        control: Control | Value,
        basis: Iterable[Value] | Mapping[str, Value] | None = None,
        *,
        locations: ArrayLike | None = None,
        deviation: Deviations = None,
        label: str | None = None,
        unit: str | None = None,
        measurable: bool | None = None,
    ) -> None:
        if isinstance(control, list | tuple) and all(isinstance(x, Real) for x in control):
            control = np.array(control)
        if not isinstance(control, (Control, OverloadedType, Real, np.ndarray)):
            kind = type(control).__name__
            raise InputError(f"a parameter is a Function, a Constant or a number, not a {kind}")
        if basis is not None and (hasattr(basis, "ufl_shape") or not isinstance(basis, Iterable)):
            raise InputError("a basis is a list of modes; put a single one in brackets")
        self.control: Control = control
        self.modes: list[str] | None = None
        if isinstance(basis, Mapping):
            self.modes = [str(name) for name in basis]
            basis = basis.values()
        self.basis = None if basis is None else tuple(basis)
        if self.basis == ():
            raise InputError("a basis needs at least one mode")
        self.locations = None if locations is None else _points(locations)
        for what, text in (("label", label), ("unit", unit)):
            if not (text is None or isinstance(text, str)):
                raise InputError(f"a parameter's {what} is text, not a {type(text).__name__}")
        self.deviation = deviation
        self.label = label
        self.unit = unit
        self.measurable = measurable


def _points(locations: ArrayLike) -> Array:
    try:
        points = np.array(locations, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(())
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise InputError("locations must be finite numbers, of shape (modes, dimension)")
    return points.reshape(len(points), -1)
