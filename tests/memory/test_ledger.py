"""All that a study holds counts against one budget, and a basis beyond it goes to disk."""

import gc
import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

from hdsa_tape import HDSAError, InverseProblem, Matern, analyze, invert
from hdsa_tape.derivatives.graph.memory_budget import MemoryBudget
from hdsa_tape.linalg import basis
from hdsa_tape.linalg.basis import Columns
from hdsa_tape.memory import ledger as ledgers
from hdsa_tape.memory.ledger import MemoryLedger
from hdsa_tape.problem.inverse_problem import model_of
from support.spectra import KINDS, case
from support.taped_models import heat, misfit


@pytest.mark.slow
def test_columns_move_to_disk_as_they_grow_and_as_others_need_the_room(scratch):
    block = np.random.default_rng(0).standard_normal((2000, 100))
    ledger = MemoryLedger(2e6)
    growing = Columns(2000, ledger)
    growing.append(block[:, :8])
    small = growing.copy()
    assert not scratch()
    growing.append(block[:, 8:])
    assert len(scratch()) == 1 and ledger.in_arrays == 32 * 8 * 2000
    ledger.hold("a factor", 1.9e6)
    assert len(scratch()) == 2 and ledger.in_arrays == 0
    assert (growing.array == block).all() and (small.array == block[:, :8]).all()
    np.testing.assert_allclose(growing.combined(block[:100, :20]), block @ block[:100, :20])
    del growing, small
    assert not scratch()


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(basis, "_WORTH_ASKING", 0)
    monkeypatch.setattr(basis, "available", lambda comm: 8 * 140 * 50)
    monkeypatch.setattr(ledgers, "_SMALL", 1000)
    monkeypatch.setattr(ledgers, "_WORTH_ASKING", 0)
    monkeypatch.setattr(ledgers, "free_here", lambda sharing: 8 * 140 * 50)


def test_a_basis_that_would_fill_the_memory_goes_to_disk(scratch, request):
    expected = analyze(case(0, KINDS[0], 140).model(), progress=False)
    assert not scratch()
    request.getfixturevalue("little_memory")
    result = analyze(case(0, KINDS[0], 140).model(), progress=False)
    assert scratch() and result.rank == expected.rank > 0
    for name, indices in expected.indices.items():
        np.testing.assert_allclose(result.indices[name], indices, rtol=1e-9)


def test_with_no_disk_either_it_says_so(no_disk, little_memory):
    with pytest.raises(HDSAError, match="holds 24 vectors .* only 0.056 MB is free.* tmpfs"):
        analyze(case(0, KINDS[0], 140).model(), progress=False)


def test_values_that_no_disk_can_take_stay_and_the_excess_is_said(no_disk, caplog):
    budget = MemoryBudget(MPI.COMM_SELF, "20MB")
    budget.reserve([25_000] * 100, widest=2_500_000, scheduled=False)
    values = np.ones(25_000)
    assert budget.spill.keep(values) is values and budget.for_matrices == 0
    staying, excess = caplog.messages
    assert "stay in memory" in staying and "tmpfs" in staying
    assert "20 MB cannot be kept" in excess and "100 MB for the values" in excess


@pytest.mark.slow
def test_factors_are_entered_once_they_are_made():
    model = model_of(diffusing(1, cells=9))
    point = model.at(model.current())
    ledger = model.controls.ledger
    system = point.optimality_system()
    before = ledger.left
    factor = system.factorize()._factor
    assert factor.nbytes < before - ledger.left
    before = ledger.left
    point.regularization.factorize(np.ones(model.controls.local_size))
    assert ledger.left < before


def diffusing(steps, budget=None, cells=40):
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    prior = Matern(V, 30.0, 0.5)

    def model(z, theta):
        solver, u, old = heat(z, theta["source"])
        for _ in range(steps):
            solver.solve()
            old.assign(u)
        return 1e4 * misfit(u), prior(z)

    z, source = (fd.Function(V).assign(value) for value in (0.3, 1.0))
    return InverseProblem.from_function(model, z, {"source": source}, memory_budget=budget)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # that the study is cut short
def test_steps_and_vectors_add_no_more_than_the_budget(scratch):
    def study(steps, actions, budget):
        gc.collect()
        tracemalloc.start()
        try:
            problem = diffusing(steps, budget)
            invert(problem, max_iterations=1, progress=False)
            result = analyze(problem, max_actions=actions, trial=False, progress=False)
            gc.collect()
            return result.indices["source"], tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()

    analyze(diffusing(2, cells=9), max_actions=8, trial=False, progress=False)  # compiles
    _, of_the_mesh = study(2, 8, "1kB")
    ample, unlimited = study(8, 64, None)
    budget = (unlimited - of_the_mesh) / 3
    tight, limited = study(8, 64, budget)
    np.testing.assert_allclose(tight, ample, rtol=0, atol=1e-9 * ample.max())
    assert limited - of_the_mesh < budget
