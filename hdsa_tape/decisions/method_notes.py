"""What the numerical methods that decisions share say of themselves, as notes."""

from __future__ import annotations

from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.analysis.result import Result
from hdsa_tape.notes import Note
from hdsa_tape.uncertainty.laplace import Laplace, unconverged


def of_derivative(derivative: Derivative) -> list[Note]:
    """Warn that D is that of the updated problem, if it is."""
    return [Note(text, True, "updated") for text in derivative.cautions()]


def of_estimate(result: Result) -> list[Note]:
    """Warn of an estimate that is not the mode of its posterior."""
    return [Note(text, True, "unconverged") for text in unconverged(result)]


def of_covariance(sigma: Covariance) -> list[Note]:
    """Warn of what Σ leaves out."""
    return [Note(text, True, "covariance") for text in sigma.findings()]


def of_laplace(laplace: Laplace, sampled: float) -> list[Note]:
    """Say how Γ was computed, given the sampling error of a variance."""
    sentences = laplace.record([], [], sampled)
    notes = [Note(text, code="laplace") for text in sentences["findings"]]
    return notes + [Note(text, True, "max_actions") for text in sentences["warnings"]]
