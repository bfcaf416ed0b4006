"""All that is asked of ArviZ, which is an extra. Its versions 0.23 and 1 both serve."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from hdsa_tape.aliases import Comm
from hdsa_tape.extras import require
from hdsa_tape.linalg.space import Array
from hdsa_tape.ranks import on_each


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1
        return require("arviz", "sampling", "Sampling the posterior")


def require_arviz(comm: Comm | None) -> None:
    """Refuse on all ranks unless each has it."""
    on_each(comm, _arviz)


def inference_data(posterior: Mapping[str, Array], statistics: Mapping[str, Array]) -> Any:
    """Return draws with the axes (chain, draw, ...) as InferenceData, or from 1.0 as a DataTree."""
    arviz = _arviz()
    groups = {"posterior": dict(posterior), "sample_stats": dict(statistics)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(More chains|Found chain dimension)")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)


def diagnostics(draws: Array) -> Array:
    """Return rows of the bulk and the tail effective samples and of R-hat, for each last index."""
    arviz = _arviz()
    dataset = import_module("xarray").Dataset({"x": (("chain", "draw", "entry"), draws)})
    with np.errstate(all="ignore"):  # of a chain that has not moved
        bulk = arviz.ess(dataset, method="bulk")
        tail = arviz.ess(dataset, method="tail", prob=(0.05, 0.95))
        r_hat = arviz.rhat(dataset)
    return np.array([found["x"].to_numpy() for found in (bulk, tail, r_hat)])
