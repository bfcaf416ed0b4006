"""The source of a steady plume from concentration sensors: a linear problem, in 2D or 3D.

−DΔc + w·∇c + kc = s on linear elements, with c given at x = 0 and the wind w = (0.5 + y, 0.2, 0).
The state is linear in s and R is a Tikhonov term, so the estimate has a closed form.

    parameter    size   θᵢ = 1 adds
    wind         5      10% to the wind along x, about y = i/4
    crosswind    1      0.05 to the wind along y
    diffusion    1      20% to D = 0.02
    decay        1      20% to k = 0.5
    background   5      0.005 to the concentration at x = 0, about y = i/4

81 sensors in 2D, or 64 in 3D, read the `concentration` with σ = 0.01. The data come from two
Gaussian emitters on the same mesh. The forecast `downwind_concentration` is the mean at x = 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import firedrake as fd
import numpy as np
import ufl
from firedrake import dot, dx, grad
from firedrake.adjoint import (
    Control,
)
from numpy.typing import ArrayLike, NDArray
from pyadjoint import AdjFloat

from hdsa_tape import InputError, InverseProblem, Observations, Parameter, Sensors

from .common import (
    FunctionSpace,
    hat_parameter,
    lattice,
    nodal,
    nodes,
    noisy,
    real,
    require_at_least,
    sample,
)
from .setting import Setting, bundled, estimation

DIFFUSION = 0.02
CROSSWIND = 0.2
DECAY = 0.5
DEVIATION = 0.01
SMOOTHNESS = {2: 8.0, 3: 40.0}
SMALLNESS = {2: 400.0, 3: 2000.0}
EMITTERS = ((1.0, (0.3, 0.35, 0.4)), (0.6, (0.55, 0.7, 0.6)))  # strength and centre
UPWIND = 1  # the side x = 0
DOWNWIND = 2  # the side x = 1
KRYLOV = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-12,
    "ksp_atol": 0.0,
    "ksp_max_it": 1000,
    "pc_type": "gamg",
    # The default smoother, Chebyshev, assumes a real spectrum and diverges under advection.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
}


@dataclass(frozen=True)
class PlumeInputs:
    """The uncertain inputs: the wind along x and along y, D, k, and c on the upwind side."""

    wind: fd.Function
    crosswind: fd.Function
    diffusion: fd.Function
    decay: fd.Function
    background: fd.Function


def nominal_inputs(space: FunctionSpace) -> PlumeInputs:
    """Return the inputs at θ = 0: a wind that grows with y, and clean air upwind."""
    return PlumeInputs(
        wind=nodal(space, 0.5 + nodes(space)[:, 1], "wind"),
        crosswind=real(space.mesh(), CROSSWIND, "crosswind"),
        diffusion=real(space.mesh(), DIFFUSION, "diffusion"),
        decay=real(space.mesh(), DECAY, "decay"),
        background=nodal(space, 0.0, "background"),
    )


def parameters(inputs: PlumeInputs, dimension: int) -> dict[str, Parameter]:
    """Return the 13 parameters, each scaled to one standard deviation."""
    widths = [np.inf, 0.25, np.inf][:dimension]  # hats in y alone

    def profile(field: fd.Function, x: float, scale: ArrayLike) -> Parameter:
        knots = lattice([x], np.arange(5) / 4, [0.5])[:, :dimension]
        return hat_parameter(field, knots, widths, scale)

    return {
        "wind": profile(inputs.wind, 0.5, 0.1 * inputs.wind.dat.data_ro),
        "crosswind": Parameter(Control(inputs.crosswind), basis=[0.05]),
        "diffusion": Parameter(Control(inputs.diffusion), basis=[0.2 * DIFFUSION]),
        "decay": Parameter(Control(inputs.decay), basis=[0.2 * DECAY]),
        "background": profile(inputs.background, 0.0, 0.005),
    }


def sensor_positions(dimension: int) -> NDArray[np.float64]:
    """Return a lattice of 81 sensors in 2D, or 64 in 3D."""
    count = {2: 9, 3: 4}[dimension]
    return lattice(*[np.arange(1, count + 1) / (count + 1)] * dimension)


def true_source(space: FunctionSpace) -> fd.Function:
    """Return the two Gaussian emitters that generate the data."""
    x = nodes(space)
    blobs = (a * np.exp(-50 * np.sum((x - c[: x.shape[1]]) ** 2, axis=1)) for a, c in EMITTERS)
    return nodal(space, sum(blobs), "source")


def transport(space: FunctionSpace, inputs: PlumeInputs) -> ufl.Form:
    """Return the bilinear form of −DΔc + w·∇c + kc."""
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    advection = inputs.wind * u.dx(0) + inputs.crosswind * u.dx(1)
    return (inputs.diffusion * dot(grad(u), grad(v)) + (advection + inputs.decay * u) * v) * dx


def penalty(source: fd.Function, dimension: int) -> ufl.Form:
    """Return the form of R = ½ (γ ‖∇s‖² + δ ‖s‖²)."""
    roughness = SMOOTHNESS[dimension] * dot(grad(source), grad(source))
    return 0.5 * (roughness + SMALLNESS[dimension] * source**2) * dx


def concentration(source: fd.Function, inputs: PlumeInputs, krylov: bool = False) -> fd.Function:
    """Solve −DΔc + w·∇c + kc = s, with c given upwind and no diffusive flux elsewhere."""
    space = source.function_space()
    c = fd.Function(space, name="concentration")
    a = transport(space, inputs)
    v = fd.TestFunction(space)
    bc = fd.DirichletBC(space, inputs.background, UPWIND)
    fd.solve(a == source * v * dx, c, bcs=bc, solver_parameters=KRYLOV if krylov else None)
    return c


def _synthetic_data(inputs: PlumeInputs, krylov: bool, *, seed: int, noise: float) -> Observations:
    space = inputs.wind.function_space()
    points = sensor_positions(space.mesh().geometric_dimension)
    (exact,) = sample([concentration(true_source(space), inputs, krylov)], points)
    values = noisy(exact, noise * DEVIATION, seed)
    return Observations("concentration", points, values, standard_deviation=DEVIATION)


@bundled(
    "plume", noise=1.0, noise_help="That noise, in multiples of the sensors' standard deviation."
)
def plume(
    setting: Setting,
    *,
    dimension: int = 2,
    cells: int | None = None,
    solver: Literal["auto", "direct", "krylov"] = "auto",
) -> InverseProblem:
    """Source of a steady plume under advection and diffusion; linear, in 2D or 3D.

    Parameters
    ----------
    dimension
        2 or 3.
    cells
        Cells along each side; 64 in 2D and 20 in 3D unless given.
    solver
        Sparse LU, or GMRES with algebraic multigrid. auto takes the latter in 3D from 16 cells.
    """
    if dimension not in (2, 3):
        raise InputError(f"option dimension must be 2 or 3, not {dimension}")
    cells = {2: 64, 3: 20}[dimension] if cells is None else cells
    require_at_least(2, cells=cells)
    krylov = solver == "krylov" or (solver == "auto" and dimension == 3 and cells >= 16)
    box = fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh
    mesh = box(*[cells] * dimension, comm=setting.comm or fd.COMM_WORLD)
    space = fd.FunctionSpace(mesh, "P", 1)
    inputs = nominal_inputs(space)
    data = setting.observations(_synthetic_data, inputs=inputs, krylov=krylov)
    sensors = Sensors(
        data, mesh, {"concentration": None}, standard_deviation={"concentration": DEVIATION}
    )

    def model(
        source: fd.Function, theta: dict[str, fd.Function]
    ) -> tuple[AdjFloat, AdjFloat, dict[str, AdjFloat]]:
        inputs = PlumeInputs(**theta)
        c = concentration(source, inputs, krylov)
        M = sensors.misfit("concentration", c)
        R = fd.assemble(penalty(source, dimension))
        return M, R, {"downwind_concentration": fd.assemble(c * fd.ds(DOWNWIND))}

    theta = parameters(inputs, dimension)
    return estimation(model, nodal(space, 0.0, "source"), theta, data, sensors)
