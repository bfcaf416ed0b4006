"""Check models against fresh runs on however many ranks this is started with."""

import sys

from hdsa_tape import HDSAError, InverseProblem
from support.fresh_runs import assert_matches_fresh_runs, problem_of
from support.taped_models import MODELS, misfit, poisson, spaces, square


def unrecorded_boundary(new):
    V, _ = spaces()
    t = new.parameter(V)
    return misfit(poisson(new.control(V), t, t * t))


for name in sys.argv[1:]:
    problem = assert_matches_fresh_runs(MODELS[name])
    # Without room for factors on each rank, a Krylov solver is kept, and LU goes to MUMPS.
    if name in ("krylov_solve", "real_multiplier_in_a_mixed_space"):
        tight = InverseProblem(problem.functional, None, problem.parameters, memory_budget=100)
        assert_matches_fresh_runs(MODELS[name], tight)
    if square().comm.rank == 0:
        print(name, flush=True)

try:
    problem_of(unrecorded_boundary)
except HDSAError:
    refusals = square().comm.allreduce(1)
    if square().comm.rank == 0:
        print(f"refused on {refusals} ranks")
