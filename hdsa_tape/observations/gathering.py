"""Gathers the predictions of one part of a misfit, over the calls that make them, and tapes it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from hdsa_tape.aliases import Indices
from hdsa_tape.derivatives.equations.penalty import RankPositions, Selection
from hdsa_tape.derivatives.tape.penalties import penalty
from hdsa_tape.derivatives.tape.watch import WatchBlock
from hdsa_tape.errors import InputError
from hdsa_tape.observations.noise.joint_misfit import JointMisfit
from hdsa_tape.observations.noise.model import Noise
from hdsa_tape.observations.placement import Reading
from hdsa_tape.observations.table import Observations, fold


@dataclass(frozen=True, order=True)
class MisfitCall:
    """What tells one call of `Sensors.misfit` from another."""

    quantity: str
    experiment: str
    step: int

    def __str__(self) -> str:
        where = f" in the experiment {self.experiment!r}" if self.experiment else ""
        return f"{self.quantity!r} at step {self.step}{where}"


class Gathering:
    """Readings whose errors are correlated have one misfit, however many calls predict them.

    The call that brings the last of them returns it, and the others return zero.
    """

    def __init__(self, misfit: JointMisfit, readings: Mapping[MisfitCall, Reading]) -> None:
        self._misfit = misfit
        self._readings = dict(sorted(readings.items(), key=lambda item: item[0]))
        self._before = {
            call: earlier
            for earlier, call in pairwise(self._readings)
            if (earlier.quantity, earlier.experiment) == (call.quantity, call.experiment)
        }
        self._given: dict[MisfitCall, list[fd.Function]] = {}
        self._watches: list[WatchBlock] = []
        order = np.argsort(misfit.rows)
        rows = np.concatenate([r.rows[r.rows >= 0] for r in self._readings.values()])
        positions = order[np.searchsorted(misfit.rows, rows, sorter=order)]
        comm = next(iter(readings.values())).data.comm
        self._spread = RankPositions(comm, positions, len(misfit.rows))

    def add(self, call: MisfitCall, predictions: list[fd.Function]) -> AdjFloat:
        """Take a call's state at its sensors, and the last step's if it interpolates."""
        earlier = self._before.get(call)
        if earlier is None and call in self._given:  # the model has started again
            self._clear()
        if call in self._given or not (earlier is None or earlier in self._given):
            fault = "has come twice" if call in self._given else f"has come before {earlier}"
            self._clear()
            raise InputError(
                f"The misfit of {call} {fault}. Its errors are correlated with those of other "
                "steps, so call misfit once for each step, in order."
            )
        self._given[call] = predictions
        if len(self._given) < len(self._readings):
            return AdjFloat(0.0)
        terms = self._terms()
        watches = self._watches
        self._clear()
        value = penalty(self._misfit, self._spread, terms)
        for watch in watches:
            watch.settle(value)
        return value

    def follow(self, call: MisfitCall, watch: WatchBlock | None) -> None:
        """Take the mark of the call just added. If that returned zero, it waits for the misfit."""
        if watch is not None and call in self._given:
            watch.defer(f"the misfit of {call}", self._missing)
            self._watches.append(watch)

    def _missing(self) -> str:
        return str(next((c for c in self._readings if c not in self._given), "a later step"))

    def _clear(self) -> None:
        self._given = {}
        self._watches = []

    def _terms(self) -> list[tuple[fd.Function, Selection]]:
        """Return y − d as a sum over the predictions and the data."""
        terms = []
        start = 0
        for call, reading in self._readings.items():
            points = np.flatnonzero(reading.rows >= 0)
            entries = slice(start, start + len(points))
            start = entries.stop
            ones = np.ones(len(points))
            shares = [ones]
            if reading.share is not None:
                share = reading.share.dat.data_ro[points]
                shares = [share, 1 - share]
            fields = zip([*self._given[call], reading.data], [*shares, -ones], strict=True)
            terms += [(field, Selection(entries, points, factors)) for field, factors in fields]
        return terms


def gatherings(
    noise: Noise,
    table: Observations,
    steps: Indices,
    readings: Mapping[str, Mapping[tuple[str, int], Reading]],
) -> dict[MisfitCall, Gathering]:
    """Return the part of the noise that waits for each call of `misfit`, if one does."""
    names = {fold(name): name for name in readings}
    columns = table.quantity, table.experiment, steps
    found: dict[MisfitCall, Gathering] = {}
    for part in noise.stated_parts:
        labels = set(zip(*(column[part.rows].tolist() for column in columns), strict=True))
        calls = [MisfitCall(names[name], experiment, step) for name, experiment, step in labels]
        own = {call: readings[call.quantity][call.experiment, call.step] for call in calls}
        found |= dict.fromkeys(calls, Gathering(part, own))
    return found
