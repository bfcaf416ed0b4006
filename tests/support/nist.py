"""NIST's reference data sets for nonlinear regression, taped with AdjFloat."""

import re
from dataclasses import dataclass

import numpy as np
from pyadjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)

from hdsa_tape import InverseProblem
from support.public_data import public_file

MODELS = {
    "Chwirut2": lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Misra1a": lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    "Rat42": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
    "Thurber": lambda b, x: (
        (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)
    ),
}


@dataclass(frozen=True)
class Regression:
    """One data set, with its two starting points and its certified results."""

    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    parameters: np.ndarray
    deviations: np.ndarray
    residual_sum_of_squares: float
    residual_deviation: float

    def problem(self, start, *, sigma=1.0):
        """Tape J = ½ Σ ((f(b, x) − y)/σ)² from b = start. θ is one offset of all the x."""
        with set_working_tape(), stop_annotating():
            continue_annotation()
            b = [AdjFloat(value) for value in start]
            y, offset = [AdjFloat(value) for value in self.y], AdjFloat(0.0)
            squares = [
                (MODELS[self.name](b, offset + x) - observed) ** 2
                for x, observed in zip(self.x.tolist(), y, strict=True)
            ]
            J = sum(squares) / (2 * sigma**2)
            return InverseProblem(
                ReducedFunctional(J, [Control(value) for value in b]),
                regularization=None,
                parameters={"offset": Control(offset)},
                data={"y": y},
            )


def read_regression(name):
    """Read a data set, or skip the test if it is absent."""
    text = public_file(f"nist_strd/{name}.dat").read_text()
    table = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE))
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    squares, deviation = map(float, re.findall(r"^Residual .*:(.*)", text, re.MULTILINE))
    return Regression(name, x, y, table[:, :2].T, table[:, 2], table[:, 3], squares, deviation)
