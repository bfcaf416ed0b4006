"""What `influence` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from hdsa_tape.analysis.phrases import percent, place, target
from hdsa_tape.answers.figures import Figure, Located
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import SHOWN, Cell, Table, from_columns
from hdsa_tape.notes import Note


class ErrorKinds(NamedTuple):
    """Whether errors are correlated `within` a sensor and `between` sensors, and have a `loss`.

    The correlation of a large map is `approximate`.
    """

    within: bool = False
    between: bool = False
    loss: bool = False
    approximate: bool = False


@dataclass(frozen=True)
class SensorEffects:
    """The sensors of one observed quantity. Each list has an entry for each, as in `Influence`."""

    locations: list[list[float]] | None
    on_estimate: list[float]
    on_quantities: dict[str, list[float]]
    bias: dict[str, list[float]]
    effects: list[float] | None = None
    stations: list[str] | None = None

    def on(self, name: str | None) -> list[float]:
        """Return the effects on a quantity, or with None on the estimate."""
        if name is not None:
            return self.on_quantities[name]
        return self.on_estimate if self.effects is None else self.effects

    def place_of(self, i: int) -> str | None:
        """Write the coordinates of a sensor, if it has any."""
        return place(self.locations[i]) if self.locations else None

    def station_of(self, i: int) -> str | None:
        """Return the name that the table has for a sensor, if any."""
        return (self.stations[i] or None) if self.stations else None


@dataclass(frozen=True, kw_only=True)
class InfluenceSummary(Summary):
    """The content of influence.json.

    Attributes
    ----------
    control, measure
        The control that the `effects` are on; or None, and the norm that they are in.
    subjects
        The label and the unit of each quantity.
    """

    kind = "influence"
    title = "The influence of the data"
    order = 110

    scaled: bool
    quantities: list[str]
    data: dict[str, SensorEffects]
    measure: str | None = None
    control: Estimated | None = None
    subjects: dict[str, Estimated] = field(default_factory=dict)

    def _subject(self, name: str | None) -> Estimated:
        """Return a quantity, or with None what stands for the estimate."""
        own = self.control if name is None else self.subjects.get(name)
        return own or Estimated(target(name), None, False)

    def _effect(self, name: str | None) -> str:
        if name is None and self.measure:
            return f"Effect ({self.measure})"
        return replace(self._subject(name), label="Effect").heading

    def explained(
        self,
        *,
        of_estimate: str,
        of_quantities: str,
        sampled: float,
        cautions: list[Note],
        errors: ErrorKinds,
    ) -> Self:
        """Return this with its notes, given the names of the derivatives that were used.

        `sampled` is the relative error of a reading's effect on a field, if that is sampled.
        """
        findings = [self._finding(name, not errors.between) for name in (None, *self.quantities)]
        notes = [Note(finding, code="leader") for finding in findings]
        notes.append(Note(self._scope(errors), code="scope"))
        text = f"This uses {of_estimate}."
        if self.quantities and of_quantities != of_estimate:
            text = f"This uses {of_estimate} for the estimate, and {of_quantities} for a quantity."
        notes.append(Note(text, code="method"))
        if sampled:
            text = (
                f"A reading's effect on a field is sampled, to {percent(sampled)}, and those that "
                "came out largest were then computed one by one. The others are kept below the "
                "leading ones, though one may be larger."
            )
            notes.append(Note(text, code="sampled"))
        if errors.approximate:
            text = (
                "The correlation of so large a map is approximated, which shifts weight among "
                "neighbouring readings. A sensor's effect on a field may be off by a quarter, and "
                "that on a mean or a total by more, so do not rank sensors whose effects are alike."
            )
            notes.append(Note(text, warns=True, code="approximate_map"))
        return replace(self, notes=[*notes, *cautions])

    def _scope(self, errors: ErrorKinds) -> str:
        size = "the size that J gives them"
        if not self.scaled:
            size = "size 1, as J gives them no size of their own"
        elif any(errors):
            size = "their stated size and correlation" if errors.within else "their stated size"
        kind = "errors" if errors.within or errors.between else "independent errors"
        text = (
            f"A sensor's effect is the standard deviation that {kind} in its readings cause, for "
            f"errors of {size}."
        )
        if errors.between:
            text += (
                " Different sensors have correlated errors, so their effects do not add up in "
                "squares; budget gives the whole."
            )
        if errors.loss:
            text += " Under the loss, a reading that lies far from the model has little effect."
        return text

    def _finding(self, name: str | None, adds_up: bool) -> str:
        effects = {observed: np.array(data.on(name)) for observed, data in self.data.items()}
        total = sum(float(values @ values) for values in effects.values())
        subject = self._subject(name)
        if not total:
            return f"No datum has an effect on {subject.label}."
        observed = max(effects, key=lambda key: effects[key].max())
        i = int(effects[observed].argmax())
        coordinates = self.data[observed].place_of(i)
        where = f"at {coordinates}" if coordinates else f"number {i}"
        if station := self.data[observed].station_of(i):
            where = f"of station {station} {where}"
        effect = effects[observed][i]
        text = (
            f"The {observed} sensor {where} matters most to {subject.label}. Its errors cause a "
            f"standard deviation of {subject.amount(effect)}"
        )
        if adds_up:
            count = sum(map(len, effects.values()))
            text += f", with {percent(effect**2 / total)} of the variance from all {count} sensors"
        return f"{text}."

    def tables(self) -> Iterator[Table]:
        for name in (None, *self.quantities):
            sensors = [
                (observed, i, effect)
                for observed, data in self.data.items()
                for i, effect in enumerate(data.on(name))
            ]
            sensors.sort(key=lambda sensor: -sensor[2])
            shown = [(self.data[observed], i) for observed, i, _ in sensors[:SHOWN]]
            columns: dict[str, list[Cell]] = {
                "Data": [observed for observed, _, _ in sensors[:SHOWN]],
                "Sensor": [data.place_of(i) or f"number {i}" for data, i in shown],
                self._effect(name): [effect for _, _, effect in sensors[:SHOWN]],
            }
            if any(data.stations for data in self.data.values()):
                columns["Station"] = [data.station_of(i) for data, i in shown]
            title = f"The sensors that matter most to {self._subject(name).label}"
            yield from_columns(title, columns, bars=2)

    def figures(self) -> Iterator[Figure]:
        # The first is of the sensors that the first sentence names.
        ranked = sorted(self.data.items(), key=lambda entry: -max(entry[1].on(None), default=0))
        for observed, data in ranked:
            for name in (None, *self.quantities):
                title = f"The effect of each {observed} sensor on {self._subject(name).label}"
                yield Located(
                    title,
                    data.locations,
                    data.on(name),
                    label=self._effect(name).replace("E", "e", 1),
                )
