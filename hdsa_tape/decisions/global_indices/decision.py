"""`global_indices`: the distribution of the effects and the indices over samples of θ."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass, replace

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Ensemble
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.continuation import TOLERANCE, Continuation
from hdsa_tape.analysis.derivative import solution_of
from hdsa_tape.analysis.effects import Effects
from hdsa_tape.analysis.findings import on_sampled_indices
from hdsa_tape.analysis.pipeline import analyze_point, unshared
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.decisions import names
from hdsa_tape.decisions.global_indices import statistics
from hdsa_tape.decisions.global_indices.draw import Sample
from hdsa_tape.decisions.global_indices.journal import SampleJournal
from hdsa_tape.decisions.global_indices.summary import (
    FailedSample,
    GlobalIndicesSummary,
    SampledEntry,
    SampledSet,
)
from hdsa_tape.derivatives.engines.ensemble import shared
from hdsa_tape.errors import AnalysisError, InputError, SolveError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Model
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.progress import Progress, reported

_EIGENPAIRS = 1e-6  # their tolerance in a sample: far below any sampling error


@dataclass(frozen=True, eq=False, repr=False)
class GlobalIndices(Answer):
    """The outcome of `global_indices`. A field has this rank's degrees of freedom.

    Attributes
    ----------
    mean, interval
        By name, the mean of each index, and its 95% confidence interval, of shape (2, size).
    theta, indices, set_indices, effects
        By name, with a row for each sample that succeeded. The effects are as in `Result.ranking`.
    values
        The problem's quantities of interest in those samples, by name.
    stability
        How far the ranking of the effects holds. `same_order` is the share of the samples that
        keep it. `leaders_kept` is the share of the leaders, five but at most half of all, that
        still lead. `resampled` is how sure it is, by bootstrap, which lead on average: if that is
        low, draw more samples.
    failures
        The cause by the number of each sample that failed.
    """

    _summary: GlobalIndicesSummary
    mean: dict[str, Array]
    interval: dict[str, Array]
    theta: dict[str, Array]
    indices: dict[str, Array]
    set_indices: dict[str, Array]
    values: dict[str, Array]
    effects: dict[str, Array]

    @property
    def stability(self) -> dict[str, float]:
        return asdict(self._summary.stability)

    @property
    def failures(self) -> dict[int, str]:
        return {failure.sample: failure.cause for failure in self._summary.failures}


@interrupts_held()
@reported("Sampling")
def global_indices(
    result: Result,
    samples: int = 32,
    *,
    deviations: Deviations = None,
    covariance: Covariances = None,
    seed: int = 0,
    ensemble: Ensemble | None = None,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> GlobalIndices:
    """Find whether the ranking holds over the whole range of the parameters' errors.

    It draws θ ~ N(0, Σ), follows the estimate there from its prediction, and analyses it again.

    Parameters
    ----------
    result
        What `analyze` returned. Its options serve for every sample.
    samples
        How many to draw.
    deviations, covariance
        Σ, as for `budget`.
    seed
        Each θ depends on this and on its number alone, however many samples or groups there are.
    ensemble
        A Firedrake Ensemble whose groups take a sample each. Each must hold the same result.
    directory
        The folder of the result. Samples are stored there as they end, and not computed again.
    progress
        Whether to show the progress on stderr.

    Notes
    -----
    A sample whose model fails is counted, named and left out. If the estimate is no minimiser, each
    sample minimises the updated problem.
    """
    solution = solution_of(result)
    space = solution.parameters
    samples = validation.whole("samples", samples, 2)
    seed = validation.whole("seed", seed)
    validation.optional(validation.path, "directory", directory)
    progress = validation.flag("progress", progress)
    sigma = solution.covariance(deviations, covariance)
    sigma.require_stated()
    if not space.extrema(sigma.diagonal)[1] > 0:
        raise InputError("There is nothing to sample: no parameter has a standard deviation.")
    model = solution.current_model()
    if ensemble is not None:
        # This refuses an ensemble that does not fit the mesh, and groups that disagree.
        shared(model, ensemble).at(solution.z)
    groups = None if ensemble is None else ensemble.ensemble_comm
    everyone = space.comm if ensemble is None else ensemble.global_comm
    journal = SampleJournal(directory, result, sigma, seed, everyone)
    # One that an earlier release stored has no effects, and is computed again.
    done = {
        s.number: s for s in journal.samples() if s.number < samples and (s.failure or s.effects)
    }
    wanted = [number for number in range(samples) if number not in done]
    continuation = Continuation(result if ensemble is None else unshared(result, model), model)
    width = 1 if groups is None else groups.size
    group = 0 if groups is None else groups.rank
    with Progress("Sampling", enabled=progress) as bar:
        for start in range(0, len(wanted), width):
            bar.update(start / len(wanted), f"{len(done)} of {samples} samples")
            new = [
                _sample(result, model, continuation, sigma, seed, number)
                for number in wanted[start : start + width][group : group + 1]
            ]
            if groups is not None:
                new = [sample for found in groups.allgather(new) for sample in found]
            journal.add(new)
            done |= {sample.number: sample for sample in new}
    updated = continuation.finding() if continuation.updated else None
    found = _summarize(result, sigma, seed, [done[number] for number in range(samples)], updated)
    return replace(found, _writers=everyone)


def _sample(
    result: Result,
    model: Model,
    continuation: Continuation,
    sigma: Covariance,
    seed: int,
    number: int,
) -> Sample:
    solution = result.solution
    settings = replace(
        solution.settings,
        lambda_min=result.lambda_min,
        lambda_floor=None,
        tolerance=max(solution.settings.tolerance, _EIGENPAIRS),
        alpha=result.alpha,  # that of the updated problem, which the sample minimises
    )
    before = continuation.cost.actions
    try:
        point = continuation.to(sigma.sample(seed, number), TOLERANCE)
        there = analyze_point(solution, model, point, settings)
        if there.diagnostics["limit_reached"]:
            raise AnalysisError("The eigensolver stopped at max_actions.")
        if there.evidence["missed_modes"]:
            raise AnalysisError("Your eigensolver left out modes above its threshold.")
        scores = _scores(Effects(there, sigma))
        values = [point.forecast(name).value for name in model.quantities]
    except (AnalysisError, SolveError) as error:
        return Sample(number, continuation.cost.actions - before, str(error))
    return Sample(
        number,
        continuation.cost.actions - before + there.hessian_actions["analysis"],
        indices=entries.local_indices(there),
        set_indices=list(there.set_indices.values()),
        values=values,
        rank=there.rank,
        effects=[scores[name] for name in sigma.space.parts],
    )


def _scores(effects: Effects) -> dict[str, float]:
    return effects.impact.scores(effects.rank)


def _summarize(
    result: Result, sigma: Covariance, seed: int, samples: list[Sample], updated: str | None
) -> GlobalIndices:
    space = sigma.space
    good = [sample for sample in samples if sample.failure is None]
    failures = [FailedSample(s.number, s.failure) for s in samples if s.failure is not None]
    if len(good) < 2:
        raise AnalysisError(
            f"{len(failures)} of {len(samples)} samples failed, which leaves too few. Try smaller "
            f"standard deviations. The first cause: {failures[0].cause}"
        )
    indices = np.array([sample.indices for sample in good]).T
    sets = np.array([sample.set_indices for sample in good]).T
    values = np.array([sample.values for sample in good]).T
    local = entries.local_indices(result)
    local_sets = np.array(list(result.set_indices.values()))
    each = {"local": local, **statistics.distribution(indices)}
    each["leading"] = statistics.leading_entries(space, indices)
    by_set = _rows(list(space.parts), local_sets, sets)
    effects = dict(zip(space.parts, np.array([sample.effects for sample in good]).T, strict=True))
    as_given = Effects(result, sigma)
    ranking = as_given.impact.ranked_scores(as_given.rank)
    local_effects = np.array(list(ranking.values()))
    ranked = np.array([effects[name] for name in ranking])
    summary = GlobalIndicesSummary(
        hessian_actions=sum(sample.actions for sample in samples),
        samples=len(samples),
        seed=seed,
        failures=failures,
        leaders=statistics.count_leaders(space.size),
        stability=statistics.stability(local_effects, ranked, seed),
        effects=_rows(list(ranking), local_effects, ranked),
        measure=as_given.impact.measure_name(),
        ranks=[sample.rank for sample in good],
        sets=sorted(by_set, key=lambda row: -row.mean),
        entries=[SampledEntry(**row) for row in entries.leading_rows(result, each["mean"], each)],
    ).explained(
        labels=names.of_parameters(result),
        updated=updated,
        cautions=[*sigma.notes(), *on_sampled_indices(result.evidence)],
    )

    def by_name(block: Array) -> dict[str, Array]:
        return {name: rows.T for name, rows in space.split(block).items()}

    return GlobalIndices(
        summary,
        result,
        mean=by_name(each["mean"]),
        interval=by_name(np.column_stack([each["low"], each["high"]])),
        theta=by_name(np.column_stack([sigma.sample(seed, sample.number) for sample in good])),
        indices=by_name(indices),
        set_indices=dict(zip(space.parts, sets, strict=True)),
        values=dict(zip(result.solution.model.quantities, values, strict=True)),
        effects=effects,
    )


def _rows(names: list[str], local: Array, samples: Array) -> list[SampledSet]:
    columns = {"local": local, **statistics.distribution(samples)}
    columns["first"] = statistics.first_in(samples)
    return [
        SampledSet(label=name, **{key: float(column[i]) for key, column in columns.items()})
        for i, name in enumerate(names)
    ]
