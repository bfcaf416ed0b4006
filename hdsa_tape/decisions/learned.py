"""What the data say of θ, for the decisions that estimate it: plain data, and its sentences."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

from hdsa_tape.analysis.phrases import listed, place
from hdsa_tape.answers.rows import ThetaEntry
from hdsa_tape.answers.tables import SHOWN, Table
from hdsa_tape.notes import Note

WEIGHS_MISFIT = "multiplies a term of the misfit, so J would gain by letting the noise grow"


@dataclass(frozen=True)
class LearnedEntry(ThetaEntry):
    """What the data say of θᵢ, and its standard deviation before and after them."""

    theta: float
    before: float
    after: float


def of_each_parameter(entries: Sequence[LearnedEntry]) -> list[LearnedEntry]:
    """Choose entries for a table, in their order, so that a field's nodes do not fill it."""
    firsts = {entry.parameter: i for i, entry in reversed(list(enumerate(entries)))}
    order = sorted(range(len(entries)), key=lambda i: firsts[entries[i].parameter] != i)
    return [entries[i] for i in sorted(order[:SHOWN])]


def table_of(what: str, entries: Sequence[LearnedEntry]) -> Table:
    """Show the leading entries, under a title that begins with `what`."""
    return Table(
        f"{what}, the largest change over its deviation first",
        ["Parameter", "At", "Change", "Deviation before", "Deviation after"],
        [[e.label, place(e.location), e.theta, e.before, e.after] for e in entries[:SHOWN]],
    )


def of_leading(
    entries: Sequence[LearnedEntry], labels: Mapping[str, str], count: int
) -> Iterator[Note]:
    """Warn if the first entry, of `count` uncertain ones, moves implausibly far."""
    for entry in entries[:1]:
        yield from implausible(entry.spoken(labels), entry.theta / entry.before, count)


def implausible(name: str, change: float, count: int) -> Iterator[Note]:
    """Warn of a change that chance gives any of `count` entries less than once in a hundred."""
    if abs(change) > NormalDist().inv_cdf(1 - 0.005 / count):
        text = (
            f"{name} moves by {abs(change):.3g} of its stated standard deviations. "
            "Either that is too small, or it stands in for an error that the model does not hold."
        )
        yield Note(text, True, "implausible_theta")


def of_normalized(names: Sequence[str], labels: Mapping[str, str]) -> Iterator[Note]:
    """Warn of parameters that multiply a term of the misfit, and of which J holds more."""
    if names:
        text = (
            f"A term of the misfit is multiplied by {listed([labels[name] for name in names])}. "
            "The result is right only if the further term that J holds is n ln σ, for the n "
            "readings whose noise σ that sets."
        )
        yield Note(text, True, "scales_misfit")
