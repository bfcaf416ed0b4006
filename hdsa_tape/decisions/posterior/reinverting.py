"""The re-inversions of `posterior`: those that test it, and those that it offers as samples."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.posterior.verdict import Judged, TwinTest
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.progress import Progress
from hdsa_tape.ranks import is_root
from hdsa_tape.uncertainty.laplace import Laplace
from hdsa_tape.uncertainty.twins import STEPS, Reinversions
from hdsa_tape.uncertainty.twins_distance import (
    DRAWS,
    Distances,
    Yardstick,
    distances,
)
from hdsa_tape.uncertainty.twins_limits import HOLDS

# No re-inversion starts after so many runs: of the test, and of the search for its cause.
_MOST_RUNS = 240
_MOST_RUNS_FOR_CAUSE = 120


class Tested(NamedTuple):
    """The verdict on each control and forecast, how it was reached, and the Hessian actions."""

    rows: list[Judged]
    test: TwinTest
    actions: int


@dataclass(frozen=True, eq=False)
class Reinverter:
    """Inverts again about a posterior, whose standard deviations the two yardsticks hold."""

    result: Result
    laplace: Laplace
    sigma: Covariance
    total: Yardstick
    at_known_theta: Yardstick

    @property
    def _uncertain(self) -> Covariance | None:
        """Σ, unless all of θ is exact."""
        return self.sigma if self.sigma.space.any(self.sigma.diagonal > 0) else None

    def test(self, labels: Sequence[str], progress: bool) -> Tested:
        """Test the total. If that does not hold, find out whether it would with θ exact."""
        reinversions = Reinversions(self.result, self.laplace, DRAWS)
        sigma = self._uncertain
        offset = self.total.size(reinversions.offset)
        with_exact_theta = None
        with Progress("Testing the approximation", enabled=progress) as bar:

            def report(number: int, how: str = "") -> None:
                bar.update(None, f"re-inversion {number + 1} of at most {DRAWS}{how}")

            found = distances(reinversions, self.total, sigma, most_runs=_MOST_RUNS, report=report)
            holds = set(found.verdicts) == {"holds"}
            if sigma is not None and offset < HOLDS and not holds:
                exact = distances(
                    reinversions,
                    self.at_known_theta,
                    None,
                    most_runs=_MOST_RUNS_FOR_CAUSE,
                    report=partial(report, how=", with θ exact"),
                )
                with_exact_theta = _judged(labels, exact)
        has_own_loss = reinversions.perturbs_data and not (holds or reinversions.has_exact_noise())
        test = TwinTest(
            draws=found.draws,
            runs=reinversions.cost.runs,
            unsolved=found.unsolved,
            unconverged=found.unconverged,
            undefined={label: n for label, n in zip(labels, found.undefined, strict=True) if n},
            at_bounds=found.at_bounds,
            perturbs_data=reinversions.perturbs_data,
            draws_theta=sigma is not None,
            offset=offset,
            with_exact_theta=with_exact_theta,
            has_own_loss=has_own_loss,
        )
        return Tested(_judged(labels, found), test, reinversions.cost.actions)

    def sample(self, count: int, seed: int, *, parameters: bool) -> Array:
        """Return re-inversions in columns. Further draws take the place of any that fail."""
        sigma = self._uncertain if parameters else None
        yardstick = self.total if parameters else self.at_known_theta
        most = 2 * count + 2
        reinversions = Reinversions(self.result, self.laplace, most, seed)
        found: list[Array] = []
        failures = 0
        with Progress("Re-inversions") as bar:
            while len(found) < count and count + failures <= most:
                bar.update(len(found) / count, f"{len(found)} of {count}")
                pair = reinversions.one(len(found) + failures, sigma, yardstick.size, 5 * STEPS)
                if pair.converged:
                    found.append(pair.z)
                else:
                    failures += 1
        outcome = f"{failures} of {len(found) + failures} re-inversions failed or did not converge"
        if len(found) < count:
            raise AnalysisError(f"{outcome}. Use sample_posterior, or state smaller errors of θ.")
        if failures and is_root():
            text = f"{outcome}. Others took their place, so the samples may spread too little."
            warnings.warn(text, RuntimeWarning, stacklevel=4)
        return np.column_stack(found)


def _judged(labels: Sequence[str], found: Distances) -> list[Judged]:
    return [Judged(*row) for row in zip(labels, found.verdicts, found.values, strict=True)]
