"""The complete electrode model of a round tank, in one space of linear elements.

Lengths are in metres, currents in mA, potentials in V and conductances in mS. Each electrode gets a
vertex just outside the disc, which holds its potential U. A fan of triangles joins that vertex to
the wall, and their anisotropic conductivity gives exactly the contact term ∫ (u − U)(v − V)/z ds.
One more triangle, a notch, joins each two neighbouring vertices. It conducts nothing, but its
gradient is the voltage between them, so that a reading is a value at a point.
"""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake import dot, grad
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.spatial import Delaunay

from .common import FunctionSpace, hat, nodal, nodes, real, search_tree

Array = NDArray[np.float64]

RADIUS = 0.115
ELECTRODES = 32
PITCH = 2 * np.pi / ELECTRODES  # an electrode covers half of it
ANGLES = np.pi / 2 + PITCH * np.arange(ELECTRODES)
WATER = 0.745
# The contact impedance, in m/mS. It is that of 0.2 mm of water: nearly none, as the data ask.
IMPEDANCE = 3e-4
CURRENT = 1.5
PATTERNS = {f"{k + 1:02}-{k + 3:02}": (k, k + 2) for k in range(0, ELECTRODES - 2, 2)}
"""By name, the electrodes at which the current enters and leaves, counted from 0."""

# The one-point rule is exact for the fans, and it makes the ground a term of rank one.
dx = fd.dx(degree=1)


def circle(radius: float, angles: Array) -> Array:
    """Return the points of a circle about the tank's centre."""
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


TERMINALS = circle(1.05 * RADIUS, ANGLES)
_PERIMETER = ELECTRODES * float(np.linalg.norm(TERMINALS[1] - TERMINALS[0]))  # of the mesh
STATIONS = ((TERMINALS + np.roll(TERMINALS, -1, 0) + circle(RADIUS, ANGLES + PITCH / 2)) / 3)[:-1]
"""The centres of the notches, where Uₘ − Uₘ₊₁ is read."""


