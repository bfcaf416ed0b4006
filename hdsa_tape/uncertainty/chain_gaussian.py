"""The Gaussian that chains move about: Laplace's approximation, on the bounded entries too.

An entry that presses on a bound with the gradient gᵢ lies within about 1/|gᵢ| of it, whatever the
curvature. So the Gaussian has the precision H + diag(gᵢ²) on all entries, where `posterior` leaves
those out. Any other Gaussian would give the same posterior, at another cost.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.curvature.protocol import FixedGaussian
from hdsa_tape.errors import AnalysisError, IndefiniteError
from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.joint import Joint
from hdsa_tape.objective.protocol import Linearization, hessian
from hdsa_tape.objective.restricted import restricted
from hdsa_tape.objective.stiffened import StiffenedPoint
from hdsa_tape.objective.unused import unused_entries

_FIRM = 100.0  # times a row of H: a stiffness that all but holds its entry


def movable(solution: Solution, point: Linearization) -> Array:
    """Return 1 for each entry, but 0 if J does not depend on it or its two bounds are one."""
    space = solution.controls
    free = np.ones(space.local_size)
    if point.regularization is not None:
        rows = partial(point.misfit_hessian, space.random(1, seed=0))
        free[unused_entries(space, point, rows)[0]] = 0
    if solution.bounds is not None:
        free[solution.bounds.lower == solution.bounds.upper] = 0
    if not space.any(free != 0):
        raise AnalysisError("There is nothing to sample: no entry of the controls can move.")
    return free


def gaussian_about(
    result: Result, point: Linearization, free: Array, joint: Joint | None, *, progress: bool
) -> FixedGaussian:
    """Return that of z, or of (z, ξ), at a `point` on all entries of the estimate.

    It is made anew, so it does not hang on what the result's curvature has been asked before.
    """
    space = result.solution.controls
    layouts = [joint]
    if joint is not None:
        # If θ makes the Hessian indefinite, ξ has its prior and is coupled to nothing.
        layouts.append(replace(joint, root=lambda block, transpose=False: np.zeros_like(block)))
    for layout in layouts:
        for candidate in _candidates(result.solution, point):
            if space.any(free == 0):
                candidate = restricted(space, candidate, free)
            try:
                inverse = result.curvature.at(candidate)
                if layout is not None:
                    inverse = inverse.joint(layout.around(candidate))
                return inverse.gaussian(progress=progress).fixed()
            except IndefiniteError:
                continue
    raise IndefiniteError(
        "The Hessian of J is not positive definite here, so it gives the chains no scales. Invert "
        "further."
    )


def _candidates(solution: Solution, point: Linearization) -> Iterator[Linearization]:
    """Yield the point with the Hessians to try, the best first."""
    kinds = [point]
    if solution.model.has_gauss_newton:
        kinds.append(point.gauss_newton())
    if solution.bounds is None:
        yield from kinds
        return
    space = solution.controls
    curvature = row_norms(space, partial(hessian, point))
    held = 0.0 if solution.point.free is None else 1 - solution.point.free
    stiffness = held * point.gradient**2
    # Between two close bounds, an entry is about uniform.
    squares = (solution.bounds.upper - solution.bounds.lower) ** 2
    uniform = np.divide(12, squares, out=np.zeros_like(squares), where=squares > 0)
    stiffness += np.where(uniform > curvature, uniform, 0.0)
    if not space.any(stiffness > 0):
        yield from kinds
        return
    yield from (StiffenedPoint(kind, stiffness) for kind in kinds)
    # At a bound, a minimiser's Hessian need be positive on the other entries alone.
    yield StiffenedPoint(point, stiffness + _FIRM * held * curvature)
