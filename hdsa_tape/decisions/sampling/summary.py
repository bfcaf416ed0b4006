"""What `sample_posterior` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from hdsa_tape.analysis.phrases import counted, listed, percent, resolved
from hdsa_tape.answers.figures import Figure
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import SHOWN, Cell, Table, Worded, in_percent
from hdsa_tape.decisions.learned import LearnedEntry, of_each_parameter, table_of
from hdsa_tape.decisions.sampling.mixing import FEWEST_EFFECTIVE, MOST_R_HAT, Verdict
from hdsa_tape.notes import Note

MEAN_MAP = "The mean of the posterior"
SHIFT_MAP = "The mean of the posterior, less the estimate"
DEVIATION_MAP = "The standard deviation of the posterior"

_NORMAL_95 = 1.959964
_SPELLED_OUT = 3
_SOME_PATHS = 0.02  # the share of lost paths that gets a warning


@dataclass(frozen=True)
class SampledRow(Estimated):
    """A quantity or a control by the draws, and at the estimate with `posterior`'s deviation.

    A field has no interval, and its `shift` is the rms of the mean less the estimate. A scalar one
    has the averages of those two over the region.
    """

    mean: float
    deviation: float
    shift: float
    low: float | None
    high: float | None
    estimate: float
    laplace_deviation: float | None
    mean_average: float | None = None
    estimate_average: float | None = None

    def interval(self) -> Worded | None:
        """Return the middle 95% of the draws."""
        if self.low is None or self.high is None:
            return None
        return self._between(self.low, self.high)

    def laplace_interval(self) -> Worded | None:
        """Return the same of Laplace's approximation."""
        if self.field or self.laplace_deviation is None:
            return None
        half = _NORMAL_95 * self.laplace_deviation
        return self._between(self.estimate - half, self.estimate + half)

    def _between(self, low: float, high: float) -> Worded:
        text = f"{resolved(low, self.deviation)} to {resolved(high, self.deviation)}"
        return Worded((low, high), text)

    def cells(self) -> list[Cell]:
        """Return its row of the table."""
        mean = self.value_cell(self.mean, self.mean_average, self.deviation)
        estimate = self.value_cell(self.estimate, self.estimate_average, self.deviation)
        sampled = [mean, self.deviation, self.interval()]
        laplace = [estimate, self.laplace_deviation]
        return [self.heading_cell(self.mean_average), *sampled, *laplace, self.laplace_interval()]


@dataclass(frozen=True)
class ParameterShare:
    """The share of a quantity's variance that goes with a parameter, and its standard error.

    `at_least` says that the parameter has too many entries for all to be tried.
    """

    quantity: str
    parameter: str
    share: float
    error: float
    at_least: bool

    def spoken(self) -> str:
        """Write the share with its error."""
        return f"{self.share:.0%} ± {max(self.error, 0.01):.0%}"


