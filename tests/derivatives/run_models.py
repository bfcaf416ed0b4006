"""Check models against fresh runs on however many ranks this is started with."""

import sys

import pytest
from firedrake import Function

from hdsa_tape import HDSAError, InverseProblem
from support.fresh_runs import assert_matches_fresh_runs, function_problem, problem_of
from support.many_numbers import ZONED
from support.singular_models import SINGULAR
from support.taped_models import MODELS, misfit, poisson, spaces, square


def boundary_expression(new):
    V, _ = spaces()
    t = new.parameter(V)
    return misfit(poisson(new.control(V), t, t * t))


def state_changed_off_the_tape(new):
    V, _ = spaces()
    u = poisson(new.control(V), new.parameter(V), 0)
    u.dat.data[:] *= 2
    return misfit(u)


def gap_on_one_rank(new):
    V, _ = spaces()
    data = Function(V)
    data.dat.data[:1] = float("nan") if square().comm.rank == 0 else 0.0
    return misfit(new.control(V) - data)


for name in sys.argv[1:]:
    problem = assert_matches_fresh_runs((MODELS | SINGULAR | ZONED)[name])
    # Without room for factors on each rank, a Krylov solver is kept, and LU goes to MUMPS.
    if name in ("krylov_solve", "real_multiplier_in_a_mixed_space"):
        tight = InverseProblem(problem.functional, None, problem.parameters, memory_budget=100)
        assert_matches_fresh_runs(MODELS[name], tight)
    if square().comm.rank == 0:
        print(name, flush=True)

assert_matches_fresh_runs(boundary_expression)
for model, cause in ((state_changed_off_the_tape, ".dat.data"), (gap_on_one_rank, "holds NaN")):
    with pytest.raises(HDSAError, match=cause):
        function_problem(model)
try:
    problem_of(state_changed_off_the_tape)
except HDSAError:
    refusals = square().comm.allreduce(1)
    if square().comm.rank == 0:
        print(f"refused on {refusals} ranks")
