"""The bounds l ≤ z ≤ u of a problem, checked and laid out as its controls are."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from hdsa_tape import validation
from hdsa_tape.aliases import FunctionSpace, Value
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Part, Space
from hdsa_tape.objective.bounds import Bounds

_Pairs = list[tuple[Value, Value]]
_SIDES = {"lower": -np.inf, "upper": np.inf}
_NODAL = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Real"}


@no_annotations
def bounds_of(problem: Any, space: Space) -> Bounds | None:
    """Return a problem's bounds on the controls of `space`, or None if nothing is bounded."""
    if problem.bounds is None:
        return None
    readings = _readings(problem.bounds, list(space.parts))
    found = []
    refusals = []
    for pairs in readings:
        try:
            found.append(_laid_out(pairs, space))
        except InputError as error:
            refusals.append(error)
    if not found:
        raise refusals[0]
    first = found[0]
    last = found[-1]
    if space.sum(int(np.any((first.lower != last.lower) | (first.upper != last.upper)))):
        raise InputError(
            "For two controls, these bounds can be read in two ways. Write a list of tuples, "
            "[(lower1, upper1), (lower2, upper2)], or a tuple of lists, "
            "([lower1, lower2], [upper1, upper2])."
        )
    return first if space.sum(int(np.isfinite([first.lower, first.upper]).any())) else None


def parameters_in_bounds(problem: Any) -> list[str]:
    """Return the names of the parameters that the problem's bounds are made of."""

    def leaves(given: Any) -> list[Any]:
        if isinstance(given, Mapping):
            given = list(given.values())
        if isinstance(given, list | tuple):
            return [leaf for entry in given for leaf in leaves(entry)]
        return list(traverse_unique_terminals(given)) if isinstance(given, Expr) else [given]

    if problem.functional is None:  # without a tape, a bound is plain numbers
        return []
    used = {id(leaf) for leaf in leaves(problem.bounds)}
    named = problem.parameters.items()
    return [name for name, parameter in named if id(parameter.control.control) in used]


def _is_sequence(given: object, length: int) -> bool:
    listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)
    return bool(listed) and len(given) == length  # type: ignore[arg-type]


def _readings(given: Any, names: list[str]) -> list[_Pairs]:
    """Return each way to take what the user gave as a (lower, upper) for every control."""
    count = len(names)
    if isinstance(given, Mapping):
        if not set(given) <= set(names):
            raise InputError(f"bounds names {list(given)}, but the controls are {names}.")
        given = [given.get(name) for name in names]
    readings: list[_Pairs] = []
    by_control = _is_sequence(given, count) and all(p is None or _is_sequence(p, 2) for p in given)
    if by_control:
        readings.append([(None, None) if pair is None else tuple(pair) for pair in given])
    if _is_sequence(given, 2):
        sides = [side if _is_sequence(side, count) else [side] * count for side in given]
        readings.append(list(zip(*sides, strict=True)))
    if len(readings) == 2:
        inner = {type(entry) for entry in given if entry is not None}
        if isinstance(given, list) and inner == {tuple}:
            del readings[1]
        elif isinstance(given, tuple) and inner == {list}:
            del readings[0]
    if not readings:
        several = ""
        if count > 1:
            several = f", or a list with such a pair for each of the {count} controls"
        size = f" of {len(given)}" if isinstance(given, Sequence) else ""
        raise InputError(
            f"bounds must be (lower, upper), each a number, a Function or None{several}; "
            f"not a {type(given).__name__}{size}."
        )
    return readings


def _laid_out(pairs: _Pairs, space: Space) -> Bounds:
    lower = np.empty(space.local_size)
    upper = np.empty(space.local_size)
    for (name, part), pair in zip(space.parts.items(), pairs, strict=True):
        whose = f" of the control {name!r}" if len(pairs) > 1 else ""
        control = part.to_object(np.zeros(part.local_size))
        sides = []
        for (side, none), given in zip(_SIDES.items(), pair, strict=True):
            sides.append(_rows(f"The {side} bound{whose}", given, none, part, control))
            if space.sum(int(np.isnan(sides[-1]).any())):
                raise InputError(f"The {side} bound{whose} holds NaN. Give None for no bound.")
            if space.sum(int((sides[-1] == -none).any())):
                raise InputError(f"The {side} bound{whose} is {-none}, which no value can meet.")
        low, high = lower[space.rows[name]], upper[space.rows[name]] = sides
        if crossed := space.sum(int(np.count_nonzero(low > high))):
            excess = space.extrema(low - high)[1]
            where = f" at {crossed} of {part.size} entries" if part.size > 1 else ""
            raise InputError(
                f"The lower bound{whose} exceeds the upper one{where}, by up to {excess:.3g}. "
                "Give bounds as (lower, upper)."
            )
        if isinstance(control, fd.Function) and len(control.subfunctions) == len(part.fields):
            bounded = np.split(np.isfinite(sides).any(axis=0), np.cumsum(part.fields)[:-1])
            for subspace, rows in zip(control.function_space(), bounded, strict=True):
                if space.sum(int(rows.any())) and not _is_nodal(subspace):
                    raise InputError(
                        f"Bounds{whose} need an element whose coefficients are values at points, "
                        f"such as CG or DG. Those of {subspace.ufl_element().family()} are not."
                    )
    return Bounds(lower, upper)


def _rows(what: str, given: Value, none: float, part: Part, control: Value) -> Array:
    """Return this rank's coefficients of one bound of one control."""
    if isinstance(given, fd.Constant) and not given.ufl_shape:
        given = float(given)
    if isinstance(given, fd.Function) and given.ufl_element().family() == "Real":
        given = given if given.ufl_shape else float(given)
    if given is None or (isinstance(given, Real) and not isinstance(given, bool)):
        return np.full(part.local_size, none if given is None else float(given))
    is_numeric = validation.is_ufl(given) or validation.as_array(given) is not None
    if not is_numeric or isinstance(given, str | bytes):
        raise validation.refusal(what, "a number, a Function or None", given)
    if isinstance(given, np.ma.MaskedArray):
        given = validation.as_array(given)
    if isinstance(given, list | tuple) and all(x is None or isinstance(x, Real) for x in given):
        given = np.array([none if x is None else x for x in given], dtype=float)
        if len(given) == len(part.fields):  # one for each field of a mixed space
            return np.repeat(given, part.fields)
    fields = isinstance(given, fd.Function) and isinstance(control, fd.Function)
    if fields and given.function_space() != control.function_space():
        same = given.function_space().mesh() is control.function_space().mesh()
        raise InputError(
            f"{what} is a Function {'in another space' if same else 'on another mesh'} than the "
            "control. Interpolate it into the control's space first."
        )
    try:
        rows = np.asarray(part.from_object(given), dtype=float)
        return rows.reshape(part.local_size)
    except Exception as error:
        raise InputError(f"{what} does not fit the control: {error}") from error


def _is_nodal(space: FunctionSpace) -> bool:
    """Say whether a function's coefficients are its values: then those of 1 are all 1."""
    element = space.ufl_element()
    if element.family() in _NODAL and "integral" not in str(element.variant()):
        return True
    try:
        one = fd.Function(space).interpolate(fd.Constant(np.ones(space.value_shape)))
    except NotImplementedError:
        return False
    return all(space.comm.allgather(np.allclose(one.dat.data_ro, 1)))
