"""What `posterior` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from hdsa_tape.analysis.phrases import information, percent, place
from hdsa_tape.answers.figures import Figure
from hdsa_tape.answers.in_time import SeriesForecast
from hdsa_tape.answers.rows import Estimated, ThetaEntry
from hdsa_tape.answers.summary import Display, Summary
from hdsa_tape.answers.tables import SHOWN, Cell, Table, Worded
from hdsa_tape.decisions.posterior.verdict import (
    UNTESTED,
    Judged,
    TwinTest,
    on_others,
    written,
)
from hdsa_tape.notes import Note
from hdsa_tape.uncertainty.twins_limits import Verdict

MAP_TITLES = {
    "total": "The standard deviation of the estimate",
    "from_prior": "The standard deviation from the prior",
    "from_data": "The standard deviation from the noise of the data",
    "from_parameters": "The standard deviation from the parameters",
}
RESOLUTION_TITLE = "The resolution, as the share of the prior variance that the data remove"
_PARTS = ["From the prior", "From the data's noise", "From θ"]
_SPELLED_OUT = 4  # gradients that get a sentence


@dataclass(frozen=True)
class PosteriorRow(Estimated):
    """A value, its standard deviation, the three parts of that, and whether they hold.

    A field's `value` is its rms, and one of scalar values has a `mean` too.
    """

    value: float
    total: float
    from_prior: float
    from_data: float
    from_parameters: float
    mean: float | None = None
    verdict: Verdict | None = None
    distance: float | None = None

    @property
    def judged(self) -> Judged:
        assert self.verdict is not None
        return Judged(self.label, self.verdict, self.distance)

    def cells(self, *, is_tested: bool) -> list[Cell]:
        """Return its row of the table."""
        parts = [self.from_prior, self.from_data, self.from_parameters]
        judged = [self.verdict or "not tested", _cell(self.distance)] if is_tested else []
        value = self.value_cell(self.value, self.mean, self.total)
        return [self.heading_cell(self.mean), value, *parts, self.total, *judged]


@dataclass(frozen=True)
class GradientEntry(ThetaEntry):
    """A derivative by θᵢ, and the standard deviation of θᵢ."""

    gradient: float
    deviation: float


@dataclass(frozen=True)
class LeadingGradient:
    """The largest derivatives of a quantity's variance, or with no name of the information gain."""

    name: str | None
    entries: list[GradientEntry]


@dataclass(frozen=True)
class GradientMethod:
    """How the gradients were found, or why they were not.

    Attributes
    ----------
    failure
        Why the model could not be run beside the estimate.
    indefinite
        Whether the whole Hessian, which they need, is not positive definite.
    whole_hessian
        Whether they are of the whole Hessian, although the variances are by Gauss–Newton.
    sampled
        The share of the information gain's that is estimated by sampling.
    error
        If random draws give it, the largest standard error over the largest entry.
    """

    failure: str | None = None
    indefinite: bool = False
    whole_hessian: bool = False
    sampled: float = 0.0
    error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class PosteriorSummary(Summary):
    """The content of posterior.json. The controls' rows come before the quantities'.

    `verdict` and `distance` are those of the control that holds least. They are None, as is
    `test`, if the approximation was not tested. `resolution` has the mean of that map for each
    control.
    """

    kind = "posterior"
    title = "How uncertain the estimate is"
    order = 70

    gauss_newton: bool
    missed: float
    information_gain: float | None
    rows: list[PosteriorRow]
    gradients: list[LeadingGradient]
    verdict: Verdict | None = None
    distance: float | None = None
    test: TwinTest | None = None
    resolution: list[float] | None = None
    series: list[SeriesForecast] = field(default_factory=list)

    def explained(
        self,
        *,
        spelled_out: list[int],
        labels: Mapping[str, str],
        subjects: Mapping[str, Estimated],
        of_map: list[Note],
        probed: float,
        method: GradientMethod,
        of_estimate: list[Note],
        others: list[Note],
    ) -> Self:
        """Return this with its notes. `probed` is the sampled share of the variance from θ."""
        notes = [*self._findings(spelled_out), *of_map]
        notes += [note for projection in self.series[:_SPELLED_OUT] for note in projection.notes()]
        long = [projection for projection in self.series if len(projection.values) > 1]
        if long and self.test is not None:
            text = (
                "A series is tested at its last time. To test another, name it among the "
                f"quantities, as in {long[0].example!r}."
            )
            notes.append(Note(text, code="series_tested"))
        if self.test is not None:
            rows = [row.judged for row in self.rows]
            notes += self.test.notes(rows, gauss_newton=self.gauss_newton)
        if self.information_gain is not None:
            notes.append(Note(information(self.information_gain), code="information_gain"))
        if probed > 1e-3:
            text = f"Of the variance from θ, {percent(probed)} is estimated by sampling."
            notes.append(Note(text, code="sampled"))
        for gradient in self.gradients[:_SPELLED_OUT]:
            notes += _leader(gradient, labels, subjects)
        return replace(self, notes=[*notes, *of_estimate, *_on_gradients(method), *others])

    def _findings(self, spelled_out: list[int]) -> Iterator[Note]:
        """The first may be quoted alone, so it also says where else the approximation is worse."""
        first, *others = (self.rows[i] for i in spelled_out)
        ending = UNTESTED
        if self.test is not None:
            worse = (row for row in self.rows if row.verdict not in ("holds", first.verdict))
            ending = on_others([row.judged for row in worse])
        yield Note(f"{_finding(first, self.test)} {ending}".strip(), code="deviation")
        for row in others:
            yield Note(_finding(row, self.test), code="deviation")

    def tables(self) -> Iterator[Table]:
        is_tested = self.test is not None
        judged = ["Verdict", "Distance"] if is_tested else []
        yield Table(
            "Standard deviations, which add in squares",
            ["Of", "Value", *_PARTS, "Total", *judged],
            [row.cells(is_tested=is_tested) for row in self.rows],
        )
        yield from (projection.table() for projection in self.series)
        if self.test is not None and self.test.with_exact_theta is not None:
            yield Table(
                "The normal approximation with θ exact",
                ["Of", "Verdict", "Distance"],
                [
                    [row.label, row.verdict, _cell(row.distance)]
                    for row in self.test.with_exact_theta
                ],
            )
        ends = {own.name: f" at {own.times.spoken[-1]}" for own in self.series}
        for gradient in self.gradients:
            what = "the information gain"
            if gradient.name is not None:
                what = f"the variance of {gradient.name}{ends.get(gradient.name, '')}"
            yield Table(
                f"How θ changes {what}",
                ["Parameter", "At", "For a unit", "For one standard deviation"],
                [
                    [e.label, place(e.location), e.gradient, e.gradient * e.deviation or None]
                    for e in gradient.entries[:SHOWN]
                ],
            )

    def figures(self) -> Iterator[Figure]:
        for projection in self.series:
            yield from projection.figures()


