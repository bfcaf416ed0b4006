"""A problem that is changed after its analysis."""

import firedrake as fd
import pytest

import hdsa_tape as ht
from support.folders import PLATE

QUIET = {"progress": False}


@pytest.fixture
def problem():
    problem = ht.build(PLATE)
    ht.invert(problem, **QUIET)
    return problem


def test_the_weight_is_chosen_within_the_present_bounds(problem):
    result = ht.analyze(problem, **QUIET)
    top = result.estimate.dat.data_ro.max() / 2
    problem.bounds = (None, top)
    assert ht.choose_weight(result, "evidence", **QUIET).estimate.dat.data_ro.max() <= top


def test_a_decision_takes_the_present_region_and_the_effects_keep_theirs(problem):
    space = ht.analyze(problem, **QUIET).estimate.function_space()
    x = fd.SpatialCoordinate(space.mesh())[0]
    problem.region = fd.Function(space).interpolate(fd.conditional(x < 0.3, 1, 0))
    result = ht.analyze(problem, **QUIET)
    effects = result.at(rank=2).effects
    problem.region.interpolate(fd.conditional(x > 0.6, 1, 0))
    expected = ht.place_sensors(ht.analyze(problem, **QUIET), [[0.5, 0.5]], 1, **QUIET).variance
    assert ht.place_sensors(result, [[0.5, 0.5]], 1, **QUIET).variance == pytest.approx(expected)
    assert result.at(rank=2).effects.equals(effects)


def test_a_parameter_with_a_deviation_can_be_taken_out(problem):
    problem.deviations = {"heat": 1.0, "cooling": 0.1}
    whole = ht.analyze(problem, **QUIET).ranking
    del problem.parameters["heat"]
    assert ht.analyze(problem, **QUIET).ranking == pytest.approx({"cooling": whole["cooling"]})
