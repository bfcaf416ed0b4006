"""What `choose_weight` found, and how that is said and shown."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

from hdsa_tape.analysis.phrases import listed
from hdsa_tape.answers.figures import Chart, Figure, Series
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import Cell, Table, Worded, from_columns
from hdsa_tape.notes import Note

RULES = {
    "discrepancy": "the discrepancy principle",
    "lcurve": "the L-curve",
    "evidence": "the evidence",
}
ESTIMATE_MAP = "The estimate at the chosen weight"
_CRITERIA = {"discrepancy": "2M/n", "lcurve": "Curvature", "evidence": "Log evidence"}
_FAINT = 0.3  # the curvature of a bend that takes two decades to turn by a right angle
_CLOSE = 2.0  # weights within this factor are as good as the same
_MOST_CURVES = 5
_AXIS = "factor on the regularisation"


@dataclass(frozen=True)
class TriedWeight:
    """The minimiser of M + γR at one γ. `held` counts its entries on a bound."""

    weight: float
    misfit: float
    regularization: float
    criterion: float
    rank: int
    held: int
    leader: str | None
    ranking: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class WeightSearch:
    """What the search met, beyond its curve.

    Attributes
    ----------
    quadratic
        False if the evidence was asked of an R that is not quadratic.
    on_noise
        Why the misfit is not of the scale that the rule takes it to have.
    early_ends
        Why the curve does not reach over the range, or a decade from the choice.
    nearby
        The weights within about a decade of the choice.
    labels
        What to call each parameter.
    kinked
        Whether the active set changes near the choice.
    limit_reached
        Whether the eigensolver was cut short at any weight.
    evidence_error
        The standard error of the log evidence at the choice, if that is sampled.
    """

    quadratic: bool
    on_noise: list[Note]
    early_ends: list[str]
    nearby: list[TriedWeight]
    labels: dict[str, str]
    kinked: bool
    limit_reached: bool
    evidence_error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class WeightSummary(Summary):
    """The content of weight.json.

    Attributes
    ----------
    searched, corners
        The factors at the two ends of what was searched, and at each corner of the L-curve.
    measure
        What the effects in a ranking are.
    by_fit
        Whether the discrepancy principle took the fit's χ² for 2M/n, as it does under a loss.
    """

    kind = "weight"
    title = "The weight of the regularisation"
    order = 30

    rule: str
    weight: float
    data_count: int | None
    model_runs: int
    curve: list[TriedWeight]
    searched: list[float] = field(default_factory=list)
    corners: list[float] = field(default_factory=list)
    measure: str | None = None
    by_fit: bool = False

    @property
    def _criterion(self) -> str:
        return "χ²" if self.by_fit else _CRITERIA[self.rule]

    @property
    def chosen(self) -> TriedWeight:
        """The row of the choice."""
        return self._at(self.weight)

    def _at(self, weight: float) -> TriedWeight:
        return {row.weight: row for row in self.curve}[weight]

    def explained(self, search: WeightSearch) -> Self:
        """Return this with its notes."""
        text = f"By {RULES[self.rule]}, multiply the regularisation by {self.weight:.3g}."
        notes = [Note(text, code="weight"), Note(self._reason(), code="reason")]
        notes += [*self._range(search), *search.on_noise]
        if not search.quadratic:
            text = (
                "The regularisation is not quadratic, so it is no Gaussian prior. The evidence "
                "takes it for one about each estimate, with a least value of 0, and may be far off."
            )
            notes.append(Note(text, True, "not_quadratic"))
        for cause in search.early_ends:
            notes.append(Note(f"The curve ends early: {cause}.", True, "early_end"))
        if self.chosen.leader and len(self.chosen.ranking) > 1:
            notes += self._leadership(search)
        notes += self._cautions(search)
        text = (
            f"This took {len(self.curve)} inversions, with {self.model_runs} model runs and "
            f"{self.hessian_actions} Hessian actions. The problem keeps its present weight."
        )
        return replace(self, notes=[*notes, Note(text, code="cost")])

    def _reason(self) -> str:
        present = self._at(1.0).criterion
        if self.by_fit:
            return (
                "There the model fits the data as closely as their standard deviations allow, but "
                f"for the outliers that the loss down-weights: χ² is {self.chosen.criterion:.2f}, "
                f"and at the present weight {present:.3g}."
            )
        if self.rule == "discrepancy":
            return (
                f"There the model fits the {self.data_count} data as closely as their standard "
                f"deviations allow: 2M/n is 1, and at the present weight {present:.3g}."
            )
        if self.rule == "lcurve":
            which = "sharpest corner" if len(self.corners) > 1 else "corner"
            return (
                f"That is the {which}: a smaller weight makes the estimate much rougher for little "
                "gain in the fit, and a larger one costs much of the fit."
            )
        return (
            "There the data are most likely: the log of their density is "
            f"{self.chosen.criterion - present:.3g} above that at the present weight."
        )

    def _range(self, search: WeightSearch) -> Iterator[Note]:
        low, high = self.searched
        text = f"The search was over the factors from {low:.3g} to {high:.3g}"
        if self.rule != "lcurve":
            text = f"The search tried factors from {low:.3g} to {high:.3g}"
        if self.rule == "evidence":
            text += ". It climbs to one maximum, and does not look for another"
        if len(self.corners) == 1 and not search.early_ends:
            text += ", and found no other corner"
        yield Note(f"{text}.", code="range")
        if len(self.corners) > 1:
            rows = map(self._at, self.corners)
            each = [f"{row.weight:.3g} (curvature {row.criterion:.2g})" for row in rows]
            text = (
                f"The L-curve has {len(each)} corners, at the factors {listed(each, len(each))}. "
                f"{self.weight:.3g} is chosen as the sharpest, which need not be the best. Compare "
                "another rule, or search a range that holds only the corner that you trust."
            )
            yield Note(text, True, "several_corners")

    def _leadership(self, search: WeightSearch) -> Iterator[Note]:
        def leader(row: TriedWeight) -> str:
            return search.labels[row.leader] if row.leader else "none"

        present = self._at(1.0)
        now = "as" if present.leader == self.chosen.leader else f"and {leader(present)}"
        text = f"At that weight {leader(self.chosen)} leads the ranking, {now} at the present one."
        yield Note(text, code="leader")
        # A change of leader bears on the result or the choice if it is between them, or close by.
        low = min(self.weight, 1.0) / _CLOSE
        high = max(self.weight, 1.0) * _CLOSE
        bearing = self._rival([row for row in self.curve if low <= row.weight <= high])
        if rival := bearing or self._rival(search.nearby):
            where = f"{rival.weight:.3g} times the present weight"
            if rival is present:
                where = "the present weight"
            text = (
                f"The leader depends on the weight: it is {leader(rival)} at {where}, and "
                f"{leader(self.chosen)} at the chosen factor of {self.weight:.3g}."
            )
            yield Note(text, bearing is not None, "leader_changes")
        elif len(search.nearby) > 1:
            text = (
                f"It leads at every weight tried from {search.nearby[0].weight:.3g} to "
                f"{search.nearby[-1].weight:.3g} at which the data inform any direction."
            )
            yield Note(text, code="leader_stays")

    def _rival(self, rows: list[TriedWeight]) -> TriedWeight | None:
        """Return the row nearest to the choice that has another leader."""
        rivals = [row for row in rows if row.leader not in (None, self.chosen.leader)]
        return min(rivals, key=lambda row: abs(math.log(row.weight / self.weight)), default=None)

    def _cautions(self, search: WeightSearch) -> Iterator[Note]:
        if self.rule == "evidence" and any(row.held for row in self.curve):
            text = (
                "The evidence counts the entries on a bound as known, so it is only an "
                "approximation."
            )
            yield Note(text, True, "bounds")
        if self.rule == "lcurve" and self.chosen.criterion < _FAINT:
            text = (
                f"The corner is faint, with a curvature of {self.chosen.criterion:.2g}, so it says "
                "little about the weight. Compare another rule."
            )
            yield Note(text, True, "faint_corner")
        if self.rule == "lcurve" and search.kinked:
            text = (
                "Entries reach or leave a bound near the corner. That puts kinks in the L-curve, "
                "so the corner may be off by a factor of about 2."
            )
            yield Note(text, True, "kinks")
        if search.evidence_error:
            text = f"The log evidence is sampled, to about ± {search.evidence_error:.2g}."
            yield Note(text, code="sampled")
        if search.limit_reached:
            text = (
                "At some weights the eigensolver stopped at its limit, so the rankings there, and "
                "the evidence, are rough."
            )
            yield Note(text, True, "max_actions")

    def _factor(self, row: TriedWeight) -> Worded:
        roles = []
        if row.weight == 1:
            roles.append("present")
        if row.weight == self.weight:
            roles.append("chosen")
        elif row.weight in self.corners:
            roles.append("corner")
        text = f"{row.weight:.3g}"
        if roles:
            text += f" ({', '.join(roles)})"
        return Worded(row.weight, text)

    def tables(self) -> Iterator[Table]:
        columns: dict[str, list[Cell]] = {
            "Factor": [self._factor(row) for row in self.curve],
            "Misfit M": [row.misfit for row in self.curve],
            "Regularisation R": [row.regularization for row in self.curve],
            self._criterion: [row.criterion for row in self.curve],
            "Informed directions": [row.rank for row in self.curve],
        }
        if any(row.held for row in self.curve):
            columns["On a bound"] = [row.held for row in self.curve]
        yield from_columns("The weights that were tried", columns)
        names = list(self.chosen.ranking)[:_MOST_CURVES]
        if names:
            yield Table(
                self._measured("The effects of the leading parameters"),
                ["Factor", "Leader", *names],
                [[self._factor(r), r.leader, *map(r.ranking.get, names)] for r in self.curve],
            )

    def figures(self) -> Iterator[Figure]:
        name = self._criterion
        weights = [row.weight for row in self.curve]
        criteria = [row.criterion for row in self.curve]
        logy = self.rule == "discrepancy" and min(criteria) > 0
        series = self._marked(weights, criteria)
        yield Chart(f"{name} against the weight", series, _AXIS, name, logx=True, logy=logy)
        misfits = [row.misfit for row in self.curve]
        penalties = [row.regularization for row in self.curve]
        if min(misfits + penalties) > 0:
            series = self._marked(misfits, penalties)
            yield Chart("The L-curve", series, "misfit M", "regularisation R", logx=True, logy=True)
        effects = []
        for name in list(self.chosen.ranking)[:_MOST_CURVES]:
            rows = [row for row in self.curve if row.ranking.get(name)]
            if rows:
                sizes = [row.ranking[name] for row in rows]
                effects.append(Series([row.weight for row in rows], sizes, name, "both"))
        if effects:
            title = "The ranking along the weight"
            yield Chart(title, effects, _AXIS, self._measured("effect"), logx=True, logy=True)

    def _measured(self, text: str) -> str:
        return f"{text} ({self.measure})" if self.measure else text

    def _marked(self, x: list[float], y: list[float]) -> list[Series]:
        """Return a curve through all the weights, with the chosen one and other corners on it."""
        i = self.curve.index(self.chosen)
        series = [Series(x, y, "tried", "both"), Series([x[i]], [y[i]], "chosen", "points")]
        others = [j for j, row in enumerate(self.curve) if row.weight in self.corners and j != i]
        if others:
            corners = [x[j] for j in others], [y[j] for j in others]
            series.append(Series(*corners, "other corners", "points"))
        return series
