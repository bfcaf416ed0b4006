"""What `marginalize` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

from hdsa_tape.analysis.phrases import percent, place
from hdsa_tape.answers.rows import Estimated, ThetaEntry
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import SHOWN, Cell, Table, beside_error, from_columns
from hdsa_tape.notes import Note

NOTICEABLE = 0.5
"""A change of the objective that counts: what one standard deviation in one direction costs."""

ESTIMATE_MAP = "The estimate with θ uncertain"
CHANGE_MAP = "The change from the estimate with θ fixed"
DEVIATION_MAP = "The standard deviation with θ uncertain"


@dataclass(frozen=True)
class MarginalRow(Estimated):
    """A value and its standard deviation, with θ `fixed` and with θ estimated too."""

    fixed: float
    value: float
    change: float
    deviation: float
    fixed_deviation: float | None = None


@dataclass(frozen=True)
class LearnedEntry(ThetaEntry):
    """What the data say of θᵢ, and its standard deviation before and after them."""

    theta: float
    before: float
    after: float


@dataclass(frozen=True)
class JointIteration:
    """How the joint minimiser ended."""

    converged: bool
    message: str

    def notes(self) -> Iterator[Note]:
        """Say so."""
        if self.converged:
            yield Note(f"This is the joint minimiser. {self.message}", code="method")
        else:
            yield Note("This is the minimiser's last iterate.", code="method")
            yield Note(self.message, True, "joint_unconverged")


@dataclass(frozen=True)
class JointStep:
    """By how much one Newton step lowered the objective, and by how much it should have."""

    gained: float
    promised: float
    clipped: bool

    def notes(self) -> Iterator[Note]:
        """Say so."""
        yield Note("This is one Newton step from the estimate with θ fixed.", code="method")
        if not abs(self.gained - self.promised) <= NOTICEABLE:
            verb = "lowers" if self.gained > 0 else "raises"
            text = (
                "The model is not linear over this step, which should lower the objective by "
                f"{self.promised:.3g} and {verb} it by {abs(self.gained):.3g}. "
                "Use exact=True (--exact)."
            )
            yield Note(text, True, "nonlinear")
        if self.clipped:
            text = "The step crosses a bound, and was cut there. Use exact=True."
            yield Note(text, True, "active_set")


@dataclass(frozen=True, kw_only=True)
class MarginalSummary(Summary):
    """The content of marginal.json. The controls' rows come before the quantities'."""

    kind = "marginal"
    title = "The estimate with the parameters θ uncertain"
    order = 80

    gauss_newton: bool
    missed: float
    exact: bool
    rows: list[MarginalRow]
    parameters: list[LearnedEntry]

    def explained(
        self,
        *,
        spelled_out: list[int],
        labels: Mapping[str, str],
        method: JointIteration | JointStep,
        theta_size: int,
        in_prior: list[str],
        of_estimate: list[Note],
        others: list[Note],
    ) -> Self:
        """Return this with its notes. `in_prior` are the uncertain parameters of R."""
        notes = [Note(_finding(self.rows[i]), code="estimate") for i in spelled_out]
        notes += of_estimate
        if self.parameters:
            notes.append(Note(self._learned(labels), code="theta"))
        notes += method.notes()
        if self.parameters:
            notes += _implausible(self.parameters[0], labels, theta_size)
        if in_prior:
            text = (
                f"R depends on {', '.join(in_prior)}. That is sound for the prior's mean, but not "
                "for a weight, which J always favours lowering: give a weight the deviation 0."
            )
            notes.append(Note(text, True, "theta_in_prior"))
        return replace(self, notes=notes + others)

    def iterated_instead(self) -> Self:
        """Return this with a note that one step was asked for, and failed."""
        text = (
            "The model is not linear over this step: a single one made the fit worse, so this "
            "iterates instead."
        )
        return replace(self, notes=[*self.notes, Note(text, code="iterated")])

    def _learned(self, labels: Mapping[str, str]) -> str:
        first = self.parameters[0]
        best = min(self.parameters, key=lambda entry: entry.after / entry.before)
        change = f"{first.theta / first.before:.2g} ± {first.after / first.before:.2g}"
        moved = (
            f"The data move {first.spoken(labels)} most, by {change} times its stated deviation."
        )
        if best.after < 0.95 * best.before:
            left = percent(best.after / best.before)
            entry = best.spoken(labels)
            return f"{moved} They narrow {entry} most, to {left} of its stated deviation."
        return f"{moved} They narrow no parameter by more than 5%."

    def tables(self) -> Iterator[Table]:
        rows = self.rows
        columns: dict[str, list[Cell]] = {
            "Of": [row.heading for row in rows],
            "Fixed": [beside_error(row.fixed, row.deviation) for row in rows],
            "Uncertain": [beside_error(row.value, row.deviation) for row in rows],
            "Change": [row.change for row in rows],
        }
        if rows[0].fixed_deviation is None:
            columns["Standard deviation"] = [row.deviation for row in rows]
        else:
            heading = "Standard deviation, fixed (with θ's error)"
            columns[heading] = [row.fixed_deviation for row in rows]
            columns["Standard deviation, uncertain"] = [row.deviation for row in rows]
        yield from_columns("With θ fixed, and with θ uncertain", columns)
        leading = self.parameters[:SHOWN]
        yield Table(
            "What the data say of θ, the largest change over its deviation first",
            ["Parameter", "At", "Change", "Deviation before", "Deviation after"],
            [[e.label, place(e.location), e.theta, e.before, e.after] for e in leading],
        )


def _finding(row: MarginalRow) -> str:
    if row.field:
        text = (
            f"With θ estimated too, {row.label} moves by {row.amount(row.change)}. That estimate "
            f"has a standard deviation of {row.amount(row.deviation)}"
        )
        if row.fixed_deviation is None:
            return f"{text}."
        as_fixed = row.amount(row.fixed_deviation)
        return f"{text}, where the one made with θ fixed has {as_fixed}, counting the error of θ."
    text = f"With θ estimated too, {row.label} is {row.with_error(row.value, row.deviation)}"
    if row.fixed_deviation is None:
        as_fixed = row.resolved(row.fixed, row.deviation)
    else:
        as_fixed = f"{row.with_error(row.fixed, row.fixed_deviation)}, counting the error of θ"
    return f"{text}. The estimate made with θ fixed gives {as_fixed}."


def _implausible(entry: LearnedEntry, labels: Mapping[str, str], theta_size: int) -> Iterator[Note]:
    """Warn of a change that chance gives any of the entries less than once in a hundred times."""
    size = abs(entry.theta) / entry.before
    if size > NormalDist().inv_cdf(1 - 0.005 / theta_size):
        text = (
            f"{entry.spoken(labels)} moves by {size:.3g} of its stated standard deviations. "
            "Either that is too small, or it stands in for an error that the model does not hold."
        )
        yield Note(text, True, "implausible_theta")
