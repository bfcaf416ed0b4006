"""How well the model fits the data at the estimate, as plain data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri, ndtri

from hdsa_tape.aliases import Indices, Mask
from hdsa_tape.analysis import correlated
from hdsa_tape.analysis.correlated import Correlated
from hdsa_tape.analysis.phrases import counted, figure, listed, place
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
_CLOSE = 0.5  # a χ² at which σ may well be overstated
_NAMED = 3
_DOWN_WEIGHTED = 0.75  # of the weight that least squares would give
_SAME = 1e-3  # the relative difference of two factors that is not worth a word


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
    weighted
        The quantities whose σ are weights, and no noise levels. They have no χ².
    factors
        The least and the largest ∂J/∂m, over the misfits m of the readings: 1 if J only adds them.
    nonlinear
        Whether J is a nonlinear function of such a misfit.
    integral
        Whether a term of M is an integral over the mesh, whose nodes are no readings.
    with_correlation, with_loss
        The quantities for which `Sensors` was given a correlation, and a loss.
    own
        The quantities whose misfit is the user's own, from `Sensors.predict`.
    loss_variance
        The χ² of errors with the heavy tails that those losses allow; 1 without any.
    correlations
        For each quantity whose residuals are more alike than is stated: its `quantity`, whether
        that is `in_time`, and the `scale` and `share` of the `Correlation` that would explain them.
    units
        Those of the readings, for each quantity whose unit is known.
    """

    misfit: float
    regularization: float
    count: int | None = None
    columns: dict[str, Array] = field(default_factory=dict)
    weighted: tuple[str, ...] = ()
    factors: tuple[float, float] = (1.0, 1.0)
    nonlinear: bool = False
    integral: bool = False
    with_correlation: tuple[str, ...] = ()
    with_loss: tuple[str, ...] = ()
    own: tuple[str, ...] = ()
    loss_variance: float = 1.0
    correlations: tuple[Correlated, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    __eq__ = same_data

    @cached_property
    def scaled(self) -> Array:
        if not self.columns:
            return np.zeros(0)
        residuals = self.columns["modelled"] - self.columns["observed"]
        return residuals / self.columns["standard_deviation"]

    @property
    def whitened(self) -> Array:
        """The residuals without their stated correlation: independent, if that is right."""
        return self.columns.get("whitened", self.scaled)

    @property
    def isolated(self) -> Array:
        """The residuals less what a stated correlation predicts from their neighbours."""
        return self.columns.get("isolated", self.scaled)

    @property
    def weights(self) -> Array:
        """The share that the loss leaves each reading of its pull on the estimate."""
        return self.columns.get("weight", np.ones(len(self.scaled)))

    @cached_property
    def down_weighted(self) -> Indices:
        """The outliers that a loss keeps from deciding the estimate, the worst first."""
        return self.outlying[self.weights[self.outlying] < _DOWN_WEIGHTED]

    @cached_property
    def squares(self) -> Array:
        """Each reading's χ², or NaN if it has none."""
        squares = np.where(self.has_noise, self.whitened**2, np.nan)
        squares[self.down_weighted] = np.nan
        return squares

    @cached_property
    def has_noise(self) -> Mask:
        """For each reading, whether its σ is a noise level."""
        found = np.ones(len(self.scaled), dtype=bool)
        for name in self.weighted:
            found &= self.columns["quantity"] != name
        return found

    @property
    def is_scaled(self) -> bool:
        """Whether J does more with the misfits of the readings than add them."""
        return self.nonlinear or not np.allclose(self.factors, 1, rtol=_SAME, atol=0)

    @property
    def is_uneven(self) -> bool:
        """Whether no one factor could make M the ½ Σ (residual/noise)² of some readings."""
        return self.integral or self.nonlinear or not _is_one(*self.factors)

    @property
    def is_sum_of_squares(self) -> bool:
        """Whether M is ½ Σ χ² over the readings, at the estimate."""
        return bool(np.isclose(self.misfit, self.whitened @ self.whitened / 2, rtol=1e-6))

    @property
    def chi_squared(self) -> float | None:
        """χ² for each datum: the mean square residual. About 1 if the noise is as stated.

        A stated correlation is first taken out, and so are the outliers that a loss down-weights.
        """
        if not self.columns:
            return 2 * self.misfit / self.count if self.count else None
        return float(np.nanmean(self.squares)) if self._judged else None

    @property
    def _judged(self) -> int:
        """The number of readings that χ² is over."""
        return int(np.sum(~np.isnan(self.squares))) if self.columns else self.count or 0

    @property
    def residuals(self) -> DataFrame:
        """A row for each reading: what, where and when, `observed`, `modelled` and `residual`.

        With a correlation or a loss, it also has the residual `whitened`, whose square is χ², and
        `isolated`, which shows outliers; and the `weight` that the loss leaves the reading.
        """
        import pandas as pd

        columns = self.columns or dict.fromkeys(
            (*NAMES, "time", "observed", "modelled"), self.scaled
        )
        return pd.DataFrame({**columns, "residual": self.scaled, "chi_squared": self.squares})

    @property
    def outliers(self) -> DataFrame:
        """The rows of `residuals` that stand far out from the others, the worst first."""
        return self.residuals.iloc[self.outlying]

    @cached_property
    def outlying(self) -> Indices:
        size = np.abs(self.isolated)
        if not len(size):
            return np.zeros(0, dtype=int)
        limits = np.zeros(len(size))
        if count := int(self.has_noise.sum()):
            # The others' scatter counts too, or a noise that is stated too low would name them all.
            scatter = max(1.0, 1.4826 * np.median(size[self.has_noise]))
            limits[self.has_noise] = -ndtri(10 * _CHANCE / (2 * count)) * scatter
        for name in self.weighted:
            rows = self.columns["quantity"] == name
            limits[rows] = self._gross(rows)
        order = np.argsort(-size, kind="stable")
        return order[size[order] > limits[order]]

    def _gross(self, rows: Mask) -> float:
        """Return the residual that stands out where nothing is known of the noise.

        It is far beyond nearly all the others, and it shows beside the signal.
        """
        usual = np.quantile(np.abs(self.isolated[rows]), 0.9, method="lower")
        signal = self.columns["modelled"][rows] / self.columns["standard_deviation"][rows]
        return float(max(20 * usual, 0.1 * (np.ptp(signal) or np.abs(signal).max())))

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

    @property
    def proper_misfit(self) -> str:
        """What M must be for standard errors to hold, in words."""
        if self.with_correlation or self.with_loss or self.own:
            return "the negative log likelihood of the noise"
        return "½ Σ (residual/noise)²"

    @property
    def remedy(self) -> str:
        """What to pass for the `correlations`, in words."""
        is_sole = bool(np.all(self.columns["quantity"] == self.columns["quantity"][0]))
        return correlated.remedy(self.correlations, is_sole, len(self.with_correlation))

    def caveat(self) -> Note | None:
        """Say why M is not the `proper_misfit`, if it is known not to be."""
        if self.integral:
            which = "Part of the misfit" if self.columns else "The misfit"
            text = (
                f"{which} is an integral over the mesh, whose nodes are no readings, so its scale "
                "need not be that of the noise"
            )
            return Note(text, code="integral_misfit")
        if self.weighted:
            text = f"The σ of {listed(self.weighted)} are weights, and no noise levels"
            return Note(text, code="weights")
        if self.is_scaled:
            return Note(self._scaling(), code="scaled_misfit")
        return None

    def _scaling(self) -> str:
        least, most = self.factors
        factor = _span(least, most)
        if self.nonlinear:
            return (
                f"J is a nonlinear function of the misfit of Sensors, with the slope {factor} here"
            )
        if _is_one(least, most):
            return f"J multiplies the misfit of Sensors by {factor}"
        return f"J multiplies the misfits of Sensors by different factors, from {factor}"

    def _on_scaling(self) -> Note:
        least, most = self.factors
        effect = "So the standard errors are not those that the stated noise gives."
        if least > 0 and not self.nonlinear:
            effect = (
                f"That is as if the noise were {_span(most**-0.5, least**-0.5)} times what is "
                "stated, and so are the standard errors wherever the data decide them."
            )
        remedy = (
            "Add the misfits as they are, and put any factor into σ or R; or, if σ is no noise "
            "level, give Sensors as_weights=True."
        )
        if self.with_loss:
            remedy += " A loss of your own counts as a factor unless it starts as r²/2."
        return Note(f"{self._scaling()}. {effect} {remedy}", warns=True, code="scaled_misfit")

    def notes(self, fitted: float, stated: bool) -> Iterator[Note]:
        """Judge the fit, if the data fix so many unknowns, and the table states its own σ."""
        yield from self._on_outliers()
        if self.is_scaled:
            yield self._on_scaling()
        if self.chi_squared is not None:
            yield from self._against_noise(self.chi_squared, fitted, stated)
        if self.correlations:
            yield self.on_correlations()

    def on_correlations(self) -> Note:
        """Warn of the `correlations`."""
        text = correlated.warning(
            self.correlations,
            self.remedy,
            is_regularized=self.regularization != 0,
            is_close=(self.chi_squared or 1.0) < _CLOSE,
        )
        return Note(text, warns=True, code="correlated_residuals")

    @cached_property
    def _in_full(self) -> Indices:
        """The outliers that no loss down-weights."""
        return self.outlying[~np.isin(self.outlying, self.down_weighted)]

    def _on_outliers(self) -> Iterator[Note]:
        in_full = self._in_full
        if len(in_full):
            text = (
                f"{self._named(in_full, '')}. One bad reading can decide the estimate and the "
                "ranking, so check it, or leave it out."
            )
            if not set(self.columns["quantity"][in_full]) <= {*self.with_loss, *self.own}:
                text += ' If such errors are to be expected, give Sensors loss="pseudo_huber".'
            if not self.correlations and self.has_noise[in_full].any():
                text += " Outliers can also hide a correlation of the other residuals."
            yield Note(text, warns=True, code="outliers")
        if len(self.down_weighted):
            text = self._named(self.down_weighted, ", which the loss down-weights")
            yield Note(f"{text}.", code="down_weighted")

    def _named(self, rows: Indices, clause: str) -> str:
        worst = "; ".join(map(self.describe, rows[:_NAMED]))
        if len(rows) > _NAMED:
            worst += f"; and {len(rows) - _NAMED:,} more"
        verb = "is an outlier" if len(rows) == 1 else "are outliers"
        return f"{counted(len(rows), 'reading')} {verb}{clause}: {worst}"

    def _against_noise(self, chi_squared: float, fitted: float, stated: bool) -> Iterator[Note]:
        rms = np.sqrt(chi_squared)
        total = chi_squared * self._judged
        size = f"The residuals are {figure(rms, 2)} times the stated noise"
        if not self.columns:
            size += ", if M is ½ Σ (residual/σ)²"
        elif self.with_correlation:
            size += ", once its correlation is taken out"
        freedom = max(self._judged - fitted, 0.0)
        most = max(_TOO_LARGE**2 * self._judged, float(chdtri(self._judged, _CHANCE)))
        most *= self.loss_variance
        # Leaving a reading out lowers the sum by the square of its isolated residual.
        outliers = self.isolated[self._in_full[self.has_noise[self._in_full]]]
        rest = max(total - float(outliers @ outliers), 0.0)
        if rest <= most < total:
            others = figure(np.sqrt(rest / (self._judged - len(outliers))), 2)
            text = f"{size}, and {others} times without {counted(len(outliers), 'outlier')}."
            yield Note(text, warns=True, code="poor_fit")
        elif total > most:
            text = (
                f"{size}. Either the noise is larger, or the model, a parameter or a reading is "
                "wrong, or the regularisation is too strong."
            )
            if self.with_correlation:
                text += " Or the correlation's share, length or time is too large."
            if not (self.is_scaled or self.own):
                text += " Standard errors are then too small."
            yield Note(text, warns=True, code="poor_fit")
        elif freedom >= 1 and total < min(_TOO_SMALL**2 * freedom, chdtri(freedom, 1 - _CHANCE)):
            text = f"{size}, which is far less than noise would leave."
            if not self.is_scaled:
                text += " If the noise is overstated, so are the standard errors."
            if self.columns and not (self.is_scaled or self.with_correlation or self.own):
                text += " If it is smooth, and the fit has taken it for signal, they are too small."
            yield Note(text, warns=stated, code="close_fit")

    def __str__(self) -> str:
        text = f"The misfit is M = {figure(self.misfit, 5)}"
        if self.regularization:
            text += f", and the regularisation R = {figure(self.regularization, 5)}"
        sentences = [f"{text}."]
        if self.chi_squared is not None:
            sentences += self._on_chi_squared(self.chi_squared)
        if self.weighted:
            sentences.append(f"There is no χ² for {listed(self.weighted)}, whose σ are weights.")
        if self.integral and not self.columns:
            sentences.append(
                "M is an integral over the mesh, so there is no count of readings and no χ²."
            )
        return " ".join(sentences)

    def _on_chi_squared(self, chi_squared: float) -> Iterator[str]:
        text = f"Over {self._judged:,} readings χ² is {figure(chi_squared)} each"
        if self.with_correlation:
            text += ", once the stated correlation is taken out"
        yield f"{text}; it is about 1 if they scatter as their stated noise does."
        if count := int(self.has_noise[self.down_weighted].sum()):
            yield f"That leaves out {counted(count, 'outlier')}, which the loss down-weights."
        if self.loss_variance > 1.05:
            yield f"The heavy tails of the loss allow a χ² up to {figure(self.loss_variance, 2)}."
        if self.own:
            yield (
                f"The misfit of {listed(self.own)} is your own, so its residuals were not tested "
                "for correlation."
            )

    def __repr__(self) -> str:
        return f"<Fit: {self}>"


def _is_one(least: float, most: float) -> bool:
    return most - least <= _SAME * abs(most)


def _span(least: float, most: float) -> str:
    return figure(most) if _is_one(least, most) else f"{figure(least)} to {figure(most)}"
