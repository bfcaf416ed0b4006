"""What is recorded so that a result can be made again."""

from __future__ import annotations

import hashlib
import json
import platform
from importlib import metadata

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.json_values import plain

_PACKAGES = ("hdsa-tape", "firedrake", "pyadjoint-ad", "petsc4py", "numpy", "scipy")


def version(package: str) -> str:
    """Return the installed version of a distribution."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def describe(result: Result) -> Record:
    """Return the provenance to store with a gathered result."""
    record = {
        "versions": {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
        "ranks": 1 if result.subspace is None else result.solution.controls.comm.size,
    }
    if result.problem is not None:
        from hdsa_tape.problem.inverse_problem import internals  # loads Firedrake

        record |= internals(result.problem).origin
    record |= result.provenance
    record.pop("folder", None)
    return record | {"id": fingerprint(result)}


def fingerprint(result: Result) -> str:
    """Name a result by its numbers, so that what was derived from another can be told apart."""
    numbers = [result.objective, result.lambda_min, result.expansion.eigenvalues]
    numbers.append(result.set_indices)
    return hashlib.sha256(json.dumps(plain(numbers)).encode()).hexdigest()[:16]
