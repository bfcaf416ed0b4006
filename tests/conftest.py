"""A fresh tape for each test, and finished runs to share. Copy a run before changing it."""

import gc
import os
import shutil
import sys

import pytest

from support.folders import DECAY, PLATE
from support.processes import SETTINGS, main

# Before anything imports NumPy or starts MPI.
for name, value in SETTINGS.items():
    os.environ.setdefault(name, value)
# PETSc takes pytest's arguments for its own, and would list them as unused.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")

# Generating kernels makes millions of small objects, and the collector would keep visiting them.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True)
def fresh_tape():
    """Give the test an empty working tape, with annotation off, once pyadjoint is in use."""
    if "pyadjoint" in sys.modules:
        from hdsa_tape.plugins.taping import fresh_tape

        with fresh_tape(annotate=False):
            yield
    else:
        yield
        if "pyadjoint" in sys.modules:
            sys.modules["pyadjoint"].pause_annotation()


@pytest.fixture
def tensors_at_any_size(monkeypatch):
    """Let the steps of a small model share tensors, as those of a large one do."""
    monkeypatch.setattr("hdsa_tape.derivatives.equations.form_tensors.FEWEST_ENTRIES", 0)


@pytest.fixture
def own_names():
    """Forget the problems that a test registers, and no others.

    A module registers its problems only when it is first imported. So those of the other test
    files stay, and so do the bundled ones, whichever test happens to import them.
    """
    from hdsa_tape.plugins import registry

    earlier = set(registry._functions)
    yield
    for name in set(registry._functions) - earlier:
        if not registry._functions[name].__module__.startswith("hdsa_problems"):
            del registry._functions[name]


@pytest.fixture(scope="session")
def decay_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decay") / "run"
    main("run", DECAY, "--out", folder)
    return folder


@pytest.fixture(scope="session")
def plate_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plate") / "run"
    main("run", PLATE, "--out", folder)
    return folder


@pytest.fixture
def copied_run(decay_run, tmp_path):
    return shutil.copytree(decay_run, tmp_path / "copy")


@pytest.fixture(scope="session")
def plume():
    """One inverted plume, with its dense twin."""
    from hdsa_tape import analyze, build, invert
    from support.dense_plume import DensePlume

    problem = build("plume", cells=16)
    invert(problem, tolerance=1e-10, progress=False)
    result = analyze(problem, progress=False)
    assert not result.eigenpairs.pencil.basis.complete  # so that solves must go beyond the basis
    return result, DensePlume(problem)
