"""Hyper-differential sensitivity analysis on the Firedrake and pyadjoint tape."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hdsa_tape.upstream import guarded

# Importing Firedrake takes seconds, so each public name is loaded at its first use.
_HOMES = {
    "analyze": "analysis.analyze",
    "Result": "analysis.result",
    "invert": "inversion.invert",
    "Inversion": "inversion.records",
    "Observations": "observations.table",
    "Sensors": "observations.sensors",
    "read_observations": "observations.reader",
    "InputError": "errors",
    "HDSAError": "errors",
    "InverseProblem": "problem.inverse_problem",
    "Parameter": "problem.parameter",
    "check": "problem.derivative_check",
    "linearize": "problem.linearization",
    "build": "plugins.registry",
    "load": "storage.document",
    "register": "plugins.registry",
    "verify": "robustness.verification",
    "predict": "robustness.prediction",
    "forecast": "uncertainty.forecasts",
    "budget": "uncertainty.spreads",
    "influence": "uncertainty.influence",
    "global_indices": "robustness.global_indices",
    "Matern": "problem.matern",
    "choose_weight": "robustness.weight",
    "refine": "plugins.refinement",
    "posterior": "uncertainty.posterior",
    "marginalize": "uncertainty.marginal",
    "place_sensors": "uncertainty.placement",
    "discrepancy": "uncertainty.discrepancy",
}

if TYPE_CHECKING:
    from hdsa_tape.analysis.analyze import analyze as analyze
    from hdsa_tape.analysis.result import Result as Result
    from hdsa_tape.errors import HDSAError as HDSAError
    from hdsa_tape.errors import InputError as InputError
    from hdsa_tape.inversion.invert import invert as invert
    from hdsa_tape.inversion.records import Inversion as Inversion
    from hdsa_tape.observations.reader import read_observations as read_observations
    from hdsa_tape.observations.sensors import Sensors as Sensors
    from hdsa_tape.observations.table import Observations as Observations
    from hdsa_tape.plugins.refinement import refine as refine
    from hdsa_tape.plugins.registry import build as build
    from hdsa_tape.plugins.registry import register as register
    from hdsa_tape.problem.derivative_check import check as check
    from hdsa_tape.problem.inverse_problem import InverseProblem as InverseProblem
    from hdsa_tape.problem.linearization import linearize as linearize
    from hdsa_tape.problem.matern import Matern as Matern
    from hdsa_tape.problem.parameter import Parameter as Parameter
    from hdsa_tape.robustness.global_indices import global_indices as global_indices
    from hdsa_tape.robustness.prediction import predict as predict
    from hdsa_tape.robustness.verification import verify as verify
    from hdsa_tape.robustness.weight import choose_weight as choose_weight
    from hdsa_tape.storage.document import load as load
    from hdsa_tape.uncertainty.discrepancy import discrepancy as discrepancy
    from hdsa_tape.uncertainty.forecasts import forecast as forecast
    from hdsa_tape.uncertainty.influence import influence as influence
    from hdsa_tape.uncertainty.marginal import marginalize as marginalize
    from hdsa_tape.uncertainty.placement import place_sensors as place_sensors
    from hdsa_tape.uncertainty.posterior import posterior as posterior
    from hdsa_tape.uncertainty.spreads import budget as budget

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hdsa_tape' has no attribute {name!r}")
    with guarded():
        return getattr(import_module(f"hdsa_tape.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
