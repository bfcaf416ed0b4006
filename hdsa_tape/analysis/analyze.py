"""`analyze`: the sensitivity of a problem's estimate to its parameters."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from time import perf_counter

from hdsa_tape import validation
from hdsa_tape.aliases import Ensemble, Estimate, Norm
from hdsa_tape.analysis.active_set import require_within, with_bounds
from hdsa_tape.analysis.assessment import assess
from hdsa_tape.analysis.findings import on_eigensolver
from hdsa_tape.analysis.pipeline import analyze_point, find_what_is_shared
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.settings import TOLERANCE, Settings
from hdsa_tape.analysis.solution import Setup
from hdsa_tape.curvature import eigensolvers
from hdsa_tape.curvature.eigensolvers import Eigensolver
from hdsa_tape.derivatives.engines.ensemble import shared
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.inversion.invert import inversion_at
from hdsa_tape.problem.inverse_problem import InverseProblem, internals
from hdsa_tape.progress import reported
from hdsa_tape.ranks import is_root

_BLOCK = 8
# The notes that must be seen even by a script that never prints its result.
_URGENT = ("limit_reached", "missed_modes", "unseen_control")


@interrupts_held()
@reported("Analysis")
def analyze(
    problem: InverseProblem,
    lambda_min: float = 1.0,
    *,
    at: Estimate = None,
    engine: str = "auto",
    eigensolver: str | Eigensolver = "auto",
    ensemble: Ensemble | None = None,
    lambda_floor: float | None = None,
    projected: bool | None = None,
    gauss_newton: bool = False,
    norm: Norm = None,
    alpha: float | None = None,
    tolerance: float = TOLERANCE,
    max_actions: int | None = None,
    seed: int = 0,
    trial: bool = True,
    progress: bool = True,
) -> Result:
    """Find how the estimate depends on each parameter, and how well it fits the data.

    The estimate is by default the controls' values on the tape. The index of an entry θᵢ is
    Sᵢ = ‖P H⁻¹B eᵢ‖, where H = ∇_zz J and B = ∇_zθ J.
    P projects on the eigenvectors of H_M v = λ (H_R + H_R̃) v with λ ≥ λ_min, where R̃ is the
    first-order update. The estimate need not be converged, nor H positive definite. Under the
    problem's `bounds`, H and B are those of the entries that no bound holds.

    Parameters
    ----------
    problem
        The taped problem.
    lambda_min
        Keep the directions in which the misfit curves this many times as much as R, or more.
    at
        The estimate, of the same kind as the controls, if it is not the one on the tape.
    engine
        What takes the derivatives. "frozen" stores them as sparse matrices, and refuses a block
        that it does not know. "replay" is stock pyadjoint, which is far slower. "auto" is frozen,
        and leaves to pyadjoint only what it must.
    eigensolver
        How to project. "lanczos" finds the eigenpairs, and controls their error. For a high rank,
        "factor" does without them, by one sparse factor of the Hessian, and "capped" by a few
        vectors and recurrences; both are good to about 1%. "auto" takes the cheapest of the three.
        "randomized" is the paper's Algorithm 2. A function of an `Eigenproblem` may return the
        leading eigenvectors.
    ensemble
        A Firedrake Ensemble whose groups share each block of directions.
    lambda_floor
        Converge the eigenpairs down to this lower threshold too, for `Result.at`. If it is below
        `lambda_min`, "auto" keeps to eigenpairs at any rank.
    projected
        False gives the classical ‖H⁻¹B eᵢ‖, at several actions a parameter. By default the indices
        are projected if the problem has a regularisation.
    gauss_newton
        Drop the model's second derivatives from H_M and B. The curvature of R stays, and so does
        that of the last nonlinear step before J. In a form, each residual that is written `r**2`,
        `inner(r, r)` or `norm(r)**2` is linearised.
    norm
        How to measure a change of the estimate, if not by its L² norm: a bilinear form or a matrix,
        or one for each control. To look at a part of the mesh, give the problem a `region`.
    alpha
        The length scale of the first-order update. By default, half the range of the estimate.
    tolerance
        Lanczos stops when each kept eigenvector's residual over its gap is below this.
    max_actions
        The limit of the eigensolver. By default 2400, or fewer for large controls. For "capped",
        the most vectors to keep: by default 400.
    seed
        Of the random starting vectors.
    trial
        Try the leading effect at its stated size, both ways. That takes two runs of the model from
        the estimate's solutions, and re-inversions if those leave doubt.
    progress
        Whether to show the progress on stderr.

    Notes
    -----
    "auto" keeps to "lanczos" for a rank of up to a few hundred. Above that it takes "factor" if the
    model has few solves and J is convex at the estimate, and "capped" if no factor can be had and
    the eigenpairs would not fit in memory. The summary says if a method that you named was not
    used.

    There is no trial if the estimate is not converged, or if `max_actions` was reached. A parameter
    with no deviation is tried for a change of 1, without inverting again.
    """
    internals(problem)
    settings = Settings(
        lambda_min=validation.positive("lambda_min", lambda_min),
        eigensolver=eigensolvers.checked(eigensolver),
        lambda_floor=validation.optional(validation.positive, "lambda_floor", lambda_floor),
        projected=validation.optional(validation.flag, "projected", projected),
        gauss_newton=validation.flag("gauss_newton", gauss_newton),
        alpha=validation.optional(validation.positive, "alpha", alpha),
        tolerance=validation.positive("tolerance", tolerance),
        max_actions=validation.optional(validation.whole, "max_actions", max_actions, 1),
        seed=validation.whole("seed", seed),
    )
    trial = validation.flag("trial", trial)
    progress = validation.flag("progress", progress)
    started = perf_counter()
    setup = Setup.of(problem, engine, norm)
    model = setup.model
    objective = shared(model, ensemble)
    z = model.current() if at is None else model.controls.from_object(at, "at=")
    if setup.bounds is not None:
        require_within(model.controls, setup.bounds, z)
    point = objective.at(z)
    before = point.actions
    model.verify(point)
    notes = model.assurance(point, chosen=at is not None)
    groups = 1 if ensemble is None else ensemble.ensemble_comm.size
    width = groups * math.ceil(_BLOCK / groups)
    result = analyze_point(
        setup, objective, point, settings, width=width, progress=progress, notes=notes
    )
    result = with_bounds(result)
    for note in [*on_eigensolver(result.evidence), *notes]:
        if note.code in _URGENT and is_root():
            warnings.warn(note.text, RuntimeWarning, stacklevel=4)
    for_indices = point.actions - before
    result = assess(result, trial=trial, progress=progress)
    objective.confirm(point)  # the model keeps this point, and not one of the trial's
    find_what_is_shared(result)
    inversion = inversion_at(problem, model.controls, point.z)
    return replace(
        result,
        history=inversion.history if inversion else result.history,
        hessian_actions={
            "inversion": inversion.hessian_actions if inversion else 0,
            "analysis": for_indices,
        },
        seconds={
            "inversion": inversion.seconds if inversion else 0.0,
            "analysis": perf_counter() - started,
        },
    )
