"""What `posterior` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

from hdsa_tape.analysis.phrases import information, percent, place
from hdsa_tape.answers.rows import Estimated, ThetaEntry
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import SHOWN, Cell, Table, beside_error
from hdsa_tape.notes import Note

MAP_TITLES = {
    "total": "The standard deviation of the estimate",
    "from_prior": "The standard deviation from the prior",
    "from_data": "The standard deviation from the noise of the data",
    "from_parameters": "The standard deviation from the parameters",
}
_SPELLED_OUT = 4  # gradients that get a sentence


@dataclass(frozen=True)
class PosteriorRow(Estimated):
    """A value, its standard deviation, and the three parts of that."""

    value: float
    total: float
    from_prior: float
    from_data: float
    from_parameters: float

    def cells(self) -> list[Cell]:
        """Return its row of the table."""
        parts = [self.from_prior, self.from_data, self.from_parameters]
        return [self.heading, beside_error(self.value, self.total), *parts, self.total]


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
    """The content of posterior.json. The controls' rows come before the quantities'."""

    kind = "posterior"
    title = "How uncertain the estimate is"
    order = 70

    gauss_newton: bool
    missed: float
    information_gain: float | None
    rows: list[PosteriorRow]
    gradients: list[LeadingGradient]

    def explained(
        self,
        *,
        spelled_out: list[int],
        labels: Mapping[str, str],
        subjects: Mapping[str, Estimated],
        probed: float,
        method: GradientMethod,
        of_estimate: list[Note],
        others: list[Note],
    ) -> Self:
        """Return this with its notes. `probed` is the sampled share of the variance from θ."""
        notes = [Note(_finding(self.rows[i]), code="deviation") for i in spelled_out]
        if self.information_gain is not None:
            notes.append(Note(information(self.information_gain), code="information_gain"))
        if probed > 1e-3:
            text = f"Of the variance from θ, {percent(probed)} is estimated by sampling."
            notes.append(Note(text, code="sampled"))
        for gradient in self.gradients[:_SPELLED_OUT]:
            notes += _leader(gradient, labels, subjects)
        return replace(self, notes=[*notes, *of_estimate, *_on_gradients(method), *others])

    def tables(self) -> Iterator[Table]:
        yield Table(
            "Standard deviations, which add in squares",
            ["Of", "Value", "From the prior", "From the data's noise", "From θ", "Total"],
            [row.cells() for row in self.rows],
        )
        for gradient in self.gradients:
            what = "the information gain"
            if gradient.name is not None:
                what = f"the variance of {gradient.name}"
            yield Table(
                f"How θ changes {what}",
                ["Parameter", "At", "For a unit", "For one standard deviation"],
                [
                    [e.label, place(e.location), e.gradient, e.gradient * e.deviation or None]
                    for e in gradient.entries[:SHOWN]
                ],
            )


def _finding(row: PosteriorRow) -> str:
    variance = row.total**2 or 1.0
    prior = percent(row.from_prior**2 / variance)
    data = percent(row.from_data**2 / variance)
    theta = percent(row.from_parameters**2 / variance)
    return (
        f"The standard deviation of {row.label} is {row.amount(row.total)}. Of its variance, "
        f"{prior} is from the prior, {data} from the noise of the data and {theta} from θ."
    )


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
