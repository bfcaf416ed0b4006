"""Values as strict JSON holds them."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from inspect import signature
from types import NoneType, UnionType
from typing import (
    Any,
    Literal,
    NewType,
    NotRequired,
    Union,
    get_args,
    get_origin,
    get_type_hints,
    is_typeddict,
)

import numpy as np

# What a stored document may ask of a number. A plain float may be null, and is then None.
Finite = NewType("Finite", float)
Positive = NewType("Positive", float)
Size = NewType("Size", float)
Count = NewType("Count", int)
Measured = NewType("Measured", float)
"""A number that need not have been finite. Null is read as NaN."""


def _is_number(value: object) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) <= sys.float_info.max


def _is_whole(value: object) -> bool:
    return _is_number(value) and isinstance(value, int)


# By type: what it is called in a refusal, and the test of a value. Any other type takes all values.
_KINDS: dict[Any, tuple[str, Callable[[Any], bool]]] = {
    NoneType: ("null", lambda value: value is None),
    str: ("text", lambda value: isinstance(value, str)),
    bool: ("true or false", lambda value: value in (True, False)),
    int: ("a whole number", _is_whole),
    float: ("a number", lambda value: value in (None, True, False) or _is_number(value)),
    Finite: ("a number", _is_number),
    Measured: ("a number", lambda value: value is None or _is_number(value)),
    Positive: ("a positive number", lambda value: _is_number(value) and value > 0),
    Size: ("a number from 0 up", lambda value: _is_number(value) and value >= 0),
    Count: ("a count", lambda value: _is_whole(value) and value >= 0),
    list: ("a list", lambda value: isinstance(value, list)),
    dict: ("an object", lambda value: isinstance(value, dict)),
}


def plain(value: Any) -> Any:
    """Return a value as strict JSON holds it. What is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def same_data(one: Any, other: object) -> bool:
    """Compare two dataclasses of arrays by the values of their fields."""
    own = [entry.name for entry in fields(one) if entry.compare]
    return type(one) is type(other) and all(
        plain(getattr(one, name)) == plain(getattr(other, name)) for name in own
    )


def to_json(value: Any) -> Any:
    """Return `plain(value)`, with each dataclass or named tuple as an object of public fields."""
    if _is_typed(type(value)):
        return {name: to_json(getattr(value, name)) for name in _public_fields(type(value))}
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return plain(value)


def from_json(shape: Any, value: Any, *, partial: bool = False, key: str = "") -> Any:
    """Return what `to_json` wrote as the type `shape` again, and check it on the way.

    A value of another type is a ValueError, and a missing key with no default a KeyError. Both give
    the whole path from `key`. If `partial`, such a key is None instead, as any value may be.
    A dataclass ignores further keys, and a TypedDict keeps them. Dataclasses in one union tell
    themselves apart by their `kind`.
    """
    if value is None and partial:
        return None
    *others, last = _members(shape, value, key)
    for member in others:
        with suppress(ValueError):
            return _read(member, value, partial, key)
    return _read(last, value, partial, key)


def _read(shape: Any, value: Any, partial: bool, key: str) -> Any:
    if value is None:
        return math.nan if shape is Measured else None
    origin = get_origin(shape)
    arguments = get_args(shape)

    def inner(hint: Any, place: str | int) -> Any:
        path = f"{key}[{place}]" if isinstance(place, int) else _joined(key, place)
        return from_json(hint, value[place], partial=partial, key=path)

    if origin in (list, Sequence):
        return [inner(arguments[0], i) for i in range(len(value))]
    if origin is tuple:
        return [inner(hint, i) for i, hint in enumerate(arguments)]
    if origin is dict:
        return {name: inner(arguments[1], name) for name in value}
    if not (_is_typed(shape) or is_typeddict(shape)):
        return value
    given = {}
    for name, (hint, required) in _arguments(shape).items():
        if name in value:
            given[name] = inner(hint, name)
        elif required and partial:
            given[name] = None
        elif required:
            raise KeyError(_joined(key, name))
    return value | given if is_typeddict(shape) else shape(**given)


def _joined(key: str, name: str) -> str:
    return f"{key}.{name}" if key else name


def _is_typed(shape: Any) -> bool:
    return is_dataclass(shape) or hasattr(shape, "_fields")


def _public_fields(shape: Any) -> list[str]:
    names = [entry.name for entry in fields(shape)] if is_dataclass(shape) else shape._fields
    return [name for name in names if not name.startswith("_")]


@cache
def _arguments(shape: Any) -> dict[str, tuple[Any, bool]]:
    """Return the type of each argument of a class, and whether it is required."""
    hints = get_type_hints(shape)
    if is_typeddict(shape):
        marked = get_type_hints(shape, include_extras=True)
        return {name: (hints[name], get_origin(marked[name]) is not NotRequired) for name in hints}
    arguments = signature(shape).parameters.items()
    return {name: (hints[name], entry.default is entry.empty) for name, entry in arguments}


def _members(shape: Any, value: Any, key: str) -> list[Any]:
    """Return the types that a value may have: `shape`, or members of it if it is a union."""
    members = get_args(shape) if get_origin(shape) in (Union, UnionType) else (shape,)
    possible = [member for member in members if _kind(member)[1](value)]
    if not possible:
        wanted = " or ".join(dict.fromkeys(_kind(member)[0] for member in members))
        raise ValueError(f"its {key or 'content'} is {value!r:.40}, not {wanted}")
    typed = [member for member in possible if _is_typed(member)]
    if len(typed) < 2:
        return possible
    for member in typed:
        if member.kind == value.get("kind"):
            return [member]
    raise ValueError(f"its {_joined(key, 'kind')} is unknown: {value.get('kind')!r:.40}")


@cache
def _kind(shape: Any) -> tuple[str, Callable[[Any], bool]]:
    """Return the words for a type, and a test of a value that does not look inside it."""
    origin = get_origin(shape)
    arguments = get_args(shape)
    if origin is Literal:
        return " or ".join(map(repr, arguments)), lambda value: value in arguments
    if origin is tuple:
        size = len(arguments)
        return f"a list of {size}", lambda value: isinstance(value, list) and len(value) == size
    if origin is Sequence:
        return _KINDS[list]
    if _is_typed(shape) or is_typeddict(shape):
        return _KINDS[dict]
    return _KINDS.get(origin or shape, ("anything", lambda value: True))
