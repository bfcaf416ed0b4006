"""The transmissivity of an aquifer, from pumping tests that were read in several wells.

The estimate is ln T, with a Matérn prior, in the model of `drawdown`. Inside a pumped well the
drawdown is larger by Q · skin/(2πT), where the skin stands for clogging round the screen. Storage
in the well is not modelled; `start=60` leaves out the minute in which it matters most.

The nominal values come from a Theis fit: the uniform aquifer that fits the observation wells best.
If only pumped wells were read, S cannot be told from their skins, so give `ln_S`.

    parameter      nominal value                                             standard deviation
    ln_S           the fit's                                                 0.3
    rate_A         1, a factor of the stated rate of the test A              0.05
    skin_A         what the fit leaves in the pumped well A                  3
    far_boundary   0, the logarithm of a factor of that rim's conductance    1
    prior_mean     the fit's ln T                                            0.5

The far boundary is a circle that lets in as much water as the uniform aquifer would if it went on.
Effects are measured in the ground between the wells, and the forecast `mean_ln_T` is the mean
there. With the default `cells` and `steps`, the model is within 1% (rms) of Theis's solution.

The readings may have a column `standard_deviation`. Otherwise it is the scatter about the Theis
fit, in proportion to each test's rate. That includes what a map of T explains, so it errs on the
large side. Only pumped wells need a radius. A well's tests at two rates are called A_1 and A_2.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import AdjFloat

from hdsa_tape import InputError, InverseProblem, Matern, Observations, Parameter, Sensors

from .common import FunctionSpace, nodal, nodes, noisy, real, require_at_least, sample
from .drawdown import Aquifer
from .setting import Setting, bundled
from .well_tests import QUANTITY, Campaign, PumpingTest, Uniform, fit_theis, read_campaign

# By the start of a parameter's name: what to call it, and its standard deviation.
PARAMETERS = {
    "ln_S": ("the log storativity", 0.3),
    "far_boundary": ("the log conductance of the far boundary", 1.0),
    "rate_": ("the relative rate of test {}", 0.05),
    "skin_": ("the skin of well {}", 3.0),  # a Theis fit takes the ground near a well for skin too
    "prior_mean": ("the prior's mean of ln T", 0.5),
}

# The site that generates data, in metres and seconds.
WELLS = {"A": (0, 0), "B": (22, 6), "C": (6, 21), "D": (-16, 12), "E": (-13, -15), "F": (14, -17)}
RATES = {"A": 2e-3, "B": 1.5e-3, "E": 3e-3}
TRUTH = Uniform(ln_T=-6.5, ln_S=-7.5, skins={"A": 2.0, "B": 0.5, "E": 4.0})
LENSES = ((1.2, (11.0, 10.0)), (-1.0, (-6.0, -8.0)))  # height in ln T, and centre
TIMES = np.geomspace(10, 3000, 11).round()
DEVIATION = 0.01


def true_ln_T(space: FunctionSpace) -> fd.Function:
    """Return the field that generates the data: a lens of gravel and one of silt."""
    x = nodes(space)
    lenses = (a * np.exp(-np.sum((x - centre) ** 2, axis=1) / 12**2) for a, centre in LENSES)
    return nodal(space, TRUTH.ln_T + sum(lenses), "ln_T")


def _invented_campaign(setting: Setting) -> Campaign:
    tests = {w: PumpingTest(w, np.array(WELLS[w], dtype=float), 0.1, q) for w, q in RATES.items()}
    test, station, time = zip(
        *((a, b, t) for a in tests for b in WELLS for t in TIMES), strict=True
    )
    places = [WELLS[well] for well in station]
    plan = Observations(QUANTITY, places, time=time, station=station, experiment=test)
    campaign = Campaign(tests, plan)
    readings = setting.observations(_synthetic_data, campaign=campaign, comm=setting.comm)
    return replace(campaign, readings=readings)


def _synthetic_data(
    campaign: Campaign, comm: MPI.Intracomm | None, *, seed: int, noise: float
) -> Observations:
    aquifer = Aquifer(campaign, TRUTH, cells=32, steps=10, comm=comm)
    plan = campaign.readings
    space = aquifer.space
    points = np.array(list(WELLS.values()), dtype=float)
    states = aquifer.drawdowns(true_ln_T(space), aquifer.inputs())
    values = sample((fd.Function(space).assign(s) for _, _, s in states), points)
    series = values.reshape(len(aquifer.times), len(RATES), -1)
    exact = np.zeros(len(plan))
    for i, test in enumerate(RATES):
        for j, well in enumerate(WELLS):
            rows = (plan.experiment == test) & (plan.station == well)
            exact[rows] = np.interp(plan.time[rows], aquifer.times, series[:, i, j])
    return plan.replace(value=noisy(exact, noise * DEVIATION, seed), standard_deviation=DEVIATION)


def _described(name: str, value: fd.Function) -> tuple[Parameter, float]:
    start = next(start for start in PARAMETERS if name.startswith(start))
    label, deviation = PARAMETERS[start]
    return Parameter(value, label=label.format(name.removeprefix(start))), deviation


@bundled(
    "pumping", noise=1.0, noise_help="That noise, in multiples of the readings' standard deviation."
)
def pumping(
    setting: Setting,
    *,
    readings: Path | None = None,
    wells: Path | None = None,
    pumped_wells: bool = True,
    start: float = 0.0,
    standard_deviation: float | None = None,
    ln_T: float | None = None,
    ln_S: float | None = None,
    skin: float | None = None,
    prior_deviation: float = 1.0,
    length: float | None = None,
    weight: float = 1.0,
    boundary: float | None = None,
    cells: int = 24,
    steps: int = 8,
) -> InverseProblem:
    """Transmissivity of an aquifer from cross-well pumping tests; takes your own readings.

    Parameters
    ----------
    readings
        A table with the columns pumped, observed, rate_m3_per_s, time_s and drawdown_m. Without
        one, the readings of an invented site are generated.
    wells
        A table with the columns well, x_m, y_m and radius_m.
    pumped_wells
        Whether to use the readings in the pumped wells. Each such well then has a skin.
    start
        Readings up to this time are left out, in s.
    standard_deviation
        Of a reading, in m. By default the table's, or else the scatter about a Theis fit.
    ln_T
        The prior's mean of ln T, with T in m²/s. By default that of the Theis fit.
    ln_S
        The logarithm of the storativity. By default that of the Theis fit.
    skin
        The skin of every pumped well. By default each has that of the Theis fit.
    prior_deviation
        How far ln T strays from its mean.
    length
        Over what distance it does, in m. By default the median distance between two wells.
    weight
        The factor of the regularisation.
    boundary
        The radius of the mesh, in m. By default the tests' radius of influence.
    cells
        Cells in each ring round a well. The whole mesh is refined with them.
    steps
        Time steps for each factor of ten in time.
    """
    require_at_least(8, cells=cells)
    require_at_least(2, steps=steps)
    require_at_least(0, start=start)
    sizes = {"standard_deviation": standard_deviation, "prior_deviation": prior_deviation}
    for name, size in (sizes | {"length": length, "weight": weight}).items():
        if size is not None and size <= 0:
            raise InputError(f"option {name} must be positive, not {size}")
    for name, logarithm in (("ln_T", ln_T), ("ln_S", ln_S)):
        if logarithm is not None and abs(logarithm) > 50:
            raise InputError(f"option {name} is a natural logarithm, so it cannot be {logarithm}")
    if readings is not None and wells is not None:
        campaign = read_campaign(readings, wells, setting.data)
    elif readings is None and wells is None:
        campaign = _invented_campaign(setting)
    else:
        raise InputError("the options readings and wells go together: give both files, or neither")

    campaign = campaign.select(start, pumped_wells)
    uniform, scatter = fit_theis(campaign, ln_T, ln_S, skin)
    table = campaign.readings
    if standard_deviation is not None or np.isnan(table.standard_deviation).all():
        table = table.replace(standard_deviation=standard_deviation or scatter)
    aquifer = Aquifer(
        campaign,
        uniform,
        cells=cells,
        steps=steps,
        length=length,
        boundary=boundary,
        comm=setting.comm,
    )
    space = aquifer.space
    mesh = aquifer.space.mesh()
    sensors = Sensors(table, mesh, {QUANTITY: aquifer.times}, interpolate=True)
    inputs = aquifer.inputs() | {"prior_mean": real(mesh, uniform.ln_T, "prior_mean")}
    with warnings.catch_warnings():
        # The mesh resolves the length among the wells. Far from them it is meant to be coarse.
        warnings.filterwarnings("ignore", "The mesh is too coarse")
        prior = Matern(space, prior_deviation, aquifer.length, inputs["prior_mean"])
    by_cell = fd.FunctionSpace(mesh, "DG", 0)
    region = nodal(by_cell, aquifer.field.holds(nodes(by_cell)), "well field")
    area = fd.assemble(region * fd.dx)

    def model(
        field: fd.Function, theta: dict[str, fd.Function]
    ) -> tuple[AdjFloat, AdjFloat, dict[str, AdjFloat]]:
        M = sum(
            sensors.misfit(QUANTITY, drawdown, step, experiment=test)
            for test, step, drawdown in aquifer.drawdowns(field, theta)
        )
        return M, weight * prior(field), {"mean_ln_T": fd.assemble(region * field * fd.dx) / area}

    described = {name: _described(name, value) for name, value in inputs.items()}
    return InverseProblem.from_function(
        model,
        nodal(space, uniform.ln_T, "ln_T"),
        {name: parameter for name, (parameter, _) in described.items()},
        deviations={name: deviation for name, (_, deviation) in described.items()},
        region=region,
        labels="ln T",
        mesh_unit="m",
    )
