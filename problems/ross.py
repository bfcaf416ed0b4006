"""The stiffness of an ice shelf, from the velocity of its surface.

The measured shelf is the Ross Ice Shelf of the EISMINT test. The estimate is ln(B/B₀), where B is
the depth-averaged stiffness of Glen's law, and B₀ the uniform one of that test.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from hdsa_tape import (
    Correlation,
    InputError,
    InverseProblem,
    Matern,
    Observations,
    Parameter,
    Sensors,
)

from .common import nodal, nodes, noisy, require_at_least
from .setting import Setting, bundled
from .shelf_flow import Shelf, ShelfInputs
from .shelf_survey import (
    COMPONENTS,
    FLOATING,
    GROUNDED,
    Array,
    Survey,
    made_up_bay,
    offshore,
    read_grid,
    read_stations,
    read_survey,
    readings,
)

DEVIATION = 0.3  # of the Matérn prior
LENGTH = 100e3  # of the Matérn prior, and of the thickness's error
SMOOTHNESS = 10.0  # the factor on ∫|∇z|², which has no unit
THICKNESS_ERROR = 25.0
FLUX = "front_flux"
_LONGEST = 10_000.0  # km: a longer correlation is one that was given in metres


def parameters(shelf: Shelf, survey: Survey) -> dict[str, Parameter]:
    """Return the inputs that are held fixed, each with its standard deviation."""
    inputs = shelf.inputs
    tenths = {
        name: nodal(gate.function_space(), 0.1 * gate.dat.data_ro)
        for name, gate in shelf.gates.items()
    }
    places = survey.inflow.groupby("gate", sort=False)[["x", "y"]].mean().to_numpy()
    error = Matern(shelf.space, THICKNESS_ERROR, LENGTH)
    return {
        "thickness": Parameter(inputs.thickness, deviation=error, label="the thickness", unit="m"),
        "inflow": Parameter(
            inputs.inflow,
            tenths,
            locations=places,
            deviation=1.0,
            label="the inflow",
            unit="m/year",
        ),
        "ice_density": Parameter(
            inputs.ice_density, deviation=10.0, label="the ice density", unit="kg/m³"
        ),
        "water_density": Parameter(
            inputs.water_density, deviation=1.0, label="the water density", unit="kg/m³"
        ),
        "glen_exponent": Parameter(inputs.glen_exponent, deviation=0.5, label="Glen's exponent"),
    }


def true_log_stiffness(points: Array) -> Array:
    """Return the truth of the made-up bay: a soft band along the flow, and a stiff patch."""
    x, y = points.T / 1e3
    band = np.exp(-(((x - 190) / 30) ** 2))
    patch = np.exp(-((x - 90) ** 2 + (y - 150) ** 2) / 45**2)
    return 0.3 * patch - 0.4 * band


def synthetic_data(
    survey: Survey, shelf: Shelf, stride: int, *, seed: int, noise: float
) -> Observations:
    """Observe the true stiffness in every `stride`-th cell each way, with independent errors."""
    chosen = np.zeros(survey.mask.shape, dtype=bool)
    chosen[::stride, ::stride] = True
    points = survey.centres(chosen & (survey.mask == FLOATING))
    points = points[survey.distance(points, GROUNDED) > 1.5 * survey.cell]
    truth = nodal(shelf.space, true_log_stiffness(nodes(shelf.space)))
    velocity = shelf.velocity_at(shelf.velocity(truth, shelf.inputs), points)
    return readings(points, noisy(velocity, noise, seed), "observations")


def eismint_score(shelf: Shelf, u: fd.Function, folder: Path) -> tuple[float, int]:
    """Return the test's χ², of the speeds with an error of 30 m/year, and how many stations count.

    They are those on the floating ice.
    """
    stations = read_stations(folder)
    stations = stations[read_survey(folder).is_afloat(stations.coordinates)]
    east, north = (stations[stations.quantity == name] for name in COMPONENTS)
    modelled = np.hypot(*shelf.velocity_at(u, east.coordinates).T)
    residuals = (modelled - np.hypot(east.value, north.value)) / 30
    return float(residuals @ residuals), len(residuals)


@bundled("ross", noise=30.0, noise_help="The error of a measured velocity component, in m/year.")
def ross(
    setting: Setting,
    *,
    folder: Path | None = None,
    spacing: float = 15.0,
    degree: Literal[1, 2] = 1,
    velocities: Literal["grid", "stations"] = "grid",
    margin: float = 25.0,
    prior: Literal["matern", "gradient"] = "matern",
    weight: float = 1.0,
    correlation_length: float | None = None,
    correlation_share: float = 0.8,
    loss: Literal["normal", "pseudo_huber", "student"] = "normal",
) -> InverseProblem:
    """The stiffness of an ice shelf, from its velocity; takes the Ross Ice Shelf's measured data.

    Parameters
    ----------
    folder
        A folder with ross.nc, inflow.csv and riggs.csv of EISMINT-Ross, in place of a made-up bay.
    spacing
        The edge of a triangle, in km.
    degree
        Of the velocity's elements. The stiffness is linear.
    velocities
        Fit every cell of the grid, or the stations. The measured grid was interpolated from the
        stations, so its cells together get the weight of those, unless a correlation is stated.
    margin
        Velocities within this many km of grounded ice are left out, unless they are your own data.
    prior
        A Matérn field with a deviation of 0.3 and a length of 100 km, or a penalty on the gradient.
    weight
        A factor on the prior's term.
    correlation_length
        The length in km over which the velocities' errors are correlated. Every cell then has the
        error `noise`. Those of the made-up bay are drawn independently even so.
    correlation_share
        The part of their variance that is correlated over that length.
    loss
        A robust loss lets large residuals count for less.
    """
    require_at_least(0, margin=margin)
    for name, value in {"spacing": spacing, "noise": setting.noise, "weight": weight}.items():
        if not 0 < value < math.inf:
            raise InputError(f"option {name} must be finite and positive, not {value}")
    correlation = _correlation(correlation_length, correlation_share)
    survey = made_up_bay() if folder is None else read_survey(folder)
    shelf = Shelf(survey, 1e3 * spacing, degree, setting.comm)
    cells_per_station = 1.0
    if setting.data is not None:
        data = setting.data
    elif folder is None:
        stride = 1 if velocities == "grid" else 3
        generated = setting.observations(synthetic_data, survey=survey, shelf=shelf, stride=stride)
        data = offshore(generated, survey, margin)
    elif velocities == "stations":
        data = offshore(read_stations(folder), survey, margin)
    else:
        data = offshore(read_grid(folder), survey, margin)
        if correlation is None:
            cells_per_station = len(data) / len(offshore(read_stations(folder), survey, margin))
    sensors = Sensors(
        data,
        shelf.mesh,
        dict.fromkeys(COMPONENTS),
        standard_deviation=dict.fromkeys(COMPONENTS, setting.noise * math.sqrt(cells_per_station)),
        as_weights=cells_per_station != 1,
        skip_outside=True,
        correlation=correlation,
        loss=None if loss == "normal" else loss,
    )
    return stiffness_problem(shelf, survey, sensors, prior, weight)


def _correlation(length: float | None, share: float) -> Correlation | None:
    if not 0 < share < 1:
        raise InputError(f"option correlation_share must lie between 0 and 1, not {share}")
    if length is None:
        return None
    if not 0 < length < _LONGEST:
        takes = f"between 0 and {_LONGEST:,.0f}"
        raise InputError(f"option correlation_length is in km, and must lie {takes}, not {length}")
    return Correlation(length=1e3 * length, share=share)


def stiffness_problem(
    shelf: Shelf,
    survey: Survey,
    sensors: Sensors,
    prior: str = "matern",
    weight: float = 1.0,
    forecasts: Callable[[fd.Function], dict[str, AdjFloat]] | None = None,
) -> InverseProblem:
    """Return the problem for some readings. `forecasts` adds others of the velocity to the flux."""
    matern = Matern(shelf.space, DEVIATION, LENGTH) if prior == "matern" else None

    def model(
        z: fd.Function, theta: dict[str, fd.Function]
    ) -> tuple[AdjFloat, AdjFloat, dict[str, AdjFloat]]:
        inputs = ShelfInputs(**theta)
        u = shelf.velocity(z, inputs)
        M = sensors.misfit("vx", u[0]) + sensors.misfit("vy", u[1])
        if matern is None:
            R = fd.assemble(SMOOTHNESS * fd.inner(fd.grad(z), fd.grad(z)) * fd.dx)
        else:
            R = matern(z)
        others = {} if forecasts is None else forecasts(u)
        return M, weight * R, {FLUX: shelf.front_flux(u, inputs), **others}

    return InverseProblem.from_function(
        model,
        nodal(shelf.space, 0.0, "log_stiffness"),
        parameters(shelf, survey),
        observations=sensors.observations,
        data=sensors.data,
        labels={"log_stiffness": "ln(B/B₀)", FLUX: "the front flux"},
        units={FLUX: "Gt/year", **dict.fromkeys(sensors.observations.quantities, "m/year")},
        mesh_unit="m",
    )
