"""A series as `forecast`, `budget` and `posterior` say and show it: as one quantity."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.analysis.phrases import at_start, percent, resolved
from hdsa_tape.answers.figures import Chart, Series
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.answers.tables import Cell, Table, Worded, beside_error, from_columns
from hdsa_tape.notes import Note

if TYPE_CHECKING:  # a stored answer opens without these
    from pandas import DataFrame, Index

    from hdsa_tape.linalg.space import Array

_WIDTH = 1.959964  # standard deviations to each side hold 95%
_MOST_SOURCES = 5  # of a figure or a table
_SLIGHT = 0.01  # a share of the variance that no band would show
_ROUNDING = 1e-8  # of the largest standard deviation
_PRINTED = 6  # times

_PRIOR = "the prior"
_NOISE = "the noise"
_OTHERS = "other parameters"
_COLOURS = {_PRIOR: "#332288", _NOISE: "#555555", _OTHERS: "#999933"}
_CORRELATED = "#882255"
_INK = "#1c2530"


@dataclass(frozen=True)
class Times:
    """The times of a series, as numbers, as text, and as a sentence has them after "at".

    The `values` of `dates` count days since 1970-01-01.
    """

    heading: str
    dates: bool
    values: list[float]
    written: list[str]
    spoken: list[str]

    @property
    def numbers(self) -> Sequence[float]:
        """The `values`, as integers if all are whole: a format for floats would round a year."""
        if all(float(value).is_integer() and abs(value) < 1e15 for value in self.values):
            return [int(value) for value in self.values]
        return self.values

    def index(self) -> Index:
        """Return them for a DataFrame."""
        import pandas  # slow

        if self.dates:
            return pandas.to_datetime(self.written, format="ISO8601").rename("time")
        return pandas.Index(self.numbers, name="time")


@dataclass(frozen=True)
class ParameterPart:
    """The standard deviation at each time from one parameter, or from several correlated ones."""

    names: list[str]
    label: str
    deviations: list[float]


@dataclass(frozen=True)
class _Source:
    label: str
    variances: Array
    colour: str | None


@dataclass(frozen=True, kw_only=True)
class SeriesForecast:
    """A series with its standard deviations by source, which add in squares.

    Attributes
    ----------
    from_prior, from_data
        None where only the parameters' errors are counted.
    doubt
        What a test of the normal approximation found against it, as a clause.
    """

    name: str
    subject: Estimated
    times: Times
    values: list[float]
    parameters: list[ParameterPart]
    from_prior: list[float] | None = None
    from_data: list[float] | None = None
    doubt: str | None = None

    @property
    def example(self) -> str:
        """The name that picks a time in its middle."""
        return f"{self.name} at {self.times.written[(len(self.values) - 1) // 2]}"

    @property
    def _drawn(self) -> Estimated:
        """Its subject in a figure, whose reader needs no name from the script."""
        return replace(self.subject, label=self.subject.label.removesuffix(f" ({self.name})"))

    @property
    def _is_whole(self) -> bool:
        return self.from_prior is not None

    @property
    def _from_parameters(self) -> Array:
        variances = (np.square(part.deviations) for part in self.parameters)
        return np.sqrt(sum(variances, np.zeros(len(self.values))))

    @property
    def total(self) -> Array:
        """The standard deviation at each time."""
        at_known_theta = np.hypot(self.from_prior or 0.0, self.from_data or 0.0)
        return np.hypot(self._from_parameters, at_known_theta)

    @property
    def _uncertain(self) -> Indices:
        """The places of the times at which the variance is more than rounding."""
        total = self.total
        return np.flatnonzero(total > _ROUNDING * total.max())

    def _sources(self) -> list[_Source]:
        """Return those that have a variance, by their shares at the last time that has one."""
        sources = []
        for part in self.parameters:
            colour = _CORRELATED if len(part.names) > 1 else None
            sources.append(_Source(part.label, np.square(part.deviations), colour))
        for label, deviations in ((_PRIOR, self.from_prior), (_NOISE, self.from_data)):
            sources.append(_Source(label, np.square(deviations or 0.0), _COLOURS[label]))
        felt = [source for source in sources if source.variances.any()]
        return sorted(felt, key=lambda source: -self._shares(source)[-1])

    def _shares(self, source: _Source) -> Array:
        return source.variances[self._uncertain] / self.total[self._uncertain] ** 2

    def _shown_sources(self) -> list[_Source]:
        """Return them with the parameters that never matter much as one."""
        sources = self._sources()
        parameters = [source for source in sources if source.label not in (_PRIOR, _NOISE)]
        peaks = np.array([self._shares(source).max() for source in parameters])
        room = _MOST_SOURCES - (len(sources) - len(parameters))
        kept = [i for i in np.argsort(-peaks)[:room] if peaks[i] >= _SLIGHT]
        rest = [source for i, source in enumerate(parameters) if i not in kept]
        if len(rest) < 2:
            return sources
        others = _Source(_OTHERS, np.sum([s.variances for s in rest], axis=0), _COLOURS[_OTHERS])
        return [*(s for s in sources if not any(s is lesser for lesser in rest)), others]

    def notes(self) -> Iterator[Note]:
        """Give the band at the last time, and say which source leads when."""
        sentences = [self._band()] if self._is_whole else []
        if len(self._uncertain):
            sentences.append(self._leaders())
        if sentences:
            yield Note(" ".join(sentences), code="series")

    def _band(self) -> str:
        subject = self.subject
        value = self.values[-1]
        error = float(self.total[-1])
        text = (
            f"At {self.times.spoken[-1]}, the end of its series, {subject.label} is "
            f"{subject.resolved(value, error)}"
        )
        if not error:
            return f"{text}, with no error to first order."
        low = resolved(value - _WIDTH * error, error)
        high = subject.resolved(value + _WIDTH * error, error)
        doubt = f", but {self.doubt}" if self.doubt else ""
        return f"{text}, with a 95% band from {low} to {high}{doubt}."

    def _leaders(self) -> str:
        sources = self._sources()
        shares = np.array([self._shares(source) for source in sources])
        when = [self.times.spoken[i] for i in self._uncertain]
        spells = [(leader, len(list(run))) for leader, run in groupby(shares.argmax(axis=0))]
        first, *_ = spells[0]
        last, length = spells[-1]
        what = "its variance"
        if not self._is_whole:
            what = f"the variance that the stated errors give {self.subject.label}"
        if len(sources) == 1:
            return f"All of {what} is from {sources[0].label}."
        opening = f"The largest source of {what} is"
        ending = f"{percent(shares[last, -1])} at {when[-1]}"
        if len(spells) == 1:
            return f"{opening} {sources[last].label} throughout, with {ending}."
        latest = f"{sources[last].label} from {when[-length]} on, with {ending}"
        if length == 1:
            latest = f"{sources[last].label} only in the end, with {ending}"
        if len(spells) == 2:
            return f"{opening} {sources[first].label} at first, and {latest}."
        return f"{opening} {latest}; before that, the lead passes between sources."

    def table(self) -> Table:
        """Return a row for each time, of which a few are printed."""
        total = self.total.tolist()
        moments: list[Cell] = list(self.times.written)
        if not self.times.dates:
            moments = list(map(Worded, self.times.numbers, self.times.written))
        columns = {
            self.times.heading: moments,
            "Value": list(map(beside_error, self.values, total)),
        }
        for source in self._shown_sources():
            columns[f"From {source.label}"] = np.sqrt(source.variances).tolist()
        title = f"{self.subject.heading} over time"
        if len(self._uncertain):
            columns["Total" if self._is_whole else "All parameters"] = total
            title += ", and standard deviations that add in squares"
        return from_columns(title, columns, most_printed=_PRINTED)

    def figures(self) -> Iterator[Chart]:
        """Yield the value in its bands, and the shares of its variance."""
        if len(self.values) < 2:
            return
        sources = self._shown_sources()
        yield self._bands(sources)
        if len(sources) > 1 and len(self._uncertain) > 1:
            yield self._stacked_shares(sources)

    def _bands(self, sources: Sequence[_Source]) -> Chart:
        """Each band is what the 95% band would be if the sources outside it were exact.

        The least come first, as a band around a wider one would be too thin to see.
        """
        x = self.times.values
        values = np.array(self.values)
        curves = [Series(x, values, "forecast", colour=_INK)]
        variances = np.zeros(len(x))
        for i, source in enumerate(reversed(sources)):
            variances = variances + source.variances
            half = _WIDTH * np.sqrt(variances)
            name = f"+ {source.label}" if i else source.label
            band = Series(x, values, name, "band", values - half, values + half, source.colour)
            curves.append(band)
        subject = self._drawn
        title = f"{at_start(subject.label)} over time"
        if sources:
            title = f"{at_start(subject.label)} and its 95% band"
        if sources and not self._is_whole:
            title += " from the parameters alone"
        if self.doubt:
            title += f", but {self.doubt}"
        if len(sources) > 1:
            title += ". Sources add in variance"
        return Chart(title, curves, self.times.heading, subject.heading, dates=self.times.dates)

    def _stacked_shares(self, sources: Sequence[_Source]) -> Chart:
        x = np.array(self.times.values)[self._uncertain]
        bands = []
        below = np.zeros(len(x))
        for source in sources:
            share = 100 * self._shares(source)
            bands.append(
                Series(x, share, source.label, "band", below, below + share, source.colour)
            )
            below = below + share
        whose = "the variance of" if self._is_whole else "the variance that the parameters give"
        title = f"The sources of {whose} {self._drawn.label}"
        label = "share of the variance (%)"
        return Chart(title, bands, self.times.heading, label, zero=True, dates=self.times.dates)

    def to_df(self) -> DataFrame:
        """Return every time and every source."""
        from pandas import DataFrame  # slow

        values = np.array(self.values)
        columns: dict[str, object] = {"value": values}
        if self._is_whole:
            columns["low"] = values - _WIDTH * self.total
            columns["high"] = values + _WIDTH * self.total
            columns["total"] = self.total
            columns["from_prior"] = self.from_prior
            columns["from_data"] = self.from_data
        is_known = self._is_whole or self.parameters
        columns["from_parameters"] = self._from_parameters if is_known else np.nan
        for part in self.parameters:
            columns[f"from_parameters[{', '.join(part.names)}]"] = part.deviations
        return DataFrame(columns, index=self.times.index())


def frames(projections: Sequence[SeriesForecast]) -> Mapping[str, DataFrame]:
    """Return the table of each series, by its name."""
    return {projection.name: projection.to_df() for projection in projections}
