"""One module for each kind of decision, named as its file is.

Each has a `TITLE`, `tables(record)`, and perhaps `figures(record)`. They serve a terminal, a
notebook, Matplotlib and the report alike.
"""

from __future__ import annotations

from importlib import import_module
from types import ModuleType

KINDS = (
    *("refine", "verify", "weight", "prediction", "forecast", "budget", "posterior"),
    *("marginal", "placement", "discrepancy", "influence", "global_indices"),
)
"""In the order of the report."""


def view(kind: str) -> ModuleType:
    """Return the module of a kind."""
    return import_module(f"{__name__}.{kind}")
