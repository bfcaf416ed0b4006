"""The flow of floating ice, by the shallow-shelf equations. Units are metres, years and kPa."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import div, exp, grad, inner, sym, tr
from firedrake.adjoint import stop_annotating
from mpi4py import MPI
from pyadjoint import AdjFloat
from ufl.core.expr import Expr

from .common import nodal, nodes, real, sample
from .shelf_mesh import COAST, FRONT, gates, shelf_mesh
from .shelf_survey import Array, Survey

YEAR = 365.25 * 86400
GRAVITY = 9.81e-3  # kPa under 1 kg/m²
STIFFNESS = 1.9e8  # B₀ of the EISMINT test, in Pa s^(1/3)
# A change of n turns Glen's law about this strain rate, per year, and the stress that B₀ gives it.
STRAIN_RATE = 1e-3
STRESS = 1e-3 * STIFFNESS * (STRAIN_RATE / YEAR) ** (1 / 3)
LEAST_STRAIN_RATE = 1e-5  # keeps the viscosity of stagnant ice finite
ICE_DENSITY = 910.0
WATER_DENSITY = 1028.0
GLEN_EXPONENT = 3.0
# Whole Newton steps diverge where the strain rate is small.
NEWTON = {
    "snes_linesearch_type": "nleqerr",
    "snes_rtol": 1e-12,
    "snes_stol": 1e-11,
    "snes_max_it": 200,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


@dataclass(frozen=True)
class ShelfInputs:
    """The uncertain inputs of the flow. Only the coast's values of `inflow` count."""

    thickness: fd.Function
    inflow: fd.Function
    ice_density: fd.Function
    water_density: fd.Function
    glen_exponent: fd.Function


class Shelf:
    """A mesh of a survey, with linear elements for ln(B/B₀) and of any degree for the velocity.

    Attributes
    ----------
    gates
        For each gate, a velocity that is the gate's on the coast, and 0 elsewhere.
    inputs
        The inputs as surveyed.
    uniform_flow
        The velocity for B = B₀, from which Newton's method starts.
    """

    @stop_annotating()
    def __init__(
        self, survey: Survey, spacing: float, degree: int = 1, comm: MPI.Intracomm | None = None
    ) -> None:
        self.mesh = shelf_mesh(survey, spacing, comm)
        self.space = fd.FunctionSpace(self.mesh, "P", 1)
        self._components = fd.FunctionSpace(self.mesh, "P", degree)
        self._velocities = fd.VectorFunctionSpace(self.mesh, "P", degree)
        self._quadrature = 2 * degree
        self.gates = gates(survey, self._velocities, spacing)
        inflow = sum(gate.dat.data_ro for gate in self.gates.values())
        self.inputs = ShelfInputs(
            thickness=nodal(self.space, survey.thickness_at(nodes(self.space)), "thickness"),
            inflow=nodal(self._velocities, inflow, "inflow"),
            ice_density=real(self.mesh, ICE_DENSITY, "ice_density"),
            water_density=real(self.mesh, WATER_DENSITY, "water_density"),
            glen_exponent=real(self.mesh, GLEN_EXPONENT, "glen_exponent"),
        )
        self.uniform_flow = self._linear_flow()
        self.uniform_flow = self.velocity(fd.Function(self.space), self.inputs)

    def velocity(self, log_stiffness: fd.Function, inputs: ShelfInputs) -> fd.Function:
        """Solve ∇·(hM) = ∇P with P = ½ ρᵢ g (1 − ρᵢ/ρ_w) h², and hMn = Pn at the front."""
        u = fd.Function(self._velocities, name="velocity")
        u.dat.data_wo[:] = self.uniform_flow.dat.data_ro
        stress = membrane_stress(u, log_stiffness, inputs.glen_exponent)
        self._solve(u, stress, inputs)
        return u

    def front_flux(self, u: fd.Function, inputs: ShelfInputs) -> AdjFloat:
        """Return the mass that leaves through the front, in Gt/year."""
        outward = inner(u, fd.FacetNormal(self.mesh))
        return fd.assemble(1e-12 * inputs.ice_density * inputs.thickness * outward * fd.ds(FRONT))

    @stop_annotating()
    def velocity_at(self, u: fd.Function, points: Array) -> Array:
        """Return an array of shape (points, 2), on every rank."""
        places, rows = np.unique(points, axis=0, return_inverse=True)
        components = [nodal(self._components, part) for part in u.dat.data_ro.T]
        return sample(components, places).T[rows]

    def _solve(self, u: fd.Function, stress: Expr, inputs: ShelfInputs) -> None:
        v = fd.TestFunction(self._velocities)
        h = inputs.thickness
        buoyancy = 1 - inputs.ice_density / inputs.water_density
        spreading = 0.5 * GRAVITY * inputs.ice_density * buoyancy * h**2
        F = (h * inner(stress, grad(v)) - spreading * div(v)) * fd.dx(degree=self._quadrature)
        coast = fd.DirichletBC(self._velocities, inputs.inflow, COAST)
        fd.solve(F == 0, u, bcs=coast, solver_parameters=NEWTON)

    def _linear_flow(self) -> fd.Function:
        u = fd.Function(self._velocities)
        self._solve(u, STRESS * _deviator(sym(grad(u)) / STRAIN_RATE), self.inputs)
        return u


def membrane_stress(u: Expr, log_stiffness: Expr, n: Expr) -> Expr:
    """Return Glen's law, M = τ₀ (B/B₀) (εₑ/ε₀)^(1/n − 1) (ε + tr ε I)/ε₀.

    The effective strain rate is εₑ² = ½ (ε:ε + (tr ε)²).
    """
    strain = sym(grad(u)) / STRAIN_RATE
    squared = 0.5 * inner(strain, _deviator(strain)) + (LEAST_STRAIN_RATE / STRAIN_RATE) ** 2
    return STRESS * exp(log_stiffness + (1 - n) / (2 * n) * fd.ln(squared)) * _deviator(strain)


def _deviator(strain: Expr) -> Expr:
    """Return the horizontal strain rate less the vertical one, which is −tr ε."""
    return strain + tr(strain) * fd.Identity(2)
