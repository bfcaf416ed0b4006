"""Basal friction from surface velocity, for a slab of ice under nonlinear Stokes flow.

x runs down the sloping bed and y up from it, in km. Velocities are in m/a and stresses in kPa,
less the hydrostatic pressure, so that gravity acts along x alone.

The slab is 20 km long and 1 km thick, on a slope of 0.5°. It follows Glen's law with n = 3 and
A = 1e-16 Pa⁻³ a⁻¹, on Taylor–Hood elements, and slides against a stress βu. The estimate is ln β: a
field on the whole slab, which R keeps nearly constant in y. Only its values on the bed act.

    parameter       size   θᵢ = 1 adds
    hardness        10     10% to the hardness, about one of 5 knots on the bed and 5 on the surface
    glen_exponent   1      0.3 to n, with the stress kept at a strain rate of 0.01 a⁻¹
    slope           9      5% to the driving stress, about x = 2.5 i km
    inflow          1      5% to the velocity at x = 0
    back_stress     1      10 kPa of resistance at x = 20 km

39 stakes on the surface read the `velocity` along x, with σ = 1 m/a. The truth has a slippery patch
and a sticky one. The forecast `ice_flux` is that at x = 20 km, in km·m/a.
"""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import div, exp, grad, inner, sym
from firedrake.adjoint import (
    Control,
    stop_annotating,
)
from mpi4py import MPI
from pyadjoint import AdjFloat
from ufl.core.expr import Expr

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors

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

LENGTH = 20.0
THICKNESS = 1.0
DRIVING = 910 * 9.81 * np.sin(np.radians(0.5))  # ρ g sin α, in kPa/km
GLEN_EXPONENT = 3.0
# Glen's law with A = 1e-16 Pa⁻³ a⁻¹ passes through this strain rate (m/a/km) and stress.
STRAIN_RATE = 10.0
HARDNESS = 46.4
LEAST_STRAIN_RATE = 0.5  # keeps the viscosity finite at the stress-free surface
DEVIATION = 1.0
STAKES = lattice(np.arange(1, 40) / 2, [THICKNESS])
LABELS = {
    "log_friction": "the log friction",
    "hardness": "the hardness of the ice",
    "glen_exponent": "Glen's exponent",
    "slope": "the driving force of the slope",
    "inflow": "the inflow",
    "back_stress": "the back stress",
}
UNITS = {"hardness": "kPa", "slope": "kPa/km", "inflow": "m/a", "back_stress": "kPa"}
UPSTREAM = 1
DOWNSTREAM = 2
BED = 3
NEWTON = {"snes_rtol": 1e-13, "snes_atol": 1e-11, "snes_stol": 1e-12, "snes_linesearch_type": "bt"}
dx = fd.dx(degree=4)
ds = fd.ds(degree=5)


@dataclass(frozen=True)
class GlacierInputs:
    """The uncertain inputs of the flow."""

    hardness: fd.Function
    glen_exponent: fd.Function
    slope: fd.Function
    inflow: fd.Function
    back_stress: fd.Function


def function_space(cells: int, layers: int, comm: MPI.Intracomm | None = None) -> FunctionSpace:
    """Return the linear elements that hold the log friction and the pressure."""
    mesh = fd.RectangleMesh(cells, layers, LENGTH, THICKNESS, comm=comm or fd.COMM_WORLD)
    return fd.FunctionSpace(mesh, "P", 1)


def true_log_friction(space: FunctionSpace) -> fd.Function:
    """Return ln β, with β in kPa a/m: a slippery patch and a sticky one."""
    x = nodes(space)[:, 0]
    patches = -1.2 * np.exp(-(((x - 7) / 2.5) ** 2)) + 0.8 * np.exp(-(((x - 14) / 1.5) ** 2))
    return nodal(space, patches, "log_friction")


def nominal_inputs(space: FunctionSpace) -> GlacierInputs:
    """Return the inputs at θ = 0. The inflow is the flow of an endless slab with β = 1."""
    mesh = space.mesh()
    velocities = fd.VectorFunctionSpace(mesh, "P", 2)
    depth = 1 - nodes(fd.FunctionSpace(mesh, "P", 2))[:, 1] / THICKNESS
    stress = DRIVING * THICKNESS
    n = GLEN_EXPONENT
    creep = 2 * STRAIN_RATE * THICKNESS * (stress / HARDNESS) ** n / (n + 1)
    speed = stress + creep * (1 - np.abs(depth) ** (n + 1))
    return GlacierInputs(
        hardness=nodal(space, HARDNESS, "hardness"),
        glen_exponent=real(mesh, GLEN_EXPONENT, "glen_exponent"),
        slope=nodal(space, DRIVING, "slope"),
        inflow=nodal(velocities, np.outer(speed, [1, 0]), "inflow"),
        back_stress=real(mesh, 0.0, "back_stress"),
    )


