"""The search for the nearest point, in a process in which a kernel has run."""

from support.processes import python

SCRIPT = """
import firedrake as fd
import numpy as np
from hdsa_tape.linalg.nearest import search_tree

fd.assemble(1 * fd.dx(domain=fd.UnitSquareMesh(2, 2)))
points = np.column_stack([np.arange(40) == 39, np.linspace(0, 0.1, 40)])
print(search_tree(points).query([0.9, 0.0])[1])
"""


def test_many_points_may_have_a_coordinate_of_zero():
    # Only an optimised kernel has the processor flush tiny numbers to zero.
    assert python("-c", SCRIPT, env={"PYOP2_CFLAGS": "-O3"}).stdout.split() == ["39"]
