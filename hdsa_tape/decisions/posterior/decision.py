"""`posterior`: how uncertain each unknown is, and why."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Estimate, QuantityChoice
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.derivative import solution_of
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.answers.in_time import SeriesForecast, frames
from hdsa_tape.answers.projections import Errors
from hdsa_tape.decisions import method_notes, names
from hdsa_tape.decisions.posterior.reinverting import Reinverter, Tested
from hdsa_tape.decisions.posterior.summary import (
    MAP_TITLES,
    RESOLUTION_TITLE,
    GradientEntry,
    LeadingGradient,
    PosteriorRow,
    PosteriorSummary,
)
from hdsa_tape.decisions.posterior.third_derivatives import Gradients, gradients_in_theta
from hdsa_tape.errors import AnalysisError, InputError, SolveError, TapeError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.progress import Progress, reported
from hdsa_tape.uncertainty.laplace import laplace_at
from hdsa_tape.uncertainty.twins_distance import Yardstick
from hdsa_tape.uncertainty.variance import Number, StandardDeviations, Uncertainty

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Answer):
    """The outcome of `posterior`.

    Attributes
    ----------
    from_prior, from_data, from_parameters, total
        The standard deviation of each unknown, of the estimate's kind: what the data leave to the
        prior, what their noise causes, what θ causes, and all three, which add in squares.
    resolution
        The share of the prior's variance that the data remove at each unknown, if θ is right, of
        the estimate's kind: 0 where the prior alone fixes it, and 1 where the data do.
    controls, quantities
        By name, a dictionary with a `value` and those four. Of a field they are root mean squares
        over the region. On a coarse mesh the maps have a larger one, and a note then gives both.
    verdict, distance
        Whether the normal approximation "holds" for the estimate, does so "roughly", or "fails";
        and how far re-inversions land from where it puts them, in standard deviations. Of several
        controls, the worst. Both are None without a test, and the distance if every solve failed.
    verdicts, distances
        The same for each quantity, by name.
    series
        For each series, a DataFrame by time: its `value`, the `low` and `high` ends of its 95%
        band, and the standard deviations `total`, `from_prior`, `from_data` and `from_parameters`,
        the last also by parameter. All else about a series is of its last time.
    information_gain
        From the prior to the posterior, in nats; None if the prior leaves a direction free.
    information_gain_gradient, variance_gradients
        By parameter, the derivative of that gain; and by quantity and then by parameter, that of
        `from_prior`² + `from_data`². The estimate follows θ. None where they were not computed.
    """

    _summary: PosteriorSummary
    from_prior: Any
    from_data: Any
    from_parameters: Any
    total: Any
    resolution: Any
    information_gain_gradient: dict[str, Array] | None
    variance_gradients: dict[str, dict[str, Array]] | None
    _uncertainty: Uncertainty
    _reinverter: Reinverter
    _quantities: dict[str, PosteriorRow]
    _errors: Errors

    @property
    def controls(self) -> dict[str, dict[str, float]]:
        pairs = zip(self._result.measure.names, self._summary.rows, strict=False)
        return {name: _entries(row) for name, row in pairs}

    @property
    def quantities(self) -> dict[str, dict[str, float]]:
        return {name: _entries(row) for name, row in self._quantities.items()}

    @property
    def series(self) -> Mapping[str, DataFrame]:
        return frames(self._summary.series)

    @property
    def information_gain(self) -> float | None:
        return self._summary.information_gain

    @property
    def verdict(self) -> str | None:
        return self._summary.verdict

    @property
    def distance(self) -> float | None:
        return self._summary.distance

    @property
    def verdicts(self) -> dict[str, str | None]:
        return {name: row.verdict for name, row in self._quantities.items()}

    @property
    def distances(self) -> dict[str, float | None]:
        return {name: row.distance for name, row in self._quantities.items()}

    @interrupts_held()
    def covariance(self, name: str) -> DataFrame:
        """Return the covariance C between the times of a series, at one more block of solves.

        A change from time a to time b has the variance `C[a][a] + C[b][b] − 2 C[a][b]`.
        """
        return self._errors.covariance(name)

    @interrupts_held()
    def sample(
        self, count: int, seed: int = 0, *, parameters: bool = True, reinvert: bool = False
    ) -> list[Estimate]:
        """Return draws whose standard deviation is `total`, or with θ exact if not `parameters`.

        Ask for all at once: a call factorises H_R 21 times, and a sparse H about 10 times.

        They are normal, and do not fit precise data. For draws to run through a nonlinear model,
        pass `reinvert`: each is then an inversion with fresh noise, at a few runs of the model.
        Where the verdict is "fails", their spread is biased too. Draws are cut at the bounds.
        """
        count = validation.whole("count", count, 1)
        seed = validation.whole("seed", seed)
        parameters = validation.flag("parameters", parameters)
        solution = self._result.solution
        if validation.flag("reinvert", reinvert):
            return solution.estimates(self._reinverter.sample(count, seed, parameters=parameters))
        errors = self._uncertainty.sample(count, seed, parameters=parameters)
        return solution.estimates(solution.z[:, None] + errors)


@interrupts_held()
@reported("Posterior")
def posterior(
    result: Result,
    deviations: Deviations = None,
    *,
    covariance: Covariances = None,
    quantities: QuantityChoice = None,
    sensitivities: bool = True,
    test: bool = True,
    tolerance: float | None = None,
    progress: bool = True,
) -> Posterior:
    """Map how uncertain the estimate is, and how much of that the prior, the noise and θ cause.

    With Γ = H⁻¹, the error of the estimate that holds θ fixed has the covariance
    Γ + D Σ Dᵀ, by Laplace's normal approximation. The answer says whether that holds. A result that
    holds eigenpairs finds the further ones here. One that holds a sparse factor needs none.

    Parameters
    ----------
    result
        What `analyze` returned.
    deviations, covariance
        Σ, as for `budget`. A parameter that has none is taken as exact.
    quantities
        Those to give the same for, as for `forecast`.
    sensitivities
        Also find how θ changes the information gain and each quantity's variance. That takes two
        runs of the model for each eigenpair or random probe, up to about 260 runs.
    test
        Test the normal approximation, by inverting again 2 to 8 times with fresh noise. Each takes
        a few runs of the model where it holds, and up to about 50 where it fails.
    tolerance
        The relative error that a variance may have. By default 1%, and less while that is cheap.
    progress
        Whether to show the progress on stderr.

    Notes
    -----
    J must be a negative log posterior. An entry that a bound holds is taken as known.
    Gauss–Newton's Hessian is used if the analysis did so, or if the whole one is not positive
    definite. Large maps may be partly sampled. The answer says each of these, with the error of
    what was sampled.

    The test's verdict is "holds" for a distance under 0.15 standard deviations, and "fails" over
    0.5. Those limits come from one model, Aristoff and Bangerth's. A re-inversion that fails or
    does not converge rules out "holds", and half of them mean "fails". An entry that leaves its
    bound counts as one standard deviation off.

    The test adds noise wherever the misfit reads the model, so it needs neither `Sensors` nor
    `data`. That takes the frozen engine and a sum of squares. Without them, a random linear term is
    added to J instead. That test is stricter: with many precise data it can fail although the
    intervals hold. The test is also too strict for a robust loss that you write yourself, but not
    for the `loss` of `Sensors`.
    """
    solution = solution_of(result)
    sensitivities = validation.flag("sensitivities", sensitivities)
    test = validation.flag("test", test)
    tolerance = validation.optional(validation.positive, "tolerance", tolerance)
    progress = validation.flag("progress", progress)
    wanted = Quantities(solution, quantities)
    sigma = solution.covariance(deviations, covariance)
    before = solution.point.actions
    laplace = laplace_at(result, tolerance=tolerance, progress=progress)
    gaussian = laplace.gaussian
    at_all_times = wanted.at_all_times()
    forecasts = {name: at_all_times[name] for name in wanted.names}

    with Progress("Maps of the deviations", enabled=progress):
        uncertainty = Uncertainty(gaussian, sigma, solution.measure)
        by_unknown = uncertainty.by_unknown()
        resolution = uncertainty.resolution()
    subjects = names.of_quantities(result, wanted)
    errors = Errors.of(result, wanted, uncertainty, at_all_times)
    of_forecasts = [errors.breakdowns[name].deviations for name in forecasts]
    rows = _rows_of_controls(solution, uncertainty)
    for name, found in zip(forecasts, of_forecasts, strict=True):
        own = subjects[name]
        value = float(forecasts[name].value)
        causes: dict[str, Any] = _by_cause(found)
        rows.append(PosteriorRow(own.label, own.unit, False, value, **causes))
    gain = gaussian.information_gain()
    gradients = Gradients()
    if sensitivities and sigma.space.size and (forecasts or gain is not None):
        deviation = by_unknown.deviations.at_known_theta
        gradients = gradients_in_theta(result, laplace, wanted, deviation, tolerance, progress)

    yardstick = partial(Yardstick, solution, wanted, forecasts)
    reinverter = Reinverter(
        result,
        laplace,
        sigma,
        yardstick(by_unknown.deviations.total, np.array([x.total for x in of_forecasts])),
        yardstick(
            by_unknown.deviations.at_known_theta, np.array([x.at_known_theta for x in of_forecasts])
        ),
    )
    tested = None
    hindrances = []
    try:
        tested = reinverter.test([row.label for row in rows], progress) if test else None
    except (AnalysisError, InputError, SolveError, TapeError) as error:
        # The tape may have changed since the result. The standard deviations are still its own.
        text = f"The normal approximation could not be tested. {error}"
        hindrances.append(Note(text, warns=True, code="untested"))

    maps = _by_cause(by_unknown.deviations)
    controls = len(solution.measure.pieces)
    summary = PosteriorSummary(
        hessian_actions=solution.point.actions - before + gradients.actions,
        gauss_newton=laplace.gauss_newton,
        missed=gaussian.missed,
        information_gain=gain,
        resolution=resolution.means,
        rows=rows,
        gradients=_leading_gradients(result, sigma, gradients),
    )
    if tested is not None:
        summary = _with_verdicts(summary, tested, controls)
    of_quantities = dict(zip(forecasts, summary.rows[controls:], strict=True))
    series = [_with_doubt(own, of_quantities[own.name]) for own in errors.projections()]
    summary = replace(summary, series=series).explained(
        spelled_out=method_notes.worth_a_sentence(result, len(forecasts)),
        labels=names.of_parameters(result),
        subjects=subjects,
        of_map=method_notes.of_map(result, maps["total"], [row.total for row in rows]),
        probed=by_unknown.probed,
        method=replace(gradients.method, error=_sampling_error(sigma, gradients)),
        of_estimate=method_notes.of_estimate(result),
        others=[
            *hindrances,
            *method_notes.of_resolution(result, resolution),
            *method_notes.of_split(by_unknown),
            *method_notes.of_region(result),
            *method_notes.of_trial(result),
            *method_notes.of_noise(result),
            *sigma.notes(),
            *method_notes.of_laplace(laplace, by_unknown.sampling_error),
        ],
    )
    split = sigma.space.split
    return Posterior(
        summary,
        result,
        **{cause: solution.controls.to_object(values) for cause, values in maps.items()},
        resolution=solution.controls.to_object(resolution.values),
        information_gain_gradient=None if gradients.of_gain is None else split(gradients.of_gain),
        variance_gradients=_variance_gradients(sigma, gradients),
        _uncertainty=uncertainty,
        _reinverter=reinverter,
        _quantities=of_quantities,
        _errors=errors,
        _maps={
            **{
                title: ControlMap(maps[cause], deviation=True)
                for cause, title in MAP_TITLES.items()
            },
            RESOLUTION_TITLE: ControlMap(resolution.values, unit="1"),
        },
    )


def _rows_of_controls(solution: Solution, uncertainty: Uncertainty) -> list[PosteriorRow]:
    measure = solution.measure
    sizes = measure.sizes(solution.z)
    means = measure.field_means(solution.z)
    return [
        PosteriorRow.like(size, size.value, **_by_cause(found), mean=mean)
        for size, mean, found in zip(sizes, means, uncertainty.of_controls(), strict=True)
    ]


def _with_verdicts(summary: PosteriorSummary, tested: Tested, controls: int) -> PosteriorSummary:
    pairs = zip(summary.rows, tested.rows, strict=True)
    worst = max(tested.rows[:controls], key=lambda row: row.severity)
    return replace(
        summary,
        hessian_actions=summary.hessian_actions + tested.actions,
        rows=[replace(row, verdict=own.verdict, distance=own.distance) for row, own in pairs],
        verdict=worst.verdict,
        distance=worst.distance,
        test=tested.test,
    )


def _with_doubt(series: SeriesForecast, last: PosteriorRow) -> SeriesForecast:
    """Let the band carry the verdict on its last time, so that it is not quoted without."""
    outcome = {"fails": "fails", "roughly": "holds only roughly"}.get(last.verdict or "")
    if outcome is None:
        return series
    return replace(series, doubt=f"the normal approximation {outcome} at its last time")


def _entries(row: PosteriorRow) -> dict[str, float]:
    return {key: getattr(row, key) for key in ("value", *MAP_TITLES)}


def _by_cause(deviations: StandardDeviations[Number]) -> dict[str, Number]:
    """Return the four standard deviations that are shown, under the keys of MAP_TITLES."""
    return {
        "total": deviations.total,
        "from_prior": deviations.from_prior,
        "from_data": deviations.from_data,
        "from_parameters": deviations.from_parameters,
    }


def _variance_gradients(
    sigma: Covariance, gradients: Gradients
) -> dict[str, dict[str, Array]] | None:
    """Return them by quantity and then by parameter, or None if no gradient was computed."""
    if gradients.of_gain is None and not gradients.of_variances:
        return None
    return {name: sigma.space.split(x) for name, x in gradients.of_variances.items()}


def _step(sigma: Covariance) -> Array | float:
    """Return the change of each entry of θ by which gradients are compared."""
    deviation = np.sqrt(sigma.diagonal)
    return deviation if sigma.space.any(deviation > 0) else 1.0


def _sampling_error(sigma: Covariance, gradients: Gradients) -> float:
    """Return the largest standard error of the gain's gradient, over its largest entry."""
    if gradients.of_gain is None or gradients.gain_errors is None:
        return 0.0
    step = _step(sigma)
    largest = sigma.space.extrema(np.abs(gradients.of_gain * step))[1]
    return sigma.space.extrema(gradients.gain_errors * step)[1] / (largest or 1.0)


def _leading_gradients(
    result: Result, sigma: Covariance, gradients: Gradients
) -> list[LeadingGradient]:
    """List each gradient's largest entries: for one standard deviation, if any is stated."""
    deviation = np.sqrt(sigma.diagonal)
    step = _step(sigma)

    def leading(name: str | None, gradient: Array) -> LeadingGradient:
        columns = {"gradient": gradient, "deviation": deviation}
        rows = entries.leading_rows(result, np.abs(gradient * step), columns)
        return LeadingGradient(name, [GradientEntry(**row) for row in rows])

    of_variances = [leading(name, x) for name, x in gradients.of_variances.items()]
    if gradients.of_gain is None:
        return of_variances
    return [leading(None, gradients.of_gain), *of_variances]
