"""Algorithm 1 at one linearisation of any Objective: update, eigenpairs, indices, diagnostics."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np
from mpi4py import MPI

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.accuracy import measure_accuracy, residual_norms
from hdsa_tape.analysis.active_set import with_bounds
from hdsa_tape.analysis.assessment import assess
from hdsa_tape.analysis.certificate import effect_of_alpha, newton_step
from hdsa_tape.analysis.diagnostics import diagnose, stored_notes
from hdsa_tape.analysis.eigen_search import Found, find_pairs
from hdsa_tape.analysis.expansion import Indices
from hdsa_tape.analysis.findings import on_eigensolver
from hdsa_tape.analysis.ranking import compare_ranking
from hdsa_tape.analysis.recurrence import LEADING_CHANGES, Recurrence
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.settings import Settings
from hdsa_tape.analysis.solution import Setup, Solution
from hdsa_tape.analysis.subspace import Explored, Subspace
from hdsa_tape.analysis.updates import length_scale, length_scales
from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.derivatives.engines.ensemble import Shared
from hdsa_tape.errors import AnalysisError, InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.lanczos import count_above, unconverged
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.notes import Note
from hdsa_tape.objective.protocol import Linearization, Model, Objective
from hdsa_tape.objective.restricted import without_active_set
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.progress import Progress
from hdsa_tape.ranks import is_root

_MOST_KEPT = 100  # of the eigenpairs that had converged when the basis was given up


def analyze_point(
    setup: Setup,
    objective: Objective,
    point: Linearization,
    settings: Settings,
    *,
    width: int = 8,
    progress: bool = False,
    notes: Sequence[Note] = (),
    sigma: Covariance | None = None,
) -> Result:
    """Analyse a linearisation of an objective, in blocks of `width`. See `analyze`.

    The entries that press on a bound at this point are held there. `assess` adds the effects.
    `sigma` is the Σ that it will be given, if that is not the problem's.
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
    found = find_pairs(solution, width, progress)
    pairs = found.pairs
    subspace: Subspace | Recurrence[Result]
    expansion: Indices
    if found.recurrent is None:
        method = settings.basis_method
        rank = count_above(pairs.ritz.values, settings.lambda_min) if projected else pairs.size
        subspace = Subspace(solution, pairs)
        expansion = subspace.expand(pairs.ritz, pairs.size)
        evidence = _of_basis(subspace, rank, found) | {"newton": newton_step(subspace, scales)}
    else:
        method = found.recurrent.method
        explored = Explored.of(pairs, _converged(pairs))
        again = repeater(solution, sigma or solution.covariance(), progress)
        subspace = Recurrence(solution, found.recurrent, explored, again, progress)
        expansion = subspace.table
        rank, evidence = _by_recurrence(subspace, found, scales)
    evidence = _of_search(solution, rank, found) | evidence
    if settings.eigensolver in ("factor", "capped") and method != settings.eigensolver:
        notes = [*notes, _on_other_method(str(settings.eigensolver), found)]
    evidence["remarks"] = stored_notes(notes)
    norm = "user" if setup.measure.is_users else "mass"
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
        settings=settings.as_record(method) | {"norm": norm},
        locations=_locations(setup.parameters),
        evidence=evidence,
        problem=setup.problem,
        subspace=subspace,
        hessian_actions={"inversion": 0, "analysis": point.actions - before},
        seconds={"inversion": 0.0, "analysis": perf_counter() - started},
    )


def _on_other_method(name: str, found: Found) -> Note:
    cause = "the eigenpairs were all found before it was needed"
    if not found.pairs.pencil.regularized:
        cause = "it needs a regularisation"
    elif found.no_factor:
        cause = (
            "it needs a positive definite Hessian, and a model of a few solves whose matrices can "
            "be factorised together within the memory budget"
        )
    return Note(f"The method {name!r} was not used: {cause}.", code="other_method")


