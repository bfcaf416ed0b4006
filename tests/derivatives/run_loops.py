"""Check loops that share tensors against fresh runs, on however many ranks this is started with."""

import sys

from mpi4py import MPI

from support.fresh_runs import assert_matches_fresh_runs
from support.looped_models import LOOPS, assemblies_kept

for name in sys.argv[1:]:
    matrices, tensors = assemblies_kept(assert_matches_fresh_runs(LOOPS[name]))
    assert tensors >= 2
    assert matrices < 12
    if MPI.COMM_WORLD.rank == 0:
        print(name, flush=True)
