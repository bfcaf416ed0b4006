"""`analyze`: the sensitivity of a problem's estimate to its parameters."""

from __future__ import annotations

import warnings
from dataclasses import replace
from time import perf_counter

from hdsa_tape import validation
from hdsa_tape.aliases import Ensemble, Estimate, Norm
from hdsa_tape.analysis.active_set import require_within, with_bounds
from hdsa_tape.analysis.assessment import assess
from hdsa_tape.analysis.entries import coefficients_of
from hdsa_tape.analysis.pipeline import TOLERANCE, Settings, analyze_point
from hdsa_tape.analysis.result import Result
from hdsa_tape.inversion.invert import inversion_at
from hdsa_tape.problem.bounds import bounds_of
from hdsa_tape.problem.inverse_problem import InverseProblem, internals, model_of
from hdsa_tape.ranks import is_root

_BLOCK = 8


def analyze(
    problem: InverseProblem,
    lambda_min: float = 1.0,
    *,
    at: Estimate = None,
    engine: str = "auto",
    eigensolver: str = "lanczos",
    ensemble: Ensemble | None = None,
    lambda_floor: float | None = None,
    projected: bool | None = None,
    gauss_newton: bool = False,
    norm: Norm = None,
    alpha: float | None = None,
    tolerance: float = TOLERANCE,
    max_actions: int | None = None,
    seed: int = 0,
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
        "auto", "frozen" or "replay".
    eigensolver
        "lanczos", which controls its error, or "randomized", the paper's Algorithm 2.
    ensemble
        A Firedrake Ensemble whose groups share each block of directions.
    lambda_floor
        Converge the eigenpairs down to this lower threshold too, for `Result.at`.
    projected
        False gives the classical ‖H⁻¹B eᵢ‖, at several actions a parameter. By default the indices
        are projected if the problem has a regularisation.
    gauss_newton
        Drop the model's second derivatives from H_M and B.
    norm
        How to measure a change of the estimate, if not by its L² norm: a bilinear form or a matrix,
        or one for each control. To look at a part of the mesh, give the problem a `region`.
    alpha
        The length scale of the first-order update. By default, half the range of the estimate.
    tolerance
        Lanczos stops when each kept eigenvector's residual over its gap is below this.
    max_actions
        The limit of the eigensolver. By default 2400, or fewer for large controls.
    seed
        Of the random starting vectors.
    progress
        Whether to show the progress on stderr.
    """
    internals(problem)
    settings = Settings(
        lambda_min=validation.positive("lambda_min", lambda_min),
        eigensolver=validation.choice("eigensolver", eigensolver, ("lanczos", "randomized")),
        lambda_floor=None
        if lambda_floor is None
        else validation.positive("lambda_floor", lambda_floor),
        projected=None if projected is None else bool(projected),
        gauss_newton=bool(gauss_newton),
        alpha=None if alpha is None else validation.positive("alpha", alpha),
        tolerance=validation.positive("tolerance", tolerance),
        max_actions=None
        if max_actions is None
        else validation.whole("max_actions", max_actions, 1),
        seed=validation.whole("seed", seed),
    )
    started = perf_counter()
    model = model_of(problem, engine, ensemble=ensemble)
    weight = None if norm is None else model.weight(norm)
    z = model.current() if at is None else coefficients_of(model.controls, at, "at=")
    if (bounds := bounds_of(problem, model.controls)) is not None:
        require_within(model.controls, bounds, z)
    point = model.linearize(z)
    before = point.actions
    model.verify(point)
    remarks = model.assurance(point, chosen=at is not None)
    groups = 1 if ensemble is None else ensemble.ensemble_comm.size
    width = groups * -(-_BLOCK // groups)
    result = analyze_point(
        model, point, settings, weight=weight, width=width, progress=progress, remarks=remarks,
        bounds=bounds,
    )  # fmt: skip
    result = with_bounds(result, problem)
    if result.diagnostics["limit_reached"] and is_root():
        limit = next(text for text in result.diagnostics["warnings"] if "max_actions" in text)
        warnings.warn(limit, RuntimeWarning, stacklevel=2)
    for remark in remarks:
        if "at=" in remark.text and is_root():
            warnings.warn(remark.text, RuntimeWarning, stacklevel=2)
    inversion = inversion_at(problem, model.controls, point.z)
    return replace(
        assess(replace(result, problem=problem)),
        history=inversion.history if inversion else result.history,
        hessian_actions={
            "inversion": inversion.hessian_actions if inversion else 0,
            "analysis": point.actions - before,
        },
        seconds={
            "inversion": inversion.seconds if inversion else 0.0,
            "analysis": perf_counter() - started,
        },
    )
