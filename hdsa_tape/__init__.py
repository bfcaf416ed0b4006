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
    "Correlation": "observations.noise.correlation",
    "read_observations": "observations.reader",
    "read_field": "observations.fields",
    "InputError": "errors",
    "HDSAError": "errors",
    "InverseProblem": "problem.inverse_problem",
    "Parameter": "problem.parameter",
    "check": "problem.derivative_check",
    "linearize": "problem.linearization",
    "build": "plugins.registry",
    "load": "storage.document",
    "register": "plugins.registry",
    "verify": "decisions.verify.decision",
    "predict": "decisions.prediction.decision",
    "forecast": "decisions.forecast.decision",
    "budget": "decisions.budget.decision",
    "influence": "decisions.influence.decision",
    "global_indices": "decisions.global_indices.decision",
    "Matern": "problem.matern",
    "choose_weight": "decisions.weight.decision",
    "refine": "decisions.refine.decision",
    "posterior": "decisions.posterior.decision",
    "sample_posterior": "decisions.sampling.decision",
    "marginalize": "decisions.marginal.decision",
    "place_sensors": "decisions.placement.decision",
    "discrepancy": "decisions.discrepancy.decision",
    "Curvature": "curvature.protocol",
    "Measure": "analysis.measure",
    "Minimization": "problem.minimization",
    "Eigenproblem": "curvature.eigensolvers",
    "Term": "derivatives.tapeless.term",
    "Answer": "answers.answer",
    "Note": "notes",
    "Chart": "answers.figures",
    "Series": "answers.figures",
    "Located": "answers.figures",
    "ControlMap": "answers.figures",
    "TapeError": "errors",
    "SolveError": "errors",
    "AnalysisError": "errors",
    "Verification": "decisions.verify.decision",
    "Refinement": "decisions.refine.decision",
    "WeightChoice": "decisions.weight.decision",
    "Prediction": "decisions.prediction.decision",
    "Forecasts": "decisions.forecast.decision",
    "Budget": "decisions.budget.decision",
    "Posterior": "decisions.posterior.decision",
    "PosteriorSamples": "decisions.sampling.answer",
    "Marginal": "decisions.marginal.decision",
    "Placement": "decisions.placement.decision",
    "Discrepancy": "decisions.discrepancy.decision",
    "Influence": "decisions.influence.decision",
    "GlobalIndices": "decisions.global_indices.decision",
    "Spread": "decisions.budget.decision",
}

if TYPE_CHECKING:
    from hdsa_tape.analysis.analyze import analyze as analyze
    from hdsa_tape.analysis.measure import Measure as Measure
    from hdsa_tape.analysis.result import Result as Result
    from hdsa_tape.answers.answer import Answer as Answer
    from hdsa_tape.answers.figures import Chart as Chart
    from hdsa_tape.answers.figures import ControlMap as ControlMap
    from hdsa_tape.answers.figures import Located as Located
    from hdsa_tape.answers.figures import Series as Series
    from hdsa_tape.curvature.eigensolvers import Eigenproblem as Eigenproblem
    from hdsa_tape.curvature.protocol import Curvature as Curvature
    from hdsa_tape.decisions.budget.decision import Budget as Budget
    from hdsa_tape.decisions.budget.decision import Spread as Spread
    from hdsa_tape.decisions.budget.decision import budget as budget
    from hdsa_tape.decisions.discrepancy.decision import Discrepancy as Discrepancy
    from hdsa_tape.decisions.discrepancy.decision import discrepancy as discrepancy
    from hdsa_tape.decisions.forecast.decision import Forecasts as Forecasts
    from hdsa_tape.decisions.forecast.decision import forecast as forecast
    from hdsa_tape.decisions.global_indices.decision import GlobalIndices as GlobalIndices
    from hdsa_tape.decisions.global_indices.decision import global_indices as global_indices
    from hdsa_tape.decisions.influence.decision import Influence as Influence
    from hdsa_tape.decisions.influence.decision import influence as influence
    from hdsa_tape.decisions.marginal.decision import Marginal as Marginal
    from hdsa_tape.decisions.marginal.decision import marginalize as marginalize
    from hdsa_tape.decisions.placement.decision import Placement as Placement
    from hdsa_tape.decisions.placement.decision import place_sensors as place_sensors
    from hdsa_tape.decisions.posterior.decision import Posterior as Posterior
    from hdsa_tape.decisions.posterior.decision import posterior as posterior
    from hdsa_tape.decisions.prediction.decision import Prediction as Prediction
    from hdsa_tape.decisions.prediction.decision import predict as predict
    from hdsa_tape.decisions.refine.decision import Refinement as Refinement
    from hdsa_tape.decisions.refine.decision import refine as refine
    from hdsa_tape.decisions.sampling.answer import PosteriorSamples as PosteriorSamples
    from hdsa_tape.decisions.sampling.decision import sample_posterior as sample_posterior
    from hdsa_tape.decisions.verify.decision import Verification as Verification
    from hdsa_tape.decisions.verify.decision import verify as verify
    from hdsa_tape.decisions.weight.decision import WeightChoice as WeightChoice
    from hdsa_tape.decisions.weight.decision import choose_weight as choose_weight
    from hdsa_tape.derivatives.tapeless.term import Term as Term
    from hdsa_tape.errors import AnalysisError as AnalysisError
    from hdsa_tape.errors import HDSAError as HDSAError
    from hdsa_tape.errors import InputError as InputError
    from hdsa_tape.errors import SolveError as SolveError
    from hdsa_tape.errors import TapeError as TapeError
    from hdsa_tape.inversion.invert import invert as invert
    from hdsa_tape.inversion.records import Inversion as Inversion
    from hdsa_tape.notes import Note as Note
    from hdsa_tape.observations.fields import read_field as read_field
    from hdsa_tape.observations.noise.correlation import Correlation as Correlation
    from hdsa_tape.observations.reader import read_observations as read_observations
    from hdsa_tape.observations.sensors import Sensors as Sensors
    from hdsa_tape.observations.table import Observations as Observations
    from hdsa_tape.plugins.registry import build as build
    from hdsa_tape.plugins.registry import register as register
    from hdsa_tape.problem.derivative_check import check as check
    from hdsa_tape.problem.inverse_problem import InverseProblem as InverseProblem
    from hdsa_tape.problem.linearization import linearize as linearize
    from hdsa_tape.problem.matern import Matern as Matern
    from hdsa_tape.problem.minimization import Minimization as Minimization
    from hdsa_tape.problem.parameter import Parameter as Parameter
    from hdsa_tape.storage.document import load as load

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hdsa_tape' has no attribute {name!r}")
    with guarded():
        return getattr(import_module(f"hdsa_tape.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
