"""The effect of each parameter on each control, in the user's units, as plain data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.json_values import same_data
from hdsa_tape.linalg.space import Array


@dataclass(frozen=True, eq=False)
class Impact:
    """The change of the estimate is V L ξ for a parameter's error ξ, and its size is ‖F L ξ‖.

    A parameter with a deviation has a standard normal ξ, and its effect is the root mean square of
    that size. Any other has the ξ of length 1 that does most.

    Attributes
    ----------
    controls
        For each number or field: `name`, `label`, `unit` and `number`; a number's `value` and
        `standard_error`; a field's `confined`, and the corners of its `view`.
    parameters
        For each: `name`, `label`, `unit`, `entries`, whether it is a `field`, has a deviation
        `stated` and is `ranked`; and with one entry, the `step` of its error and its `share`.
    loads
        L for each parameter, with a row for each mode.
    sizes
        F for each control, with a column for each mode: its value, or its rms over the region.
    measures
        The F whose largest effect ranks the parameters.
    rank, largest
        The largest pointwise effect, by parameter and control, at one rank.
    find_largest
        Gives that for another rank, while the modes are at hand.
    """

    controls: list[Record]
    parameters: list[Record]
    loads: list[Array]
    sizes: list[Array]
    measures: list[Array]
    rank: int
    largest: Array
    find_largest: Callable[[int], Array] | None = field(default=None, compare=False)

    __eq__ = same_data

    def at(self, rank: int) -> Impact:
        """Return it with the largest effects of another rank, where those can be known."""
        if self.find_largest is None or rank == self.rank:
            return self
        return replace(self, rank=rank, largest=self.find_largest(rank))

    def image(self, factor: Array, p: int, rank: int) -> Array:
        """Return F L."""
        return factor[:, :rank] @ self.loads[p][:rank]

    def effect(self, factor: Array, p: int, rank: int) -> float:
        """Return the size of a parameter's effect."""
        image = self.image(factor, p, rank)
        whole = self.parameters[p]["stated"] or min(image.shape) <= 1
        return float(np.linalg.norm(image, None if whole else 2))

    def strongest(self, p: int, rank: int) -> Array:
        """Return the measure in which a parameter does most."""
        return max(self.measures, key=lambda F: self.effect(F, p, rank))

    def is_spread(self, p: int) -> bool:
        """Whether an effect is a standard deviation over many errors, and so has no sign."""
        return bool(self.parameters[p]["stated"] and self.parameters[p]["entries"] > 1)

    def pattern(self, factor: Array, p: int, rank: int) -> Array:
        """Return L, or L ξ for the ξ that does most if the parameter has no deviation."""
        load = self.loads[p][:rank]
        if self.parameters[p]["stated"] or load.shape[1] <= 1 or not rank:
            return load
        worst = load @ np.linalg.svd(self.image(factor, p, rank), full_matrices=False)[2][:1].T
        return worst * np.sign(worst.flat[np.abs(worst).argmax()])

    def scores(self, rank: int) -> dict[str, float]:
        """Return what each parameter is ranked by, the largest first, and the unranked last."""
        found = [
            (parameter["ranked"], self.effect(self.strongest(p, rank), p, rank), parameter["name"])
            for p, parameter in enumerate(self.parameters)
        ]
        found.sort(key=lambda entry: entry[:2], reverse=True)
        return {name: score for _, score, name in found}

    def rows(self, name: str, rank: int) -> list[Record]:
        """Return a parameter's effect on each control, with NaN for what does not apply."""
        p = [parameter["name"] for parameter in self.parameters].index(name)
        rows = []
        for c, (control, F) in enumerate(zip(self.controls, self.sizes, strict=True)):
            size = change = self.effect(F, p, rank)
            if control["number"] and self.parameters[p]["entries"] == 1:
                change = self.image(F, p, rank).item()
            largest = self.largest[p, c] if rank == self.rank else np.nan
            several = len(self.measures) > 1
            rows.append(
                {
                    "change": change if control["number"] else np.nan,
                    "relative": change / abs(control.get("value") or np.nan),
                    "standard_errors": change / (control.get("standard_error") or np.nan),
                    "rms": size,
                    "largest": size if control["number"] else largest,
                    "score": self.effect(self.measures[c if several else 0], p, rank),
                }
            )
        return rows
