"""What `place_sensors` found, and how that is said and shown."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hdsa_tape.analysis.phrases import figure, listed, percent, place, target
from hdsa_tape.answers.figures import Chart, Figure, Located, Series
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import Cell, Table, from_columns, in_percent
from hdsa_tape.notes import Note
from hdsa_tape.observations.components import by_vector

_EXACT = 1e-8  # a share of the variance that a sketch may miss and be exact


@dataclass(frozen=True)
class Pick:
    """What the chosen `rows` of the candidates share, their gain, and the variance left after."""

    location: list[float]
    time: float | None
    quantity: str
    station: str
    experiment: str
    rows: list[int]
    gain: float
    left: float | None


@dataclass(frozen=True)
class BestGains:
    """The largest gain as the first pick, at each place or at each time."""

    at: list[list[float]] | list[float]
    gain: list[float]


@dataclass(frozen=True)
class Worth:
    """What measuring one quantity gains."""

    places: BestGains
    times: BestGains


@dataclass(frozen=True)
class Lowered:
    """The standard deviation of a control or a quantity in its unit, `now` and after each pick.

    Those are with θ estimated too. `as_fixed` is that of the estimate made with θ fixed.
    """

    subject: Estimated
    now: float
    left: list[float]
    as_fixed: float | None

    @property
    def share(self) -> float:
        """The share of it that all the picks take off."""
        return 1 - self.left[-1] / self.now if self.now else 0.0

    def clause(self) -> str:
        """Say that, after "lower the standard deviation"."""
        label = self.subject.label
        then = self.subject.amount(self.left[-1])
        if figure(self.now) == figure(self.left[-1]):
            return f"of {label}, which is {then}, by only {percent(self.share)}"
        return f"of {label} by {percent(self.share)}, from {figure(self.now)} to {then}"


def goal_name(quantity: str | None, *, regional: bool = False, relative: bool = False) -> str:
    """Name what is to become more certain. `relative` is for controls that count by shares."""
    name = target(quantity)
    if regional:
        name += " in the region"
    if relative:
        name += " (each control over its present one)"
    return name


@dataclass(frozen=True)
class ErrorsTaken:
    """What the errors of the new readings were taken to be.

    Attributes
    ----------
    correlated, nearest
        Whether they have a `Correlation`; and with how many old readings each, if not with all.
    unrelated
        The quantities whose correlation is a matrix.
    loss
        Whether they have a loss.
    """

    correlated: bool
    nearest: int | None
    unrelated: list[str]
    loss: bool

    def notes(self) -> Iterator[Note]:
        if self.correlated:
            old = "the data" if self.nearest is None else f"its {self.nearest} nearest data"
            text = (
                f"A new reading shares its error with {old} and with the other picks, where they "
                "belong to the same map or the same station's series."
            )
            yield Note(text, code="correlated_errors")
        if self.unrelated:
            text = (
                f"The correlation matrix says nothing of new readings of {listed(self.unrelated)}, "
                "so their errors are taken as independent. A pick near another sensor may gain far "
                "less than this says. A Correlation would allow for that."
            )
            yield Note(text, warns=True, code="independent_errors")
        if self.loss:
            text = "A new reading has the weight that the loss gives on average, outliers included."
            yield Note(text, code="expected_loss")


@dataclass(frozen=True, kw_only=True)
class PlacementSummary(Summary):
    """The content of placement.json. Without a `variance`, the gains are of information.

    Attributes
    ----------
    lowered, leading
        What the picks do for the quantity or for each control, and which of those comes first.
    by_shares
        Whether a gain is the mean share that is removed of several controls' variances.
    """

    kind = "placement"
    title = "Where to measure next"
    order = 90

    gauss_newton: bool
    missed: float
    criterion: str
    of: str
    variance: float | None
    picks: list[Pick]
    sketch_missed: float
    solves: int
    worth: dict[str, Worth]
    lowered: list[Lowered] = field(default_factory=list)
    leading: int = 0
    by_shares: bool = False

    @property
    def _spoken_of(self) -> list[Lowered]:
        """The control of the headline, and the one that gains most."""
        if not self.lowered:
            return []
        first = self.lowered[self.leading]
        best = max(self.lowered, key=lambda row: row.share)
        return [first] if best is first else [first, best]

    def explained(self, *, errors: ErrorsTaken, others: list[Note]) -> Self:
        """Return this with its notes."""
        first = self.picks[0]
        where = " ".join(filter(None, [first.station, place(first.location)]))
        if first.time is not None:
            where += f", at the time {first.time:.6g}"
        text = f"The best place to measure {first.quantity} is {where}. {self._outcome()}"
        notes = [Note(text, code="best")]
        if self.by_shares:
            text = (
                "The picks are chosen for all controls alike, each by the share of its variance "
                "that they remove."
            )
            notes.append(Note(text, code="shares"))
        if len(self.picks) > 1:
            notes.append(Note(self._caveat(errors.correlated), code="greedy"))
        notes += errors.notes()
        if self.sketch_missed >= _EXACT:
            text = (
                "The candidates are compared in a sketch that misses "
                f"{percent(self.sketch_missed)} of their variance; a larger sketch misses less. "
                "The gains of the picks do not depend on it."
            )
            notes.append(Note(text, code="sketch"))
        text = (
            "That is for an estimate that lets θ vary, with the model taken as linear in z and θ. "
            "Where it is not, marginalize gives other standard deviations."
        )
        as_fixed = [
            f"of {row.subject.label} is now {row.subject.amount(row.as_fixed)}"
            for row in self._spoken_of
            if row.as_fixed is not None
        ]
        if as_fixed:
            text += (
                " For the estimate made with θ fixed, and counting the error of θ, the standard "
                f"deviation {', and that '.join(as_fixed)}."
            )
        notes.insert(1, Note(text, code="scope"))
        return replace(self, notes=[*notes, *others])

    def _outcome(self) -> str:
        chosen = f"The {len(self.picks)} picks are" if len(self.picks) > 1 else "That is"
        if self.variance is None:
            gain = sum(pick.gain for pick in self.picks)
            return f"{chosen} expected to give {gain:.3g} nats of information on z and θ."
        clauses = "; and that ".join(row.clause() for row in self._spoken_of)
        return f"{chosen} expected to lower the standard deviation {clauses}."

    def _caveat(self, is_correlated: bool) -> str:
        if self.variance is not None:
            return (
                "Each pick is the best given those before it. That does not guarantee a good "
                "layout: two sensors may cancel an error of θ only together."
            )
        if is_correlated:
            return (
                "Each pick is the best given those before it. That does not guarantee a good "
                "layout: two sensors may cancel a shared error only together."
            )
        bound = "Such greedy picks gain at least 63% of what the best layout would"
        if self.sketch_missed < _EXACT:
            return f"{bound}."
        return f"{bound}, but for what the sketch misses."

    def _scale(self) -> tuple[float, str]:
        """Return the factor that gains are shown with, and what they are then."""
        if self.variance is None:
            return 1.0, "information (nats)"
        what = "variance removed, mean of the controls" if self.by_shares else "variance removed"
        return 100 / (self.variance or 1.0), f"{what} (%)"

    def tables(self) -> Iterator[Table]:
        factor, label = self._scale()
        picks = self.picks
        columns: dict[str, list[Cell]] = {
            "Quantity": [pick.quantity for pick in picks],
            "Station": [pick.station for pick in picks],
            "At": [place(pick.location) for pick in picks],
            "Time": [pick.time for pick in picks],
            "Experiment": [pick.experiment for pick in picks],
        }
        for row in self._spoken_of:
            columns[f"Standard deviation left, of {row.subject.heading}"] = list(row.left)
        if not self.lowered and self.variance is not None:  # the file of an earlier release
            columns["Standard deviation left"] = [math.sqrt(pick.left or 0.0) for pick in picks]
        columns[label.capitalize()] = [factor * pick.gain for pick in picks]
        shown = {heading: cells for heading, cells in columns.items() if set(cells) - {None, ""}}
        yield from_columns("The picks, each after those above it", shown, bars=len(shown) - 1)
        if len(self.lowered) < 2:  # the first sentence says it all
            return
        yield Table(
            "Standard deviations, with θ estimated too",
            ["Of", "Now", "After all picks", "Lowered by"],
            [[r.subject.heading, r.now, r.left[-1], in_percent(r.share)] for r in self.lowered],
        )

    def figures(self) -> Iterator[Figure]:
        factor, label = self._scale()
        for names in self._measured_together():
            worth = self.worth[names[0]]
            subject = listed(list(by_vector(names)))
            if any(
                _holds(own, names[0]) and own.quantity != ", ".join(names) for own in self.picks
            ):
                subject += ", with all else at its place,"
            title = f"What measuring {subject} is worth as the first pick"
            timed = len(worth.times.at) > 1
            if len(worth.places.at) > 1:
                when = ", at the best time" if timed else ""
                gains = factor * np.array(worth.places.gain)
                picks = self._picked_places(names[0])
                yield Located(title + when, worth.places.at, gains, label=label, picks=picks)
            if timed:
                curve = Series(worth.times.at, factor * np.array(worth.times.gain), style="both")
                yield Chart(f"{title}, at the best place", [curve], "time", label, zero=True)

    def _measured_together(self) -> list[list[str]]:
        """Group the quantities that share their worth, as the components of a vector do."""
        groups = []
        for worth in self.worth.values():
            names = sorted(name for name, own in self.worth.items() if own == worth)
            is_joint = any(all(_holds(pick, name) for name in names) for pick in self.picks)
            if is_joint or len(by_vector(names)) == 1:
                groups.append(tuple(names))
            else:  # alike by chance, or by symmetry
                groups += [(name,) for name in names]
        return [list(names) for names in dict.fromkeys(groups)]

    def _picked_places(self, quantity: str) -> dict[str, list[float]]:
        """Return where a quantity is to be measured, by the picks' rows in the table."""
        numbers: dict[tuple[float, ...], list[str]] = {}
        for number, pick in enumerate(self.picks, start=1):
            if _holds(pick, quantity) and place(pick.location):
                numbers.setdefault(tuple(pick.location), []).append(str(number))
        return {", ".join(own): list(location) for location, own in numbers.items()}


def _holds(pick: Pick, quantity: str) -> bool:
    """Say whether a pick measures a quantity, alone or among others."""
    return f", {quantity}, " in f", {pick.quantity}, "
