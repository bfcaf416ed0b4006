"""Run the eigensolver at a solution, until its pairs converge or another method takes over."""

from __future__ import annotations

from dataclasses import dataclass

from hdsa_tape.analysis.method_choice import MethodChoice, default_limit
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.curvature.basis.eigenproblem import build_pencil
from hdsa_tape.curvature.basis.unprojected import span_derivative
from hdsa_tape.curvature.capped.curvature import capped_curvature
from hdsa_tape.curvature.eigensolvers import EigenRequest, find_eigenpairs
from hdsa_tape.curvature.protocol import RecurrentCurvature
from hdsa_tape.errors import AnalysisError, IndefiniteError
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.semidefinite import INDEFINITE
from hdsa_tape.progress import Progress

_SOLVES = 1e-3  # of the eigenpairs' tolerance: that of iterative solves
_ROUGHEST = 1e-8  # as later questions build on the same products


@dataclass(frozen=True)
class Found:
    """The eigenpairs, with how their search ended.

    Attributes
    ----------
    finished
        Whether it stopped before max_actions.
    missed
        The modes that a user's eigensolver was found to have left out.
    solve_error
        That of the columns of an unprojected derivative, in the basis' metric.
    recurrent
        The curvature that took over. The pairs have then not converged.
    no_factor
        Whether a factor was wanted, and there is none.
    """

    pairs: Eigenpairs
    finished: bool
    missed: int
    solve_error: float
    recurrent: RecurrentCurvature | None
    no_factor: bool


def find_pairs(solution: Solution, width: int, progress: bool) -> Found:
    """Search in blocks of `width`."""
    settings = solution.settings
    point = solution.as_analysed(solution.point)
    update = solution.first_order_update().factor
    choice = MethodChoice(solution, point, update)
    limit = settings.max_actions or default_limit(solution.controls)
    before = point.actions
    missed = 0
    error = 0.0
    with Progress("Eigenpairs", enabled=progress) as bar:

        def monitor(rank: int | None, excess: float | None) -> None:
            found = "" if rank is None else f", rank {rank} so far"
            bar.update(None, f"{point.actions - before} actions{found}")

        try:
            pencil = build_pencil(solution.objective, point, update)
            if pencil.regularized:
                request = EigenRequest(
                    pencil,
                    point,
                    thresholds=sorted({settings.floor, settings.lambda_min}),
                    tolerance=settings.tolerance,
                    width=width,
                    limit=limit,
                    seed=settings.seed,
                    monitor=monitor,
                    gives_up=choice.gives_up,
                )
                with digits.solved_to(min(_SOLVES * settings.tolerance, _ROUGHEST)):
                    ritz, finished, missed = find_eigenpairs(settings.eigensolver, request)
                if not (finished or choice.has_given_up):
                    choice.at_limit()
        except IndefiniteError:
            raise AnalysisError(INDEFINITE) from None
        holds_derivative = not (settings.projected or choice.has_given_up)
        if holds_derivative:
            error, finished = span_derivative(
                pencil,
                point.mixed,
                solution.parameters,
                tolerance=settings.tolerance / 100,
                limit=limit,
                monitor=lambda excess: monitor(None, excess),
            )
            ritz = pencil.rayleigh_ritz()
            missed = 0
    objective = solution.objective
    pairs = Eigenpairs(objective, point, pencil, ritz, settings.floor, holds_derivative, limit)
    recurrent = choice.factor
    if choice.is_capped:
        recurrent = capped_curvature(pairs, settings.lambda_min)
    return Found(pairs, finished, missed, error, recurrent, choice.no_factor)
