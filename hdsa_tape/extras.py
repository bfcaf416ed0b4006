"""The packages that only some calls need."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from hdsa_tape.errors import InputError


def require(package: str, extra: str, purpose: str) -> Any:
    """Import a package, or say which extra brings it. `purpose` is the subject of that sentence."""
    try:
        return import_module(package)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {error.name or package}: pip install 'hdsa-tape[{extra}]'"
        ) from None
