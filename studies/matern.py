"""How even is a Matérn field's deviation, and does a field parameter's effect hang on the mesh?

The deviation at the nodes over the stated one, on linear elements. With 16 cells along each side,
and a length of 0.4 sides:

    cells                β        least   greatest
    intervals            0.5      0.95    1.05
    quadrilaterals       1/1.42   0.95    1.07
    triangles, crossed   0.66     0.96    1.08
    triangles            0.66     0.91    1.07
    hexahedra            1.3      0.96    1.02
    prisms               1.1      0.94    1.08
    tetrahedra           0.87     0.93    1.06

On 40² squares cut into triangles, with a length of 0.15 across the direction:

    ratio, or length         least   median   greatest
    3 along a side           0.93    1.00     1.07
    3 along the diagonals    0.87    1.01     1.05
    3 across the diagonals*  0.81    0.93     0.97
    10, askew*               0.68    0.83     0.85
    3 round a corner         0.87    1.00     1.05
    length rises to 0.6      0.92    1.00     1.08
    length jumps to 0.6*     0.84    0.99     1.10

Matern warns of those with a star.

The spread that an uncertain recharge gives an estimated source on the unit square. With one number
as its deviation, each node is wrong on its own, and the spread fades with the cells:

    cells along a side   Matern(V, 0.3, 0.4)   0.3
    16                   0.2067                0.040
    32                   0.2077                0.021
    64                   0.2079                0.011
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from logbook import study

from hdsa_tape import InverseProblem, Matern, analyze, budget, invert

CELLS, LENGTH = 16, 0.4


def meshes() -> dict[str, fd.MeshGeometry]:
    """Return the unit interval, square and cube, in each kind of cell."""
    triangles, squares = (fd.UnitSquareMesh(CELLS, CELLS, quadrilateral=q) for q in (False, True))
    return {
        "intervals": fd.UnitIntervalMesh(CELLS),
        "quadrilaterals": squares,
        "triangles, crossed": fd.UnitSquareMesh(CELLS, CELLS, diagonal="crossed"),
        "triangles": triangles,
        "hexahedra": fd.ExtrudedMesh(squares, CELLS),
        "prisms": fd.ExtrudedMesh(triangles, CELLS),
        "tetrahedra": fd.UnitCubeMesh(CELLS, CELLS, CELLS),
    }


def stretched() -> Iterator[tuple[str, Matern]]:
    """Yield fields with a length of 0.15 across, whose deviation should be 1."""
    square = fd.FunctionSpace(fd.UnitSquareMesh(40, 40), "P", 1)
    x, y = fd.SpatialCoordinate(square.mesh())
    cases = {
        "3 along a side": (3, (1, 0)),
        "3 along the diagonals": (3, (-1, 1)),
        "3 across the diagonals": (3, (1, 1)),
        "10, askew": (10, (2, 1)),
        "3 round a corner": (3, fd.as_vector([-y, x])),
    }
    for name, anisotropy in cases.items():
        yield name, Matern(square, 1.0, 0.15, anisotropy=anisotropy)
    yield "length rises to 0.6", Matern(square, 1.0, 0.15 + 0.45 * x)
    yield "length jumps to 0.6", Matern(square, 1.0, fd.conditional(x < 0.5, 0.15, 0.6))


def effects(cells: int) -> list[float]:
    """Return the spread that a recharge gives a source: as a Matérn field, and node by node."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, (x, y) = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)
    data = fd.Function(V).interpolate(fd.sin(4 * x + y))

    def model(source: fd.Function, theta: dict[str, fd.Function]) -> tuple[float, float]:
        head, u, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
        load = (source + theta["recharge"]) * v * dx
        fd.solve((u * v + 0.05 * inner(grad(u), grad(v))) * dx == load, head)
        return fd.assemble(200 * (head - data) ** 2 * dx), Matern(V, 1.0, 0.6)(source)

    problem = InverseProblem.from_function(model, fd.Function(V), {"recharge": fd.Function(V)})
    invert(problem, progress=False)
    result = analyze(problem, progress=False)
    stated = Matern(V, 0.3, LENGTH), 0.3
    return [budget(result, {"recharge": own}).estimate.from_parameters for own in stated]


def main() -> None:
    """Print and store the tables."""
    with study(Path("results", "matern")) as book:
        rows = []
        for name, mesh in meshes().items():
            field = Matern(fd.FunctionSpace(mesh, "P", 1), 1.0, LENGTH)
            ratio = np.sqrt(field.variance().dat.data_ro)
            rows.append(
                [name, ratio.min(), ratio.max(), int(np.sum(abs(ratio - 1) > 0.1)), len(ratio)]
            )
        book.table("deviation", ["cells", "least", "greatest", "off by over 10%", "nodes"], rows)
        rows = []
        for name, field in stretched():
            ratio = np.sqrt(field.variance().dat.data_ro)
            rows.append([name, *np.quantile(ratio, [0, 0.5, 1]).tolist()])
        book.table("stretched", ["field", "least", "median", "greatest"], rows)
        header = ["cells", "Matérn", "independent nodes"]
        book.table("effect", header, [[cells, *effects(cells)] for cells in (16, 32, 64)])


if __name__ == "__main__":
    main()
