"""How well the model fits the data at the estimate, as plain data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri, ndtri

from hdsa_tape.aliases import Indices
from hdsa_tape.analysis.phrases import figure, place
from hdsa_tape.json_values import same_data
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note

if TYPE_CHECKING:
    from pandas import DataFrame

NAMES = ("quantity", "experiment", "station")
"""The columns that hold text."""

_CHANCE = 1e-4  # of a false warning, if the noise is as stated
# Root mean square residuals, in standard deviations.
_TOO_LARGE = 1.5
_TOO_SMALL = 0.2
_NAMED = 3


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """How well the model fits the data at the estimate. It is the same on every rank.

    A residual is (modelled − observed)/σ, where σ is the reading's standard deviation. Residuals
    are known if the model makes its misfit with `Sensors`.

    Attributes
    ----------
    misfit, regularization
        M and R, whose sum is J.
    count
        The number of readings, or None if it is not known.
    """

    misfit: float
    regularization: float
    count: int | None = None
    columns: dict[str, Array] = field(default_factory=dict)

    __eq__ = same_data

    @cached_property
    def scaled(self) -> Array:
        if not self.columns:
            return np.zeros(0)
        residuals = self.columns["modelled"] - self.columns["observed"]
        return residuals / self.columns["standard_deviation"]

    @property
    def chi_squared(self) -> float | None:
        """χ² for each datum: the mean square residual. About 1 if the noise is as stated."""
        if self.columns:
            return float(np.mean(self.scaled**2))
        return 2 * self.misfit / self.count if self.count else None

    @property
    def residuals(self) -> DataFrame:
        """A row for each reading: what, where and when, `observed`, `modelled` and `residual`."""
        import pandas as pd

        columns = self.columns or dict.fromkeys(
            (*NAMES, "time", "observed", "modelled"), self.scaled
        )
        return pd.DataFrame({**columns, "residual": self.scaled, "chi_squared": self.scaled**2})

    @property
    def outliers(self) -> DataFrame:
        """The rows of `residuals` that stand far out from the others, the worst first."""
        return self.residuals.iloc[self.outlying]

    @cached_property
    def outlying(self) -> Indices:
        size = np.abs(self.scaled)
        if not len(size):
            return np.zeros(0, dtype=int)
        # Judged by the others' scatter too, or a noise that is stated too low would name them all.
        limit = -ndtri(10 * _CHANCE / (2 * len(size))) * max(1.0, 1.4826 * np.median(size))
        return np.argsort(-size, kind="stable")[: np.count_nonzero(size > limit)]

    def position(self, i: int) -> str:
        """Name a reading's station, or else its place."""
        point = [float(self.columns[axis][i]) for axis in "xyz" if axis in self.columns]
        where = f"x = {point[0]:.7g}" if len(point) == 1 else place(point)
        return str(self.columns["station"][i] or where)

    def describe(self, i: int) -> str:
        """Name a reading, with what was observed and modelled."""
        reading = {key: column[i] for key, column in self.columns.items()}
        when = "" if np.isnan(reading["time"]) else f", time {reading['time']:g}"
        if reading["experiment"]:
            when += f", in {reading['experiment']}"
        return (
            f"{reading['quantity']} at {self.position(i)}{when} (row {reading['row']}) reads "
            f"{figure(reading['observed'], 5)} where the model has {figure(reading['modelled'])}"
        )

    def notes(self, fitted: float, stated: bool) -> Iterator[Note]:
        """Judge the fit, if the data fix so many unknowns, and the table states its own σ."""
        if not self.count or self.chi_squared is None:
            return
        rms = np.sqrt(self.chi_squared)
        total = self.chi_squared * self.count
        if count := len(self.outlying):
            worst = "; ".join(map(self.describe, self.outlying[:_NAMED]))
            if count > _NAMED:
                worst += f"; and {count - _NAMED:,} more"
            yield Note(
                f"{count:,} reading{' is an outlier' if count == 1 else 's are outliers'}: {worst}"
                ". One bad reading can decide the estimate and the ranking, so check it, or leave "
                "it out.",
                warns=True,
                code="outliers",
            )
        size = f"The residuals are {figure(rms, 2)} times the stated noise"
        if not self.columns:
            size += ", if M is ½ Σ (residual/σ)²"
        freedom = max(self.count - fitted, 0.0)
        if rms > _TOO_LARGE and total > chdtri(self.count, _CHANCE):
            yield Note(
                f"{size}. Either the noise is larger, or the model, a parameter or a reading is "
                "wrong, or the regularisation is too strong. Standard errors are then too small.",
                warns=True,
                code="poor_fit",
            )
        elif freedom >= 1 and total < min(_TOO_SMALL**2 * freedom, chdtri(freedom, 1 - _CHANCE)):
            yield Note(
                f"{size}, which is far less than noise would leave. If the noise is overstated, "
                "so are the standard errors.",
                warns=stated,
                code="close_fit",
            )

    def __str__(self) -> str:
        text = f"The misfit is M = {figure(self.misfit, 5)}"
        if self.regularization:
            text += f", and the regularisation R = {figure(self.regularization, 5)}"
        if self.chi_squared is None:
            return f"{text}."
        return (
            f"{text}. Over {self.count:,} readings χ² is {figure(self.chi_squared)} each; it is "
            "about 1 if they scatter as their stated noise does."
        )

    def __repr__(self) -> str:
        return f"<Fit: {self}>"
