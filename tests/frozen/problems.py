"""The problems whose answers are frozen, and the arguments that differ between them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np

from frozen import bare_tapes
from hdsa_tape import InverseProblem, analyze, build, invert

PLATE = Path(__file__).with_name("plate.py")
BAR = Path(__file__).with_name("bar.py")

_CORRELATION = np.array(
    [
        [1.0, 0.5, -0.2, 0.3],
        [0.5, 1.0, 0.1, -0.4],
        [-0.2, 0.1, 1.0, 0.2],
        [0.3, -0.4, 0.2, 1.0],
    ]
)


@dataclass(frozen=True, eq=False)
class Setup:
    """A problem, how far it is inverted, and what the questions pass for it.

    Attributes
    ----------
    theta
        A change of the parameters.
    correlated
        The standard deviations of four entries of θ, by the names that they belong to.
    finer
        The options for `refine`.
    """

    make: Callable[[], InverseProblem]
    theta: dict
    correlated: dict
    dimension: int = 1
    max_iterations: int | None = None
    finer: dict = field(default_factory=lambda: {"cells": 150})

    @property
    def covariance(self):
        ((names, deviations),) = self.correlated.items()
        return {names: _CORRELATION * np.outer(deviations, deviations)}

    @property
    def candidates(self):
        """Places with no symmetry, so that no two of them tie."""
        turns = np.arange(1, 16)
        steps = [0.6180339887, 0.4142135624][: self.dimension]
        return 0.05 + 0.9 * (np.outer(turns, steps) % 1)


def _bar(max_iterations=None, **options):
    return Setup(
        partial(build, BAR, **options),
        theta={"heat": [0.1, -0.2, 0.05], "radiation": 0.4},
        correlated={("heat", "radiation"): [0.1, 0.1, 0.08, 0.4]},
        max_iterations=max_iterations,
    )


SETUPS = {
    "mixed": Setup(
        partial(build, PLATE),
        theta={"cooling": [0.2, -0.1, 0.3], "source": 0.1, "gain": 0.01},
        correlated={("cooling", "gain"): [0.2, 0.3, 0.3, 0.03]},
        dimension=2,
        finer={"cells": 14},
    ),
    "bounds": Setup(
        bare_tapes.rod,
        theta={"decay": [0.1, -0.05, 0.05], "diffusion": 0.002},
        correlated={("decay", "diffusion"): [0.03, 0.04, 0.04, 0.0008]},
    ),
    "unconverged": _bar(max_iterations=2),
    "indefinite": _bar(max_iterations=0, start=0.8),
    "singular": _bar(smallness=0.0),
    "large": _bar(cells=900),
    "unregularized": Setup(
        bare_tapes.curve,
        theta={"lag": 0.05, "drift": -0.01},
        correlated={("lag", "offset", "drift", "bend"): [0.03, 0.02, 0.01, 0.002]},
    ),
}


@cache
def inverted(setup):
    """Return the problem at its estimate. Nothing that is asked of it changes it."""
    problem = setup.make()
    invert(problem, max_iterations=setup.max_iterations, tolerance=1e-10, progress=False)
    return problem


def analysed(setup, **options):
    """Return a new result, so that no answer depends on what was asked before it."""
    return analyze(inverted(setup), progress=False, **options)
