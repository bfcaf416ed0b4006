"""Checks on the arguments of the public functions, made before any long work.

Each takes what to call the argument and its value, and returns the value in a plain form. A refusal
names the argument, what it takes and what it got.

    an argument that is          takes                        but not
    a count, an index or a seed  an integer, also NumPy's     True or 3.0
    a tolerance or a length      a finite, real number        "1e-3", True or NaN
    a switch                     True, False, 1, 0 or None    "no" or 2
    a file or a folder           text or a Path               bytes

A step, `data_count` and `skipped` may be 3.0. For a switch, None is off, or the default where that
is None.
"""

from __future__ import annotations

import inspect
import math
import os
import reprlib
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Number, Real
from typing import TYPE_CHECKING, Any, TypeVar

from hdsa_tape.errors import InputError

if TYPE_CHECKING:  # `hdsa-tape --help` starts without NumPy
    import numpy as np
    from numpy.typing import NDArray

T = TypeVar("T")

_LONGEST = 60  # characters of a value that a message quotes


def _plain(value: Any) -> Any:
    """Return a NumPy scalar, or an array without axes, as Python's own kind."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        return value.item()
    return value


def shown(value: Any) -> str:
    """Say what a user gave: plain data as it is written, and anything else by its kind."""
    value = _plain(value)
    if type(value).__name__ == "ndarray":
        return f"an array of {value.dtype} of the shape {value.shape}"
    if value is None or isinstance(value, Number | str | bytes):
        return f"{value!r:.{_LONGEST}}"
    if type(value) in (list, tuple, set, dict):
        return f"{reprlib.repr(value):.{_LONGEST}}"
    kind = type(value).__name__
    article = "an" if kind[0] in "AEIOaeio" else "a"
    return f"{article} {kind}"


def refusal(name: str, takes: str, value: object, remedy: str = "") -> InputError:
    """Return the error for an argument that is not what it `takes`."""
    return InputError(f"{name} must be {takes}, not {shown(value)}. {remedy}".rstrip())


def optional(check: Callable[..., T], name: str, value: object, *details: Any) -> T | None:
    """Return None for None, and else what one of the checks below returns."""
    return None if value is None else check(name, value, *details)


def _as_float(value: object) -> float:
    """Return a real number as a float, and anything else as NaN, which is within no limits."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.inf


def finite(name: str, value: object) -> float:
    """Return a finite number as a float."""
    number = _as_float(value)
    if not math.isfinite(number):
        raise refusal(name, "a finite number", value)
    return number


def positive(name: str, value: object) -> float:
    """Return a positive, finite number as a float."""
    number = _as_float(value)
    if not 0 < number < math.inf:
        raise refusal(name, "a positive, finite number", value)
    return number


def nonnegative(name: str, value: object) -> float:
    """Return a finite number that is positive or zero as a float."""
    number = _as_float(value)
    if not 0 <= number < math.inf:
        raise refusal(name, "a positive, finite number or 0", value)
    return number


def fraction(name: str, value: object) -> float:
    """Return a share of something, which is not nothing, as a float."""
    number = _as_float(value)
    if not 0 < number <= 1:
        raise refusal(name, "a positive number of at most 1", value)
    return number


