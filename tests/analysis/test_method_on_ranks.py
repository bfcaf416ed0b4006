"""Singular regularisation, a field as parameter and the options of the analysis, on two ranks."""

import json
import re

import numpy as np
import pytest

from support import spread
from support.processes import python


@pytest.mark.slow
def test_each_of_two_ranks_finds_what_one_finds():
    gathered = json.loads(python(spread.__file__, ranks=2).stdout)
    np.testing.assert_allclose(gathered, [spread.numbers()] * 2, rtol=1e-8)


PRINTS = """
import firedrake as fd
import hdsa_tape as ht

mesh = fd.UnitIntervalMesh(4)
V = fd.FunctionSpace(mesh, "DG", 0)
(x,) = fd.SpatialCoordinate(mesh)

def model(z, theta):
    return fd.assemble(50 * (z - x * theta["a"]) ** 2 * fd.dx), fd.assemble(z**2 / 2 * fd.dx)

problem = ht.InverseProblem.from_function(
    model, fd.Function(V), {"a": fd.Function(V)}, deviations={"a": 1.0}
)
text = str(ht.analyze(problem, progress=False))
if mesh.comm.rank == 1:
    print(text)
"""


@pytest.mark.slow
def test_the_leading_indices_keep_their_places_on_two_ranks():
    printed = python("-c", PRINTS, ranks=2).stdout.partition("Leading indices")[2]
    assert re.findall(r"\((0\.\d+)\)", printed)[:4] == ["0.875", "0.625", "0.375", "0.125"]
