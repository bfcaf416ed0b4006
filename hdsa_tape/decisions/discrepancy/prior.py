"""The prior on a model's error: what the user states, and for the rest what the runs suggest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape import validation
from hdsa_tape.decisions.discrepancy.process import Group, Process
from hdsa_tape.decisions.discrepancy.summary import QuantityDiscrepancy
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.components import component_names
from hdsa_tape.observations.table import fold
from hdsa_tape.uncertainty.readings import FittedReadings


class StatedPrior:
    """The hyper-parameters of `discrepancy`, checked as far as they can be without the readings."""

    def __init__(
        self,
        size: float | Mapping[str, float] | None,
        length: ArrayLike | None,
        duration: float | None,
        roughness: float | None,
        variation: float | None,
        noise: float,
    ) -> None:
        self.size: float | dict[str, float] | None
        if isinstance(size, Mapping):
            self.size = {str(name): validation.positive("size", x) for name, x in size.items()}
        else:
            self.size = validation.optional(validation.positive, "size", size)
        self.length = None if length is None else _lengths(length)
        self.duration = validation.optional(validation.positive, "duration", duration)
        self.roughness = validation.optional(validation.fraction, "roughness", roughness)
        self.variation = validation.optional(validation.positive, "variation", variation)
        self.noise = validation.positive("noise", noise)


class Prior:
    """The hyper-parameters of `discrepancy`, for some readings.

    Attributes
    ----------
    scale
        ‖u − ū‖ in units of σ, where ū is the mean of each series: how much the predictions vary.
    guesses_variation
        Whether the user has left `variation` open.
    """

    def __init__(self, readings: FittedReadings, stated: StatedPrior) -> None:
        self._readings = readings
        self._roughness = stated.roughness
        self._variation = stated.variation
        self._noise = stated.noise
        self._sizes = _sizes(readings, stated.size)
        self._groups = _groups(readings, stated.length, stated.duration)
        self.guesses_variation = stated.variation is None
        self._correlated = stated.length is not None or stated.duration is not None
        u = readings.values
        sigma = readings.deviation
        squares = 0.0
        for group in self._groups:
            rows = group.rows
            level = np.average(u[rows], weights=sigma[rows] ** -2) if len(rows) > 1 else 0.0
            # A series that is flat within its noise still has that to vary by.
            squares += max(np.sum(((u[rows] - level) / sigma[rows]) ** 2), len(rows))
        self.scale = float(np.sqrt(squares))

    def given(self, steps: Array, errors: Array) -> Process:
        """Return the error given some runs, of which the first is at the estimate."""
        groups = []
        for group in self._groups:
            if errors.shape[1]:
                first = next((e for e in errors[group.rows].T if e.any()), errors[group.rows, 0])
                # Once a is measured, C acts only on the residuals, and those are nearly
                # orthogonal to all that is smooth: a smooth C would make the spread too small.
                roughness = group.roughness if self._correlated else 1.0
                rms = float(np.sqrt(np.mean(first**2)))
                group = replace(group, size=rms, roughness=roughness)
            size = self._sizes.get(self._readings.quantity[group.rows[0]], group.size)
            groups.append(replace(group, size=size, roughness=self._roughness or group.roughness))
        alpha = ((self._variation or 1.0) / self.scale) ** 2
        total = sum(len(group.rows) * group.size**2 for group in groups)
        moved = np.sum(steps**2, axis=0)
        if self.guesses_variation and total and moved.any():
            # E‖δ(p) − δ(0)‖² = α ‖p‖² tr C. A smooth step shows less of α than a rough one.
            changes = np.sum((errors - errors[:, :1]) ** 2, axis=0)
            alpha = float(np.max(changes[moved > 0] / moved[moved > 0])) / total
        return Process(groups, alpha, self._noise, steps, errors)

    def summary(self, process: Process) -> list[QuantityDiscrepancy]:
        """Return for each quantity the size and the roughness that a process has."""
        found: dict[str, list[Group]] = {}
        for group in process.groups:
            found.setdefault(self._readings.quantity[group.rows[0]], []).append(group)
        rows = []
        for name, groups in found.items():
            counts = [len(group.rows) for group in groups]
            sigma = [np.mean(self._readings.deviation[group.rows] ** 2) for group in groups]
            squares = np.array([group.size**2 for group in groups])
            roughness = [group.roughness for group in groups]
            rows.append(
                QuantityDiscrepancy(
                    quantity=str(name),
                    readings=sum(counts),
                    size=float(np.sqrt(np.average(squares, weights=counts))),
                    rms=float(np.sqrt(np.average(squares * sigma, weights=counts))),
                    roughness=float(np.average(roughness, weights=counts)),
                )
            )
        return rows


def _lengths(given: ArrayLike) -> Array:
    takes = "a positive number, or one for each axis"
    lengths = validation.numbers("length", given, takes)
    if lengths.ndim > 1 or (lengths <= 0).any():
        raise validation.refusal("length", takes, given)
    return lengths


def _groups(readings: FittedReadings, length: Array | None, duration: float | None) -> list[Group]:
    points = np.column_stack([readings.coordinates, readings.time])
    stated = np.full(points.shape[1], np.nan)
    if length is not None:
        axes = readings.coordinates.shape[1]
        if length.ndim and len(length) != axes:
            raise InputError(f"length needs one number, or one for each of {axes} axes.")
        stated[:-1] = length
    if duration is not None:
        stated[-1] = duration
    groups = []
    for code in np.unique(readings.series[readings.is_used]):
        rows = np.flatnonzero(readings.series == code)
        spans = np.ptp(points[rows], axis=0)
        # Along a line of sensors, rounding is all that the other coordinates differ by.
        spans[spans <= 1e-12 * np.abs(points[rows]).max(axis=0)] = np.inf
        groups.append(Group.of(rows, points[rows] / np.where(stated > 0, stated, spans / 2)))
    return groups


def _sizes(readings: FittedReadings, size: float | Mapping[str, float] | None) -> dict[str, float]:
    if size is None:
        return {}
    names = list(dict.fromkeys(readings.quantity))
    given = size if isinstance(size, Mapping) else dict.fromkeys(names, size)
    sizes: dict[str, float] = {}
    for name, value in given.items():
        meant = [fold(name)] if fold(name) in names else component_names(fold(name))
        if not set(meant) & set(names):
            raise InputError(f"size names {name!r}, but the quantities are {names}.")
        sizes |= dict.fromkeys(meant, value)
    return sizes