def disc(cells: int) -> tuple[Array, NDArray[np.int64], int]:
    """Return the points and triangles of the water, and how many points, the first, are its wall.

    About `cells` cells would span the diameter, if those near the electrodes were not smaller.
    """
    wall = 4 * ELECTRODES * -(-cells // 16)
    fine = 2 * np.pi * RADIUS / wall
    coarse = 2 * RADIUS / cells
    rings = [circle(RADIUS, ANGLES[0] - PITCH / 2 + 2 * np.pi * np.arange(wall) / wall)]
    radius = RADIUS
    size = fine
    while (radius := radius - 0.87 * size) > coarse / 2:
        size = min(coarse, fine + (RADIUS - radius) / 4)
        count = max(5, round(2 * np.pi * radius / size))
        if count > ELECTRODES:  # so that all electrodes have the same cells before them
            count = ELECTRODES * round(count / ELECTRODES)
        rings.append(circle(radius, 2 * np.pi * (np.arange(count) + len(rings) / 2) / count))
    points = np.vstack([*rings, [0.0, 0.0]])
    return points, Delaunay(points).simplices, wall


@dataclass(frozen=True)
class TankInputs:
    """The uncertain inputs. All but the drift are the same with and without the objects.

    `drift` is the relative change of the water's resistivity, `gains` the factor on each
    potential, `widths` the vertices' positions, which move with the electrodes' ends, and
    `contact` the logarithm of the contact impedance.
    """

    drift: fd.Function
    gains: fd.Function
    widths: fd.Function
    contact: fd.Function


def nominal_inputs(space: FunctionSpace) -> TankInputs:
    """Return the inputs at θ = 0."""
    mesh = space.mesh()
    return TankInputs(
        drift=real(mesh, 0.0, "drift"),
        gains=nodal(space, 1.0, "gains"),
        widths=nodal(fd.VectorFunctionSpace(mesh, "P", 1), nodes(space), "widths"),
        contact=nodal(fd.FunctionSpace(mesh, "DG", 0), np.log(IMPEDANCE), "contact"),
    )


def electrode_modes(inputs: TankInputs) -> dict[str, list[fd.Function]]:
    """Return, for each electrode, what adds 1 to its gain, 1° to its width or 1 to ln z."""

    def modes(field: fd.Function, points: Array, values: Array) -> list[fd.Function]:
        nearest = search_tree(TERMINALS).query(points)[1]
        space = field.function_space()
        return [nodal(space, (values.T * (nearest == k)).T) for k in range(ELECTRODES)]

    vertices = nodes(inputs.gains.function_space())
    x, y = vertices.T
    radius = np.hypot(x, y)
    # From the nearest electrode's centre: its ends are at ±1, and its sector's at ±2.
    offset = ((np.arctan2(y, x) - ANGLES[0] + PITCH / 2) % PITCH - PITCH / 2) / (PITCH / 4)
    turn = np.radians(0.5) * (hat(offset - 1, 1) - hat(offset + 1, 1))
    turn *= hat(radius - RADIUS, RADIUS / 10)
    cells = nodes(inputs.contact.function_space())
    return {
        "gains": modes(inputs.gains, vertices, radius > 1.01 * RADIUS),
        "widths": modes(inputs.widths, vertices, turn[:, None] * np.column_stack([-y, x])),
        "contact": modes(inputs.contact, cells, np.hypot(*cells.T) > RADIUS),
    }


class Tank:
    """The mesh of the water, the fans and the notches, and the model on it.

    `space` holds the potential and the change of the log conductivity. `wet` is 1 in the cells of
    the water, and 0 in the others.
    """

    def __init__(self, cells: int, comm: MPI.Intracomm | None = None) -> None:
        points, water, wall = disc(cells)
        edge = np.arange(wall)
        sector = wall // ELECTRODES
        terminal = len(points) + np.arange(ELECTRODES)
        fans = np.column_stack([edge, (edge + 1) % wall, terminal[edge // sector]])
        notches = np.column_stack([terminal, np.roll(terminal, -1), np.roll(edge[::sector], -1)])
        points = np.vstack([points, TERMINALS])
        triangles = np.vstack([water, fans, notches])
        comm = comm or fd.COMM_WORLD
        self.mesh = fd.Mesh(fd.mesh.plex_from_cell_list(2, triangles, points, comm), comm=comm)
        self.space = fd.FunctionSpace(self.mesh, "P", 1)

        a, b, c = points[triangles].transpose(1, 0, 2)
        centres = (a + b + c) / 3
        side = a - b
        height = c - (a + b) / 2
        area = np.abs(side[:, 0] * height[:, 1] - side[:, 1] * height[:, 0]) / 2
        length = np.linalg.norm(side, axis=1)
        triangle = search_tree(centres).query(nodes(fd.FunctionSpace(self.mesh, "DG", 0)))[1]

        def on(cells: NDArray[np.int64], values: Array) -> fd.Function:
            space = fd.FunctionSpace(self.mesh, "DG", 0)
            if values.ndim > 1:
                space = fd.TensorFunctionSpace(self.mesh, "DG", 0, shape=values.shape[1:])
            return nodal(space, (values[triangle].T * np.isin(triangle, cells)).T)

        covered = len(water) + edge[np.abs(edge % sector + 0.5 - sector / 2) < sector / 4]
        notch = len(water) + wall + np.arange(ELECTRODES)
        moments = np.einsum("ki,kj->kij", height, height) + np.einsum("ki,kj->kij", side, side) / 12
        self.wet = on(np.arange(len(water)), np.ones(len(triangles)))
        self._contact = on(covered, moments * (length / area)[:, None, None])
        self._tangent = on(covered, side / length[:, None])
        self._chord = on(notch, side)
        self._ground = on(np.argmin(np.hypot(*centres.T), keepdims=True), 1 / area)
        self._drives = {
            name: on(notch[source:sink], CURRENT / area)
            for name, (source, sink) in PATTERNS.items()
        }

    def potentials(
        self, change: fd.Function, drift: fd.Function, geometry: fd.Function
    ) -> dict[str, fd.Function]:
        """Solve ∇·(σ∇u) = 0 for each pattern, with σ = σ₀ exp(change)/(1 + drift).

        The ground is at the centre. All patterns share one form, and so one factorisation.
        """
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        factor = self.wet * WATER * fd.exp(change) / (1 + drift) + (1 - self.wet)
        a = (factor * dot(geometry * grad(u), grad(v)) + self._ground * u * v) * dx
        states = {name: fd.Function(self.space, name=f"potential {name}") for name in PATTERNS}
        for name, state in states.items():
            fd.solve(a == self._drives[name] * self.voltage(v) * dx, state)
        return states

    def geometry(self, inputs: TankInputs) -> fd.Function:
        """Return the tensor that conducts: in the water per unit of σ, and in the fans as it is.

        A change of width is a deformation F of the mesh, which is pulled back to the fixed one.
        """
        F = grad(inputs.widths)
        cofactor = fd.cofac(F)
        stretch = dot(self._tangent, F * self._tangent)
        water = self.wet * cofactor.T * cofactor / fd.det(F)
        fans = stretch * fd.exp(-inputs.contact) * self._contact
        return fd.Function(self._contact.function_space(), name="geometry").interpolate(
            water + fans
        )

    def voltage(self, potential: fd.Function) -> ufl.core.expr.Expr:
        """Return an expression that is Uₘ − Uₘ₊₁ at the m-th of the STATIONS."""
        return dot(self._chord, grad(potential))

    def differences(self, change: fd.Function, inputs: TankInputs) -> dict[str, fd.Function]:
        """Return by pattern what the objects and the drift add to the potentials, as recorded."""
        geometry = self.geometry(inputs)
        full = self.potentials(change, inputs.drift, geometry)
        empty = self.potentials(nodal(self.space, 0.0), real(self.mesh, 0.0, "none"), geometry)
        return {name: self._recorded(full[name] - empty[name], inputs.gains) for name in PATTERNS}

    def _recorded(self, potential: ufl.core.expr.Expr, gains: fd.Function) -> fd.Function:
        """Apply the gains to the potentials over their mean, as no wire reaches the ground."""
        mean = real(self.mesh, 0.0, "mean")
        mean.assign(fd.assemble(potential * fd.ds) / _PERIMETER)
        return fd.Function(self.space).interpolate(gains * (potential - mean))
