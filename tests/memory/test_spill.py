"""Values beyond the memory budget go to disk, change no result, and leave nothing behind."""

import time
import weakref
from functools import cache, partial

import firedrake as fd
import numpy as np
import psutil
import pytest
from checkpoint_schedules import Revolve
from firedrake import Function
from firedrake.adjoint import get_working_tape

from hdsa_tape import InverseProblem, analyze, check, invert
from hdsa_tape.derivatives.graph.point import Store
from hdsa_tape.derivatives.tape.checkpoints import put_away
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.memory.spill import Spill
from hdsa_tape.problem.inverse_problem import model_of
from support.processes import python
from support.scratch import mapped_in, mount
from support.taped_models import heat, misfit

STEPS = 3


@cache
def space():
    return fd.FunctionSpace(fd.UnitSquareMesh(12, 12), "CG", 1)


def study(schedule=None, **keywords):
    def model(z, theta):
        if schedule is not None:
            get_working_tape().enable_checkpointing(schedule)
        solver, u, old = heat(z, theta["source"])
        for _ in get_working_tape().timestepper(iter(range(STEPS))):
            solver.solve()
            old.assign(u)
        return misfit(u), 1e-4 * misfit(z)

    z, source = (Function(space()).assign(value) for value in (0.3, 1.0))
    problem = InverseProblem.from_function(model, z, {"source": source}, **keywords)
    invert(problem, max_iterations=3, progress=False)
    return problem, analyze(problem, 0.1, progress=False)


@cache
def in_memory():
    return study()[1].indices["source"]


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{"memory_budget": "10kB"}, {"schedule": Revolve(STEPS, 1)}])
def test_a_study_on_disk_gives_the_indices_of_one_in_memory(keywords, scratch, tmp_path):
    expected = in_memory()
    assert not scratch()
    problem, result = study(**keywords)
    assert scratch() and not list(tmp_path.iterdir())
    np.testing.assert_allclose(result.indices["source"], expected, atol=1e-9 * expected.max())
    assert expected.max() > 0 and check(problem)
    del problem, result
    assert not scratch()


@pytest.mark.slow
@pytest.mark.parametrize("place", ["scratch", "no_disk"])
def test_matrices_beyond_the_budget_are_assembled_again_only_without_a_disk(place, request):
    files = request.getfixturevalue(place)

    def model(z, theta):
        solver, u, old = heat(z, theta["source"])
        for _ in range(STEPS):
            solver.solve()
            old.assign(u)
        return misfit(u)

    def repeated_action(budget):
        z, source = (Function(space()).assign(value) for value in (0.3, 1.0))
        problem = InverseProblem.from_function(model, z, {"source": source}, memory_budget=budget)
        engine = model_of(problem)
        point, block = engine.at(engine.current()), engine.controls.random(1, 0)
        point.action(block)
        built = []
        with pytest.MonkeyPatch.context() as patch:
            put = Store.put
            patch.setattr(Store, "put", lambda *given: built.append(given[2]) or put(*given))
            found = np.vstack(point.action(block))
        return found, sum(isinstance(x, Sparse) for x in built), bool(files())

    expected, *ample = repeated_action(None)
    found, built, is_on_disk = repeated_action("10kB")
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * abs(expected).max())
    assert ample == [0, False]
    if place == "scratch":
        assert built == 0 and is_on_disk
    else:
        assert built > 0


def test_a_step_saves_each_new_field_once():
    """Neither a plain copy nor a load that the graph takes as fixed is held, or counted, again."""
    V = space()

    def model(steps, z, theta):
        load = Function(V)
        solver, u, old = heat(z, load)
        for step in range(steps):
            load.interpolate(fd.Constant(step))
            solver.solve()
            old.assign(u)
        return misfit(u)

    counted = []
    for steps in (2, 5):
        problem = InverseProblem.from_function(partial(model, steps), Function(V).assign(0.3))
        counted.append(model_of(problem).program.budget.ledger.entries["the tape's values"])
    assert counted[1] - counted[0] == 3 * 2 * 8 * V.dim()


def test_arrays_on_disk_keep_their_values_and_leave_the_memory(scratch):
    spill, process, size = Spill(room=0), psutil.Process(), 1_000_000
    before = process.memory_info().rss
    arrays = [spill.keep(np.full(size, float(i))) for i in range(40)]
    for _ in range(2):
        assert [array.sum() for array in arrays] == [i * size for i in range(40)]
        deadline = time.monotonic() + 30
        while process.memory_info().rss - before > 100e6 and time.monotonic() < deadline:
            time.sleep(0.01)
        assert process.memory_info().rss - before < 100e6


def test_a_tmpfs_gives_way_to_a_disk_and_that_is_said_once(tmp_path, monkeypatch, caplog):
    kinds = {"in memory": "tmpfs", "too": "ramfs", "too/disk": "xfs"}
    mount(monkeypatch, tmp_path, kinds, others=["absent", "too", "too/disk"])
    arrays = [Spill(room=0).keep(np.ones(1000)) for _ in range(2)]
    assert len(mapped_in(tmp_path)) == len(mapped_in(tmp_path / "too/disk")) == len(arrays)
    (message,) = caplog.messages
    assert "in memory is held in memory" in message and f"go to {tmp_path}/too/disk" in message


def test_files_on_a_tmpfs_are_said_to_save_nothing(no_disk, caplog):
    kept = Spill(room=0).keep(np.ones(1000))
    assert no_disk() and kept.sum() == 1000
    assert "save no memory" in caplog.text and "set TMPDIR" in caplog.text


def test_a_disk_that_takes_no_more_is_a_clear_error(tmp_path):
    script = """
import resource, signal, numpy as np
from hdsa_tape import HDSAError
from hdsa_tape.memory.spill import Spill
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))
spill = Spill(room=0)
kept = spill.keep(np.ones(1000))
try:
    spill.keep(np.ones(1_000_000))
except HDSAError as error:
    print(error, kept.sum())
"""
    printed = python("-c", script, env={"TMPDIR": tmp_path}).stdout
    assert "cannot take 8 MB" in printed and printed.endswith("budget. 1000.0\n")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("written", [False, True])
def test_a_checkpoint_that_is_put_away_leaves_no_copy_in_memory(written, scratch):
    f = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(999), "CG", 1)).assign(3.0)
    saved = f.copy(deepcopy=True)
    if written:  # which makes a Vec on the data
        saved.dat.data[:] = 3.0
    old = weakref.ref(saved.dat._data)
    put_away(saved, Spill(room=0))
    assert old() is None and scratch()
    with saved.dat.vec_ro as vector:
        assert vector.sum() == saved.dat.data_ro.sum() == 3000
