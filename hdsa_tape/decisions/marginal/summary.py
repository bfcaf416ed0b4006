"""What `marginalize` found, and how that is said and shown."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Self

from hdsa_tape.analysis.phrases import listed, percent, resolved
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import (
    Cell,
    Table,
    Worded,
    from_columns,
    in_range,
)
from hdsa_tape.decisions import learned
from hdsa_tape.decisions.learned import LearnedEntry
from hdsa_tape.decisions.marginal.methods import Integration, JointIteration, JointStep
from hdsa_tape.notes import Note

_NARROWED = 0.95
_SCALES = {"weight": "the weight of R", "noise": "the level of the noise"}

ESTIMATE_MAP = "The estimate with θ uncertain"
CHANGE_MAP = "The change from the estimate with θ fixed"
DEVIATION_MAP = "The standard deviation with θ uncertain"


@dataclass(frozen=True)
class MarginalRow(Estimated):
    """A value and its standard deviation, with θ `fixed` and with θ estimated too.

    If the problem is `bounded`, a standard deviation of 0 is a bound's doing. A scalar field's
    values are root mean squares, so it has its means too.
    """

    fixed: float
    value: float
    change: float
    deviation: float
    fixed_deviation: float | None = None
    bounded: bool = False
    fixed_mean: float | None = None
    mean: float | None = None

    def is_pinned(self, deviation: float | None) -> bool:
        """Say whether bounds hold all that one of its standard deviations rests on."""
        return self.bounded and deviation == 0

    def cell(self, deviation: float | None) -> Cell:
        """Return one of its standard deviations for a table."""
        return Worded(deviation, "on a bound") if self.is_pinned(deviation) else deviation


@dataclass(frozen=True)
class LearnedScale:
    """The logarithm of the factor on the "weight" or the "noise", and its standard deviations."""

    name: str
    logarithm: float
    before: float
    after: float

    @property
    def label(self) -> str:
        return _SCALES[self.name]

    @property
    def factor(self) -> float:
        return math.exp(self.logarithm)

    @property
    def interval(self) -> tuple[float, float]:
        """That of the factor, for 95%."""
        reach = NormalDist().inv_cdf(0.975) * self.after
        return math.exp(self.logarithm - reach), math.exp(self.logarithm + reach)

    def finding(self) -> str:
        """Say what the data say of it."""
        factor, low, high = (resolved(x, x * self.after) for x in (self.factor, *self.interval))
        text = f"{self.label} at {factor} times the stated one (95% interval: {low} to {high})."
        if self.after < _NARROWED * self.before:
            return f"The data put {text}"
        return f"The data narrow its stated range by under 5%, and leave {text}"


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
    peak: bool = True  # a file that does not say holds one
    scales: list[LearnedScale] = field(default_factory=list)

    def explained(
        self,
        *,
        spelled_out: list[int],
        labels: Mapping[str, str],
        method: Integration | JointIteration | JointStep,
        theta_size: int,
        in_prior: list[str],
        of_estimate: list[Note],
        others: list[Note],
    ) -> Self:
        """Return this with its notes. `in_prior` are the uncertain parameters of R."""
        notes = [Note(self._finding(self.rows[i]), code="estimate") for i in spelled_out]
        notes += of_estimate
        if self.parameters:
            notes.append(Note(self._learned(labels), code="theta"))
        notes += [Note(scale.finding(), code=scale.name) for scale in self.scales]
        notes += method.notes(labels)
        notes += learned.of_leading(self.parameters, labels, theta_size)
        for scale in self.scales:
            name = f"The logarithm of {scale.label}"
            notes += learned.implausible(name, scale.logarithm / scale.before, 1)
        if in_prior and self.peak:
            text = (
                f"R depends on {', '.join(in_prior)}. That is sound for the prior's mean, but not "
                "for a weight, which the joint peak always lowers: leave out peak=True."
            )
            notes.append(Note(text, True, "theta_in_prior"))
        return replace(self, notes=notes + others)

    def iterated_instead(self) -> Self:
        """Return this with a note that one step was asked for, and failed."""
        text = (
            "The model is not linear over this step: a single one made the fit worse or took an "
            "entry off its bound, so this iterates instead."
        )
        return replace(self, notes=[*self.notes, Note(text, code="iterated")])

    @property
    def _uncertain(self) -> str:
        """Name what is estimated besides z."""
        names = [scale.label for scale in self.scales]
        return listed(["θ", *names] if self.parameters else names)

    def _finding(self, row: MarginalRow) -> str:
        if not (self.parameters or self.scales):
            opening = "With all of θ taken as exact"
        elif self.peak:
            opening = "At the joint peak of z and θ"
        else:
            opening = f"With {self._uncertain} estimated too"
        fixed = "θ fixed"
        if self.scales:
            fixed = "those fixed" if self.parameters or len(self.scales) > 1 else "that fixed"
        counting = ", counting the error of θ" if self.parameters else ""
        if row.field:
            text = f"{opening}, {row.label} moves by {row.amount(row.change)}."
            if row.is_pinned(row.deviation):
                return f"{text} Bounds hold all of it, so it has no standard deviation here."
            text += f" That estimate has a standard deviation of {row.amount(row.deviation)}"
            if row.fixed_deviation is None or row.is_pinned(row.fixed_deviation):
                return f"{text}."
            as_fixed = row.amount(row.fixed_deviation)
            return f"{text}, where the one made with {fixed} has {as_fixed}{counting}."
        now = row.with_error(row.value, row.deviation)
        if row.is_pinned(row.deviation):
            now = f"held at {row.amount(row.value)} by a bound, which does not make it known"
        if row.fixed_deviation is None:
            as_fixed = f"gives {row.resolved(row.fixed, row.deviation)}"
        elif row.is_pinned(row.fixed_deviation):
            as_fixed = f"has it held at {row.amount(row.fixed)} by a bound"
        else:
            as_fixed = f"gives {row.with_error(row.fixed, row.fixed_deviation)}{counting}"
        return f"{opening}, {row.label} is {now}. The estimate made with {fixed} {as_fixed}."

    def _learned(self, labels: Mapping[str, str]) -> str:
        first = self.parameters[0]
        best = min(self.parameters, key=lambda entry: entry.after / entry.before)
        change = f"{first.theta / first.before:.2g} ± {first.after / first.before:.2g}"
        who, they = (
            ("The peak moves", "It narrows") if self.peak else ("The data move", "They narrow")
        )
        moved = f"{who} {first.spoken(labels)} most, by {change} times its stated deviation."
        if best.after < _NARROWED * best.before:
            left = percent(best.after / best.before)
            entry = best.spoken(labels)
            return f"{moved} {they} {entry} most, to {left} of its stated deviation."
        return f"{moved} {they} no parameter by more than 5%."

    def tables(self) -> Iterator[Table]:
        rows = self.rows
        columns: dict[str, list[Cell]] = {
            "Of": [row.heading_cell(row.mean) for row in rows],
            "Fixed": [row.value_cell(row.fixed, row.fixed_mean, row.deviation) for row in rows],
            "Uncertain": [row.value_cell(row.value, row.mean, row.deviation) for row in rows],
            "Change": [row.change for row in rows],
        }
        if rows[0].fixed_deviation is None:
            columns["Standard deviation"] = [row.cell(row.deviation) for row in rows]
        else:
            heading = "Standard deviation, fixed (with θ's error)"
            columns[heading] = [row.cell(row.fixed_deviation) for row in rows]
            columns["Standard deviation, uncertain"] = [row.cell(row.deviation) for row in rows]
        yield from_columns("With θ fixed, and with θ uncertain", columns)
        if self.peak:
            yield learned.table_of("θ at the joint peak", self.parameters)
        else:
            shown = learned.of_each_parameter(self.parameters)
            yield learned.table_of("What the data say of θ", shown)
        yield Table(
            "What the data say of the weight and the noise, as factors on the stated ones",
            ["Of", "Factor", "95% interval", "Deviation of its logarithm before", "After"],
            [[s.label, s.factor, in_range(*s.interval), s.before, s.after] for s in self.scales],
        )
