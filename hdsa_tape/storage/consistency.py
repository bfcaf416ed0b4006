"""Whether result.json agrees with arrays.npz, which has a checksum and so is taken as right.

The types of its keys have been checked. Each fault is a ValueError that names its key.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.tried import Trial
from hdsa_tape.json_values import from_json
from hdsa_tape.linalg.space import Array
from hdsa_tape.storage.schema import Number

_BY_MODE = {
    "accuracy": ("values", "residuals", "leaks", "noise", "lengths", "couplings", "tails"),
    "newton": ("coefficients", "decreases"),
}


def has_eigenpairs(archive: Mapping[str, Array]) -> bool:
    """Whether arrays.npz gives the indices by mode, rather than at one threshold."""
    return "set_indices" not in archive


def require_counts(document: Record, archive: Mapping[str, Array]) -> None:
    """Check all that counts the modes, the parameters or the controls, or picks one of them."""

    def stored(stem: str) -> int:
        return sum(name.rpartition("_")[0] == stem for name in archive)

    modes = len(archive["eigenvalues"])
    names = [entry["name"] for entry in document["parameters"]]
    has_pairs = has_eigenpairs(archive)
    count = stored("couplings" if has_pairs else "indices")
    _require("parameters", len(set(names)) == len(names) == count)
    if has_pairs:
        _require_modes(document, modes)
    if effects := document.get("effects"):
        _require("effects.parameters", [p["name"] for p in effects["parameters"]] == names)
        _require("effects.by_mode", effects.get("by_mode", True) == has_pairs)
        _require("effects.controls", len(effects["controls"]) == stored("effect_sizes"))
        _require("effects.measures", effects["measures"] == stored("effect_measures"))
        for c, control in enumerate(effects["controls"]):
            if control["number"]:
                from_json(Number, control, key=f"effects.controls[{c}]")
            if "effect_whole" in archive and "scale" not in control:  # they came in one release
                raise KeyError(f"effects.controls[{c}].scale")
        for part in ("evidence", "diagnostics"):
            _require_trial(document, part, names, len(effects["controls"]))
    if fit := document.get("fit"):
        columns = {name for name in archive if name.startswith("fit_")}
        columns -= {f"{name}_words" for name in columns}
        _require("fit.columns", {f"fit_{key}" for key in fit["columns"]} == columns)


def _require_modes(document: Record, modes: int) -> None:
    evidence = document["evidence"]
    _require("evidence.recurrence", "recurrence" not in evidence)
    if document["rank"] > modes:
        raise ValueError(f"its rank is {document['rank']}")
    for part, keys in _BY_MODE.items():
        for key in keys:
            _require(f"evidence.{part}.{key}", len(evidence[part][key]) >= modes)
    if "relative" in evidence["newton"]:
        _require("evidence.newton.relative", len(evidence["newton"]["relative"]) > modes)


def require_agreement(document: Record, result: Result) -> None:
    """Check the numbers that the document repeats."""
    pairs = [("eigenvalues", result.eigenvalues, document["eigenvalues"])]
    for key in ("indices", "set_indices"):
        for name, derived in getattr(result, key).items():
            if name not in document[key]:
                raise ValueError(f"it lacks {name!r} in {key}")
            pairs.append((key, derived, document[key][name]))
    for key, derived, written in pairs:
        if not _agrees(derived, written):
            raise ValueError(f"its {key} do not agree with arrays.npz at its rank, {result.rank}")


def _agrees(derived: Array, written: object) -> bool:
    try:
        stored = np.array(written, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return False
    tolerance = 1e-6 * np.abs(derived).max(initial=0)
    return stored.shape == np.shape(derived) and bool(np.all(np.abs(stored - derived) <= tolerance))


def _require_trial(document: Record, part: str, names: list[str], controls: int) -> None:
    key = f"{part}.trial"
    trial = from_json(Trial | None, document[part].get("trial"), key=key)
    if trial is None:
        return
    _require(f"{key}.holds_up_to", 0 <= trial.holds_up_to <= 1)
    for own, path in ((trial, key), (trial.release, f"{key}.release")):
        if own is not None:
            _require(f"{path}.parameter", own.parameter in names)
            _require(f"{path}.control", 0 <= own.control < controls)


def _require(key: str, holds: bool) -> None:
    if not holds:
        raise ValueError(f"its {key} does not fit the rest of the result")
