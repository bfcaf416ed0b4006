"""Check loops that share tensors against fresh runs, on however many ranks this is started with."""

import sys

import numpy as np
from mpi4py import MPI

from hdsa_tape.derivatives.equations import form_tensors
from hdsa_tape.problem.inverse_problem import model_of
from support.fresh_runs import assert_matches_fresh_runs
from support.looped_models import LOOPS, assemblies_kept

form_tensors.FEWEST_COLUMN_ENTRIES = 0
for name in sys.argv[1:]:
    problem = assert_matches_fresh_runs(LOOPS[name])
    matrices, tensors = assemblies_kept(problem)
    assert tensors >= 2
    assert matrices < 12
    engine = model_of(problem, "frozen")
    point, block = engine.at(engine.current()), engine.controls.random(3, 0)
    first, repeated = (point.action(block)[0] for _ in range(2))
    np.testing.assert_allclose(repeated, first, rtol=0, atol=1e-12 * abs(first).max())
    if MPI.COMM_WORLD.rank == 0:
        print(name, flush=True)
