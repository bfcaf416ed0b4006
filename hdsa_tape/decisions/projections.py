"""From the gradients of a series at all its times to what an answer holds of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hdsa_tape import validation
from hdsa_tape.analysis.phrases import listed
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions import names
from hdsa_tape.decisions.in_time import ParameterPart, Projection
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.uncertainty.in_time import variances_by_parameter
from hdsa_tape.uncertainty.variance import Breakdown, Uncertainty

if TYPE_CHECKING:
    from pandas import DataFrame


def from_parameters(
    result: Result,
    wanted: Quantities,
    forecasts: Mapping[str, Forecast],
    sigma: Covariance,
    slopes: Mapping[str, Array],
) -> list[Projection]:
    """Return each wanted series with the error that θ gives it, from dQ/dθ at each time."""
    labels = names.of_parameters(result)
    found = []
    for name, keys in wanted.series.items():
        variances = variances_by_parameter(sigma, np.column_stack([slopes[key] for key in keys]))
        parts = [
            ParameterPart(list(group), listed([labels[p] for p in group]), np.sqrt(own).tolist())
            for group, own in variances.items()
            if group[0] not in sigma.unstated
        ]
        projection = Projection(
            name=name,
            subject=names.of_quantity(result, name),
            times=names.of_times(result, wanted.catalogue.series[name]),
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
        return cls(result, wanted, uncertainty, forecasts, uncertainty.of_quantities(forecasts))

    def projections(self) -> list[Projection]:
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
        keys: Sequence[str] = series[name]
        q = np.column_stack([self.forecasts[key].gradient for key in keys])
        g = np.hstack([self.breakdowns[key].sensitivity for key in keys])
        index = names.of_times(self.result, self.wanted.catalogue.series[name]).index()
        return DataFrame(self.uncertainty.covariance(q, g), index=index, columns=index)
