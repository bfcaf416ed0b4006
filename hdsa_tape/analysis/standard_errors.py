"""How uncertain each control is if θ is exact: what an effect on it is to be set beside.

For a number that is √(H⁻¹)ᵢᵢ, and for a field √(tr(W H⁻¹)/∫w), with the W and w of `effects`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hdsa_tape.analysis.solution import Solution
from hdsa_tape.curvature.protocol import FEW_UNKNOWNS, Curvature, Gaussian
from hdsa_tape.errors import AnalysisError
from hdsa_tape.objective.protocol import hessian
from hdsa_tape.objective.restricted import unrestricted
from hdsa_tape.problem.pieces import Piece

_ROUGH = 0.1  # the error that a variance of more may have, which is far more than its mean has


def standard_errors(solution: Solution, curvature: Curvature) -> dict[Piece, float]:
    """Return √Γᵢᵢ of each number, and beside other controls the rms of a field's error.

    Γ = H⁻¹, which must be positive definite. One that cannot be found is left out.
    """
    measure = solution.measure
    found: dict[Piece, float] = {}
    if measure.numbers:
        with suppress(AnalysisError):
            variances = curvature.without_update().variances(measure.units()).total
            found |= dict(zip(measure.numbers, np.sqrt(variances.clip(0)).tolist(), strict=True))
    if measure.fields and len(measure.pieces) > 1:
        with suppress(AnalysisError):
            is_small = solution.controls.size <= FEW_UNKNOWNS
            gaussian = curvature.gaussian(None if is_small else _ROUGH)
            found |= dict(_of_each(solution, gaussian, measure.fields))
    return found


def scales(solution: Solution, curvature: Curvature, errors: dict[Piece, float]) -> list[float]:
    """Return the standard error of each piece, or a stand-in that follows its unit as well.

    Where H is not definite, the informed part of it gives one. A control that a bound holds gets
    the error that it would have if it alone were free, and moved as a whole.
    """
    pieces = solution.measure.pieces
    found = dict(errors)
    unknown = [piece for piece in pieces if piece not in found]
    if unknown and solution.is_regularized:
        with suppress(AnalysisError):
            found |= dict(_of_each(solution, curvature.informed().gaussian(), unknown))
    return [found.get(piece) or _if_alone(solution, piece) for piece in pieces]


def _of_each(
    solution: Solution, gaussian: Gaussian, pieces: list[Piece]
) -> Iterator[tuple[Piece, float]]:
    squares = gaussian.variance(*map(solution.measure.mean_square, pieces)).totals
    return zip(pieces, np.sqrt(squares.clip(0)).tolist(), strict=True)


def _if_alone(solution: Solution, piece: Piece) -> float:
    ones = np.zeros((solution.controls.local_size, 1))
    ones[piece.rows] = 1
    point = solution.as_analysed(unrestricted(solution.point))
    curvature = abs(solution.controls.inner(ones, hessian(point, ones)).item())
    return curvature**-0.5 if curvature else 1.0
