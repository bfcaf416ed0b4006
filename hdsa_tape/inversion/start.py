"""The `start` of `invert`: an estimate on any mesh, or a stored one.

A coarse mesh's estimate saves a fine one most of its iterations. A node outside the other mesh
takes the value of the nearest node inside. Coefficients that are not values at points, as in
Raviart–Thomas elements, keep their current values there. It warns if over a tenth lie outside, and
refuses if all do.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate, Field, Value
from hdsa_tape.errors import InputError
from hdsa_tape.inversion.records import Inversion
from hdsa_tape.linalg.space import Array, Part, Space
from hdsa_tape.objective.protocol import Model
from hdsa_tape.presenter import presenter
from hdsa_tape.problem.transfer import extended
from hdsa_tape.ranks import is_root

Start = Estimate | Mapping[str, Value] | str | os.PathLike[str]

_RIM = 0.1  # of the nodes: more than two meshes of one curved outline leave uncovered


@stop_annotating()
def first_guess(model: Model, start: Start | None) -> Array:
    """Return this rank's coefficients of a `start`, which is by default the current estimate."""
    current = model.current()
    if start is None:
        return current
    takes = "an estimate or a folder"
    if isinstance(start, str | os.PathLike):
        if start == "":
            raise validation.refusal("start", takes, start)
        path = Path(validation.path("start", start)).expanduser()
        return presenter().read_estimate(presenter().locate(path, "start"), model, _carried)
    if isinstance(start, Inversion) or hasattr(type(start), "estimate"):
        raise validation.refusal("start", takes, start, "Pass its .estimate, or its folder.")
    space = model.controls
    parts = [
        replace(part, from_object=partial(_rows, part, current[space.rows[name]]))
        for name, part in space.parts.items()
    ]
    return Space(space.comm, parts).from_object(start, "start")


def _rows(part: Part, current: Array, value: Value) -> Array:
    if part.is_field and isinstance(value, fd.Function):
        return _carried(value, part, current)
    return part.from_object(value)


def _carried(source: Field, part: Part, current: Array) -> Array:
    """Interpolate a Function to a control, and say so if much of that lies outside its mesh."""
    target = part.to_object(current)
    if not isinstance(target, fd.Function):
        raise InputError(f"{part.name!r} is a {type(target).__name__}, and not a Function")
    if source.comm.Compare(target.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"its mesh lies on other ranks than that of {part.name!r}")
    given, wanted = (f.subfunctions[0].function_space().mesh() for f in (source, target))
    if given.geometric_dimension != wanted.geometric_dimension:
        raise InputError(
            f"its mesh is in {given.geometric_dimension}-D, and that of {part.name!r} in "
            f"{wanted.geometric_dimension}-D"
        )
    is_finite = all(np.isfinite(field.dat.data_ro).all() for field in source.subfunctions)
    if not all(target.comm.allgather(is_finite)):
        raise InputError("it has values that are not finite")
    rows, outside = extended(source, part, current)
    advice = "Check that both meshes have the same units and origin."
    if outside == part.size:
        raise InputError(f"the mesh of the start covers no node of {part.name!r}. {advice}")
    if outside > _RIM * part.size and is_root():
        warnings.warn(
            f"{outside} of the {part.size} coefficients of {part.name!r} lie outside the mesh of "
            f"the start, so they were not interpolated. {advice}",
            RuntimeWarning,
            stacklevel=2,
        )
    return rows
