"""A problem's options, read from the signature and the docstring of its function."""

from __future__ import annotations

import inspect
import math
import numbers
import os
import re
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Union, get_args, get_origin

from hdsa_tape import validation
from hdsa_tape.errors import InputError

RESERVED = ("data", "comm")
REQUIRED: Any = inspect.Parameter.empty

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}
_WANTED = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    Path: "a path",
    str: "text",
}


@dataclass(frozen=True)
class Option:
    """One keyword of a problem's function: one of `choices`, or else of one of `kinds`."""

    name: str
    kinds: tuple[type, ...]
    choices: tuple[Any, ...]
    default: Any
    description: str

    @property
    def type_name(self) -> str:
        """The type as `hdsa-tape list` shows it."""
        names = [kind.__name__.lower() for kind in self.kinds]
        return "|".join(names + [spell(choice) for choice in self.choices])

    def convert(self, value: object) -> Any:
        """Return a Python value, or the text of one, as this option's type."""
        for choice in self.choices:
            if spell(value).strip().lower() == spell(choice).lower():
                return choice
        for kind in self.kinds:
            try:
                return _convert(kind, value)
            except (ValueError, KeyError, OverflowError):
                continue
        wanted = [_WANTED[kind] for kind in self.kinds] + [spell(c) for c in self.choices]
        raise validation.refusal(f"option {self.name}", " or ".join(wanted), value)


def spell(value: object) -> str:
    """Write a value as `--set` takes it."""
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _convert(kind: type, value: Any) -> Any:
    text = isinstance(value, str)
    if kind is bool and (text or isinstance(value, bool)):
        return _TRUTH[spell(value).strip().lower()]
    if isinstance(value, bool):
        raise ValueError
    if kind is int and (text or isinstance(value, numbers.Integral)):
        return int(value)
    if kind is float and (text or isinstance(value, numbers.Real)) and math.isfinite(float(value)):
        return float(value)
    if kind is Path and (text or isinstance(value, os.PathLike)) and value != "":
        return Path(os.path.expanduser(value))
    if kind is str and (text or isinstance(value, os.PathLike)):
        return os.fspath(value)
    raise ValueError


def read_options(function: Callable[..., object]) -> dict[str, Option]:
    """Describe each keyword of a function but the reserved ones."""
    descriptions = _descriptions(inspect.getdoc(function) or "")
    namespace = getattr(inspect.unwrap(function), "__globals__", {})
    options = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name in RESERVED or parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            continue
        members = _members(parameter, namespace)
        choices = [c for m in members if get_origin(m) is Literal for c in get_args(m)]
        if type(None) in members or parameter.default is None:
            choices.append(None)
        kinds = tuple(kind for kind in _WANTED if kind in members)
        if not kinds and choices in ([], [None]):
            if parameter.default is not REQUIRED:
                continue  # No text spells it, so it keeps its default.
            raise InputError(
                f"option {name} needs one of the types int, float, bool, str, Path or Literal"
            )
        description = descriptions.get(name, "")
        options[name] = Option(name, kinds, tuple(choices), parameter.default, description)
    return options


def _members(parameter: inspect.Parameter, namespace: dict[str, Any]) -> tuple[Any, ...]:
    """Return the alternatives of a parameter's annotation, or else the type of its default."""
    hint = parameter.annotation
    if hint is parameter.empty:
        default = parameter.default
        if default is None or default is parameter.empty:
            return (str,)
        return tuple(kind for kind in _WANTED if isinstance(default, kind))[:1]
    if isinstance(hint, str):
        # One at a time: get_type_hints fails if any name is imported under TYPE_CHECKING only.
        try:
            hint = eval(hint, {"Path": Path, "Literal": Literal} | namespace)
        except NameError:
            return ()
    return get_args(hint) if get_origin(hint) in (Union, types.UnionType) else (hint,)


def _descriptions(docstring: str) -> dict[str, str]:
    """Read a numpydoc "Parameters" section, where `a, b : int` describes both names."""
    section = re.search(
        r"^Parameters\n-+\n(.*?)(?=^\S[^\n]*\n-{3,}$|\Z)", docstring, re.MULTILINE | re.DOTALL
    )
    entries = re.findall(r"^(\S.*)((?:\n(?:[ \t].*)?$)*)", section[1] if section else "", re.M)
    return {
        name.strip(): " ".join(text.split())
        for head, text in entries
        for name in head.partition(":")[0].split(",")
    }
