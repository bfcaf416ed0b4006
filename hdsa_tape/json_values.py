"""Values as strict JSON holds them."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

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