@dataclass(frozen=True, kw_only=True)
class SamplingSummary(Summary):
    """The content of posterior_samples.json. It has no rows or shares unless the draws are enough.

    `draws` are those of each chain, and `endings` counts the paths by how they ended.
    """

    kind = "posterior_samples"
    title = "The posterior by sampling"
    order = 75

    seed: int
    chains: int
    draws: int
    runs: int
    warm_up_runs: int
    step: float
    endings: dict[str, int]
    parameters: bool
    verdict: Verdict
    quantities: dict[str, SampledRow]
    controls: dict[str, SampledRow]
    shares: list[ParameterShare]
    theta: list[LearnedEntry] = field(default_factory=list)
    _figures: list[Figure] = field(default_factory=list)

    def explained(
        self,
        *,
        labels: Mapping[str, str],
        is_stored: bool,
        is_bounded: bool,
        is_users: bool,
        others: list[Note],
    ) -> Self:
        """Return this with its notes. `labels` are those of the problem's parameters."""
        if self.verdict.enough:
            rows = [*self.quantities.values()][:_SPELLED_OUT]
            rows += [*self.controls.values()][: _SPELLED_OUT + 1 - len(rows)]
            rows.sort(key=lambda row: not row.deviation)
            notes = [Note(self._finding(row), code="sampled") for row in rows]
            notes += self._on_shares(labels)
            notes += self._on_meaning(bool(labels), is_bounded)
            notes += self._on_lacking(is_stored)
        else:
            notes = [Note(self._refusal(), code="too_few")]
            notes.append(Note(self._remedy(is_stored), True, "more_runs"))
        notes += self._on_paths()
        if not is_users:
            text = (
                "At the last draw, your own solver finds another solution of the model than the "
                "chains did, which start it from the estimate's. The draws are for that branch."
            )
            notes.append(Note(text, True, "other_solution"))
        return replace(self, notes=[*notes, *others])

    @property
    def beside(self) -> str:
        """What the draws are set beside. With θ sampled, that is no approximation of them."""
        return "The estimate with θ fixed" if self.parameters else "Laplace's approximation"

    def _finding(self, row: SampledRow) -> str:
        held = ", with θ fixed" if not self.parameters else ", with θ uncertain"
        counting = ", counting the error of θ" if self.parameters else ""
        if not row.deviation:
            return f"By sampling{held}, {row.label} is {row.amount(row.mean)} in every draw."
        if interval := row.interval():
            text = (
                f"By sampling{held}, {row.label} is {row.with_error(row.mean, row.deviation)}, "
                f"and lies in {interval.text} with 95% probability."
            )
            if row.laplace_deviation == 0:
                text += f" {self.beside} holds it at {row.amount(row.estimate)}."
            elif laplace := row.laplace_interval():
                text += f" {self.beside} gives {laplace.text}{counting}."
            return text
        text = (
            f"By sampling{held}, the standard deviation of {row.label} is "
            f"{row.amount(row.deviation, 2)}, and its mean lies {row.amount(row.shift, 2)} from "
            "the estimate."
        )
        if row.laplace_deviation is not None:
            amount = row.amount(row.laplace_deviation, 2)
            text += f" {self.beside} gives a deviation of {amount}{counting}."
        return text

    def _on_shares(self, labels: Mapping[str, str]) -> Iterator[Note]:
        for name, row in [*self.quantities.items()][:_SPELLED_OUT]:
            if own := [share for share in self.shares if share.quantity == name]:
                yield Note(_leader(row.label, own, labels), code="share")
        if not self.shares:
            return
        text = (
            "A share is how much of the variance would go, on average, if that parameter became "
            "known. It counts what the data have told of the parameter already, and the shares "
            "need not add up to 100%. Those of budget() are another thing: they split the error of "
            "an estimate that holds θ fixed, to first order and at θ's stated errors."
        )
        if fields := list(dict.fromkeys(labels[s.parameter] for s in self.shares if s.at_least)):
            text += f" Of {listed(fields)}, only a few patterns are tried, so a share may be low."
        yield Note(text, code="share_meaning")

    def _on_meaning(self, has_parameters: bool, is_bounded: bool) -> Iterator[Note]:
        if self.parameters:
            text = (
                "The data may narrow θ here, and move it. The figures with θ fixed are those of "
                "posterior(), in which θ keeps its stated errors, so the two can differ even for a "
                "linear model. marginalize() gives the normal approximation of these draws."
            )
            yield Note(text, code="theta_sampled")
        elif has_parameters:
            text = (
                "These spreads leave out the errors of the parameters, and so do Laplace's beside "
                "them. To count those, sample with parameters=True or --parameters."
            )
            yield Note(text, code="theta_fixed")
        verdict = self.verdict
        assert verdict.median is not None
        text = (
            f"This is from {self.chains} Hamiltonian chains and {self.runs:,} runs of the model, "
            f"which gave the median unknown {int(verdict.median.effective):,} effective samples. "
            "It takes J for a negative log posterior, and can miss a distant second mode."
        )
        if verdict.watched < verdict.unknowns:
            text += f" Of {verdict.unknowns:,} unknowns, {verdict.watched} were judged."
        if is_bounded:
            text += " The draws keep within the bounds, and leave any that holds the estimate."
        yield Note(text, code="chains")

    def _on_lacking(self, is_stored: bool) -> Iterator[Note]:
        verdict = self.verdict
        if verdict.lacking and verdict.worst is not None:
            verb = "has" if verdict.lacking == 1 else "have"
            text = (
                f"Of {verdict.watched} unknowns that were judged, {verdict.lacking} {verb} too few "
                f"effective samples, or chains that disagree: {verdict.worst.spoken()}. Do not "
                f"quote the mean or the deviation of those. {self._remedy(is_stored)}"
            )
            yield Note(text, True, "some_lacking")

    def _refusal(self) -> str:
        verdict = self.verdict
        text = f"After {counted(self.runs, 'run')}, the draws are too few to summarise"
        if verdict.obstacle is None:
            return f"{text}: the chains are still being tuned, or have only just been."
        if verdict.obstacle.is_apart:
            text = f"After {counted(self.runs, 'run')}, the chains do not agree enough to summarise"
        cause = verdict.obstacle.spoken()
        if verdict.obstacle not in verdict.required and verdict.watched > 1:
            verb = "falls short, as" if verdict.lacking == 1 else "fall short. For one,"
            cause = f"{verdict.lacking} of {verdict.watched} unknowns {verb} {cause}"
        return (
            f"{text}: {cause}. It takes {FEWEST_EFFECTIVE} effective samples, "
            f"and an R-hat of at most {MOST_R_HAT}."
        )

    def _remedy(self, is_stored: bool) -> str:
        total = self.verdict.runs_needed
        assert total is not None
        how = f"call again with runs={total} and resume= this answer"
        if is_stored:
            how = f"repeat the call with runs={total}, or the command with --runs {total}"
        more = int(float(f"{total - self.runs:.2g}"))
        text = f"About {more:,} more runs may do. To go on from these draws, {how}."
        if self.verdict.obstacle is not None and self.verdict.obstacle.is_apart:
            text += " Chains that stay apart in the figure may have found separate modes."
        return text

    def _on_paths(self) -> Iterator[Note]:
        paths = self.chains * self.draws or 1
        failed = self.endings.get("failed", 0) / paths
        diverged = self.endings.get("diverged", 0) / paths
        if failed > _SOME_PATHS:
            text = (
                f"The model could not be solved on {percent(failed)} of the chains' paths. The "
                "draws leave out any place where it cannot."
            )
            yield Note(text, True, "failed_paths")
        if diverged > _SOME_PATHS:
            text = (
                f"{percent(diverged)} of the chains' paths met a curvature too sharp for their "
                "steps. Such places are seldom reached, so a tail may be too short."
            )
            yield Note(text, True, "diverged_paths")

    def tables(self) -> Iterator[Table]:
        sampled = ["Mean", "Deviation", "95% interval"]
        laplace = ["At the estimate", "Laplace's deviation", "Laplace's 95% interval"]
        title = "The posterior beside Laplace's approximation"
        if self.parameters:
            title = "The posterior with θ uncertain, beside the estimate with θ fixed"
            laplace = ["With θ fixed", "Its deviation (with θ's error)", "Its 95% interval"]
        rows = [*self.quantities.values(), *self.controls.values()]
        yield Table(
            title,
            ["Of", *sampled, *laplace],
            [row.cells() for row in rows],
        )
        for name, row in self.quantities.items():
            own = [share for share in self.shares if share.quantity == name][:SHOWN]
            yield Table(
                f"The variance of {row.label} that knowing a parameter would remove",
                ["Parameter", "Share", "Standard error"],
                [[s.parameter, in_percent(s.share), in_percent(s.error)] for s in own],
            )
        yield table_of("What the data say of θ", of_each_parameter(self.theta))
        verdict = self.verdict
        judged = [*verdict.required, verdict.median]
        if verdict.worst is not None and verdict.watched > 1:
            judged.append(replace(verdict.worst, label=f"the slowest, {verdict.worst.label}"))
        yield Table(
            "How well the chains have mixed",
            ["Of", "Effective samples in the bulk", "In the tails", "R-hat"],
            [mixing.cells() for mixing in judged if mixing is not None],
        )

    def figures(self) -> Iterator[Figure]:
        yield from self._figures


def _leader(quantity: str, shares: list[ParameterShare], labels: Mapping[str, str]) -> str:
    """Name the parameter with the largest share, if the draws can tell. They come descending."""
    first = shares[0]
    if first.share < max(2 * first.error, 0.01):
        most = max(share.share + 2 * share.error for share in shares)
        return (
            f"No parameter alone is seen to cause the spread of {quantity}: each has a share of "
            f"its variance under about {max(most, 0.01):.0%}."
        )
    leader = labels[first.parameter]
    if len(shares) == 1:
        return f"Of the variance of {quantity}, {leader} causes {first.spoken()}."
    second = shares[1]
    rival = f"{labels[second.parameter]} {second.spoken()}"
    if first.share - second.share < 2 * (first.error**2 + second.error**2) ** 0.5:
        return (
            f"Of the variance of {quantity}, {leader} causes {first.spoken()} and {rival}. The "
            "draws cannot tell which of the parameters causes the most."
        )
    return (
        f"Of the parameters, {leader} causes the most of the spread of {quantity}: "
        f"{first.spoken()} of its variance. Next is {labels[second.parameter]}, with "
        f"{second.spoken()}."
    )
