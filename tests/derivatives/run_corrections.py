"""Read models on multigrid with no factor and no whole solve, on the ranks that this is given."""

import firedrake as fd
import pytest

from hdsa_tape import HDSAError, InverseProblem
from hdsa_tape.derivatives.equations.solve import Solve
from hdsa_tape.linalg.sparse import factor
from support.krylov_models import darcy, stokes, transport

factor._MULTIGRID_WORK = 0
NEWTON = {"snes_rtol": 1e-10, "ksp_type": "gmres", "pc_type": "gamg"}

with pytest.MonkeyPatch.context() as patch:
    patch.setattr(Solve, "_invert", lambda *_: pytest.fail("a whole solve"))
    InverseProblem.from_function(*darcy(4))
    InverseProblem.from_function(*transport(NEWTON, reaction=1.0))
    InverseProblem.from_function(*stokes(fd.UnitSquareMesh(6, 6), length=1e6, viscosity=1e21))
    InverseProblem.from_function(*stokes(fd.UnitSquareMesh(6, 6), closed=True))

with pytest.raises(HDSAError, match="is singular, and J depends"):
    InverseProblem.from_function(*darcy(4, is_open=True))

if fd.COMM_WORLD.rank == 0:
    print(f"read on {fd.COMM_WORLD.size} ranks")
