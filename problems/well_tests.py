"""Pumping tests as their tables state them, and the uniform aquifer that fits them best."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from scipy.special import exp1

from hdsa_tape import InputError, Observations, read_observations

Array = NDArray[np.float64]
QUANTITY = "drawdown"
_LEAST_SCATTER = 0.01  # of the drawdown: the model's own error is about as large


@dataclass(frozen=True)
class PumpingTest:
    """A well, with its place and radius, pumped at a constant rate from the time 0."""

    well: str
    position: Array
    radius: float
    rate: float


@dataclass(frozen=True)
class Uniform:
    """An aquifer without structure, and the skin of each pumped well that was read."""

    ln_T: float
    ln_S: float
    skins: dict[str, float]

    @property
    def diffusivity(self) -> float:
        """T/S."""
        return math.exp(self.ln_T - self.ln_S)


@dataclass(frozen=True)
class Campaign:
    """The tests by name, and their drawdowns, whose `experiment` is that name."""

    tests: dict[str, PumpingTest]
    readings: Observations

    def select(self, start: float, pumped_wells: bool) -> Campaign:
        """Keep the readings after `start`, and the tests that have any."""
        table = self.readings.select(QUANTITY)
        if table.coordinates.shape[1] != 2 or np.isnan(table.time).any():
            raise InputError(f"each reading of {table.source} needs x, y and a time")
        if unknown := sorted(set(table.experiment) - set(self.tests)):
            raise InputError(
                f"{table.source} has the experiment {unknown[0]!r}, but the tests are "
                f"{list(self.tests)}. For a site of your own, give the options readings and wells."
            )
        kept = (table.time > start) & (pumped_wells | (replace(self, readings=table).distances > 0))
        if not kept.any():
            where = "" if pumped_wells else " outside the pumped wells"
            raise InputError(f"{table.source} has no readings{where} after the time {start:g}")
        table = table[kept]
        read = set(table.experiment)
        return Campaign({name: test for name, test in self.tests.items() if name in read}, table)

    def by_row(self, attribute: str) -> Array:
        """Return an attribute of each reading's test."""
        return np.array([getattr(self.tests[name], attribute) for name in self.readings.experiment])

    @property
    def distances(self) -> Array:
        """How far each reading lies from its pumped well."""
        return np.linalg.norm(self.readings.coordinates - self.by_row("position"), axis=1)


def read_campaign(readings: Path, wells: Path, data: Observations | None = None) -> Campaign:
    """Read the two tables. `data` takes the place of the drawdowns in the first."""
    listed = {"station": "well", "x": "x (m)", "y": "y (m)", "z": None, "standard_deviation": None}
    places = _read(wells, "well", listed | {"value": None})
    radii = _read(wells, "radius", listed | {"value": "radius (m)"})
    names = {"experiment": "pumped", "station": "observed", "time": "time"}
    drawdowns, rates = (
        _read(readings, quantity, names | columns, stations=places, time_unit="s")
        for quantity, columns in (
            (QUANTITY, {"value": "drawdown (m)"}),
            ("rate", {"value": "rate_m3_per_s", "standard_deviation": None}),
        )
    )
    tests: dict[str, PumpingTest] = {}
    test_of: dict[int, str] = {}
    for well in sorted(set(rates.experiment)):
        if well not in places.station:
            raise InputError(f"{readings} has the pumped well {well!r}, which is not in {wells}")
        found = np.flatnonzero((radii.station == well) & (radii.value > 0))
        if not len(found):
            raise InputError(f"{wells} must give the pumped well {well!r} a positive radius")
        position = radii.coordinates[found[0]]
        radius = float(radii.value[found[0]])
        for name, group in _by_rate(well, rates[rates.experiment == well]).items():
            tests[name] = PumpingTest(well, position, radius, float(group.value[0]))
            test_of |= dict.fromkeys(group.row, name)
    if missing := sorted(set(drawdowns.row) - set(test_of)):
        raise InputError(f"{readings}, row {missing[0]}: the rate is missing")
    drawdowns = drawdowns.replace(experiment=[test_of[row] for row in drawdowns.row])
    return Campaign(tests, drawdowns if data is None else data)


