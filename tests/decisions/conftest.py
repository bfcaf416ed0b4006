"""One inverted plume, with its dense twin, for all tests of decisions."""

import pytest

from hdsa_tape import analyze, build, invert
from support.dense_plume import DensePlume


@pytest.fixture(scope="package")
def plume():
    problem = build("plume", cells=16)
    invert(problem, tolerance=1e-10, progress=False)
    result = analyze(problem, progress=False)
    assert not result.live.pencil.basis.complete  # so that solves must go beyond the basis
    return result, DensePlume(problem)
