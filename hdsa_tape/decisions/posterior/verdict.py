"""What the test of the normal approximation showed, and how that is said."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hdsa_tape.analysis.phrases import counted, figure, listed
from hdsa_tape.notes import Note
from hdsa_tape.uncertainty.twins_limits import FAILS, HOLDS, Verdict

UNTESTED = "The normal approximation behind it was not tested."
_SAMPLER = "sample_posterior (hdsa-tape sample-posterior)"
_SAMPLER_OF_THETA = "sample_posterior with parameters=True (sample-posterior --parameters)"
_WORST_LAST = ("holds", "roughly", "fails")


class Judged(NamedTuple):
    """The verdict on a control or a forecast, and its distance if a re-inversion gave one."""

    label: str
    verdict: Verdict
    distance: float | None

    @property
    def severity(self) -> tuple[int, float]:
        return _WORST_LAST.index(self.verdict), self.distance or 0.0


@dataclass(frozen=True, kw_only=True)
class TwinTest:
    """How the re-inversions went.

    Attributes
    ----------
    draws, runs
        Their number, and the runs of the model that the whole test took.
    unsolved, unconverged
        In how many the model failed, and the steps ran out.
    at_bounds
        Whether an entry reached or left a bound, or is likely to.
    perturbs_data, draws_theta
        Whether noise was added to the data, and not a tilt to J; and whether θ was drawn.
    offset
        How far Newton's step moves the estimate itself, in standard deviations.
    with_exact_theta
        If it was looked for, the verdict on each control and forecast with θ exact.
    undefined
        By a forecast's label, in how many re-inversions it had no value.
    has_own_loss
        Whether it was found that the misfit is no sum of squares, nor a loss that Sensors has.
    """

    draws: int
    runs: int
    unsolved: int
    unconverged: int
    at_bounds: bool
    perturbs_data: bool
    draws_theta: bool
    offset: float
    with_exact_theta: list[Judged] | None = None
    undefined: dict[str, int] = field(default_factory=dict)
    has_own_loss: bool = False

    @property
    def is_off_minimum(self) -> bool:
        return self.offset >= HOLDS

    def margin(self, row: Judged) -> str:
        """Give the evidence for a verdict: the distance, unless the failures outweigh it."""
        least = {"holds": 0.0, "roughly": HOLDS, "fails": FAILS}[row.verdict]
        if row.distance is None or row.distance < least:
            if undefined := self.undefined.get(row.label):
                return f"as it has no value in {undefined} of {self.draws} re-inversions"
            unfinished = self.unsolved + self.unconverged
            return f"as {unfinished} of {self.draws} re-inversions did not finish"
        return f"{'by' if row.verdict == 'fails' else 'to'} {deviations(row.distance)}"

    def notes(self, rows: Sequence[Judged], *, gauss_newton: bool) -> Iterator[Note]:
        """Yield any causes and advice, and then how the test was made."""
        wrong = [i for i, row in enumerate(rows) if row.verdict != "holds"]
        of_theta = [i for i in wrong if self._is_due_to_theta(rows, i)]
        if wrong:
            yield from self._on_theta(wrong, of_theta)
            yield from self._on_other_causes(gauss_newton)
        failed = [i for i in wrong if rows[i].verdict == "fails"]
        if failed:
            labels = listed([rows[i].label for i in failed])
            advice = self._advice(is_theta=set(failed) <= set(of_theta))
            text = f"The intervals of {labels} may be far off, as the normal approximation fails."
            yield Note(f"{text} {advice}", True, "laplace_fails")
        yield Note(self._method(), code="twins")

    def _is_due_to_theta(self, rows: Sequence[Judged], number: int) -> bool:
        """A distance may cross a limit by chance, so it must fall by much as well."""
        if self.with_exact_theta is None:
            return False
        row = rows[number]
        exact = self.with_exact_theta[number]
        if exact.severity[0] >= row.severity[0]:
            return False
        is_measured = not (self.unsolved or self.unconverged or row.label in self.undefined)
        return not is_measured or exact.severity[1] < 0.7 * row.severity[1]

    def _on_theta(self, wrong: list[int], of_theta: list[int]) -> Iterator[Note]:
        exact = self.with_exact_theta
        if exact is None:
            return
        if of_theta:
            worst = max((exact[i] for i in of_theta), key=lambda row: row.severity)
            holds = "holds" if worst.verdict == "holds" else "holds roughly"
            text = (
                f"For {listed([exact[i].label for i in of_theta])} the cause is θ, whose effect is "
                f"not linear at its stated error. With θ exact the approximation {holds}, to "
                f"{deviations(worst.severity[1])}."
            )
            yield Note(text, code="theta_nonlinear")
        others = [exact[i] for i in wrong if i not in of_theta and exact[i].verdict != "holds"]
        if others:
            labels = listed([row.label for row in others])
            text = f"For {labels}, taking θ as exact does not make the approximation hold."
            yield Note(text, code="model_nonlinear")

    def _on_other_causes(self, gauss_newton: bool) -> Iterator[Note]:
        of_all = f"of the {self.draws} re-inversions"
        if self.is_off_minimum:
            text = (
                "The estimate has not converged: one more Newton step would move it, or a "
                f"forecast, by {deviations(self.offset)}. That counts in the verdict."
            )
            yield Note(text, code="off_minimum")
        if self.unsolved:
            text = f"In {self.unsolved} {of_all} the model could not be solved."
            yield Note(text, code="twins_unsolved")
        if self.unconverged:
            text = f"In {self.unconverged} {of_all} the search did not converge."
            yield Note(text, code="twins_unconverged")
        if self.at_bounds:
            text = (
                "Within its error the estimate can reach or leave a bound, which no normal "
                "distribution describes."
            )
            yield Note(text, code="twins_at_bounds")
        if gauss_newton:
            text = "What Gauss–Newton leaves out of the Hessian counts in the verdict too."
            yield Note(text, code="twins_gauss_newton")
        if not self.perturbs_data:
            text = (
                "No noise can be added to the data of this model, so J was tilted instead. That "
                "test is stricter: with many precise data it can fail although the intervals hold."
            )
            yield Note(text, code="twins_tilted")
        if self.has_own_loss:
            text = (
                "The misfit is no sum of squares of the fields that it reads, so the noise was "
                "added only to first order. With a robust loss that is too strict, and can fail "
                "although the intervals hold. Give Sensors the loss, as loss=, for a fair test."
            )
            yield Note(text, code="twins_own_loss")

    def _advice(self, *, is_theta: bool) -> str:
        sampler = _SAMPLER_OF_THETA if self.draws_theta else _SAMPLER
        if self.is_off_minimum:
            return f"Invert further, and ask again. If it still fails, use {sampler}."
        if is_theta:
            return (
                "sample(count, reinvert=True) draws what θ really does to this estimate, and "
                f"{sampler} samples the posterior itself."
            )
        return f"Use {sampler}, which samples the posterior itself."

    def _method(self) -> str:
        fresh = "fresh noise in the data and the prior" if self.perturbs_data else "J tilted"
        if self.draws_theta:
            fresh += ", and with θ drawn from its errors"
        return (
            f"The test inverted again {self.draws} times, with {fresh}, in "
            f"{counted(self.runs, 'run')} of the model. The distance is how far those estimates "
            f"land from where the approximation puts them, in standard deviations: under {HOLDS} "
            f"it holds, and above {FAILS} it fails. The test cannot see a distant second solution, "
            "a shift of the mean towards where the posterior is wider, or an error in the model, "
            "the prior or the stated noise."
        )


def deviations(distance: float) -> str:
    """Write a distance. Its last digits are those of the searches, and not of the problem."""
    if distance < 0.01:
        return "within 0.01 standard deviations"
    return f"{written(distance)} standard deviations"


def written(distance: float) -> str:
    """Write a distance, with a further digit where it would be rounded to a limit."""
    if distance > 100:
        return "over 100"
    if distance >= 10:
        return figure(distance, 2)
    return f"{distance:.{3 if round(distance, 2) in (HOLDS, FAILS) else 2}f}"


def on_others(rows: Sequence[Judged]) -> str:
    """Name those of some rows for which it does not hold, to follow the first sentence."""
    sentences = []
    for verdict, words in (("fails", "fails"), ("roughly", "holds only roughly")):
        labels = [row.label for row in rows if row.verdict == verdict]
        if labels:
            sentences.append(f"The approximation {words} for {listed(labels)}.")
    return " ".join(sentences)
