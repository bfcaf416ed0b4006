"""Bounds on taped problems: what may be given, and the decisions that follow."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from scipy import optimize

import hdsa_tape as ht
from hdsa_tape.problem.bounds import bounds_of
from hdsa_tape.problem.inverse_problem import model_of
from support import bounds_on_ranks
from support.processes import python

PLATE = Path(__file__).parents[1] / "support/plate.py"


@pytest.fixture(scope="module")
def source():
    return bounds_on_ranks.Source()


@pytest.fixture(scope="module")
def two_controls(source):
    controls = [fd.Function(source.space, name="z"), 0.0]
    return ht.InverseProblem.from_function(
        lambda z, _: (fd.assemble(z[0] ** 2 * fd.dx) + z[1] ** 2, None), controls
    )


def read(problem, given):
    problem.bounds = given
    return bounds_of(problem, model_of(problem).controls)


def test_bounds_may_be_given_by_control_or_by_side(source, two_controls):
    ceiling = source.ceiling
    for given in (
        [(-1, ceiling), (0.5, None)],
        ([fd.Constant(-1), 0.5], [ceiling, np.inf]),
        ((-1, 1.5 + source.y), (fd.Function(source.real, val=0.5), None)),
    ):
        found = read(two_controls, given)
        assert found.lower.tolist() == [-1] * 81 + [0.5]
        assert found.upper == pytest.approx([*ceiling.dat.data_ro, np.inf])
    assert read(two_controls, (0, None)).lower.tolist() == [0] * 82
    assert read(two_controls, [None, (0, 1)]).upper.tolist() == [np.inf] * 81 + [1]
    assert read(two_controls, (None, None)) is None


def test_bad_bounds_are_refused_by_their_cause(source, two_controls):
    coarse = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "CG", 1))
    cells = fd.Function(fd.FunctionSpace(source.mesh, "DG", 0))
    for given, cause in [
        ((1, 0), "lower bound of the control 'z' exceeds the upper one at 81 of 81"),
        ([(2, source.ceiling), None], "at 36 of 81 entries, by up to 0.5"),
        ((np.nan, 1), "holds NaN"),
        ((np.inf, None), "no value can meet"),
        (("0", 1), "must be a number, a Function or None, not '0'"),
        ([(coarse, None), None], "on another mesh"),
        ([(cells, None), None], "in another space"),
        (([0, 0, 0], None), "does not fit"),
        ((0, 1, 2), "not a tuple of 3"),
        (1.0, "must be .lower, upper."),
        ([[0, 1], [2, 3]], "two ways"),
    ]:
        with pytest.raises(ht.InputError, match=cause):
            read(two_controls, given)


@pytest.mark.slow
def test_coefficients_that_are_no_values_cannot_be_bounded(source):
    flux = fd.Function(fd.FunctionSpace(source.mesh, "RT", 1))
    with pytest.raises(ht.InputError, match="Raviart-Thomas"):
        problem = ht.InverseProblem.from_function(
            lambda z, _: (fd.assemble(fd.inner(z, z) * fd.dx), None), flux, bounds=(0, 1)
        )
        ht.invert(problem)


@pytest.mark.slow
def test_bounded_indices_are_those_of_inverting_again_on_one_rank_and_two(source):
    alone = bounds_on_ranks.compare(source)
    first, second = json.loads(python(bounds_on_ranks.__file__, ranks=2).stdout)
    assert first == second
    for found in (alone, first):
        assert found["index"] == pytest.approx(found["again"], rel=1e-6)
        assert max(found["verify"]) < 1e-4 and not found["warnings"]
        counts = found["bounds"]
        assert counts["by_control"]["drift"] == 1 and counts["at_lower"] > 1 and counts["at_upper"]
    assert [first["far"], first["weight"]] == pytest.approx([alone["far"], alone["weight"]], 1e-3)
    for ours, theirs in zip(first["bounds"]["steps"], alone["bounds"]["steps"], strict=True):
        assert ours["increase"] == pytest.approx(theirs["increase"], rel=1e-3)


def test_a_bound_that_is_a_parameter_is_pointed_out():
    problem = ht.InverseProblem.from_function(
        lambda z, theta: ((z[0] - theta["level"]) ** 2 + (z[1] - z[0]) ** 2, None),
        [0.0, 0.0],
        {"level": 1.0},
        bounds=[(2.0, None), None],
    )
    assert ht.invert(problem, progress=False).estimate == pytest.approx([2, 2])
    assert ht.analyze(problem, progress=False).set_indices == {"level": 0}
    problem.bounds = [(problem.parameters["level"].control.control, None), (None, 0.5)]
    ht.invert(problem, progress=False)
    assert "made of the parameter level" in ht.analyze(problem, progress=False).summary()


@pytest.mark.slow
def test_a_nonlinear_problem_has_the_estimate_of_lbfgsb_and_its_decisions_hold_it(tmp_path):
    problem = ht.build(PLATE, cells=6)
    problem.bounds = box = (0.0, 0.4)

    def evaluate(z):
        point = ht.linearize(problem, z)
        return point.objective, point.gradient

    theirs = optimize.minimize(
        evaluate, np.zeros(49), jac=True, bounds=[box] * 49, options={"ftol": 0, "gtol": 1e-9}
    )
    inversion = ht.invert(problem, progress=False)
    assert inversion.z == pytest.approx(theirs.x, abs=1e-6)
    assert inversion.model_runs < theirs.nfev / 2
    result = ht.analyze(problem, 0.1, progress=False)
    held = np.isin(inversion.z, box) & (ht.linearize(problem).gradient != 0)
    assert 0 < held.sum() < 49
    deviation = ht.budget(result, 0.1).noise_deviation.dat.data_ro
    hessian = ht.linearize(problem).hessian(np.eye(49))[np.ix_(~held, ~held)]
    assert not deviation[held].any()
    assert deviation[~held] ** 2 == pytest.approx(np.diag(np.linalg.inv(hessian)), rel=0.1)

    table = problem.observations
    values = table.value + 1e-6 * (np.arange(len(table)) == 4)
    moved = table.replace(value=values)
    other = ht.build(PLATE, cells=6, data=moved)
    other.bounds = box
    change = ht.invert(other, tolerance=1e-12, progress=False).estimate
    change.dat.data[:] -= ht.invert(problem, tolerance=1e-12, progress=False).z
    influence = ht.influence(result, projected=False).on_estimate["temperature"]
    assert influence[4] == pytest.approx(0.05 * fd.norm(change) / 1e-6, rel=1e-4)
    result.save(tmp_path)
    assert ht.load(tmp_path).diagnostics["bounds"] == result.diagnostics["bounds"]
