"""The load of a point source takes a few pages on a tape, whatever the mesh."""

import firedrake as fd
import numpy as np
import psutil
import pytest

from hdsa_tape.derivatives.tape.checkpoints import put_away
from hdsa_tape.memory.spill import Spill
from hdsa_tape.memory.zero_pages import without_zero_pages


def test_a_copy_has_the_same_bits_and_takes_only_their_pages():
    array = np.zeros((2_000_000, 3))
    array[[0, 70_000, -1], [0, 1, 2]] = 1e-300, -0.0, np.nan
    before = psutil.Process().memory_info().rss
    copies = [without_zero_pages(array) for _ in range(4)]
    assert all(np.array_equal(copy.view(int), array.view(int)) for copy in copies)
    assert psutil.Process().memory_info().rss - before < array.nbytes


@pytest.mark.parametrize("filled", [slice(None), slice(1, None, 256), slice(700_000, None)])
def test_an_array_with_many_filled_pages_is_left_alone(filled):
    array = np.zeros(1_000_000)
    array[filled] = 1.0
    assert without_zero_pages(array) is None


def test_a_point_source_takes_none_of_the_room_of_a_tape_and_stays_a_function():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2**17), "DG", 0)
    load = fd.Function(V)
    load.dat.data[777] = 2.0**17
    spill = Spill()
    put_away(load, spill)
    assert spill.in_memory == 0
    assert fd.assemble(load * fd.dx) == pytest.approx(1.0)
    load += 1.0
    assert fd.assemble(load * fd.dx) == pytest.approx(2.0)
