"""Objects in a tank of water, from the voltages at its wall: electrical impedance tomography.

The tank is that of the Kuopio Tomography Challenge 2023. The estimate is the change of the log
conductivity from the empty tank, and the data are the changes of the voltages.

With that change z, the conductivity is σ₀ exp(z)/(1 + drift), where σ₀ = 0.745 mS is the water's.
So at a drift of −8%, all voltages are 8% lower. Electrode 1 is on the positive y axis, and the
others follow anticlockwise. They are taken to be the same with and without the objects.

    parameter   size   what it is                                                 deviation
    drift       1      the relative change of the water's resistivity             0.05
    gains       32     the factor on an electrode's potential, over their mean    0.01
    widths      32     the width of an electrode, 5.625°                          1°
    contact     32     the logarithm of its contact impedance, 3e-4 m/mS          0.5

z is a Matérn field with a deviation of 1 and a length of 6 cm. Within `margin` of the wall, a
second term gives its root mean square a scale of 0.01. Generated data are for two discs and a drift
of −5%, on a mesh twice as fine.
"""

from __future__ import annotations

from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import AdjFloat

from hdsa_tape import InputError, InverseProblem, Matern, Observations, Parameter, Sensors

from . import ktc
from .common import nodal, nodes, noisy, real, require_at_least, sample
from .electrodes import (
    ANGLES,
    PATTERNS,
    RADIUS,
    TERMINALS,
    Array,
    Tank,
    TankInputs,
    circle,
    electrode_modes,
    nominal_inputs,
)
from .setting import Setting, bundled

DEVIATION = 1.0  # of the Matérn prior
LENGTH = 0.06  # of the Matérn prior
WALL_DEVIATION = 0.01
DEVIATIONS = {"drift": 0.05, "gains": 0.01, "widths": 1.0, "contact": 0.5}
NOISE = 2e-3  # for a table that states none

# The truth of the generated data. An object has a change of ln σ, a centre and a radius.
OBJECTS = ((-2.0, (-0.04, 0.025), 0.03), (2.0, (0.045, -0.03), 0.022))
DRIFT = -0.05


def parameters(inputs: TankInputs) -> dict[str, Parameter]:
    """Return the 97 parameters, each in its own unit."""
    modes = electrode_modes(inputs)
    places = circle(RADIUS, ANGLES)

    def each(name: str, label: str, unit: str | None = None) -> Parameter:
        field = getattr(inputs, name)
        return Parameter(field, modes[name], locations=places, label=label, unit=unit)

    return {
        "drift": Parameter(inputs.drift, label="the drift of the water's resistivity"),
        "gains": each("gains", "the electrodes' gains"),
        "widths": each("widths", "the electrodes' widths", "degrees"),
        "contact": each("contact", "the log contact impedances"),
    }


def true_change(points: Array) -> Array:
    """Return the change of the log conductivity that generates the data."""
    discs = [a * (np.linalg.norm(points - centre, axis=1) < r) for a, centre, r in OBJECTS]
    return np.sum(discs, axis=0)


def synthetic_data(
    cells: int, comm: MPI.Intracomm | None, *, seed: int, noise: float
) -> Observations:
    """Observe two objects in water that has drifted, on a mesh twice as fine."""
    fine = Tank(2 * cells, comm)
    inputs = nominal_inputs(fine.space)
    geometry = fine.geometry(inputs)

    def voltages(change: Array | float, drift: float) -> Array:
        states = fine.potentials(nodal(fine.space, change), real(fine.mesh, drift, "d"), geometry)
        return -np.diff(sample(states.values(), TERMINALS))

    empty = voltages(0.0, 0.0)
    full = voltages(true_change(nodes(fine.space)), DRIFT)
    deviation = ktc.deviations(empty)
    return ktc.table(noisy(full - empty, noise * deviation, seed), deviation, "observations")


def wall_weight(vessel: Tank, margin: float) -> fd.Function:
    """Return a weight of integral 1 on the water, which rises from `margin` inside to the wall."""
    space = vessel.wet.function_space()
    ramp = np.maximum(0.0, np.hypot(*nodes(space).T) - (RADIUS - margin))
    weight = nodal(space, ramp * vessel.wet.dat.data_ro, "wall")
    total = fd.assemble(weight * fd.dx)
    if not total:
        raise InputError(f"option margin, {margin:g} m, is thinner than the cells at the wall")
    weight.dat.data[:] /= total
    return weight


@bundled("tank", noise=1.0, noise_help="That noise, in multiples of the readings' deviations.")
def tank(
    setting: Setting,
    *,
    folder: Path | None = None,
    target: int | None = None,
    cells: int = 32,
    margin: float = 0.01,
) -> InverseProblem:
    """Objects in a tank of water, by electrical impedance tomography; takes measured data.

    Parameters
    ----------
    folder
        A folder with ref.mat and dataK.mat of the Kuopio Tomography Challenge 2023, in place of
        generated data.
    target
        The K of the file to invert; 1 unless given.
    cells
        Cells across the tank, at the size of those in its middle.
    margin
        The prior keeps objects out of this many metres along the wall, which is what tells them
        from a drift of the water. 0 drops that knowledge.
    """
    require_at_least(4, cells=cells)
    if not 0 <= margin < RADIUS:
        raise InputError(f"option margin must be in metres, from 0 to under {RADIUS}, not {margin}")
    if folder is None and target is not None:
        raise InputError("option target needs the option folder, which holds its dataK.mat")
    if setting.data is None and folder is not None:
        data = ktc.read_target(folder, 1 if target is None else target)
    else:
        data = setting.observations(synthetic_data, cells=cells, comm=setting.comm)
    experiments = sorted(set(data.experiment))
    unknown = [name for name in experiments if name not in PATTERNS]
    if unknown:
        raise InputError(
            f"{data.source}: the experiment of each row must name the driven electrodes, one of "
            f"{', '.join(PATTERNS)}, not {str(unknown[0])!r}"
        )
    vessel = Tank(cells, setting.comm)
    sensors = Sensors(data, vessel.mesh, {"voltage": None}, standard_deviation={"voltage": NOISE})
    prior = Matern(vessel.space, DEVIATION, LENGTH)
    wall = wall_weight(vessel, margin) if margin else None

    def model(change: fd.Function, theta: dict[str, fd.Function]) -> tuple[AdjFloat, AdjFloat]:
        states = vessel.differences(change, TankInputs(**theta))
        M = sum(
            sensors.misfit("voltage", vessel.voltage(states[name]), experiment=name)
            for name in experiments
        )
        R = prior(change)
        if wall is not None:
            R += fd.assemble(0.5 * wall * (change / WALL_DEVIATION) ** 2 * fd.dx)
        return M, R

    return InverseProblem.from_function(
        model,
        nodal(vessel.space, 0.0, "log_conductivity_change"),
        parameters(nominal_inputs(vessel.space)),
        observations=data,
        data=sensors.data,
        deviations=DEVIATIONS,
        region=vessel.wet,
        labels="the log conductivity change",
        mesh_unit="m",
    )
