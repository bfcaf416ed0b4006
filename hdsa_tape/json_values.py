"""Values as strict JSON holds them."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from inspect import signature
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np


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


def from_json(shape: Any, value: Any, *, partial: bool = False) -> Any:
    """Return what `to_json` wrote as the type `shape` again. Further keys are ignored.

    A missing key takes its field's default. Without one it is a KeyError, or None if `partial`.
    Any number may be None, as one that was not finite is. Dataclasses in one union tell
    themselves apart by their `kind`.
    """
    if value is None:
        return None
    origin = get_origin(shape)
    arguments = get_args(shape)
    if origin in (Union, UnionType):
        return from_json(_member(arguments, value), value, partial=partial)
    if origin in (list, Sequence):
        return [from_json(arguments[0], item, partial=partial) for item in value]
    if origin is dict:
        return {key: from_json(arguments[1], item, partial=partial) for key, item in value.items()}
    if not _is_typed(shape):
        return value
    given = {}
    for name, (hint, required) in _arguments(shape).items():
        if name in value:
            given[name] = from_json(hint, value[name], partial=partial)
        elif required and partial:
            given[name] = None
        elif required:
            raise KeyError(name)
    return shape(**given)


def _is_typed(shape: Any) -> bool:
    return is_dataclass(shape) or hasattr(shape, "_fields")


def _public_fields(shape: Any) -> list[str]:
    names = [entry.name for entry in fields(shape)] if is_dataclass(shape) else shape._fields
    return [name for name in names if not name.startswith("_")]


@cache
def _arguments(shape: Any) -> dict[str, tuple[Any, bool]]:
    """Return the type of each argument of a class, and whether it is required."""
    hints = get_type_hints(shape)
    arguments = signature(shape).parameters.items()
    return {name: (hints[name], entry.default is entry.empty) for name, entry in arguments}


def _member(members: tuple[Any, ...], value: Any) -> Any:
    """Return the type in a union that a value has; Any for numbers, text and arrays."""
    possible = [member for member in members if member is not NoneType]
    if len(possible) > 1:
        if not isinstance(value, dict):
            return Any
        possible = [member for member in possible if _is_typed(member)]
    if len(possible) == 1:
        return possible[0]
    for member in possible:
        if member.kind == value["kind"]:
            return member
    raise ValueError(f"it holds something of an unknown kind: {value!r:.60}")
