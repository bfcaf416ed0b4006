"""Algorithm 1 at one linearisation of any Objective: update, eigenpairs, indices, diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.accuracy import measure_accuracy
from hdsa_tape.analysis.certificate import effect_of_alpha, newton_step
from hdsa_tape.analysis.diagnostics import diagnose, stored_notes
from hdsa_tape.analysis.ranking import compare_ranking
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.settings import Settings
from hdsa_tape.analysis.solution import Setup, Solution
from hdsa_tape.analysis.subspace import Subspace
from hdsa_tape.analysis.updates import length_scale, length_scales
from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.curvature.basis.eigenproblem import build_pencil
from hdsa_tape.curvature.basis.unprojected import span_derivative
from hdsa_tape.curvature.eigensolvers import EigenRequest, find_eigenpairs
from hdsa_tape.errors import AnalysisError, IndefiniteError, InputError
from hdsa_tape.linalg.lanczos import count_above, unconverged
from hdsa_tape.linalg.semidefinite import INDEFINITE
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.notes import Note
from hdsa_tape.objective.protocol import Linearization, Objective
from hdsa_tape.objective.restricted import without_active_set
from hdsa_tape.progress import Progress


@dataclass(frozen=True)
class _Found:
    """The eigenpairs, with how their search ended.

    Attributes
    ----------
    finished
        Whether it stopped before max_actions.
    missed
        The modes that a user's eigensolver was found to have left out.
    solve_error
        That of the columns of an unprojected derivative, in the basis' metric.
    """

    pairs: Eigenpairs
    finished: bool
    missed: int
    solve_error: float


def analyze_point(
    setup: Setup,
    objective: Objective,
    point: Linearization,
    settings: Settings,
    *,
    width: int = 8,
    progress: bool = False,
    notes: Sequence[Note] = (),
) -> Result:
    """Analyse a linearisation of an objective, in blocks of `width`. See `analyze`.

    The entries that press on a bound at this point are held there. `assess` adds the effects.
    """
    started = perf_counter()
    before = point.actions
    space = setup.controls
    point = without_active_set(space, point, setup.bounds)
    regularized = point.regularization is not None
    if settings.projected and not regularized:
        raise InputError("Projected indices need a regularisation: pass it as regularization=.")
    projected = regularized and settings.projected is not False
    settings = replace(settings, projected=projected, lambda_floor=settings.floor)
    gradient_norm = space.norm(point.gradient)
    if not np.isfinite(gradient_norm):
        raise AnalysisError("The gradient of J is not finite here; J must be differentiable.")
    scales = length_scales(space, point.z, setup.model.start())
    alpha = settings.alpha or length_scale(space, scales, point.gradient)
    solution = Solution(
        setup.problem, setup.model, setup.bounds, setup.measure, objective, point, settings, alpha
    )
    found = _find_pairs(solution, width, progress)
    pairs = found.pairs
    rank = count_above(pairs.ritz.values, settings.lambda_min) if projected else pairs.size
    subspace = Subspace(solution, pairs)
    expansion = subspace.expand(pairs.ritz, pairs.size)
    evidence = _evidence(subspace, rank, found)
    evidence["newton"] = newton_step(subspace, scales)
    evidence["remarks"] = stored_notes(notes)
    return Result(
        expansion=expansion,
        rank=rank,
        lambda_min=settings.lambda_min,
        alpha=alpha,
        objective=float(point.objective),
        gradient_norm=gradient_norm,
        engine=setup.model.engine,
        history=[{"objective": float(point.objective), "gradient_norm": gradient_norm}],
        diagnostics=diagnose(expansion, rank, settings.lambda_min, evidence),
        settings=settings.as_record() | {"norm": "user" if setup.measure.is_users else "mass"},
        locations=_locations(setup.parameters),
        evidence=evidence,
        problem=setup.problem,
        subspace=subspace,
        hessian_actions={"inversion": 0, "analysis": point.actions - before},
        seconds={"inversion": 0.0, "analysis": perf_counter() - started},
    )


def _default_limit(space: Space) -> int:
    """Return a basis size that keeps its three blocks within about 3 GB a rank."""
    return int(np.clip(2**27 * space.comm.size // max(space.size, 1), 256, 2400))


def _find_pairs(solution: Solution, width: int, progress: bool) -> _Found:
    settings = solution.settings
    point = solution.as_analysed(solution.point)
    limit = settings.max_actions or _default_limit(solution.controls)
    before = point.actions
    missed = 0
    error = 0.0
    with Progress("Eigenpairs", enabled=progress) as bar:

        def monitor(rank: int | None, excess: float | None) -> None:
            found = "" if rank is None else f", rank {rank} so far"
            bar.update(None, f"{point.actions - before} actions{found}")

        try:
            pencil = build_pencil(solution.objective, point, solution.first_order_update().factor)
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
                )
                ritz, finished, missed = find_eigenpairs(settings.eigensolver, request)
        except IndefiniteError:
            raise AnalysisError(INDEFINITE) from None
        if not settings.projected:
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
    pairs = Eigenpairs(
        solution.objective, point, pencil, ritz, settings.floor, not settings.projected, limit
    )
    return _Found(pairs, finished, missed, error)


def _evidence(subspace: Subspace, rank: int, found: _Found) -> Record:
    """Measure all that the diagnostics need of the basis, as plain data."""
    settings = subspace.solution.settings
    projected = bool(settings.projected)
    pairs = subspace.pairs
    ritz = pairs.ritz
    lambda_min = settings.lambda_min
    everything = subspace.expand(ritz, len(ritz.values), sets=False)
    wider = count_above(ritz.values, lambda_min / 2)
    accuracy = measure_accuracy(pairs, everything, max(wider, pairs.size) + 1, residuals=projected)
    half = None
    if projected and settings.floor > lambda_min / 2:
        # A ranking needs few digits, which the basis often holds already.
        values = np.array(accuracy["values"])
        residuals = np.array(accuracy["residuals"])
        if found.finished and unconverged(values, residuals / 10, lambda_min / 2, 1e-3) <= 1:
            half = compare_ranking(subspace.expand(ritz, wider), rank, wider)
    error = found.solve_error
    if error:
        error *= float(np.sqrt(np.linalg.eigvalsh(subspace.gram)[-1]))
    return {
        "rank": rank,
        "lambda_min": lambda_min,
        "lambda_floor": settings.floor,
        "alpha": subspace.solution.alpha,
        "projected": projected,
        "regularized": pairs.pencil.regularized,
        "gauss_newton": settings.gauss_newton,
        "randomized": settings.eigensolver != "lanczos",
        "nullity": pairs.pencil.nullity,
        "limit": pairs.limit,
        "limit_reached": not found.finished,
        "missed_modes": found.missed,
        "smallest_eigenvalue": float(ritz.values[-1]),
        "solve_error": error,
        "accuracy": accuracy,
        "alpha_effects": effect_of_alpha(
            subspace, everything, rank, lambda_min if projected else None
        ),
        "half": half,
    }


def _locations(parameters: Space) -> dict[str, Array | None]:
    found = {name: part.locations() for name, part in parameters.parts.items()}
    return {
        name: found[name] if part.is_field else parameters.comm.bcast(found[name])
        for name, part in parameters.parts.items()
    }
