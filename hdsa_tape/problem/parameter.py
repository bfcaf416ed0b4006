"""An uncertain input θ, and the modes in which it may be wrong."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import Control, OverloadedType

from hdsa_tape import validation
from hdsa_tape.aliases import Deviations, Value
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.covariance import require_deviation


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
        if not isinstance(control, Control | OverloadedType):
            _require_numbers(control)
        if not (basis is None or isinstance(basis, Mapping) or validation.is_listed(basis)):
            remedy = "Put a single one in brackets."
            raise validation.refusal("basis", "a list of modes", basis, remedy)
        self.control: Control = control
        self.modes: list[str] | None = None
        if isinstance(basis, Mapping):
            self.modes = [str(name) for name in basis]
            basis = basis.values()
        self.basis = None if basis is None else tuple(basis)
        if self.basis == ():
            raise InputError("a basis needs at least one mode")
        for number, mode in enumerate(self.basis or ()):
            _require_mode(number, mode)
        self.locations = None if locations is None else _points(locations)
        if deviation is not None:
            require_deviation("deviation", deviation)
        self.deviation = deviation
        self.label = validation.optional(validation.text, "label", label)
        self.unit = validation.optional(validation.text, "unit", unit)
        self.measurable = validation.optional(validation.flag, "measurable", measurable)


def _require_numbers(control: object) -> None:
    what = "A parameter's control"
    takes = "a Function, a Constant or a number"
    is_numeric = isinstance(control, Real | np.ndarray)
    if not (is_numeric and validation.numbers(what, control, takes).size):
        raise validation.refusal(what, takes, control)


def _require_mode(number: int, mode: Value) -> None:
    """Refuse what is a mode of no parameter. An expression is judged with the parameter's space."""
    if not validation.is_ufl(mode):
        takes = "a Function, a UFL expression or a number"
        validation.numbers(f"Mode {number} of the basis", mode, takes)


def _points(locations: ArrayLike) -> Array:
    takes = "finite numbers, of shape (modes, dimension)"
    points = validation.numbers("locations", locations, takes)
    if points.ndim not in (1, 2) or not points.size:
        raise validation.refusal("locations", takes, locations)
    return points.reshape(len(points), -1).copy()