def repeater(solution: Solution, sigma: Covariance, progress: bool) -> Callable[[Settings], Result]:
    """Return what gives the result at the same point for other settings, without a trial.

    It keeps Σ, the region and α, so that nothing but those settings sets the two results apart.
    """
    measure = solution.measure.in_present_region()

    @interrupts_held()
    def analyze_again(settings: Settings) -> Result:
        setup = replace(solution, measure=measure.in_present_region())
        settings = replace(settings, alpha=solution.alpha)
        result = analyze_point(
            setup, solution.objective, solution.point, settings, progress=progress, sigma=sigma
        )
        for note in on_eigensolver(result.evidence):
            if is_root():
                warnings.warn(note.text, RuntimeWarning, stacklevel=2)
        result = assess(with_bounds(result), sigma, trial=False)
        find_what_is_shared(result)
        return result

    return analyze_again


def unshared(result: Result, model: Model) -> Result:
    """Return the result with a curvature that a group can apply while the others do not."""
    solution = result.solution
    if not isinstance(solution.objective, Shared):
        return result
    settings = replace(solution.settings, lambda_min=result.lambda_min, alpha=result.alpha)
    alone = analyze_point(solution, model, solution.point_of(model), settings)
    return replace(alone, impact=result.impact)


def find_what_is_shared(result: Result) -> None:
    """On several ranks, find now what is otherwise left until it is read or saved.

    One rank may read the indices alone, and one group of an Ensemble saves alone. Neither could
    take the Hessian actions without the others.
    """
    if MPI.COMM_WORLD.size > 1 and isinstance(result.subspace, Recurrence):
        for name, position, _ in result.leading(LEADING_CHANGES):
            result.subspace.kept_change(name, position)


def _by_recurrence(
    recurrence: Recurrence[Result], found: Found, scales: Array
) -> tuple[int, Record]:
    """Return the rank, and all else that the diagnostics need of a recurrence, as plain data."""
    curvature = recurrence.recurrent
    responses = recurrence.responses
    with Progress("Recurrences", enabled=recurrence.progress):
        count = curvature.count(recurrence.solution.settings.lambda_min)
        newton = recurrence.newton_step(scales)
        alpha = recurrence.effect_of_alpha(newton["descent"])
        largest, error = responses.largest_index()
    names = recurrence.solution.parameters.parts
    record = {
        "method": curvature.method,
        "vectors": curvature.vectors,
        "rank_error": count.error,
        "solve_error": curvature.solve_error,
        "largest_index": largest,
        "index_error": error,
        "sampled": [name for name in names if not responses.has_few_entries(name)],
        "probes": responses.effort.probes,
        "alpha": alpha,
    }
    smallest = min(curvature.smallest_eigenvalue, found.pairs.ritz.values[-1])
    return count.value, {
        "recurrence": record,
        "newton": newton,
        "limit_reached": False,
        "smallest_eigenvalue": float(smallest),
    }


def _converged(pairs: Eigenpairs) -> int:
    """Count the leading pairs of an unfinished basis whose eigenvalues have about eight digits."""
    count = min(pairs.size, _MOST_KEPT + pairs.pencil.nullity)
    is_rough = residual_norms(pairs, count) > 1e-5 * pairs.ritz.values[:count]
    first = int(np.argmax(is_rough)) if is_rough.any() else count
    return max(first, pairs.pencil.nullity)


def _of_search(solution: Solution, rank: int, found: Found) -> Record:
    """Return the evidence that every method has."""
    settings = solution.settings
    pairs = found.pairs
    return {
        "rank": rank,
        "lambda_min": settings.lambda_min,
        "lambda_floor": settings.floor,
        "alpha": solution.alpha,
        "projected": bool(settings.projected),
        "regularized": pairs.pencil.regularized,
        "gauss_newton": settings.gauss_newton,
        "randomized": settings.basis_method != "lanczos",
        "nullity": pairs.pencil.nullity,
        "limit": pairs.limit,
        "missed_modes": found.missed,
        "is_chosen": settings.eigensolver == "auto",
    }


def _of_basis(subspace: Subspace, rank: int, found: Found) -> Record:
    """Measure all else that the diagnostics need of the basis, as plain data."""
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
        "limit_reached": not found.finished,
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
