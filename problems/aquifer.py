"""Log permeability from heads and fluxes in a vertical section of an aquifer: mixed Darcy flow.

Lengths are in metres and times in days. The section has the size of model 1 of the tenth SPE
comparative solution project, and κ is the logarithm of the permeability in millidarcy.

The head falls by 20 m along it, rain recharges it from the top, and a gallery at x = 457 m drains
it. The elements are Raviart and Thomas's of lowest order, and y is the height above the base.

    parameter         size   θᵢ = 1 adds
    upstream_head     3      0.2 m to the head on that side, about its base, middle or top
    downstream_head   3      the same on the other
    recharge          7      30% to the recharge of 1e-4 m/d, about x = 127 i m
    pumping           1      10% to the gallery's 0.05 m²/d
    anisotropy        1      0.5 to ln(vertical/horizontal permeability), which is 0

The ports read the `head` with σ = 0.1 m, and the horizontal Darcy `flux` with σ = 5e-4 m/d. The
default grid is that of Christie and Blunt's PERM_SPE10MODEL1.INC, which can be the truth.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import div, dot, exp
from firedrake.adjoint import (
    Control,
    stop_annotating,
)
from numpy.typing import NDArray
from pyadjoint import AdjFloat

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors

from .common import (
    FunctionSpace,
    hat,
    hat_parameter,
    lattice,
    nodal,
    nodes,
    noisy,
    real,
    require_at_least,
    sample,
)
from .eclipse import read_permeability
from .setting import Setting, bundled, estimation

LENGTH = 762.0
HEIGHT = 15.24
CONDUCTIVITY = 8.35e-4  # of one millidarcy to water at 20 °C
MEAN = float(np.log(100.0))
CORRELATION = np.array([150.0, 3.0])
HEAD = 20.0
RECHARGE = 1e-4
PUMPING = 0.05
DEVIATIONS = {"head": 0.1, "flux": 5e-4}
PORTS = lattice(LENGTH * (np.arange(10) + 0.5) / 10, HEIGHT * (np.arange(4) + 0.5) / 4)
LABELS = {
    "log_permeability": "the log permeability",
    "upstream_head": "the upstream head",
    "downstream_head": "the downstream head",
    "recharge": "the recharge",
    "pumping": "the pumping",
    "anisotropy": "the log anisotropy",
}
UNITS = {"upstream_head": "m", "downstream_head": "m", "recharge": "m/d", "pumping": "m²/d"}
UPSTREAM = 1
DOWNSTREAM = 2
BASE = 3
TOP = 4
# The zero block of a saddle point delays pivots, for which MUMPS needs more than its usual room.
DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 1000,
}
dx = fd.dx(degree=3)
ds = fd.ds(degree=3)


@dataclass(frozen=True)
class AquiferInputs:
    """The uncertain inputs of the flow. `anisotropy` is ln(vertical/horizontal permeability)."""

    upstream_head: fd.Function
    downstream_head: fd.Function
    recharge: fd.Function
    pumping: fd.Function
    anisotropy: fd.Function


def nominal_inputs(space: FunctionSpace) -> AquiferInputs:
    """Return the inputs at θ = 0."""
    return AquiferInputs(
        upstream_head=nodal(space, HEAD, "upstream_head"),
        downstream_head=nodal(space, 0.0, "downstream_head"),
        recharge=nodal(space, RECHARGE, "recharge"),
        pumping=real(space.mesh(), PUMPING, "pumping"),
        anisotropy=real(space.mesh(), 0.0, "anisotropy"),
    )


def parameters(inputs: AquiferInputs) -> dict[str, Parameter]:
    """Return the 15 parameters, each scaled to one standard deviation."""
    depths = np.linspace(0, HEIGHT, 3)
    top = lattice(np.linspace(0, LENGTH, 7), [HEIGHT])
    across = [np.inf, HEIGHT / 2]
    return {
        "upstream_head": hat_parameter(inputs.upstream_head, lattice([0], depths), across, 0.2),
        "downstream_head": hat_parameter(
            inputs.downstream_head, lattice([LENGTH], depths), across, 0.2
        ),
        "recharge": hat_parameter(inputs.recharge, top, [LENGTH / 6, np.inf], 0.3 * RECHARGE),
        "pumping": Parameter(Control(inputs.pumping), basis=[0.1 * PUMPING]),
        "anisotropy": Parameter(Control(inputs.anisotropy), basis=[0.5]),
    }


def random_permeability(cells: int, layers: int, seed: int) -> NDArray[np.float64]:
    """Return a log-normal field of shape (layers, cells), top first, as a sum of random waves."""
    generator = np.random.default_rng([seed, 1])
    waves = generator.normal(size=(2, 200))
    phases = generator.uniform(0, 2 * np.pi, 200)
    x = LENGTH * (np.arange(cells) + 0.5) / cells
    depth = HEIGHT * (np.arange(layers) + 0.5) / layers
    field = 0.1 * np.cos(lattice(x, depth) / CORRELATION @ waves + phases).sum(axis=1)
    return np.exp(MEAN + field).reshape(layers, cells)


def cellwise(mesh: fd.MeshGeometry, table: NDArray[np.float64]) -> fd.Function:
    """Return a table of shape (layers, cells), top first, as a Function."""
    space = fd.FunctionSpace(mesh, "DQ", 0)
    i, j = (nodes(space) / [LENGTH, HEIGHT] * table.shape[::-1]).astype(int).T
    return nodal(space, table[-1 - j, i])


def flow(kappa: fd.Function, inputs: AquiferInputs) -> dict[str, fd.Function]:
    """Solve K⁻¹q + ∇h = 0 and ∇·q = recharge − pumping, with Raviart–Thomas elements.

    It returns the head and the horizontal flux. Both jump between cells, so they are projected on
    continuous elements, where a port on a face has one value.
    """
    space = inputs.recharge.function_space()
    mesh = space.mesh()
    mixed = fd.FunctionSpace(mesh, "RTCF", 1) * fd.FunctionSpace(mesh, "DQ", 0)
    q, h = fd.TrialFunctions(mixed)
    w, v = fd.TestFunctions(mixed)
    drag = exp(-kappa) / CONDUCTIVITY * (q[0] * w[0] + exp(-inputs.anisotropy) * q[1] * w[1])
    a = (drag - h * div(w) - v * div(q)) * dx

    # A gallery across the section drains it over its whole height.
    with stop_annotating():
        gallery = nodal(space, hat(nodes(space)[:, 0] / LENGTH - 0.6, 0.1))
        gallery /= fd.assemble(gallery * dx)
    L = inputs.pumping * gallery * v * dx - inputs.recharge * v * ds(TOP)
    outward = dot(w, fd.FacetNormal(mesh))
    L -= inputs.upstream_head * outward * ds(UPSTREAM)
    L -= inputs.downstream_head * outward * ds(DOWNSTREAM)
    state = fd.Function(mixed, name="flow")
    sealed = fd.DirichletBC(mixed.sub(0), 0, (BASE, TOP))
    fd.solve(a == L, state, bcs=sealed, solver_parameters=DIRECT)
    q, h = fd.split(state)
    return {
        "head": fd.project(h, space, solver_parameters=DIRECT),
        "flux": fd.project(q[0], space, solver_parameters=DIRECT),
    }


@stop_annotating()
def synthetic_data(
    truth: fd.Function, inputs: AquiferInputs, *, seed: int, noise: float
) -> Observations:
    """Observe a log permeability at four ports in each of ten wells."""
    sigma = np.repeat(list(DEVIATIONS.values()), len(PORTS))
    values = noisy(sample(flow(truth, inputs).values(), PORTS).ravel(), noise * sigma, seed)
    names = np.repeat(list(DEVIATIONS), len(PORTS))
    return Observations(names, np.vstack([PORTS, PORTS]), values, standard_deviation=sigma)


@bundled(
    "aquifer",
    noise=1.0,
    noise_help="That noise, in multiples of the ports' standard deviations.",
    seed_help="Seed of the random truth and of the noise in the generated data.",
)
def aquifer(
    setting: Setting, *, cells: int = 100, layers: int = 20, permeability: Path | None = None
) -> InverseProblem:
    """Log permeability from heads and fluxes, under mixed Darcy flow.

    Parameters
    ----------
    cells
        Cells along the 762 m of the section.
    layers
        Cells through its 15.24 m.
    permeability
        An Eclipse file whose PERMX, in mD on cells × layers, is the truth. Otherwise it is random.
    """
    require_at_least(6, cells=cells)
    require_at_least(1, layers=layers)
    if permeability is None:
        table = random_permeability(cells, layers, setting.seed)
    else:
        table = read_permeability(permeability, cells=cells, layers=layers)
    comm = setting.comm or fd.COMM_WORLD
    mesh = fd.RectangleMesh(cells, layers, LENGTH, HEIGHT, quadrilateral=True, comm=comm)
    space = fd.FunctionSpace(mesh, "Q", 1)
    inputs = nominal_inputs(space)
    data = setting.observations(synthetic_data, truth=cellwise(mesh, np.log(table)), inputs=inputs)
    sensors = Sensors(data, mesh, dict.fromkeys(DEVIATIONS), standard_deviation=DEVIATIONS)

    def model(kappa: fd.Function, theta: dict[str, fd.Function]) -> tuple[AdjFloat, AdjFloat]:
        inputs = AquiferInputs(**theta)
        M = sum(sensors.misfit(name, state) for name, state in flow(kappa, inputs).items())
        roughness = sum((float(length) * kappa.dx(i)) ** 2 for i, length in enumerate(CORRELATION))
        R = fd.assemble(0.25 / float(CORRELATION.prod()) * ((kappa - MEAN) ** 2 + roughness) * dx)
        return M, R

    start = nodal(space, MEAN, "log_permeability")
    return estimation(
        model, start, parameters(inputs), data, sensors, labels=LABELS, units=UNITS, mesh_unit="m"
    )
