"""Log permeability from tracer and pressure sensors: the test of Hart and van Bloemen Waanders.

The sensors, wells and fields are those of the authors' example in HdsaLib.

On the unit square, with bilinear elements and backward Euler up to t = 0.25,

    −∇·(e^κ ∇p) = 0,    ∂c/∂t − ηΔc − e^κ ∇p·∇c = g.

    parameter   size   θᵢ = 1 adds
    inflow      21     10% to the pressure at x = 1, about y = i/20
    outflow     21     10% to the pressure at x = 0, about y = i/20
    source      144    10% to the injection of one of 16 wells, about one of 3×3 knots
    diffusion   1      10% to η = 0.025

81 sensors record the `concentration` after each step, and 63 the steady `pressure`. With r the
residuals and d the data,

    J = (50/3) [2 mean(r_c²)/mean(d_c)² + mean(r_p²)/mean(d_p)²] + 1250 (1e-5 ‖∇κ‖² + 1e-7 ‖κ‖²).

The paper prints plain sums, but its values come out only with these means and factors. A quantity
whose rows state standard deviations enters as ½ Σ (r/σ)² instead. The forecast `remaining_mass` is
∫c at the end. The paper's scheme blows up for rough κ, and its inflow indices do not settle.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dot, exp, grad
from firedrake.adjoint import (
    Control,
    annotate_tape,
    stop_annotating,
)
from mpi4py import MPI
from numpy.typing import NDArray
from pyadjoint import AdjFloat
from ufl.core.expr import Expr

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors

from .common import (
    FunctionSpace,
    hat,
    hat_parameter,
    lattice,
    nodal,
    nodes,
    real,
    require_at_least,
    sample,
    unit_square,
)
from .setting import Setting, bundled, estimation

FINAL_TIME = 0.25
DIFFUSION = 0.025
WELLS = lattice([0.2, 0.4, 0.6, 0.8], [0.2, 0.4, 0.6, 0.8])
SOURCE_KNOTS = (WELLS[:, None] + lattice([-0.05, 0, 0.05], [-0.05, 0, 0.05])).reshape(-1, 2)
BOUNDARY_KNOTS = np.arange(21) / 20
CONCENTRATION_SENSORS = lattice(np.arange(9) / 8, np.arange(9) / 8)
PRESSURE_SENSORS = lattice(np.arange(1, 8) / 8, np.arange(9) / 8)
# The true field is a sum of Gaussians: amplitude, the xx, xy and yy coefficients, and the centre.
LENSES = (
    (-2.0, 1, 10, 50, 0.60, 0.75),
    (-2.2, 2, 6, 43, 0.45, 0.15),
    (2.1, 17, 8, 34, 0.27, 0.43),
    (2.0, 7, 6, 46, 0.53, 0.55),
    (1.9, 29, 11, 58, 0.78, 0.62),
)
OUTFLOW = 1  # the side x = 0
INFLOW = 2  # the side x = 1
dx = fd.dx(degree=3)


@dataclass(frozen=True)
class TracerInputs:
    """The model's uncertain inputs: two boundary pressures, the source g and the diffusion η."""

    inflow: fd.Function
    outflow: fd.Function
    source: fd.Function
    diffusion: fd.Function


def function_space(cells: int, comm: MPI.Intracomm | None = None) -> FunctionSpace:
    """Return the bilinear elements on the unit square that hold κ, p and c."""
    return fd.FunctionSpace(unit_square(cells, comm), "Q", 1)


def true_log_permeability(space: FunctionSpace) -> fd.Function:
    """Return the κ that generates the data."""
    x, y = nodes(space).T
    kappa = sum(
        a * np.exp(-sx * (x - h) ** 2 - s * (x - h) * (y - k) - sy * (y - k) ** 2)
        for a, sx, s, sy, h, k in LENSES
    )
    return nodal(space, kappa / 1.35, "log_permeability")


def initial_log_permeability(space: FunctionSpace) -> fd.Function:
    """Return the initial guess κ₀ = −8y² + 8y − 1."""
    _, y = nodes(space).T
    return nodal(space, -8 * y**2 + 8 * y - 1, "log_permeability")