def parameters(inputs: GlacierInputs) -> dict[str, Parameter]:
    """Return the 22 parameters, each scaled to one standard deviation."""
    columns = lattice(np.linspace(0, LENGTH, 5), [0, THICKNESS])
    stations = lattice(np.linspace(0, LENGTH, 9), [THICKNESS])
    inflow = nodal(inputs.inflow.function_space(), 0.05 * inputs.inflow.dat.data_ro)
    return {
        "hardness": hat_parameter(
            inputs.hardness, columns, [LENGTH / 4, THICKNESS], 0.1 * HARDNESS
        ),
        "glen_exponent": Parameter(Control(inputs.glen_exponent), basis=[0.3]),
        "slope": hat_parameter(inputs.slope, stations, [LENGTH / 8, np.inf], 0.05 * DRIVING),
        "inflow": Parameter(Control(inputs.inflow), basis=[inflow]),
        "back_stress": Parameter(Control(inputs.back_stress), basis=[10.0]),
    }


def deviatoric_stress(u: Expr, hardness: Expr, n: Expr) -> Expr:
    """Return Glen's law, τ = τ₀ (εₑ/ε₀)^(1/n − 1) ε/ε₀, with εₑ² = ½ ε:ε."""
    strain = sym(grad(u)) / STRAIN_RATE
    second_invariant = 0.5 * inner(strain, strain) + (LEAST_STRAIN_RATE / STRAIN_RATE) ** 2
    return hardness * exp((1 - n) / (2 * n) * fd.ln(second_invariant)) * strain


def velocity(log_friction: fd.Function, inputs: GlacierInputs) -> Expr:
    """Solve −∇·τ + ∇p = ρ g sin α eₓ and ∇·u = 0 with Taylor–Hood elements, and return u.

    The ice slides on the bed against a stress β uₓ, and meets the back stress downstream.
    """
    space = inputs.inflow.function_space() * log_friction.function_space()
    state = fd.Function(space, name="flow")
    state.subfunctions[0].dat.data_wo[:] = inputs.inflow.dat.data_ro  # Newton's first guess
    u, p = fd.split(state)
    v, q = fd.TestFunctions(space)
    tau = deviatoric_stress(u, inputs.hardness, inputs.glen_exponent)
    F = (inner(tau, grad(v)) - p * div(v) - q * div(u) - inputs.slope * v[0]) * dx
    F += exp(log_friction) * u[0] * v[0] * ds(BED) + inputs.back_stress * v[0] * ds(DOWNSTREAM)
    bcs = [
        fd.DirichletBC(space.sub(0), inputs.inflow, UPSTREAM),
        fd.DirichletBC(space.sub(0).sub(1), 0, (BED, DOWNSTREAM)),
    ]
    fd.solve(F == 0, state, bcs=bcs, solver_parameters=NEWTON)
    return u


@stop_annotating()
def synthetic_data(
    *, cells: int, layers: int, seed: int, noise: float, comm: MPI.Intracomm | None = None
) -> Observations:
    """Observe the true friction on a mesh twice as fine."""
    space = function_space(2 * cells, 2 * layers, comm)
    u = velocity(true_log_friction(space), nominal_inputs(space))
    speed = fd.assemble(fd.interpolate(u[0], fd.FunctionSpace(space.mesh(), "P", 2)))
    values = noisy(sample([speed], STAKES)[0], noise, seed)
    return Observations("velocity", STAKES, values, standard_deviation=DEVIATION)


@bundled(
    "glacier",
    noise=1.0,
    noise_help="Standard deviation of that noise, in m/a. The misfit assumes 1.",
)
def glacier(setting: Setting, *, cells: int = 60, layers: int = 6) -> InverseProblem:
    """Basal friction from surface velocity, under nonlinear Stokes flow.

    Parameters
    ----------
    cells
        Cells along the 20 km of the slab.
    layers
        Cells through its 1 km.
    """
    require_at_least(2, cells=cells, layers=layers)
    data = setting.observations(synthetic_data, cells=cells, layers=layers, comm=setting.comm)
    space = function_space(cells, layers, setting.comm)
    inputs = nominal_inputs(space)
    sensors = Sensors(
        data, space.mesh(), {"velocity": None}, standard_deviation={"velocity": DEVIATION}
    )

    def model(
        m: fd.Function, theta: dict[str, fd.Function]
    ) -> tuple[AdjFloat, AdjFloat, dict[str, AdjFloat]]:
        inputs = GlacierInputs(**theta)
        u = velocity(m, inputs)
        M = sensors.misfit("velocity", u[0])
        # Only the values on the bed act on the flow. The term in y carries them up through the
        # ice, so that a norm over the slab is a norm along the bed.
        R = fd.assemble(0.5 * (0.25 * m**2 + m.dx(0) ** 2 + 100 * m.dx(1) ** 2) * dx)
        return M, R, {"ice_flux": fd.assemble(u[0] * ds(DOWNSTREAM))}

    start = nodal(space, 0.0, "log_friction")
    return estimation(
        model, start, parameters(inputs), data, sensors, labels=LABELS, units=UNITS, mesh_unit="km"
    )