def is_whole(value: object, least: float = 0, most: float = math.inf) -> bool:
    """Say whether something is a whole number within these limits. True and False are none."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        return False
    return least <= int(value) <= most


def whole(name: str, value: Any, least: int = 0, most: int | None = None) -> int:
    """Return a whole number from `least` to `most` as an int."""
    if most is None and not is_whole(value, least):
        raise refusal(name, f"a whole number of at least {least}", value)
    if most is not None and not is_whole(value, least, most):
        raise refusal(name, f"a whole number from {least} to {most}", value)
    return int(value)


def counted(value: Any) -> Any:
    """Return a float that is whole as an int, for a count that arithmetic may have given."""
    plain = _plain(value)
    return int(plain) if isinstance(plain, float) and plain.is_integer() else value


def flag(name: str, value: object) -> bool:
    """Return True or False, for which 1, and 0 or None, may stand. Text such as "no" may not."""
    if value is None or isinstance(_plain(value), bool) or _as_float(value) in (0, 1):
        return bool(value)
    raise refusal(name, "True or False", value)


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise refusal(name, " or ".join(map(repr, choices)), value)
    return value


def text(name: str, value: object) -> str:
    """Return text, which may be empty."""
    if not isinstance(value, str):
        raise refusal(name, "text", value)
    return str(value)


def path(name: str, value: object) -> str:
    """Return the name of a file or a folder as text."""
    spelled = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(spelled, str) or "\0" in spelled:
        raise refusal(name, "a path, as text or as a Path", value)
    if os.path.expanduser(spelled).startswith("~"):
        raise InputError(f"{name} is {shown(spelled)}, in the home of a user who is not known.")
    return spelled


def instance(name: str, value: object, kind: type[T], takes: str, remedy: str = "") -> T:
    """Return an object of a class. `takes` says in words what that is."""
    if not isinstance(value, kind):
        raise refusal(name, takes, value, remedy)
    return value


def is_ufl(value: object) -> bool:
    """Say whether something is a field, a Constant, an expression or a form, without UFL."""
    return hasattr(type(value), "ufl_operands")


def is_symbol(value: Any) -> bool:
    """Say whether something holds UFL that has no data, such as a trial function.

    UFL's `float` of that never returns.
    """
    if isinstance(value, list | tuple):
        return any(map(is_symbol, value))
    if not is_ufl(value) or hasattr(value, "dat"):
        return False
    if value.ufl_operands:
        return is_symbol(value.ufl_operands)
    return not (getattr(value, "_ufl_is_literal_", False) or type(value).__name__ == "MultiIndex")


def is_listed(value: Any) -> bool:
    """Say whether something holds several values. Text, a field and a dictionary do not count."""
    if isinstance(value, str | bytes | Mapping) or is_ufl(value):
        return False
    try:
        iter(value)
    except TypeError:
        return False
    return True


def function(name: str, value: object, arguments: Sequence[str]) -> Callable[..., Any]:
    """Return a function that can be called with as many values as `arguments` describes."""
    takes = f"a function of {' and '.join(arguments) or 'no arguments'}"
    # A field and a form can be called too.
    if not callable(value) or is_ufl(value) or hasattr(type(value), "integrals"):
        raise refusal(name, takes, value)
    try:
        # A decorator may take other arguments than the function that it wraps.
        signature = inspect.signature(value, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled code need not tell
        return value
    try:
        signature.bind(*arguments)
    except TypeError:
        own = ", ".join(signature.parameters)
        raise InputError(f"{name} must be {takes}, not one of ({own}).") from None
    return value


def by_name(name: str, value: Any) -> dict[str, Any]:
    """Return a copy of a dictionary whose keys are names; for None, an empty one."""
    if value is None:
        return {}
    # A pandas Series is no Mapping, but serves as one.
    entries = dict(value.items()) if hasattr(type(value), "items") else None
    if entries is None or not all(isinstance(key, str) and key for key in entries):
        raise refusal(name, "a dictionary whose keys are names", value)
    return entries


def as_array(value: object) -> NDArray[np.float64] | None:
    """Return real numbers as an array of floats, which may be `value` itself, or else None.

    NumPy alone would take None for NaN, True for 1 and a date for a count, and would drop an
    imaginary part or a mask. Here, what is masked is NaN.
    """
    import numpy as np

    if value is None or isinstance(value, bool | np.bool_) or is_symbol(value):
        return None
    try:
        array = np.asanyarray(value)
        if array.dtype.kind in "cM":
            return None
        if isinstance(array, np.ma.MaskedArray):
            array = np.ma.filled(array.astype(float), np.nan)
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError, OverflowError, NotImplementedError):
        return None


def numbers(name: str, value: object, takes: str = "a number or an array") -> NDArray[np.float64]:
    """Return finite, real numbers as an array of floats, which may be `value` itself."""
    import numpy as np

    array = as_array(value)
    if array is None:
        raise refusal(name, takes, value)
    unfit = array[~np.isfinite(array)]
    if unfit.size:
        raise refusal(name, "finite", unfit[0])
    return array


def no_keywords(function: str, unknown: Mapping[str, object], remedy: str) -> None:
    """Refuse the keywords that a function has gathered because it does not know them."""
    if unknown:
        raise InputError(f"{function} has no keyword {next(iter(unknown))!r}; {remedy}.")
