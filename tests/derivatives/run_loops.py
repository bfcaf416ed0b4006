"""Check loops that share tensors, on however many ranks this is started with."""

import sys

from mpi4py import MPI

from hdsa_tape.derivatives.equations import form_tensors
from support.looped_models import LOOPS, assemblies_kept, assert_matches_stored_matrices

form_tensors.FEWEST_ENTRIES = 0
for name in sys.argv[1:]:
    _, tensors = assemblies_kept(assert_matches_stored_matrices(LOOPS[name], 3))
    assert tensors >= 2
    if MPI.COMM_WORLD.rank == 0:
        print(name, flush=True)
