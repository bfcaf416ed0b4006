"""Hyper-differential sensitivity analysis on the Firedrake and pyadjoint tape."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Importing Firedrake takes seconds, so each public name is loaded at its first use.
_HOMES = {
    "analyze": "analysis.driver",
    "Result": "analysis.result",
    "invert": "inversion.driver",
    "Inversion": "inversion.records",
    "Observations": "observations.table",
    "Sensors": "observations.sensors",
    "read_observations": "observations.reader",
    "InputError": "errors",
    "HDSAError": "errors",
    "InverseProblem": "problem",
    "Parameter": "problem",
    "check": "checking",
    "linearize": "linearization",
    "build": "registry",
    "load": "io",
    "register": "registry",
    "verify": "decisions.verification",
    "predict": "decisions.prediction",
    "forecast": "decisions.forecasts",
    "budget": "decisions.uncertainty",
    "influence": "decisions.sensors",
    "global_indices": "decisions.sampling",
}

if TYPE_CHECKING:
    from hdsa_tape.analysis.driver import analyze as analyze
    from hdsa_tape.analysis.result import Result as Result
    from hdsa_tape.checking import check as check
    from hdsa_tape.decisions.forecasts import forecast as forecast
    from hdsa_tape.decisions.prediction import predict as predict
    from hdsa_tape.decisions.sampling import global_indices as global_indices
    from hdsa_tape.decisions.sensors import influence as influence
    from hdsa_tape.decisions.uncertainty import budget as budget
    from hdsa_tape.decisions.verification import verify as verify
    from hdsa_tape.errors import HDSAError as HDSAError
    from hdsa_tape.errors import InputError as InputError
    from hdsa_tape.inversion.driver import invert as invert
    from hdsa_tape.inversion.records import Inversion as Inversion
    from hdsa_tape.io import load as load
    from hdsa_tape.linearization import linearize as linearize
    from hdsa_tape.observations.reader import read_observations as read_observations
    from hdsa_tape.observations.sensors import Sensors as Sensors
    from hdsa_tape.observations.table import Observations as Observations
    from hdsa_tape.problem import InverseProblem as InverseProblem
    from hdsa_tape.problem import Parameter as Parameter
    from hdsa_tape.registry import build as build
    from hdsa_tape.registry import register as register

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hdsa_tape' has no attribute {name!r}")
    return getattr(import_module(f"hdsa_tape.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
