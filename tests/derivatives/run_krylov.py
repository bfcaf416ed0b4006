"""Print short studies in 3-D: by factors on one rank, and with no room for any on several."""

import json

import firedrake as fd

from hdsa_tape import InverseProblem, analyze, invert
from hdsa_tape.derivatives.graph.memory_budget import MemoryBudget
from support.krylov_models import darcy, stokes

if fd.COMM_WORLD.size > 1:
    MemoryBudget.factor_room = 0.0

found = {}
models = {
    "smooth": darcy(4),
    "matern": darcy(4, "matern"),
    "stokes": stokes(fd.UnitCubeMesh(2, 2, 2)),
}
for name, made in models.items():
    problem = InverseProblem.from_function(*made)
    invert(problem, max_iterations=1 if name == "stokes" else 20, progress=False)
    result = analyze(problem, progress=False, trial=False)
    assert result.rank
    found[name] = [result.objective, result.rank, *result.set_indices.values()]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
