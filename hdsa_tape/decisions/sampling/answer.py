"""The answer of `sample_posterior`, and how it is made from the chains' record."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.figures import ControlMap, Figure
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.decisions import learned, method_notes, names
from hdsa_tape.decisions.journal import Work
from hdsa_tape.decisions.learned import LearnedEntry
from hdsa_tape.decisions.learned_entries import learned_entries
from hdsa_tape.decisions.sampling import arviz_library, figures
from hdsa_tape.decisions.sampling.sampler import Sampler
from hdsa_tape.decisions.sampling.summary import (
    DEVIATION_MAP,
    MEAN_MAP,
    SHIFT_MAP,
    ParameterShare,
    SampledRow,
    SamplingSummary,
)
from hdsa_tape.decisions.sampling.verdict import judge, mixing_of, varies
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.ranks import on_root
from hdsa_tape.uncertainty.chain_record import ChainRecord
from hdsa_tape.uncertainty.chain_shares import MODES, share_of
from hdsa_tape.uncertainty.laplace import deviations_as_fixed

_DRAWN = 3  # forecasts that get a figure
_LEAST_ERROR = 1e-3  # of a share: no regression is trusted further


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorSamples(Answer):
    """The outcome of `sample_posterior`.

    Unless the draws are `enough`, all but `runs` and `to_arviz` raise AnalysisError.

    Attributes
    ----------
    enough, runs
        Whether the draws may be summarised, and the runs of the model that they took.
    mean, deviation
        Those of each unknown, of the estimate's kind.
    quantities
        By name, a dictionary with the `mean`, the `deviation`, and `low` and `high`, the ends of
        the 95% interval.
    theta, theta_deviation
        By name, the mean of θ, counted from the taped values, and its standard deviation. They are
        empty if θ was fixed.
    shares
        By quantity and then by parameter, the share of the variance and its standard error.
    """

    _summary: SamplingSummary
    _record: ChainRecord
    _work: Work
    _quantities: list[str]
    _moments: dict[str, Any]

    @property
    def enough(self) -> bool:
        return self._summary.verdict.enough

    @property
    def runs(self) -> int:
        return self._summary.runs

    def _checked(self) -> SamplingSummary:
        if not self.enough:
            notes = (note for note in self.notes if note.code in ("too_few", "more_runs"))
            raise AnalysisError(" ".join(note.text for note in notes))
        return self._summary

    def _moment(self, name: str) -> Any:
        self._checked()
        return self._moments[name]

    @property
    def mean(self) -> Any:
        return self._moment("mean")

    @property
    def deviation(self) -> Any:
        return self._moment("deviation")

    @property
    def theta(self) -> dict[str, Array]:
        return dict(self._moment("theta"))

    @property
    def theta_deviation(self) -> dict[str, Array]:
        return dict(self._moment("theta_deviation"))

    @property
    def quantities(self) -> dict[str, dict[str, float]]:
        keys = ("mean", "deviation", "low", "high")
        rows = self._checked().quantities.items()
        return {name: {key: getattr(row, key) for key in keys} for name, row in rows}

    @property
    def shares(self) -> dict[str, dict[str, tuple[float, float]]]:
        found: dict[str, dict[str, tuple[float, float]]] = {}
        for row in self._checked().shares:
            found.setdefault(row.quantity, {})[row.parameter] = row.share, row.error
        return found

    def to_arviz(self, *, unknowns: bool = True) -> Any:
        """Return the draws as ArviZ's InferenceData, or from its version 1 as a DataTree.

        `posterior` has the quantities and the controls by name. A sampled parameter is counted
        from its taped value, and so is named `change_of_<name>`.
        `sample_stats` has −J as `lp`. A field has this rank's degrees of freedom. Call it on all.

        Parameters
        ----------
        unknowns
            With False, give the quantities alone. Large fields are kept at fewer draws than those.
        """
        unknowns = validation.flag("unknowns", unknowns)
        record = self._record
        if not record.draws:
            raise AnalysisError("There are no draws yet: all the runs went into tuning the chains.")
        traces = record.traces.by_chain()
        if unknowns:
            traces = traces[:, :: record.fields.stride // record.traces.stride]
        found = {name: traces[:, :, j] for j, name in enumerate(self._quantities, start=1)}
        if unknowns:
            solution = self._result.solution
            z, theta = np.split(record.fields.by_chain(), [solution.controls.local_size], axis=2)
            _add_parts(found, solution.controls, z, "")
            if self._summary.parameters:
                _add_parts(found, solution.parameters, theta, "change_of_")
        return arviz_library.inference_data(found, {"lp": -traces[:, :, 0]})


def _add_parts(found: dict[str, Array], space: Space, draws: Array, prefix: str) -> None:
    """Add each part's draws under the `prefix` and its name, and mark a name that is taken."""
    chains, count, size = draws.shape
    for name, block in space.split(draws.reshape(chains * count, size).T).items():
        shape = (
            (chains, count) if space.parts[name].size == 1 == len(block) else (chains, count, -1)
        )
        key = prefix + name
        while key in (*found, "chain", "draw"):
            key += "_"
        found[key] = block.T.reshape(shape)


