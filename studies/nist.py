"""NIST's 27 nonlinear regressions, from both starts: `invert` beside SciPy's `least_squares`.

python studies/nist.py FOLDER [--ways taped arrays] [--rescale]

FOLDER holds the .dat files of NIST's Statistical Reference Datasets, as NIST_STRD does in lmfit's
repository. A fit counts as reached if each parameter has four of its certified digits.

Of 54 fits, these were reached:

    53   `invert` on arrays with `gauss_newton`, in NIST's units or in random ones. MGH10 from its
         first start says that it has not converged.
    51   `invert` on arrays with the Hessian alone. MGH09 and Eckerle4 then say so too.
    54   `least_squares`, trf, with exact Jacobians
    53   the same, lm. BoxBOD from its first start reports success elsewhere.
"""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import sympy
import ufl
from logbook import parser, study
from scipy.optimize import least_squares

from hdsa_tape import HDSAError, InverseProblem, Observations, Sensors, Term, invert

_SATURATION = "b1*(1 - exp(-b2*x))"
_CHWIRUT = "exp(-b1*x)/(b2 + b3*x)"
_GAUSS = "b1*exp(-b2*x) + b3*exp(-(x - b4)**2/b5**2) + b6*exp(-(x - b7)**2/b8**2)"
_LANCZOS = "b1*exp(-b2*x) + b3*exp(-b4*x) + b5*exp(-b6*x)"
_CUBICS = "(b1 + b2*x + b3*x**2 + b4*x**3)/(1 + b5*x + b6*x**2 + b7*x**3)"
MODELS = {
    "Bennett5": "b1*(b2 + x)**(-1/b3)",
    "BoxBOD": _SATURATION,
    "Chwirut1": _CHWIRUT,
    "Chwirut2": _CHWIRUT,
    "DanWood": "b1*x**b2",
    "ENSO": (
        "b1 + b2*cos(2*pi*x/12) + b3*sin(2*pi*x/12) + b5*cos(2*pi*x/b4) + b6*sin(2*pi*x/b4)"
        " + b8*cos(2*pi*x/b7) + b9*sin(2*pi*x/b7)"
    ),
    "Eckerle4": "b1/b2*exp(-((x - b3)/b2)**2/2)",
    "Gauss1": _GAUSS,
    "Gauss2": _GAUSS,
    "Gauss3": _GAUSS,
    "Hahn1": _CUBICS,
    "Kirby2": "(b1 + b2*x + b3*x**2)/(1 + b4*x + b5*x**2)",
    "Lanczos1": _LANCZOS,
    "Lanczos2": _LANCZOS,
    "Lanczos3": _LANCZOS,
    "MGH09": "b1*(x**2 + x*b2)/(x**2 + x*b3 + b4)",
    "MGH10": "b1*exp(b2/(x + b3))",
    "MGH17": "b1 + b2*exp(-x*b4) + b3*exp(-x*b5)",
    "Misra1a": _SATURATION,
    "Misra1b": "b1*(1 - (1 + b2*x/2)**-2)",
    "Misra1c": "b1*(1 - (1 + 2*b2*x)**-0.5)",
    "Misra1d": "b1*b2*x/(1 + b2*x)",
    "Nelson": "b1 - b2*x*exp(-b3*t)",  # of log y
    "Rat42": "b1/(1 + exp(b2 - b3*x))",
    "Rat43": "b1/(1 + exp(b2 - b3*x))**(1/b4)",
    "Roszman1": "b1 - b2*x - atan(b3/(x - b4))/pi",
    "Thurber": _CUBICS,
}
DIGITS = 4