def injection(points: NDArray[np.float64], well: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the source of one well, 10 exp(−100 ‖x − w‖²)."""
    return 10 * np.exp(-100 * np.sum((points - well) ** 2, axis=1))


def nominal_inputs(space: FunctionSpace) -> TracerInputs:
    """Return the inputs at θ = 0."""
    points = nodes(space)
    angle = 2 * np.pi * points[:, 1]
    return TracerInputs(
        inflow=nodal(space, 15 + np.cos(angle) + 0.5 * np.cos(2 * angle), "inflow"),
        outflow=nodal(space, 10 + 2 * np.cos(angle), "outflow"),
        source=nodal(space, sum(injection(points, well) for well in WELLS), "source"),
        diffusion=real(space.mesh(), DIFFUSION, "diffusion"),
    )


def parameters(inputs: TracerInputs) -> dict[str, Parameter]:
    """Return the 187 parameters. θᵢ = 1 raises an input by 10%, under one hat function."""
    space = inputs.source.function_space()
    points = nodes(space)

    def boundary(pressure: fd.Function, x: float) -> Parameter:
        knots = lattice([x], BOUNDARY_KNOTS)
        return hat_parameter(pressure, knots, [np.inf, 0.05], 0.1 * pressure.dat.data_ro)

    basis = [
        nodal(space, 0.1 * injection(points, well) * hat(points - knot, 0.05).prod(axis=1))
        for well, knot in zip(np.repeat(WELLS, 9, axis=0), SOURCE_KNOTS, strict=True)
    ]
    return {
        "inflow": boundary(inputs.inflow, 1.0),
        "outflow": boundary(inputs.outflow, 0.0),
        "source": Parameter(Control(inputs.source), basis=basis, locations=SOURCE_KNOTS),
        "diffusion": Parameter(Control(inputs.diffusion), basis=[0.1 * DIFFUSION]),
    }


def solve_pressure(kappa: fd.Function, inputs: TracerInputs) -> fd.Function:
    """Solve −∇·(e^κ ∇p) = 0, with p given at x = 0 and x = 1 and no flow across y = 0 and y = 1."""
    space = kappa.function_space()
    p = fd.Function(space, name="pressure")
    v = fd.TestFunction(space)
    a = exp(kappa) * dot(grad(fd.TrialFunction(space)), grad(v)) * dx
    bcs = [
        fd.DirichletBC(space, inputs.inflow, INFLOW),
        fd.DirichletBC(space, inputs.outflow, OUTFLOW),
    ]
    fd.solve(a == fd.Constant(0.0) * v * dx, p, bcs=bcs)
    return p


def upwinded(v: Expr, w: Expr, diffusion: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Return SUPG's test function v + τ w·∇v, with τ = (4‖w‖²/h² + (12η/h²)²)^(−1/2)."""
    area = fd.Constant(1 / mesh.comm.allreduce(mesh.cell_set.size))  # h², as the cells are equal
    tau = (4 * dot(w, w) / area + (12 * diffusion / area) ** 2) ** -0.5
    return v + tau * dot(w, grad(v))


def transport(
    kappa: fd.Function,
    p: fd.Function,
    inputs: TracerInputs,
    steps: int,
    *,
    stabilized: bool = False,
    **options: Any,
) -> Iterator[fd.Function]:
    """Step ∂c/∂t − ηΔc − e^κ ∇p·∇c = g from c = 0 by backward Euler.

    It yields c after each step, in one Function that the next step overwrites. The options go to
    the solver.
    """
    space = kappa.function_space()
    c = fd.Function(space, name="concentration")
    previous = fd.Function(space, name="previous")
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    dt = fd.Constant(FINAL_TIME / steps)
    # The diffusion keeps v: Δc is zero inside a bilinear square, so SUPG adds nothing to it.
    s = upwinded(v, -exp(kappa) * grad(p), inputs.diffusion, space.mesh()) if stabilized else v
    advection = -exp(kappa) * dot(grad(p), grad(u)) * s
    a = (u * s / dt + inputs.diffusion * dot(grad(u), grad(v)) + advection) * dx
    L = (previous / dt + inputs.source) * s * dx
    # Not on a tape: with a constant Jacobian, stock pyadjoint keeps the factors of an earlier κ
    # whenever it replays a tape that is not the working one.
    problem = fd.LinearVariationalProblem(a, L, c, constant_jacobian=not annotate_tape())
    solver = fd.LinearVariationalSolver(problem, **options)
    for _ in range(steps):
        solver.solve()
        previous.assign(c)
        yield c


def penalty(kappa: fd.Function) -> AdjFloat:
    """Return R = 1250 (1e-5 ‖∇κ‖² + 1e-7 ‖κ‖²)."""
    return fd.assemble(1250 * (1e-5 * dot(grad(kappa), grad(kappa)) + 1e-7 * kappa**2) * dx)


@stop_annotating()
def synthetic_data(
    *,
    cells: int,
    steps: int,
    seed: int,
    noise: float,
    stabilized: bool = False,
    comm: MPI.Intracomm | None = None,
) -> Observations:
    """Observe the true field on a grid twice as fine in space and time, with relative noise."""
    space = function_space(2 * cells, comm)
    kappa = true_log_permeability(space)
    inputs = nominal_inputs(space)
    p = solve_pressure(kappa, inputs)
    # PETSc's own LU is serial, but solves with kept factors several times as fast as MUMPS.
    factors = {"ksp_type": "preonly", "pc_type": "lu"} if space.comm.size == 1 else None
    states = transport(
        kappa, p, inputs, 2 * steps, stabilized=stabilized, solver_parameters=factors
    )
    d_c = sample(islice(states, 1, None, 2), CONCENTRATION_SENSORS)
    (d_p,) = sample([p], PRESSURE_SENSORS)
    generator = np.random.default_rng(seed)
    d_c *= 1 + noise * generator.standard_normal(d_c.shape)
    d_p *= 1 + noise * generator.standard_normal(d_p.shape)
    return Observations.from_grid(
        "concentration", CONCENTRATION_SENSORS, d_c, times=_times(steps)
    ) + Observations.from_grid("pressure", PRESSURE_SENSORS, d_p)


def _times(steps: int) -> NDArray[np.float64]:
    return FINAL_TIME * np.arange(1, steps + 1) / steps


def _implied_deviations(data: Observations) -> dict[str, float]:
    """Return the σ that give M = (50/3) [2 mean(r_c²)/mean(d_c)² + mean(r_p²)/mean(d_p)²]."""
    deviations = {}
    for name, weight in {"concentration": 100 / 3, "pressure": 50 / 3}.items():
        if name in data.quantities:
            d = data.select(name).value
            deviations[name] = abs(d.mean()) * np.sqrt(len(d) / (2 * weight))
    return deviations


@bundled("tracer", noise=0.01, noise_help="Relative standard deviation of that noise.")
def tracer(
    setting: Setting,
    *,
    cells: int = 64,
    steps: int = 75,
    stabilized: bool = False,
    series: bool = False,
) -> InverseProblem:
    """Log permeability from tracer concentrations and pressures, as in the paper.

    Parameters
    ----------
    cells
        Cells along each side. Unless it is stabilised, the scheme blows up under about 24.
    steps
        Time steps up to t = 0.25.
    stabilized
        Stabilise the transport by SUPG, which the paper does not.
    series
        Forecast the remaining mass at every step, and not only at the last.
    """
    require_at_least(2, cells=cells)
    require_at_least(1, steps=steps)
    data = setting.observations(
        synthetic_data, cells=cells, steps=steps, stabilized=stabilized, comm=setting.comm
    )
    space = function_space(cells, setting.comm)
    inputs = nominal_inputs(space)
    times = _times(steps)
    grids = {"concentration": times, "pressure": None}
    implied = _implied_deviations(data)
    unstated = [name for name in implied if np.isnan(data.select(name).standard_deviation).all()]
    sensors = Sensors(data, space.mesh(), grids, standard_deviation=implied, as_weights=unstated)

    def model(
        kappa: fd.Function, theta: dict[str, fd.Function]
    ) -> tuple[AdjFloat, AdjFloat, dict[str, object]]:
        inputs = TracerInputs(**theta)
        p = solve_pressure(kappa, inputs)
        M = sensors.misfit("pressure", p)
        masses = {}
        for step, c in enumerate(transport(kappa, p, inputs, steps, stabilized=stabilized)):
            M += sensors.misfit("concentration", c, step)
            if series:
                masses[times[step]] = fd.assemble(c * dx)
        return M, penalty(kappa), {"remaining_mass": masses or fd.assemble(c * dx)}

    return estimation(model, initial_log_permeability(space), parameters(inputs), data, sensors)
