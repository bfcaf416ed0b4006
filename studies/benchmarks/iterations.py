"""How the iterations of the 3D plume's two Krylov solves grow with the mesh.

python studies/benchmarks/iterations.py

    unknowns   iterations: state   H_R
    15,625     12                  17
    68,921     17                  19
    262,144    21                  19
"""

from __future__ import annotations

from typing import Any

import firedrake as fd
import measure
import numpy as np

from hdsa_problems import plume

CELLS = (24, 40, 63)
MULTIGRID_CG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-13, "ksp_atol": 0.0}


def _iterations(matrix: Any, space: Any, parameters: dict[str, Any]) -> int:
    load = fd.Cofunction(space.dual())
    load.dat.data[:] = np.random.default_rng(0).random(load.dat.data.shape)
    solver = fd.LinearSolver(matrix, solver_parameters=parameters)
    solver.solve(fd.Function(space), load)
    return int(solver.ksp.getIterationNumber())


def _row(cells: int) -> tuple[int, int, int]:
    space = fd.FunctionSpace(fd.UnitCubeMesh(cells, cells, cells), "P", 1)
    upwind, source = fd.DirichletBC(space, 0, plume.UPWIND), fd.Function(space)
    transport = plume.transport(space, plume.nominal_inputs(space))
    hessian = fd.derivative(fd.derivative(plume.penalty(source, 3), source), source)
    return (
        space.dim(),
        _iterations(fd.assemble(transport, bcs=upwind), space, plume.KRYLOV),
        _iterations(fd.assemble(hessian), space, MULTIGRID_CG),
    )


if __name__ == "__main__":
    measure.table(["unknowns", "the state", "H_R"], map(_row, CELLS))
