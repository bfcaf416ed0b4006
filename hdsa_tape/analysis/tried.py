"""What trying the leading effect found, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

HOLDS = 0.2
"""The relative error up to which an effect is said to hold."""


def is_stuck(earlier: float | None, later: float | None) -> bool:
    """Whether an error does not fall with the step, and so is the derivative's own."""
    if earlier is None or later is None:
        return False
    return abs(later / (earlier or 1.0) - 1) < 0.02


@dataclass(frozen=True)
class Attempt:
    """What a `multiple` of the error, with its sign, does when the estimate is made again.

    Attributes
    ----------
    error, in_place
        How far the size of the change is from the effect, and how far the change itself is from the
        predicted one, each as a share of the effect. They differ by a field's pattern. Both are
        of what the effect counts: of a field, the part in the informed directions.
    in_all
        `in_place` for the whole change, if the effect's map shows that beside the counted part.
    actual
        The whole change of the control, in its unit.
    failure
        Why there is neither.
    at_bound
        Whether entries reach or leave a bound on the way.
    """

    multiple: float
    error: float | None = None
    actual: float | None = None
    failure: str | None = None
    at_bound: bool = False
    in_place: float | None = None
    in_all: float | None = None

    @property
    def holds(self) -> bool:
        return self.error is not None and self.error <= HOLDS

    @property
    def of_map(self) -> float:
        """How far the effect's map is off."""
        return (self.in_place or 0.0) if self.in_all is None else self.in_all


@dataclass(frozen=True)
class Release:
    """A bound lets go at this `share` of an error, all of which moves a control by `actual`."""

    parameter: str
    share: float
    control: int
    actual: float


@dataclass(frozen=True)
class Trial:
    """The trial of a parameter's effect on the control that it moves most.

    Attributes
    ----------
    linear
        The whole change that the derivative gives for the error that was tried.
    holds_up_to
        The multiple of that error, at most 1, up to which the effect holds both ways; 0 if none
        is known.
    release
        Another parameter that does more, as it takes the estimate off a bound.
    """

    parameter: str
    control: int
    linear: float
    attempts: list[Attempt]
    holds_up_to: float
    release: Release | None = None

    @property
    def holds(self) -> bool:
        """Whether the headline stands as it is."""
        return self.holds_up_to == 1 and self.release is None

    @property
    def at_full_size(self) -> list[Attempt]:
        return [attempt for attempt in self.attempts if abs(attempt.multiple) == 1]