def as_untested(display: Display) -> Display:
    """Say of a posterior that an earlier release stored that it had no test."""
    text = "The normal approximation was not tested. Run posterior again for a verdict."
    first, *others = display.notes
    return replace(display, notes=[first, Note(text, code="untested"), *others])


def _cell(distance: float | None) -> Cell:
    return None if distance is None else Worded(distance, written(distance))


def _finding(row: PosteriorRow, test: TwinTest | None) -> str:
    variance = row.total**2 or 1.0
    prior = percent(row.from_prior**2 / variance)
    data = percent(row.from_data**2 / variance)
    theta = percent(row.from_parameters**2 / variance)
    return (
        f"{_deviation(row, test)} Of its variance, {prior} is from the prior, {data} from the "
        f"noise of the data and {theta} from θ."
    )


def _deviation(row: PosteriorRow, test: TwinTest | None) -> str:
    """Give a standard deviation. A doubt is in the same sentence, so that it is quoted too."""
    subject = f"standard deviation of {row.label}"
    amount = row.amount(row.total)
    if test is None:
        return f"The {subject} is {amount}."
    margin = test.margin(row.judged)
    if row.verdict == "fails":
        return f"Do not rely on the {subject}, {amount}: the normal approximation fails, {margin}."
    if row.verdict == "roughly":
        return (
            f"The {subject} is about {amount}: the normal approximation holds only roughly, "
            f"{margin}."
        )
    return f"The {subject} is {amount}. The normal approximation behind it holds, {margin}."


def _leader(
    gradient: LeadingGradient, labels: Mapping[str, str], subjects: Mapping[str, Estimated]
) -> Iterator[Note]:
    first = gradient.entries[0]
    what = "The information gain"
    if gradient.name is not None:
        what = f"The variance of {subjects[gradient.name].label} at a known θ"
    step = "one standard deviation" if first.deviation else "a unit"
    change = first.gradient * (first.deviation or 1.0)
    if change:
        entry = first.spoken(labels)
        text = f"{what} changes most with the entry {entry}: by {change:.3g} for {step}."
        yield Note(text, code="sensitivity")


def _on_gradients(method: GradientMethod) -> Iterator[Note]:
    if method.failure is not None:
        yield Note(f"The sensitivities are left out: {method.failure}.", True, "no_sensitivities")
    if method.indefinite:
        yield Note("The sensitivities need a positive definite Hessian.", code="indefinite")
    if method.whole_hessian:
        yield Note("The sensitivities are those of the whole Hessian.", code="whole_hessian")
    if method.error:
        text = (
            "The information gain's sensitivity is estimated by sampling, to about "
            f"{percent(method.error)} of its largest entry."
        )
        yield Note(text, code="sensitivity_sampled")
    elif method.sampled > 1e-4:
        text = (
            f"Of the information gain's sensitivity, about {percent(method.sampled)} is estimated "
            "by sampling."
        )
        yield Note(text, code="sensitivity_sampled")
