"""Carry a field to the same kind of control on another mesh."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from hdsa_tape.aliases import Comm, Field
from hdsa_tape.linalg.nearest import search_tree
from hdsa_tape.linalg.space import Array, Part, Space

Carry = Callable[[Field, Part, Array], Array]
"""Gives a control's rows from a Function, the control's Part and its present rows."""

UNFIT = (ValueError, TypeError, NotImplementedError)
"""What a transfer raises for other shapes, or for elements that cannot be interpolated."""


@stop_annotating()
def transfer(old: Space, z: Array, new: Space, current: Array) -> Array | None:
    """Carry an estimate to the same controls on other meshes, or return None if they differ."""
    if len(old.parts) != len(new.parts):
        return None
    rows = []
    pairs = zip(old.parts.values(), old.to_objects(z), new.parts.items(), strict=True)
    for was, source, (name, part) in pairs:
        if not (was.is_field and part.is_field):
            if was.is_field or part.is_field or was.size != part.size:
                return None
            rows.append(z[old.rows[was.name]])
            continue
        try:
            rows.append(extended(source, part, current[new.rows[name]])[0])
        except UNFIT:
            return None
    return np.concatenate(rows)


def interpolated(source: Field, part: Part, current: Array) -> Array:
    """Return a control's rows from a Function whose mesh must cover all of its nodes."""
    target = part.to_object(current)
    _interpolate(source, target)
    return part.from_object(target)


def extended(source: Field, part: Part, current: Array) -> tuple[Array, int]:
    """Return a control's rows from a Function, and how many on all ranks lie outside its mesh.

    Those take the value of the nearest node inside. If the rows are no values at points, they
    keep their `current` ones.
    """
    target = part.to_object(current)
    _interpolate(source, target, allow_missing_dofs=True, default_missing_val=np.nan)
    values = part.from_object(target)
    outside = target.comm.allreduce(int(np.isnan(values).sum()))
    places = part.locations() if outside else None
    if places is not None:
        start = 0
        for field in target.subfunctions:
            end = start + field.dat.data_ro.size
            for rows in np.arange(start, end).reshape(-1, field.dat.cdim).T:
                values[rows] = _from_nearest(target.comm, places[rows], values[rows])
            start = end
    return np.where(np.isnan(values), current, values), outside


def _from_nearest(comm: Comm, places: Array, values: Array) -> Array:
    """Replace each NaN by the nearest value on any rank, if there is one."""
    is_placed = np.isfinite(places).all(axis=1)
    missing = is_placed & np.isnan(values)
    known = is_placed & ~np.isnan(values)
    tree = search_tree(places[known])
    # A tree that finds nothing answers with the index after its last.
    candidates = np.append(values[known], np.nan)
    answers = []
    for asked in comm.allgather(places[missing]):
        distances, nearest = tree.query(asked)
        answers.append((distances, candidates[nearest]))
    distances, offers = np.array(comm.alltoall(answers)).transpose(1, 0, 2)
    filled = values.copy()
    filled[missing] = offers[distances.argmin(axis=0), np.arange(offers.shape[1])]
    return filled


def _interpolate(source: Field, target: Field, **options: Any) -> None:
    if len(source.subfunctions) != len(target.subfunctions):
        raise ValueError(
            f"its number of subfunctions is {len(source.subfunctions)}, "
            f"not {len(target.subfunctions)}"
        )
    for old, new in zip(source.subfunctions, target.subfunctions, strict=True):
        if old.ufl_shape != new.ufl_shape:
            raise ValueError(f"its values have the shape {old.ufl_shape}, not {new.ufl_shape}")
        if new.ufl_element().family() == "Real" or _same_nodes(old, new):
            new.dat.data[...] = old.dat.data_ro
        else:
            new.interpolate(old, **options)


def _same_nodes(old: Field, new: Field) -> bool:
    def layout(function: Field) -> list[Any]:
        coordinates = function.function_space().mesh().coordinates
        maps = [f.cell_node_map().values for f in (function, coordinates)]
        return [*maps, coordinates.dat.data_ro, function.dat.data_ro.shape]

    same = old.ufl_element() == new.ufl_element()
    same = same and all(map(np.array_equal, layout(old), layout(new)))
    return all(new.comm.allgather(same))
