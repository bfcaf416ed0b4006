"""Turn answers into plain data, store that compactly, and say where two of them differ."""

import json
import math
import re
from collections.abc import Mapping
from decimal import Decimal
from itertools import zip_longest
from numbers import Integral, Real
from pathlib import Path

import numpy as np
from pandas import DataFrame

REFERENCE = Path(__file__).parents[1] / "reference" / "frozen"

ROUNDING = 1e-8
"""The tolerance, as a share of an array's largest entry."""
SOLVERS = 1e-5
"""The same, for answers that iterate to a tolerance, and so depend on where the solvers start."""
TRUNCATION = 2e-3
"""For covariances from too few eigenpairs: the error that the release states for them."""
SAMPLING = 0.15
"""For the scatter of 1000 draws. Two such differ by √(1/1000) = 3.2% at most, at one sigma."""

_ZERO = 1e-12  # what is left of a number that is zero, in these problems' units
_ROOT_OF_ZERO = 3e-8  # the same, where it is the root of a difference of variances
_NOISE = 1e-6  # below this, an estimate of an error has no digit that another machine would share
_UNCONVERGED = 1e-4  # the tolerance of a Ritz value that the eigensolver does not wait for
_LONGEST = 20  # of the arrays that are stored whole

# Measures of error, by their place in an answer. They are compared to _NOISE.
_ERRORS = re.compile(
    r"\.(gradient_norm|newton_step\w*|index_error|alpha_changes|update_bound|alpha_bound"
    r"|subspace_angle|diagnostics\.residuals|error|missed|sketch_missed)\b"
)
# What is said of the numbers may get better. The tests of each feature read that.
_SENTENCES = ("text", "findings", "warnings")
_ROOTS = re.compile(r"\.(measure_next|from_prior)\b")
# Dictionaries that may gain keys. The others are by the name of a parameter or a quantity.
_RECORDS = re.compile(
    r"\.json|\.(diagnostics|settings|parameters|picks|curve|effects|estimates|to_df|fit)\b"
)
_COSTS = re.compile(r"\d+(?= (Hessian actions?|model runs?|iterations?|eigenpairs)\b)")
_NUMBER = re.compile(r"(?<![\w.])[-−+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?%?")


def coefficients(estimate):
    """Return the numbers of a Function or a float, or of a list of them, as one array."""
    if isinstance(estimate, list | tuple):
        return np.concatenate([coefficients(part) for part in estimate])
    if hasattr(estimate, "dat"):
        return np.array(estimate.dat.data_ro).ravel()
    return np.array([float(estimate)])


def plain(value):
    """Return what JSON can hold. An array becomes a list, or a summary if it is long."""
    if value is None:
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str):
        return value.splitlines() if "\n" in value else value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return _rounded(value)
    if isinstance(value, DataFrame):
        return {column: plain(value[column].tolist()) for column in value}
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if hasattr(value, "dat"):
        return plain(coefficients(value))
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return {"shape": list(value.shape), "entries": plain(value.ravel())}
    entries = [plain(entry) for entry in value]
    if len(entries) > _LONGEST and _is_array(entries):
        return _summary(np.array(entries, dtype=float))
    return entries


def _rounded(number):
    if not math.isfinite(number):
        return repr(float(number))
    return float(f"{number:.11g}")


def _is_array(entries):
    return bool(entries) and all(type(entry) in (int, float) for entry in entries)


def _summary(array):
    """Return the extremes, six entries, and three weighted sums, which feel every entry."""
    places = np.linspace(0, len(array) - 1, 8).astype(int)[1:-1]
    weights = np.cos(np.outer([0.0, 0.37, 2.1], np.arange(len(array))))
    sums = weights @ array / math.sqrt(len(array))
    numbers = [array.min(), array.max(), *array[places], *sums]
    return {"size": len(array), "summary": [_rounded(number) for number in numbers]}


