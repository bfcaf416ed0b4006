"""The effect of each parameter on each control, in the user's units, as plain data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import called
from hdsa_tape.json_values import same_data
from hdsa_tape.linalg.space import Array


@dataclass(frozen=True, eq=False)
class Impact:
    """The informed change of the estimate is V L ξ for a parameter's error ξ, of the size ‖F L ξ‖.

    A parameter with a deviation has a standard normal ξ, and its effect is the root mean square of
    that size. Any other has the ξ of length 1 that does most. Controls are numbered c, and
    parameters p.

    Attributes
    ----------
    controls
        For each number or field: `name`, `label`, `unit`, `number`, `standard_error`, and the
        `scale` that divides an effect to give its score. A number has its `value`, and whether its
        effects are `whole`; a field has `confined`, and the corners of its `view`.
    parameters
        For each: `name`, `label`, `unit`, `entries`, the names of its `modes`, whether it is a
        `field`, has a deviation `stated` and is `ranked`; the `extent` of a stated error; and with
        one entry, the `step` of its error and its `share`. If its effects' `maps` are standard
        deviations, that has their `rms` by control, at one `rank`. Its `whole_maps` has, for each
        field whose map is of the whole change, the peak of that map, or None if it has no nodes.
    loads
        L for each parameter, with a row for each mode.
    sizes
        F for each control, with a column for each mode: its value, or its rms over the region.
    measures
        The F whose largest effect ranks the parameters: one for each control, or the user's norm.
    rank, largest
        The peak of the informed effect's map, by parameter and control, at one rank. If the effect
        `is_spread` that is a standard deviation, which most errors exceed somewhere.
    whole
        The effect with nothing left out, by parameter and control; NaN where it is not known.
    mesh_unit, crs
        The unit of the coordinates and their system, if those are known.
    by_mode
        Whether the columns of V are eigenvectors, of which a rank takes the leading ones. If not,
        they are changes of the estimate at the analysed threshold, and all count.
    find_largest, vectors
        Gives `largest` for another rank, and V, while those are at hand.
    whole_changes
        D Θ by parameter, for errors Θ whose effects add up in squares, while that is at hand.
    """

    controls: list[Record]
    parameters: list[Record]
    loads: list[Array]
    sizes: list[Array]
    measures: list[Array]
    rank: int
    largest: Array
    whole: Array | None = None
    mesh_unit: str | None = None
    by_mode: bool = True
    find_largest: Callable[[int], Array] | None = field(default=None, compare=False)
    vectors: Array | None = field(default=None, compare=False)
    crs: str | None = None
    whole_changes: dict[int, Array] = field(default_factory=dict, compare=False)

    __eq__ = same_data

    def at(self, rank: int) -> Impact:
        """Return it with the largest effects of another rank, where those can be known."""
        if self.find_largest is None or rank == self.rank:
            return self
        return replace(self, rank=rank, largest=self.find_largest(rank))

    @property
    def modes(self) -> int:
        """The largest rank at which the effects are known."""
        return self.sizes[0].shape[1]

    def columns(self, rank: int) -> slice:
        """Return the columns of V that count at a rank."""
        return slice(rank if self.by_mode else None)

    def measure_name(self) -> str:
        """Say what a score is, for a heading or an axis."""
        control = self.controls[0]
        if control.get("scale") is None:
            return "in the result's measure"
        if len(self.controls) > 1:
            return "in standard errors"
        kind = "change" if control["number"] else "rms change"
        unit = f", in {control['unit']}" if control["unit"] else ""
        return f"{kind} of {called(control)}{unit}"

    def number_of(self, name: str) -> int:
        """Return the p of a parameter."""
        return [parameter["name"] for parameter in self.parameters].index(name)

    def is_whole(self, c: int) -> bool:
        """Whether the effects on a control count all of its change, at any rank."""
        return bool(self.controls[c].get("whole"))

    def has_whole_map(self, c: int, p: int) -> bool:
        """Whether a field's whole change was found beside the informed one, to be its map."""
        return self.controls[c]["name"] in self.parameters[p].get("whole_maps", {})

    def whole_largest(self, c: int, p: int) -> float:
        """Return the peak of that map, or NaN."""
        peak = self.parameters[p].get("whole_maps", {}).get(self.controls[c]["name"])
        return np.nan if peak is None else peak

    def is_spread(self, p: int) -> bool:
        """Whether an effect is a standard deviation over many errors, and so has no sign."""
        return bool(self.parameters[p]["stated"] and self.parameters[p]["entries"] > 1)

    def _image(self, factor: Array, p: int, rank: int) -> Array:
        kept = self.columns(rank)
        return factor[:, kept] @ self.loads[p][kept]

    def _size(self, factor: Array, p: int, rank: int) -> float:
        image = self._image(factor, p, rank)
        adds_in_squares = self.parameters[p]["stated"] or min(image.shape) <= 1
        return float(np.linalg.norm(image, None if adds_in_squares else 2))

    def whole_effect(self, c: int, p: int) -> float:
        """Return the effect with nothing left out, or NaN. It has the sign of `effect`."""
        return np.nan if self.whole is None else float(self.whole[p, c])

    def effect(self, c: int, p: int, rank: int) -> float:
        """Return the effect on a control, in its unit. That of one entry on a number is signed."""
        if self.is_whole(c):
            return self.whole_effect(c, p)
        if self.controls[c]["number"] and self.parameters[p]["entries"] == 1:
            return self._image(self.sizes[c], p, rank).item()
        return self._size(self.sizes[c], p, rank)

    def score(self, c: int, p: int, rank: int) -> float:
        """Return that effect as the ranking counts it."""
        scale = self.controls[c].get("scale")
        if scale:
            return abs(self.effect(c, p, rank)) / scale
        return self._size(self._measure(c), p, rank)

    def _measure(self, c: int) -> Array:
        return self.measures[c if len(self.measures) > 1 else 0]

    def leading_control(self, p: int, rank: int) -> int:
        """Return the control that a parameter moves most."""

        def weight(c: int) -> tuple[float, float]:
            return self.score(c, p, rank), abs(self.effect(c, p, rank))

        return max(range(len(self.controls)), key=weight)

    def strongest(self, p: int, rank: int) -> Array:
        """Return the measure in which a parameter does most."""
        return self._measure(self.leading_control(p, rank))

    def pattern(self, factor: Array, p: int, rank: int) -> Array:
        """Return L, or L ξ for the ξ that does most if the parameter has no deviation."""
        load = self.loads[p][self.columns(rank)]
        if self.parameters[p]["stated"] or load.shape[1] <= 1 or not len(load):
            return load
        worst = load @ np.linalg.svd(self._image(factor, p, rank), full_matrices=False)[2][:1].T
        return worst * np.sign(worst.flat[np.abs(worst).argmax()])

    def change(self, c: int, p: int, rank: int, rows: slice) -> Array:
        """Return the change of control c, in these rows of V, for each part of p's error."""
        assert self.vectors is not None
        kept = self.vectors[rows, : self.modes][:, self.columns(rank)]
        return kept @ self.pattern(self.sizes[c], p, rank)

    def mapped_change(self, c: int, p: int, rank: int, rows: slice) -> Array:
        """Return the change that a map shows: the whole one if that is known.

        The cut at λ_min rings, so the informed part has ripples that the estimate never makes.
        """
        if self.has_whole_map(c, p):
            return self.whole_changes[p][rows]
        return self.change(c, p, rank, rows)

    def scores(self, rank: int) -> dict[str, float]:
        """Return what each parameter is ranked by, the largest first, and the unranked last."""
        found = []
        for p, parameter in enumerate(self.parameters):
            score = max(self.score(c, p, rank) for c in range(len(self.controls)))
            found.append((parameter["ranked"], score, parameter["name"]))
        found.sort(key=lambda entry: entry[:2], reverse=True)
        return {name: score for _, score, name in found}

    def ranked_scores(self, rank: int) -> dict[str, float]:
        """Return `scores` without the parameters that cannot be set beside the others."""
        ranked = {parameter["name"] for parameter in self.parameters if parameter["ranked"]}
        return {name: score for name, score in self.scores(rank).items() if name in ranked}

    def order(self, rank: int) -> list[int]:
        """Return the parameters in the order of `scores`."""
        return list(map(self.number_of, self.scores(rank)))

    def rows(self, name: str, rank: int) -> list[Record]:
        """Return a parameter's effect on each control, with NaN for what does not apply."""
        p = self.number_of(name)
        rows = []
        for c, control in enumerate(self.controls):
            effect = self.effect(c, p, rank)
            largest = self.largest[p, c] if rank == self.rank else np.nan
            rows.append(
                {
                    "change": effect if control["number"] else np.nan,
                    "relative": effect / abs(control.get("value") or np.nan),
                    "standard_errors": effect / (control.get("standard_error") or np.nan),
                    "rms": abs(effect),
                    "largest": abs(effect) if control["number"] else largest,
                    "score": self.score(c, p, rank),
                    "whole": abs(self.whole_effect(c, p)),
                    "whole_largest": self.whole_largest(c, p),
                }
            )
        return rows
