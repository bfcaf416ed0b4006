"""Tangents beyond the budget are computed again or spilled, whichever is cheaper."""

import math
from functools import cache, partial

import pytest

from hdsa_tape.derivatives.graph import tangent_store
from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.recomputation import Recomputation
from hdsa_tape.derivatives.graph.script import Script
from hdsa_tape.problem.inverse_problem import model_of
from support import long_sweeps
from support.fresh_runs import assert_matches_fresh_runs, problem_of
from support.long_sweeps import SWEEPS, actions, assert_same, pendulums
from support.processes import python

BLOCK = 8 * 8 * 25  # the bytes of eight tangents of a state

pytestmark = pytest.mark.usefixtures("tensors_at_any_size")


@pytest.fixture
def plans(monkeypatch):
    """A list that gains the segments of each sweep that is recomputed."""
    found = []

    def recomputation(sweep, segments, *arguments):
        found.append(segments)
        return Recomputation(sweep, segments, *arguments)

    monkeypatch.setattr(tangent_store, "Recomputation", recomputation)
    return found


@cache
def long_loop():
    return problem_of(partial(pendulums, steps=120))


def one_action(problem, memory, disk):
    model = model_of(problem)
    model.program.budget.for_tangents = memory
    model.program.budget.disk_for_tangents = disk
    point = model.fresh(model.current())
    return point, partial(point.misfit_hessian, model.controls.random(8, 0))


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEEPS)
def test_recomputed_tangents_give_the_same_actions(name, plans, monkeypatch):
    monkeypatch.setattr(Functional, "_has_room", lambda *_: False)
    problem = problem_of(SWEEPS[name])
    kept = actions(problem)
    assert not plans
    assert_same(actions(problem, memory=0.0), kept)
    assert len(plans) >= 3


@pytest.mark.slow
def test_recomputed_actions_match_fresh_runs(plans):
    problem = problem_of(pendulums)
    budget = model_of(problem).program.budget
    budget.for_tangents = budget.disk_for_tangents = 0.0
    assert_matches_fresh_runs(pendulums, problem)
    assert plans


@pytest.mark.parametrize(("blocks", "sweeps"), [(70, 1), (30, 3)])
def test_a_sweep_keeps_within_its_room_for_a_few_more(blocks, sweeps, plans, monkeypatch):
    point, act = one_action(long_loop(), blocks * BLOCK, disk=0.0)
    assert point.gradient.any()
    made = []
    block = Script.block
    monkeypatch.setattr(Script, "block", lambda *given: made.append(block(*given)) or made[-1])
    act()
    (segments,) = plans
    states = sum(array.nbytes == BLOCK for array in made)
    assert 10 < states <= blocks + 5  # the seed and the adjoints come on top
    assert sweeps / 3 < segments.extra_sweeps() <= sweeps


@pytest.mark.slow
def test_the_cheaper_of_the_disk_and_recomputing_is_taken(plans, scratch):
    problem = long_loop()
    expected = one_action(problem, math.inf, 0.0)[1]()

    point, act = one_action(problem, 70 * BLOCK, disk=math.inf)
    assert_same(act(), expected)
    assert len(plans) == 1 and not scratch()

    # Without room for its matrices, a step must assemble them again.
    ledger = point.program.budget.ledger
    ledger.entries = {"something else": ledger.limit}
    point, act = one_action(problem, 70 * BLOCK, disk=math.inf)
    assert_same(act(), expected)
    assert len(plans) == 1 and scratch()
    long_loop.cache_clear()


@pytest.mark.slow
def test_two_ranks_follow_one_schedule():
    assert python(long_sweeps.__file__, ranks=2).returncode == 0
