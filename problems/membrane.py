"""The stiffness of a loaded membrane from its deflection, after Aristoff and Bangerth.

−∇·(a∇u) = 10 on the unit square, with u = 0 on the rim. The estimate is ln a on 8×8 squares, from
the `deflection` d at 169 sensors:

    J = ‖u − d‖²/(2·0.05²) + Σ (ln a − μ)²/8.

By default μ = 0. The benchmark's prior, exp(−Σ (ln a)²/8), is a density of a, and so has μ = 4.

    parameter   size   θᵢ = 1 adds
    load        25     10% to the load, about one of 5×5 knots
    rim         16     0.01 to the deflection of the rim, about one of those knots on it

The generated data come from a = 0.1 and a = 10 on two patches, without noise. They are within 2e-4
of the published measurements, z_hat.txt of the deal.II code gallery's MCMC-Laplace.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import firedrake as fd
import numpy as np
from firedrake import dot, exp, grad
from firedrake.adjoint import (
    stop_annotating,
)
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import AdjFloat

from hdsa_tape import InputError, InverseProblem, Observations, Parameter, Sensors

from .common import (
    FunctionSpace,
    hat_parameter,
    lattice,
    nodal,
    nodes,
    noisy,
    require_at_least,
    sample,
    unit_square,
)
from .setting import Setting, bundled, estimation

LOAD = 10.0
DEVIATION = 0.05
# The benchmark's exp(−(ln a)²/8) is a density of a. As da = a d(ln a), that of ln a is N(4, 2²).
PRIOR_MEANS = {"centred": 0.0, "benchmark": 4.0}
SENSORS = lattice(np.arange(1, 14) / 14, np.arange(1, 14) / 14)[:, ::-1]  # y fastest, as published
KNOTS = lattice(np.arange(5) / 4, np.arange(5) / 4)
RIM_KNOTS = KNOTS[np.abs(KNOTS - 0.5).max(axis=1) == 0.5]
TRUE_STIFFNESS = np.ones((8, 8))
TRUE_STIFFNESS[1:3, 1:3] = 0.1
TRUE_STIFFNESS[5:7, 5:7] = 10.0


@dataclass(frozen=True)
class MembraneInputs:
    """The uncertain inputs: the load, and the deflection at which the rim is held."""

    load: fd.Function
    rim: fd.Function


def nominal_inputs(space: FunctionSpace) -> MembraneInputs:
    """Return the inputs at θ = 0."""
    return MembraneInputs(load=nodal(space, LOAD, "load"), rim=nodal(space, 0.0, "rim"))


def parameters(inputs: MembraneInputs) -> dict[str, Parameter]:
    """Return the 41 parameters, each scaled to one standard deviation."""
    return {
        "load": hat_parameter(inputs.load, KNOTS, 0.25, 0.1 * LOAD),
        "rim": hat_parameter(inputs.rim, RIM_KNOTS, 0.25, 0.01),
    }


def log_stiffness(stiffness: ArrayLike, comm: MPI.Intracomm | None = None) -> fd.Function:
    """Return ln a on the 8×8 squares, from 64 values of a with x fastest."""
    space = fd.FunctionSpace(unit_square(8, comm), "DQ", 0)
    i, j = (8 * nodes(space)).astype(int).T
    return nodal(space, np.log(np.reshape(stiffness, (8, 8)))[j, i], "log_stiffness")


def deflection(m: fd.Function, inputs: MembraneInputs) -> fd.Function:
    """Solve −∇·(eᵐ ∇u) = load with u = rim on the boundary, in the space of the inputs."""
    space = inputs.rim.function_space()
    m = fd.assemble(fd.interpolate(m, fd.FunctionSpace(space.mesh(), "DQ", 0)))
    u = fd.Function(space, name="deflection")
    v = fd.TestFunction(space)
    dx = fd.dx(degree=2 * space.ufl_element().degree() + 1)
    a = exp(m) * dot(grad(fd.TrialFunction(space)), grad(v)) * dx
    fd.solve(a == inputs.load * v * dx, u, bcs=fd.DirichletBC(space, inputs.rim, "on_boundary"))
    return u


@stop_annotating()
def synthetic_data(*, seed: int, noise: float, comm: MPI.Intracomm | None = None) -> Observations:
    """Observe the benchmark's true stiffness with biquadratic elements on 64² cells."""
    space = fd.FunctionSpace(unit_square(64, comm), "Q", 2)
    u = deflection(log_stiffness(TRUE_STIFFNESS, comm), nominal_inputs(space))
    return Observations("deflection", SENSORS, noisy(sample([u], SENSORS)[0], noise, seed))


def read_measurements(file: Path) -> Observations:
    """Read the benchmark's own form of data: 169 numbers, with y fastest."""
    try:
        values = np.array(Path(file).read_text(encoding="utf-8-sig").split(), dtype=float)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the measurements {file}: {error}") from None
    if len(values) != len(SENSORS):
        raise InputError(f"{file} holds {len(values)} numbers, not one for each of 169 sensors")
    return Observations("deflection", SENSORS, values, source=str(file))


_NOISE = "Standard deviation of that noise. The benchmark adds none; its misfit assumes 0.05."


@bundled(
    "membrane",
    noise=0.0,
    noise_help=_NOISE,
)
def membrane(
    setting: Setting,
    *,
    cells: int = 32,
    measurements: Path | None = None,
    prior: Literal["centred", "benchmark"] = "centred",
) -> InverseProblem:
    """Stiffness of a loaded membrane on 8×8 squares: Aristoff and Bangerth's model.

    Parameters
    ----------
    cells
        Cells along each side, a multiple of 8.
    measurements
        The benchmark's file of 169 deflections, in place of generated data.
    prior
        ln a is N(0, 2²), or N(4, 2²), which gives the benchmark's posterior.
    """
    if prior not in PRIOR_MEANS:
        raise InputError(f"option prior must be centred or benchmark, not {prior!r}")
    require_at_least(8, cells=cells)
    if cells % 8:
        raise InputError(f"option cells must be a multiple of 8, not {cells}")
    if setting.data is None and measurements is not None:
        data = read_measurements(measurements)
    else:
        data = setting.observations(synthetic_data, comm=setting.comm)
    space = fd.FunctionSpace(unit_square(cells, setting.comm), "Q", 1)
    inputs = nominal_inputs(space)
    sensors = Sensors(
        data, space.mesh(), {"deflection": None}, standard_deviation={"deflection": DEVIATION}
    )

    def model(m: fd.Function, theta: dict[str, fd.Function]) -> tuple[AdjFloat, AdjFloat]:
        inputs = MembraneInputs(**theta)
        M = sensors.misfit("deflection", deflection(m, inputs))
        departure = m - PRIOR_MEANS[prior]
        return M, fd.assemble(8 * departure**2 * fd.dx)  # Σ (·)²/8, as a square has the area 1/64

    start = log_stiffness(np.ones(64), setting.comm)
    return estimation(model, start, parameters(inputs), data, sensors)
