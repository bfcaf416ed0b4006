"""Keep each test's tape and annotation state from reaching the next."""

import gc
import os
import sys

import pytest

from support.processes import SETTINGS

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
