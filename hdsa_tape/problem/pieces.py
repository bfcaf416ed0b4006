"""The controls as a user thinks of them: single numbers and whole fields, each in its region."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.domain import extract_domains

from hdsa_tape.aliases import Field, FunctionSpace, Mask, Mesh, Region, Ufl
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, is_real
from hdsa_tape.derivatives.equations.expressions import require_interpolable
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.tape.locations import locations_of
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.field_scales import MOST_NUMBERS
from hdsa_tape.linalg.space import Array, Operator, Part, Space
from hdsa_tape.linalg.sparse.layout import Stack
from hdsa_tape.linalg.sparse.operators import Sparse


class Described(Protocol):
    """What is read of an `InverseProblem`."""

    region: Region


@dataclass(frozen=True, eq=False)
class Piece:
    """One number or one unmixed field of a control.

    Attributes
    ----------
    control, suffix
        The control's name, and "[i]" if it has several pieces.
    rows
        Its rows on this rank.
    weight, volume
        xᵀ weight(x)/volume is the mean square of x over the region.
    inside
        Which of its nodes lie in the region; None if its coefficients are no point values.
    points, components
        Where its nodes lie, if that is known, and how many rows each has.
    confined
        Whether the region applies to it.
    """

    control: str
    suffix: str
    rows: slice
    is_number: bool
    weight: Operator = np.copy
    volume: float = 1.0
    inside: Mask | None = None
    points: Array | None = None
    components: int = 1
    confined: bool = False

    def in_region(self, x: Array) -> Array:
        """Return its entries of a vector of all controls: those in the region, if that is known."""
        if self.inside is None:
            return x[self.rows]
        return x[self.rows][np.repeat(self.inside, self.components)]


@no_annotations
def pieces_of(problem: Described, space: Space) -> list[Piece]:
    """Split the controls, and refuse a region that applies to none of them."""
    pieces: list[Piece] = []
    for name, part in space.parts.items():
        found = list(_split(part, space, problem.region))
        for i, piece in enumerate(found):
            start = space.rows[name].start
            rows = slice(start + piece.rows.start, start + piece.rows.stop)
            suffix = f"[{i}]" if len(found) > 1 else ""
            pieces.append(replace(piece, rows=rows, suffix=suffix))
    if problem.region is not None and not any(piece.confined for piece in pieces):
        raise InputError("region= must lie on the mesh of a control that is a field")
    return pieces


def _split(part: Part, space: Space, region: Region) -> Iterator[Piece]:
    whole = slice(0, part.local_size)
    owner = part.to_object(np.zeros(part.local_size)) if part.is_field else None
    if isinstance(owner, FUNCTIONS):
        rows = (slice(*ends) for ends in pairwise([0, *accumulate(part.fields)]))
        for function in owner.subfunctions:
            if is_real(function.function_space()):
                for _ in range(function.function_space().value_size):
                    yield Piece(part.name, "", next(rows), True)
            else:
                yield _field(part, next(rows), function, region)
    elif part.is_field or part.size > MOST_NUMBERS:
        ones = np.ones((part.local_size, 1))
        volume = space.inner(ones, part.mass(ones)).item()
        yield Piece(part.name, "", whole, False, part.mass, volume, ones[:, 0] > 0)
    else:
        for i in range(part.size):
            yield Piece(part.name, "", slice(i, i + 1) if part.local_size else whole, True)


def _field(part: Part, rows: slice, function: Field, region: Region) -> Piece:
    def mass(block: Array) -> Array:
        padded = np.zeros((part.local_size, block.shape[1]))
        padded[rows] = block
        return part.mass(padded)[rows]

    layout = Layouts(function.comm).of(function)[0]
    space = layout.space
    primal = isinstance(function, fd.Function)
    points = locations_of(Stack([layout])) if primal else None
    size = space.block_size
    inside = None if points is None else np.ones(len(points) // size, dtype=bool)
    within = _within(region, space.mesh()) if primal else None
    weight: Operator = mass
    if within is not None:
        matrix, plain = (_mass(space, *measure) for measure in (within, (1.0, fd.dx)))
        share = matrix.getDiagonal().array_r / plain.getDiagonal().array_r
        shares = function.comm.allgather((share.min(initial=0), share.max(initial=0)))
        if not (np.min(shares) >= 0 and np.max(shares) > 0):
            raise InputError("region= must hold a part of the mesh, and must nowhere be negative")
        weight = Sparse.from_csr(layout, layout, matrix.getValuesCSR())
        inside = None if points is None else share[::size] >= np.max(shares) / 2
    if points is None:
        factor, dx = within or (1.0, fd.dx)
        volume = fd.assemble(factor * dx(domain=space.mesh()))
    else:
        ones = np.ones((len(points), 1))
        volume = function.comm.allreduce(float(weight(ones).sum())) / size
    nodes = None if points is None else points[::size]
    return Piece(part.name, "", rows, False, weight, volume, inside, nodes, size, bool(within))


def _mass(space: FunctionSpace, factor: Ufl, dx: ufl.Measure) -> Any:
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    return fd.assemble(factor * fd.inner(u, v) * dx, mat_type="aij").petscmat


def _within(region: Region, mesh: Mesh) -> tuple[Ufl, ufl.Measure] | None:
    """Return the factor and the measure that integrate over the region, if it is on this mesh."""
    if region is None:
        return None
    if isinstance(region, ufl.Measure) and region.integral_type() == "cell":
        return (1.0, region) if region.ufl_domain() in (None, mesh) else None
    ids = region if isinstance(region, list | tuple) else [region]
    if ids and all(isinstance(i, Integral) and not isinstance(i, bool) for i in ids):
        return 1.0, fd.dx(tuple(map(int, ids)))
    if isinstance(region, ufl.classes.Condition):
        region = fd.conditional(region, 1.0, 0.0)
    if not (isinstance(region, ufl.classes.Expr) and region.ufl_shape == ()):
        raise InputError(
            "region= must be a UFL condition such as x < 50, a scalar Function or expression that "
            f"is zero outside, or the ids of subdomains; not a {type(region).__name__}"
        )
    if not all(m is mesh for m in extract_domains(region)):
        return None
    require_interpolable("region=", region, mesh, from_others=False)
    return region, fd.dx