def differences(expected, actual, tolerance, path=""):
    """Yield a line for each place at which plain data differs from that which was recorded."""
    if isinstance(expected, dict) and isinstance(actual, dict):
        yield from _dictionary_differences(expected, actual, tolerance, path)
    elif isinstance(expected, str):
        yield from _text_differences(expected, actual, tolerance, path)
    elif not isinstance(expected, list):
        if not _same_value(expected, actual, tolerance, path):
            yield f"{path}: recorded {expected!r}, now {actual!r}"
    elif not isinstance(actual, list) or len(actual) != len(expected):
        yield f"{path}: recorded {expected!r}, now {actual!r}"
    elif _is_array(expected) and _is_array(actual):
        if not _same_array(expected, actual, tolerance, path):
            yield f"{path}: recorded {expected!r}, now {actual!r}"
    else:
        for i, (old, new) in enumerate(zip(expected, actual, strict=True)):
            yield from differences(old, new, tolerance, f"{path}[{i}]")


def _dictionary_differences(expected, actual, tolerance, path):
    if not _RECORDS.search(path):
        for key in actual.keys() - expected.keys() - set(_SENTENCES):
            yield f"{path}.{key}: not recorded, now {actual[key]!r}"
    for key, old in expected.items():
        if key in _SENTENCES:
            continue
        if key in actual:
            yield from differences(old, actual[key], tolerance, f"{path}.{key}")
        else:
            yield f"{path}.{key}: recorded {old!r}, now missing"


def _same_value(expected, actual, tolerance, path):
    if _is_array([expected, actual]):
        return _same_array([expected], [actual], tolerance, path)
    return type(expected) is type(actual) and expected == actual


def _same_array(expected, actual, tolerance, path):
    if path.endswith(".smallest_eigenvalue"):
        tolerance = max(tolerance, _UNCONVERGED)
    floor = _ZERO
    if _ROOTS.search(path):
        floor = _ROOT_OF_ZERO
    if _ERRORS.search(path):
        floor = _NOISE
    distance = np.abs(np.subtract(expected, actual)).max()
    return distance <= tolerance * np.abs(expected).max() + floor


def _words(text):
    """Return a text without its costs, and without the spacing that its numbers' widths set."""
    lines = text if isinstance(text, list) else [text]
    joined = " ".join(" ".join(map(str, lines)).split())
    return _COSTS.sub("N", joined)


def _text_differences(expected, actual, tolerance, path):
    old = _words(expected).split()
    new = _words(actual).split()
    for i, pair in enumerate(zip_longest(old, new, fillvalue="")):
        if not _same_word(*pair, tolerance):
            around = slice(max(i - 8, 0), i + 12)
            yield f"{path}: recorded {' '.join(old[around])!r}, now {' '.join(new[around])!r}"
            return


def _same_word(old, new, tolerance):
    if _NUMBER.split(old) != _NUMBER.split(new):
        return False
    pairs = zip(_NUMBER.findall(old), _NUMBER.findall(new), strict=True)
    return all(_same_figure(*pair, tolerance) for pair in pairs)


def _same_figure(old, new, tolerance):
    """Say whether two printed numbers agree, or are both no more than noise."""
    a = _value_of(old)
    b = _value_of(new)
    if max(abs(a), abs(b)) <= _NOISE or abs(a - b) <= Decimal(tolerance) * abs(a):
        return True
    # A fraction of four digits or more may be rounded the other way.
    last_place = min(a.as_tuple().exponent, b.as_tuple().exponent)
    unit = Decimal(10) ** last_place
    return last_place < 0 and abs(a - b) <= unit <= abs(a) / 1000


def _value_of(figure):
    number = Decimal(figure.replace("−", "-").replace(",", "").removesuffix("%"))
    return number.scaleb(-2) if figure.endswith("%") else number


def read(name):
    return json.loads((REFERENCE / f"{name}.json").read_text(encoding="utf-8"))


def write(name, content):
    """Store a dictionary of dictionaries, with a line for each inner entry."""

    def dumps(value):
        return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))

    blocks = []
    for title, entries in content.items():
        lines = [f" {dumps(key)}:{dumps(value)}" for key, value in entries.items()]
        blocks.append(dumps(title) + ":{\n" + ",\n".join(lines) + "\n}")
    REFERENCE.mkdir(exist_ok=True)
    (REFERENCE / f"{name}.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")
