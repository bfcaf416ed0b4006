"""The checks of what Sensors and its calls are given."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating

from hdsa_tape import validation
from hdsa_tape.aliases import Mask, Mesh, Ufl
from hdsa_tape.derivatives.equations.expressions import require_interpolable
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.components import component_names
from hdsa_tape.observations.extents import bounds_of
from hdsa_tape.observations.placement import distinct, locate
from hdsa_tape.observations.table import AXES, Observations, fold
from hdsa_tape.observations.tabulate import UNNAMED
from hdsa_tape.progress import say

TOLERANCE = 1e-4
"""How far outside the mesh a sensor may lie by default, as a fraction of a cell."""
Vectors = Mapping[str, list[str]]
"""By a vector's name, those of its components."""


def vectors_in(table: Observations, quantities: list[str], dimension: int) -> dict[str, list[str]]:
    """Return those of the quantities of which the table has components, and no rows."""
    known = set(map(fold, quantities))
    vectors = {}
    for name in quantities:
        parts = [fold(part) for part in component_names(name)]
        counts = [i + 1 for i, part in enumerate(parts) if part in table.quantities]
        if counts and fold(name) not in table.quantities and known.isdisjoint(parts):
            vectors[name] = component_names(name, max(*counts, dimension))
    return vectors


def scalars(names: list[str], vectors: Vectors) -> list[str]:
    """Return some quantities, with each vector's components in its place."""
    return [part for name in names for part in vectors.get(name, [name])]


def weighted_quantities(given: Any, quantities: list[str], vectors: Vectors) -> frozenset[str]:
    """Return the quantities that `as_weights` means, as a table names them."""
    if isinstance(given, str):
        names = [given]
    elif validation.is_listed(given):
        names = list(given)
    else:
        names = quantities if validation.flag("as_weights", given) else []
    known = [*quantities, *scalars(quantities, vectors)]
    if not all(isinstance(name, str) and name in known for name in names):
        raise validation.refusal("as_weights", f"True, False or some of {quantities}", given)
    return frozenset(map(fold, scalars(names, vectors)))


def default_deviations(given: object, quantities: list[str], vectors: Vectors) -> dict[str, float]:
    """Return the σ by quantity. Further names do no harm, so several Sensors can share them."""
    named = dict(validation.by_name("standard_deviation", given))
    for vector, parts in vectors.items():
        deviation = named.get(vector)
        each: Any = deviation if validation.is_listed(deviation) else [deviation] * len(parts)
        named = dict(zip(parts, each, strict=False)) | named
    defaults = {}
    for name in scalars(quantities, vectors):
        deviation = named.get(name)
        if isinstance(deviation, np.ndarray) and deviation.size == 1:
            deviation = deviation.reshape(())
        # NaN says that there is none, as it does in a table.
        if deviation is None or (isinstance(deviation, float) and np.isnan(deviation)):
            continue
        defaults[name] = validation.nonnegative(f"standard_deviation[{name!r}]", deviation)
    return defaults


def require_mesh(mesh: object, option: str = "mesh") -> None:
    remedy = ""
    if isinstance(mesh, fd.functionspaceimpl.WithGeometry):
        remedy = "Give its mesh()."
    elif isinstance(mesh, ufl.MeshSequence):
        remedy = "That of a mixed space is one for each part: give space.sub(0).mesh()."
    given = validation.instance(option, mesh, fd.MeshGeometry, "a Firedrake mesh", remedy)
    if not given.topological_dimension:
        raise InputError(
            f"{option} must be that of the state, and not a VertexOnlyMesh of the sensors."
        )


def require_step(quantity: str, step: object, times: Array | None) -> None:
    if times is None:
        if step is not None:
            raise InputError(f"{quantity!r} is steady, so its misfit takes no step")
        return
    step = validation.counted(step)
    if not validation.is_whole(step, 0, len(times) - 1):
        raise InputError(
            f"{quantity!r} needs a step from 0 to {len(times) - 1}, not {validation.shown(step)}"
        )


def require_state(quantity: str, state: Ufl, mesh: Mesh) -> None:
    what = f"The state for {quantity!r}"
    validation.instance(what, state, ufl.classes.Expr, "a Function or a UFL expression")
    if state.ufl_shape != ():
        raise InputError(
            f"{what} must be scalar, as its readings are; pass one component, or read a vector's "
            "with components="
        )
    require_interpolable(what, state, mesh, from_others=False)


def require_vector(quantity: str, state: Ufl, observed: int) -> None:
    """Refuse a state that lacks some of the components that are observed."""
    what = f"The state for {quantity!r}"
    validation.instance(what, state, ufl.classes.Expr, "a Function or a UFL expression")
    shape = state.ufl_shape
    if len(shape) != 1 or not observed <= shape[0] <= len(AXES):
        raise InputError(
            f"{what} must be a vector with the {observed} components of its readings, but has the "
            f"shape {shape}"
        )


def mesh_bounds(mesh: Mesh) -> Array:
    """Return the least and the greatest coordinates of the mesh of `within=`."""
    require_mesh(mesh, "within")
    nodes = mesh.coordinates.dat.data_ro
    return bounds_of(mesh.comm, nodes.reshape(-1, mesh.geometric_dimension))


@stop_annotating()
def rows_within(table: Observations, mesh: Mesh, tolerance: float) -> Mask:
    first, sensor = distinct(*table.coordinates.T)
    inside = locate(mesh, table.coordinates[first], tolerance)[2][sensor]
    if not inside.any():
        raise InputError(
            f"all of {table.source} lies outside the mesh; check the axes and units. For degrees "
            "or another projection, give read_observations the mesh's system as crs=, and for km "
            "against m its unit as mesh_unit="
        )
    if not inside.all():
        say(f"{table.source}: {np.sum(~inside):,} rows lie outside the mesh, and are left out")
    return inside


def time_grids(quantities: Any) -> dict[str, Array | None]:
    if not hasattr(type(quantities), "items") or not validation.by_name("quantities", quantities):
        takes = 'a dictionary of times by name, such as {"head": None} for a steady quantity'
        raise validation.refusal("quantities", takes, quantities)
    return {name: _time_grid(name, times) for name, times in quantities.items()}


def _time_grid(name: str, times: ArrayLike | None) -> Array | None:
    if times is None:
        return None
    what = f"The times of {name!r}"
    takes = "a finite, increasing sequence, or None if it is steady"
    grid = validation.numbers(what, times, takes)
    if grid.ndim != 1 or not grid.size or (np.diff(grid) <= 0).any():
        raise validation.refusal(what, takes, times)
    return grid


def foreign_rows(
    table: Observations, mesh: fd.MeshGeometry, names: list[str]
) -> Iterator[tuple[int, str]]:
    """Yield the first row of each quantity that is not among the names."""
    found = table.coordinates.shape[1]
    needed = mesh.geometric_dimension
    if found != needed:
        raise InputError(
            f"{table.source} has {found} coordinate columns, but the mesh needs {needed}: "
            + ", ".join("xyz"[:needed])
        )
    known = set(map(fold, names))
    if len(known) < len(names):
        raise InputError(f"the quantities {names} must differ by more than case and spacing")
    unknown = set(table.quantities) - known
    if not unknown:
        return
    expected = " or ".join(map(repr, names))
    for name, row in sorted(zip(table.quantity, table.row, strict=True)):
        if name in unknown:
            unknown.remove(name)
            fault = f"the problem has no quantity {name!r}, only {expected}"
            if name == UNNAMED:
                fault = f"no quantity is named: add a column 'quantity' that holds {expected}"
            yield row, fault
