"""Print short studies in 3-D with no room for a factor, on however many ranks this is started."""

import json

import firedrake as fd

from hdsa_tape import InverseProblem, analyze, invert
from support.krylov_models import darcy, stokes

found = {}
models = {
    "smooth": darcy(4),
    "matern": darcy(4, "matern"),
    "stokes": stokes(fd.UnitCubeMesh(2, 2, 2)),
}
for name, made in models.items():
    problem = InverseProblem.from_function(*made, memory_budget="200 kB")
    invert(problem, max_iterations=2 if name == "stokes" else 20, progress=False)
    result = analyze(problem, progress=False, trial=False)
    assert result.rank
    found[name] = [result.objective, result.rank, *result.set_indices.values()]
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(found))
