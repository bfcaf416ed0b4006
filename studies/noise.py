"""Does a forecast's 95% interval hold under correlated noise, and does the fit warn of it?

A field z with a smooth prior is read as z (1 + t), and the forecast is the mean true reading. Each
trial draws a truth from the prior, and errors from a known correlation, by dense algebra. It then
inverts with that correlation stated, with none, and with what the warning advises, if one came.

Over 300 trials, which take 7 minutes of one core, and leave each share uncertain by 1 to 3 points:

              the interval holds                 the fit warns
              stated   ignored   as advised      ignored   stated
    map       94.3%    31.3%     92.0%           100%      0%
    loggers   96.3%    48.7%     95.7%           100%      0.3%
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from logbook import study
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import k1

from hdsa_tape import Correlation, InverseProblem, Observations, Sensors, analyze, invert

Array = NDArray[np.float64]

SIGMA = 0.1


class Outcome(NamedTuple):
    """Whether the interval held, and the correlation and the factor on σ that the fit advised."""

    holds: bool
    advice: Correlation | None
    factor: float


class Survey:
    """The readings of a table, whose errors have this correlation."""

    def __init__(self, table: Observations, correlation: Correlation) -> None:
        self.table = table
        self.correlation = correlation
        self.mesh = fd.UnitSquareMesh(3, 3)
        self.space = fd.FunctionSpace(self.mesh, "P", 1)
        test = fd.TestFunction(self.space)
        precision = fd.assemble(self._prior(fd.TrialFunction(self.space), test)).petscmat[:, :]
        self.prior_root = np.linalg.cholesky(np.linalg.inv(precision))
        self.noise_root = SIGMA * np.linalg.cholesky(self._correlations())
        at = fd.PointEvaluator(self.mesh, table.coordinates)
        hats = [at.evaluate(fd.Function(self.space, val=unit)) for unit in np.eye(len(precision))]
        self.jacobian = (1 + table.time[:, None]) * np.column_stack(hats)
        self.mean = self.jacobian.mean(axis=0)

    @staticmethod
    def _prior(u: fd.Function, v: fd.Function) -> fd.Form:
        return (u * v + 0.5 * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx

    def _correlations(self) -> Array:
        apart = cdist(self.table.coordinates, self.table.coordinates)
        if self.correlation.length:
            x = np.sqrt(8) * apart / self.correlation.length + 1e-12
            shared = x * k1(x)
        else:
            lags = np.abs(self.table.time - self.table.time[:, None])
            shared = (apart == 0) * np.exp(-lags / self.correlation.time)
        share = self.correlation.share
        return share * shared + (1 - share) * np.eye(len(shared))

    def inverted(
        self, truth: Array, errors: Array, correlation: Correlation | None, factor: float = 1.0
    ) -> Outcome:
        """Invert with a stated correlation, and σ times a factor."""
        table = self.table.replace(
            value=self.jacobian @ truth + errors, standard_deviation=factor * SIGMA
        )
        times = sorted({table.time.min(), table.time.max()})
        sensors = Sensors(table, self.mesh, {"u": times}, interpolate=True, correlation=correlation)

        def model(z: fd.Function, theta: dict) -> tuple:
            states = (z * fd.Constant(1 + t) + theta["offset"] for t in times)
            M = sum(sensors.misfit("u", state, step) for step, state in enumerate(states))
            return M, fd.assemble(0.5 * self._prior(z, z))

        theta = {"offset": fd.Constant(0.0)}
        problem = InverseProblem.from_function(model, fd.Function(self.space), theta)
        invert(problem, progress=False)
        result = analyze(problem, trial=False, progress=False)
        deviation = np.sqrt(self.mean @ result.curvature.solve(self.mean))
        holds = abs(self.mean @ (result.estimate.dat.data_ro - truth)) < 1.96 * deviation
        if not result.fit.correlations:
            return Outcome(holds, None, 1.0)
        (found,) = result.fit.correlations
        scale = {"time" if found.in_time else "length": found.scale}
        return Outcome(holds, Correlation(**scale, share=found.share), found.factor)

    def trial(self, seed: int) -> list[bool]:
        """Return whether each of the three intervals holds, and whether two of the fits warn."""
        random = np.random.default_rng(seed)
        truth = self.prior_root @ random.standard_normal(len(self.mean))
        errors = self.noise_root @ random.standard_normal(len(self.table))
        stated = self.inverted(truth, errors, self.correlation)
        advised = ignored = self.inverted(truth, errors, None)
        if ignored.advice:
            advised = self.inverted(truth, errors, ignored.advice, ignored.factor)
        warned = [ignored.advice is not None, stated.advice is not None]
        return [stated.holds, ignored.holds, advised.holds, *warned]


def surveys() -> dict[str, Survey]:
    """Return a map of 400 pixels, and four loggers with 60 readings each."""
    pixels = (np.mgrid[:20, :20].reshape(2, -1).T + 0.5) / 20
    stations = [[0.2, 0.3], [0.75, 0.2], [0.3, 0.8], [0.8, 0.7]]
    series = Observations.from_grid("u", stations, np.zeros((60, 4)), times=np.linspace(0, 1, 60))
    return {
        "map": Survey(Observations("u", pixels, time=0.0), Correlation(length=0.3, share=0.8)),
        "loggers": Survey(series, Correlation(time=0.1, share=0.8)),
    }


def main(words: list[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--trials", type=int, default=300)
    options.add_argument("--out", type=Path, default=Path("results", "noise"), help="output folder")
    arguments = options.parse_args(words)
    with study(arguments.out) as book:
        rows = []
        for name, survey in surveys().items():
            shares = np.mean([survey.trial(seed) for seed in range(arguments.trials)], axis=0)
            rows.append([name, *(f"{share:.1%}" for share in shares)])
        header = ["", "Holds: stated", "ignored", "as advised", "Warns: ignored", "stated"]
        book.table("coverage", header, rows)


if __name__ == "__main__":
    main()
