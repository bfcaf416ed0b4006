"""The one way up from a result to the layers that print, draw and store it.

Results and answers are plain data, but users expect `print`, `plot` and `save` on them. Those
methods come here, as does `invert` for a stored `start`. Nothing else may reach above its layer.
"""

from __future__ import annotations

from importlib import import_module
from types import ModuleType


def presenter() -> ModuleType:
    """Return `hdsa_tape.report.presentation`, which is loaded at its first use."""
    return import_module("hdsa_tape.report.presentation")
