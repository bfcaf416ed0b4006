"""How even is a Matérn field's deviation, and does a field parameter's effect hang on the mesh?"""

from __future__ import annotations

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
    """Print and store both tables."""
    with study(Path("results", "matern")) as book:
        rows = []
        for name, mesh in meshes().items():
            field = Matern(fd.FunctionSpace(mesh, "P", 1), 1.0, LENGTH)
            ratio = np.sqrt(field.variance().dat.data_ro)
            rows.append(
                [name, ratio.min(), ratio.max(), int(np.sum(abs(ratio - 1) > 0.1)), len(ratio)]
            )
        book.table("deviation", ["cells", "least", "greatest", "off by over 10%", "nodes"], rows)
        header = ["cells", "Matérn", "independent nodes"]
        book.table("effect", header, [[cells, *effects(cells)] for cells in (16, 32, 64)])


if __name__ == "__main__":
    main()
