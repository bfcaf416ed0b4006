"""From the gradients of a series at all its times to what an answer holds of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

import numpy as np

from hdsa_tape import validation
from hdsa_tape.analysis.phrases import called, listed
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.in_time import ParameterPart, SeriesForecast, Times
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.objective.series import Timeline
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.problem.inverse_problem import internals
from hdsa_tape.uncertainty.in_time import variances_by_parameter
from hdsa_tape.uncertainty.variance import Breakdown, Uncertainty

if TYPE_CHECKING:
    from pandas import DataFrame


def subject_of(result: Result, name: str) -> Estimated:
    """Return the label and the unit of a scalar, or of a whole series."""
    own = internals(result.solution.problem).described("quantity", name)
    return Estimated(called(own), own["unit"], False)


def times_of(result: Result, timeline: Timeline) -> Times:
    """Return the times of a series in the user's words, as "10 yr", "year 2100" or "step 3"."""
    written = timeline.written
    if timeline.has_dates:
        days = [(time - datetime(1970, 1, 1)) / timedelta(days=1) for time in timeline.times]
        return Times("date", True, days, written, written)
    own = internals(result.solution.problem).described("time", "time")
    label = own["label"] or "time"
    unit = own["unit"]
    if timeline.are_steps:
        label = "step"
        unit = None
    heading = f"{label} ({unit})" if unit else label
    spoken = [f"{time} {unit}" if unit else f"{label} {time}" for time in written]
    return Times(heading, False, list(timeline.times), written, spoken)


def from_parameters(
    result: Result,
    wanted: Quantities,
    forecasts: Mapping[str, Forecast],
    sigma: Covariance,
    slopes: Mapping[str, Array],
) -> list[SeriesForecast]:
    """Return each wanted series with the error that θ gives it, from dQ/dθ at each time."""
    described = internals(result.solution.problem).described
    labels = {name: called(described("parameter", name)) for name in sigma.space.parts}
    found = []
    for name, keys in wanted.series.items():
        variances = variances_by_parameter(sigma, np.column_stack([slopes[key] for key in keys]))
        parts = [
            ParameterPart(list(group), listed([labels[p] for p in group]), np.sqrt(own).tolist())
            for group, own in variances.items()
            if group[0] not in sigma.unstated
        ]
        projection = SeriesForecast(
            name=name,
            subject=subject_of(result, name),
            times=times_of(result, wanted.catalogue.series[name]),
            values=[float(forecasts[key].value) for key in keys],
            parameters=parts,
        )
        found.append(projection)
    return found


@dataclass(frozen=True, eq=False)
class Errors:
    """The whole errors of the wanted quantities, at all their times, from one block of solves."""

    result: Result
    wanted: Quantities
    uncertainty: Uncertainty
    forecasts: Mapping[str, Forecast]
    breakdowns: Mapping[str, Breakdown]

    @classmethod
    def of(
        cls,
        result: Result,
        wanted: Quantities,
        uncertainty: Uncertainty,
        forecasts: Mapping[str, Forecast],
    ) -> Errors:
        breakdowns = uncertainty.of_quantities(forecasts)
        kept = replace(uncertainty)  # without the maps that it has cached
        return cls(result, wanted, kept, forecasts, breakdowns)

    def projections(self) -> list[SeriesForecast]:
        """Return each series with the error from the prior, from the noise and from θ."""
        slopes = {key: breakdown.sensitivity for key, breakdown in self.breakdowns.items()}
        sigma = self.uncertainty.sigma
        found = []
        for own in from_parameters(self.result, self.wanted, self.forecasts, sigma, slopes):
            deviations = [self.breakdowns[key].deviations for key in self.wanted.series[own.name]]
            from_prior = [at.from_prior for at in deviations]
            from_data = [at.from_data for at in deviations]
            found.append(replace(own, from_prior=from_prior, from_data=from_data))
        return found

    def covariance(self, name: str) -> DataFrame:
        """Return that between the times of a series."""
        from pandas import DataFrame  # slow

        series = self.wanted.series
        if not (isinstance(name, str) and name in series):
            raise InputError(
                f"There is no series {validation.shown(name)}. This answer has {list(series)}."
            )
        keys = series[name]
        q = np.column_stack([self.forecasts[key].gradient for key in keys])
        g = np.hstack([self.breakdowns[key].sensitivity for key in keys])
        index = times_of(self.result, self.wanted.catalogue.series[name]).index()
        return DataFrame(self.uncertainty.covariance(q, g), index=index, columns=index)