def answer_of(
    sampler: Sampler, record: ChainRecord, work: Work, seed: int, *, is_stored: bool
) -> PosteriorSamples:
    """Judge the chains, and summarise them if they allow it."""
    result = sampler.result
    solution = result.solution
    subjects = names.of_quantities(result, sampler.wanted)
    labels = [subject.label for subject in subjects.values()]
    traces = sampler.traces
    verdict = on_root(sampler.everyone, lambda: judge(record, traces, labels))
    summary = SamplingSummary(
        hessian_actions=sampler.actions,
        seed=seed,
        chains=len(record.states),
        draws=record.draws,
        runs=record.runs,
        warm_up_runs=record.warm_up_runs,
        step=record.levels[-1],
        endings=dict(record.endings),
        parameters=sampler.sigma is not None,
        verdict=verdict,
        quantities={},
        controls={},
        shares=[],
    )
    moments: dict[str, Any] = {}
    maps: dict[str, ControlMap] = {}
    parameter_labels = names.of_parameters(result)
    others = method_notes.of_noise(result, "The draws rest")
    others += learned.of_normalized(sampler.normalized, parameter_labels)
    if verdict.enough:
        summary = _with_rows(summary, sampler, record, subjects)
        moments, maps = _moments(result, record, summary.parameters)
        # A number that lacks effective samples has no row.
        rows = map(summary.controls.get, result.measure.names)
        quoted = [row.deviation if row else 0.0 for row in rows]
        others += method_notes.of_map(result, record.deviation, quoted)
        others += method_notes.of_region(result)
        if (sigma := sampler.sigma) is not None:
            summary = replace(summary, theta=_theta_rows(sampler, sigma, record))
            uncertain = sigma.space.count(sigma.diagonal > 0)
            others += learned.of_leading(summary.theta, parameter_labels, uncertain)
            others += sigma.notes()
    summary = replace(summary, _figures=_figures(summary, sampler, record, labels)).explained(
        labels=parameter_labels,
        is_stored=is_stored,
        is_bounded=solution.bounds is not None,
        is_users=sampler.is_users(record),
        others=others,
    )
    return PosteriorSamples(
        summary,
        result,
        record,
        work,
        list(subjects),
        moments,
        _maps=maps,
        _writers=sampler.everyone,
    )


def _moments(
    result: Result, record: ChainRecord, has_theta: bool
) -> tuple[dict[str, Any], dict[str, ControlMap]]:
    """Return the means and the deviations as the user's objects, and as maps."""
    solution = result.solution
    mean, theta = np.split(record.mean, [solution.controls.local_size])
    deviation, theta_deviation = np.split(record.deviation, [solution.controls.local_size])
    moments = {
        "mean": solution.controls.to_object(mean),
        "deviation": solution.controls.to_object(deviation),
        "theta": solution.parameters.split(theta) if has_theta else {},
        "theta_deviation": solution.parameters.split(theta_deviation) if has_theta else {},
    }
    maps = {
        MEAN_MAP: ControlMap(mean),
        SHIFT_MAP: ControlMap(mean - solution.z, change=True),
        DEVIATION_MAP: ControlMap(deviation, deviation=True),
    }
    return moments, maps