def _read(file: Path, quantity: str, columns: Mapping[str, Any], **options: Any) -> Observations:
    """Read one column of values, without the remark that the others are not used, as they are."""

    def matters(record: logging.LogRecord) -> bool:
        return "columns are not used" not in record.getMessage()

    logger = logging.getLogger("hdsa_tape")
    logger.addFilter(matters)
    try:
        return read_observations(file, quantity=quantity, columns=columns, **options)
    finally:
        logger.removeFilter(matters)


def _by_rate(well: str, rates: Observations) -> dict[str, Observations]:
    """Tell apart the tests of one well. Rates that follow each other are one test, and refused."""
    groups = [rates[rates.value == rate] for rate in np.unique(rates.value)]
    if (rates.value == 0).any():
        raise InputError(
            f"{rates.source}, row {rates.row[rates.value == 0].min()}: the rate is 0. Recovery is "
            "not modelled, so leave out the rows in which the pump is off."
        )
    if len(groups) == 1:
        return {well: rates}
    if max(group.time.min() for group in groups) >= min(group.time.max() for group in groups):
        raise InputError(
            f"{rates.source}: the rate of {well!r} changes in time, between {rates.value.min():g} "
            f"and {rates.value.max():g}. The model pumps at a constant rate: state the mean, or "
            "keep the readings before the first change."
        )
    return {f"{well}_{number}": group for number, group in enumerate(groups, 1)}


def theis(distance: Array, time: Array, diffusivity: float) -> Array:
    """Return s T/Q = W(r²S/(4Tt))/(4π): the drawdown in a uniform aquifer without end."""
    return exp1(distance**2 / (4 * diffusivity * time)) / (4 * np.pi)


def fit_theis(
    campaign: Campaign,
    ln_T: float | None = None,
    ln_S: float | None = None,
    skin: float | None = None,
) -> tuple[Uniform, Array]:
    """Return the uniform aquifer that fits best, and for each reading the scatter about it.

    T and S come from the observation wells, if there are any, as a skin would bias them. Values
    that are given replace the fitted ones, and leave the scatter as it is.
    """
    table = campaign.readings
    rate = campaign.by_row("rate")
    well = campaign.by_row("well")
    inside = campaign.distances == 0
    specific = table.value / rate
    distance = np.where(inside, campaign.by_row("radius"), campaign.distances)
    used = inside if inside.all() else ~inside
    best = _least_squares(distance[used], table.time[used], specific[used], table.source)

    def residuals(aquifer: Uniform) -> Array:
        return specific - theis(distance, table.time, aquifer.diffusivity) / math.exp(aquifer.ln_T)

    nominal = Uniform(best.ln_T if ln_T is None else ln_T, best.ln_S if ln_S is None else ln_S, {})
    left = residuals(best)
    losses = 2 * np.pi * math.exp(nominal.ln_T) * residuals(nominal)
    for name in np.unique(well[inside]).tolist():
        at_well = inside & (well == name)
        nominal.skins[name] = float(losses[at_well].mean()) if skin is None else skin
        left[at_well] -= left[at_well].mean()

    def scatter(rows: NDArray[np.bool_]) -> float:
        return max(_rms(left[rows]), _LEAST_SCATTER * _rms(specific[rows]))

    deviations = np.full(len(table), scatter(used))
    if inside.any():
        deviations[inside] = max(scatter(used), scatter(inside))
    return nominal, deviations * np.abs(rate)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _least_squares(distance: Array, time: Array, specific: Array, source: str) -> Uniform:
    """Search for T/S alone, since the drawdown is then linear in 1/T."""

    def fit(ln_diffusivity: float) -> tuple[float, float]:
        shape = theis(distance, time, math.exp(ln_diffusivity))
        factor = max(float(shape @ specific / (shape @ shape)), 0.0)
        return _rms(specific - factor * shape), factor

    arrivals = np.log(distance**2 / (4 * time))
    if np.ptp(arrivals) < 1e-9:
        raise InputError(f"{source} needs readings at several times or distances, to tell T from S")
    grid = np.arange(arrivals.min() - 2, arrivals.max() + 25, 0.5)
    near = grid[np.argmin([fit(x)[0] for x in grid])]
    found = minimize_scalar(lambda x: fit(x)[0], bounds=(near - 0.5, near + 0.5)).x
    if not (factor := fit(found)[1]) > 0:
        raise InputError(
            f"the readings of {source} do not fall with pumping. Drawdown is positive downwards, "
            "and a rate is positive if water is drawn."
        )
    return Uniform(-math.log(factor), -math.log(factor) - float(found), {})