@dataclass(frozen=True)
class Regression:
    """One data set. Its unknowns are NIST's parameters over `units`."""

    formula: str
    y: np.ndarray
    predictors: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    noise: float
    units: np.ndarray

    @cached_property
    def _symbols(self) -> list[Any]:
        unknowns = sympy.symbols(f"b1:{len(self.certified) + 1}")
        return [unknowns, sympy.symbols("x t")[: len(self.predictors)]]

    @cached_property
    def _expression(self) -> sympy.Expr:
        pairs = zip(self._symbols[0], self.units.tolist(), strict=True)
        return sympy.sympify(self.formula).subs({b: b * unit for b, unit in pairs if unit != 1})

    def curve(self, *modules: Any) -> Callable[..., Any]:
        """Return f(b, predictors), in the functions of these modules."""
        return sympy.lambdify(self._symbols, self._expression, modules)

    @cached_property
    def _derivatives(self) -> Callable[..., Any]:
        f = self._expression
        b = self._symbols[0]
        terms = [f, *sympy.Matrix([f]).jacobian(b), *sympy.hessian(f, b)]
        return sympy.lambdify(self._symbols, terms, cse=True)

    def linearize(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the residuals r over the noise, their Jacobian, and Σ rᵢ ∇²rᵢ."""
        count = len(b)
        with np.errstate(all="ignore"):
            rows = np.array(np.broadcast_arrays(*self._derivatives(b, self.predictors)))
            rows /= self.noise
            r = rows[0] - self.y / self.noise
            return r, rows[1 : 1 + count].T, (rows[1 + count :] @ r).reshape(count, count)

    def is_reached(self, b: Any) -> bool:
        """Say whether each unknown has its certified digits."""
        return bool(np.allclose(np.array(b, dtype=float), self.certified, 10.0**-DIGITS, 0))

    def is_as_good(self, b: Any) -> bool:
        """Say whether the sum of squares is the certified one, as it is with two terms swapped."""
        found, best = (self.linearize(np.array(x, dtype=float))[0] for x in (b, self.certified))
        return bool(found @ found <= (1 + 1e-6) * (best @ best))


def read(folder: Path, name: str, rescale: bool) -> Regression:
    """Read a data set. With `rescale`, each parameter gets a unit between 1e-6 and 1e6."""
    text = (folder / f"{name}.dat").read_text()
    table = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE))
    y, *predictors = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    (noise,) = re.findall(r"^Residual Standard Deviation:(.*)", text, re.MULTILINE)
    units = np.ones(len(table))
    if rescale:
        units = 10 ** np.random.default_rng(0).uniform(-6, 6, len(table))
    return Regression(
        formula=MODELS[name],
        y=np.log(y) if name == "Nelson" else y,
        predictors=np.array(predictors),
        starts=table[:, :2].T / units,
        certified=table[:, 2] / units,
        noise=float(noise),
        units=units,
    )


def taped(data: Regression, start: np.ndarray) -> InverseProblem:
    """Return the fit as a sum of squares of taped numbers."""
    curve = data.curve("numpy")
    readings = list(zip(data.predictors.T.tolist(), data.y.tolist(), strict=True))

    def model(b: list[Any], theta: dict[str, Any]) -> Any:
        return sum(((curve(b, x) - y) / data.noise) ** 2 for x, y in readings) / 2, None

    return InverseProblem.from_function(model, start.tolist())


def sensors(data: Regression, start: np.ndarray) -> InverseProblem:
    """Return the fit as a field with one cell and one sensor for each reading."""
    count = len(data.y)
    mesh = fd.IntervalMesh(count, count, reorder=False)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    real = fd.FunctionSpace(mesh, "R", 0)
    predictors = [fd.Function(cells, val=x.copy()) for x in data.predictors]
    table = Observations(
        "y", np.arange(count)[:, None] + 0.5, data.y, standard_deviation=data.noise
    )
    gauges = Sensors(table, mesh, {"y": None})
    curve = data.curve({name: getattr(ufl, name) for name in ("exp", "sin", "cos", "atan", "pi")})

    def model(b: list[fd.Function], theta: dict[str, Any]) -> Any:
        return gauges.misfit("y", fd.Function(cells).interpolate(curve(b, predictors))), None

    return InverseProblem.from_function(model, [fd.Function(real).assign(b) for b in start])


def arrays(data: Regression, start: np.ndarray, gauss_newton: bool = True) -> InverseProblem:
    """Return the fit as a model in NumPy."""

    def model(z: dict[str, Any], theta: dict[str, Any]) -> Any:
        r, jacobian, bending = data.linearize(np.array(list(z.values())))
        square = jacobian.T @ jacobian
        offered = square if gauss_newton else None
        return Term(r @ r / 2, jacobian.T @ r, square + bending, offered), None

    return InverseProblem.from_arrays(model, {f"b{i + 1}": b for i, b in enumerate(start)})


WAYS = {
    "taped": taped,
    "sensors": sensors,
    "arrays": arrays,
    "hessian-only": partial(arrays, gauss_newton=False),
}


def ours(way: str, data: Regression, start: np.ndarray) -> tuple[str, int]:
    """Return how the inversion ended, and its runs of the model."""
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            inversion = invert(WAYS[way](data, start), progress=False)
    except HDSAError:
        return "refused", 0
    b = [float(value) for value in inversion.estimate]
    return _outcome(data, b, inversion.converged), inversion.model_runs


def scipys(method: str, data: Regression, start: np.ndarray) -> tuple[str, int]:
    """Return the same for `least_squares`, with exact Jacobians and its tightest tolerances."""
    with np.errstate(all="ignore"):
        fit = least_squares(
            lambda b: data.linearize(b)[0],
            start,
            lambda b: data.linearize(b)[1],
            method=method,
            ftol=1e-15,
            xtol=1e-15,
            gtol=1e-15,
            max_nfev=10_000,
        )
    return _outcome(data, fit.x, fit.success), fit.nfev


def _outcome(data: Regression, b: Any, converged: bool) -> str:
    if data.is_reached(b):
        return "reached" if converged else "reached, but not converged"
    if data.is_as_good(b):
        return "as good"
    return "converged elsewhere" if converged else "not converged"


def main() -> None:
    """Print each fit's outcome with its runs of the model, and the totals."""
    options = parser(__doc__, "nist", steps=False)
    options.add_argument("folder", type=Path, help="holds the .dat files")
    options.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    options.add_argument("--sets", nargs="+", choices=MODELS, default=list(MODELS), metavar="SET")
    options.add_argument("--rescale", action="store_true", help="give the parameters other units")
    arguments = options.parse_args()
    solvers = {way: partial(ours, way) for way in arguments.ways}
    solvers |= {f"SciPy's {method}": partial(scipys, method) for method in ("trf", "lm")}
    totals: dict[str, Counter[str]] = {label: Counter() for label in solvers}
    rows = []
    with study(arguments.out) as logbook:
        for name in arguments.sets:
            data = read(arguments.folder, name, arguments.rescale)
            for number, start in enumerate(data.starts, 1):
                row = [name, number]
                for label, solve in solvers.items():
                    outcome, runs = solve(data, start)
                    totals[label].update({outcome: 1, "runs": runs})
                    row.append(f"{outcome} ({runs})")
                rows.append(row)
        logbook.table("fits", ["set", "start", *solvers], rows)
        kinds = sorted(set().union(*totals.values()))
        counts = [[kind, *(total[kind] for total in totals.values())] for kind in kinds]
        logbook.table("totals", ["", *solvers], counts)


if __name__ == "__main__":
    main()