def _with_rows(
    summary: SamplingSummary, sampler: Sampler, record: ChainRecord, subjects: dict[str, Estimated]
) -> SamplingSummary:
    """Add the quantities, the controls and the shares."""
    result = sampler.result
    solution = result.solution
    measure = solution.measure
    draws = record.traces.by_chain()
    # As posterior has them, on the entries that no bound holds.
    point = solution.on_free_entries(sampler.point)
    forecasts = {name: point.forecast(name) for name in subjects}
    laplace = deviations_as_fixed(
        result, sampler.sigma or solution.covariance(0.0), forecasts, None
    )
    of_quantities = dict(zip(subjects, laplace[len(measure.pieces) :], strict=True))
    quantities = {}
    for j, (name, subject) in enumerate(subjects.items(), start=sampler.traces.values.start):
        value = float(forecasts[name].value)
        quantities[name] = _of_number(subject, draws[:, :, j], value, of_quantities[name])
    mean = record.mean[: solution.controls.local_size]
    estimates, means, shifts = map(measure.sizes, (solution.z, mean, mean - solution.z))
    averages = list(zip(*map(measure.field_means, (mean, solution.z)), strict=True))
    controls = {}
    for i, name in enumerate(measure.names):
        changes = draws[:, :, sampler.traces.changes.start + i]
        estimate = estimates[i].value
        if estimates[i].is_field:
            deviation = float(max(np.mean(changes**2) - shifts[i].rms ** 2, 0.0)) ** 0.5
            sampled = means[i].rms, deviation, shifts[i].rms, None, None
            beside = estimate, laplace[i]
            controls[name] = SampledRow.like(estimates[i], *sampled, *beside, *averages[i])
        elif not varies(estimate + changes) or _is_enough(sampler, changes):
            subject = Estimated.like(estimates[i])
            controls[name] = _of_number(subject, estimate + changes, estimate, laplace[i])
    shares = _shares(sampler, draws)
    return replace(summary, quantities=quantities, controls=controls, shares=shares)


def _theta_rows(sampler: Sampler, sigma: Covariance, record: ChainRecord) -> list[LearnedEntry]:
    """List the entries of θ, but for single numbers that lack effective samples."""
    traces = sampler.traces
    watched = record.traces.by_chain()[:, :, traces.entries]
    of_theta = slice(sampler.result.solution.controls.local_size, None)
    rows = learned_entries(sampler.result, sigma, record.mean[of_theta], record.deviation[of_theta])
    return [
        row
        for row in rows
        if row.label not in traces.labels
        or _is_enough(sampler, watched[:, :, traces.labels.index(row.label)])
    ]


def _is_enough(sampler: Sampler, draws: Array) -> bool:
    return on_root(sampler.everyone, lambda: mixing_of(draws[:, :, None], [""])[0].is_enough)


def _of_number(
    subject: Estimated, draws: Array, estimate: float, laplace: float | None
) -> SampledRow:
    mean = float(draws.mean())
    deviation = float(draws.std(ddof=1)) if varies(draws) else 0.0
    low, high = np.quantile(draws, [0.025, 0.975]).tolist()
    sampled = mean, deviation, mean - estimate, low, high
    return SampledRow(subject.label, subject.unit, False, *sampled, estimate, laplace)


def _shares(sampler: Sampler, draws: Array) -> list[ParameterShare]:
    """Return the share of each uncertain parameter in each quantity, the largest first."""
    if sampler.sigma is None:
        return []
    space = sampler.sigma.space
    traces = sampler.traces
    flat = draws.reshape(-1, draws.shape[2])
    values = flat[:, traces.values]
    found = []
    for parameter, columns in traces.features.items():
        linear, modes = np.hsplit(flat[:, columns], [values.shape[1]])
        is_large = space.count(sampler.sigma.diagonal[space.rows[parameter]]) > MODES
        for j, quantity in enumerate(sampler.forecasts):
            if varies(values[:, j]):
                share = share_of(values[:, j], linear[:, j], modes)
                error = max(share.error, _LEAST_ERROR)
                found.append(ParameterShare(quantity, parameter, share.value, error, is_large))
    return sorted(found, key=lambda row: -row.share)


def _figures(
    summary: SamplingSummary, sampler: Sampler, record: ChainRecord, labels: list[str]
) -> list[Figure]:
    """Return the first forecasts' densities, and the chains of the numbers that mix worst."""
    verdict = summary.verdict
    if verdict.worst is None:
        return []
    traces = sampler.traces
    draws = record.traces.by_chain()
    rows = enumerate([*summary.quantities.values()][:_DRAWN], start=traces.values.start)
    found: list[Figure] = [
        figures.of_distribution(draws[:, :, j], row, summary.beside)
        for j, row in rows
        if row.low != row.high
    ]
    slowest = min(verdict.required, key=lambda mixing: mixing.effective).label
    columns = {
        slowest: ["J", *labels].index(slowest),
        verdict.worst.label: traces.entries.start + traces.labels.index(verdict.worst.label),
    }
    stride = record.traces.stride
    return found + [
        figures.of_chains(draws[:, :, j], stride, label) for label, j in columns.items()
    ]
