"""`invert(start=)`. With no iteration the estimate is the start, which is known in closed form."""

import json

import firedrake as fd
import numpy as np
import pytest
from frozen.problems import BAR

import hdsa_tape as ht
from hdsa_tape.problem.inverse_problem import model_of
from support.processes import cli, main, python

QUIET = {"progress": False}


def field(mesh, formula, element=("P", 1)):
    return fd.Function(fd.FunctionSpace(mesh, *element)).interpolate(
        formula(*fd.SpatialCoordinate(mesh))
    )


def fit(control, **keywords):
    def model(z, theta):
        return fd.assemble(fd.inner(z, z) ** 2 * fd.dx), fd.assemble(fd.inner(z, z) * fd.dx)

    return ht.InverseProblem.from_function(model, control, **keywords)


def on_square(**keywords):
    return fit(field(fd.UnitSquareMesh(4, 4), lambda x, y: 1 + 0 * x), **keywords)


def started(problem, start):
    return ht.invert(problem, start=start, max_iterations=0, **QUIET).estimate


def assert_is(estimate, formula):
    expected = field(estimate.function_space().mesh(), formula)
    np.testing.assert_allclose(estimate.dat.data_ro, expected.dat.data_ro, atol=1e-12)


def test_a_function_of_another_mesh_and_element_is_interpolated_and_clipped():
    start = field(fd.UnitSquareMesh(3, 5), lambda x, y: x * y - 0.2, ("P", 2))
    assert_is(
        started(on_square(bounds=(0, None)), start), lambda x, y: fd.max_value(x * y - 0.2, 0)
    )


def test_a_node_outside_takes_the_nearest_value_with_a_warning():
    start = field(fd.RectangleMesh(3, 3, 0.3, 1), lambda x, y: x + 2 * y)
    with pytest.warns(RuntimeWarning, match="15 of the 25 coefficients"):
        estimate = started(on_square(), start)
    assert_is(estimate, lambda x, y: fd.min_value(x, 0.25) + 2 * y)


def test_several_controls_are_given_in_a_list_or_by_name():
    def mixed(cells):
        mesh = fd.UnitIntervalMesh(cells)
        space = fd.VectorFunctionSpace(mesh, "P", 1, dim=2) * fd.FunctionSpace(mesh, "DG", 1)
        function = fd.Function(space, name="w")
        (x,) = fd.SpatialCoordinate(mesh)
        function.sub(0).interpolate(fd.as_vector([x, 1 - x]))
        function.sub(1).interpolate(3 * x)
        return function

    def model(z, theta):
        return fd.assemble(fd.inner(z[0], z[0]) * fd.dx) + z[1] ** 2, None

    expected = mixed(5)
    zero = fd.Function(expected.function_space(), name="w")
    problem = ht.InverseProblem.from_function(model, [zero, 0.0])
    names = list(model_of(problem).controls.parts)
    for start in [mixed(3), 2.0], dict(zip(names, [mixed(2), 2.0], strict=True)):
        w, number = started(problem, start)
        assert number == 2 and fd.errornorm(expected, w) < 1e-12
    with pytest.raises(ht.InputError, match="1 values, for 2 controls"):
        started(problem, mixed(3))


def shifted():
    mesh = fd.UnitSquareMesh(2, 2)
    mesh.coordinates.dat.data[:] += 5
    return field(mesh, lambda x, y: x)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (shifted, "covers no node"),
        (lambda: field(fd.UnitIntervalMesh(2), lambda x: x), "in 1-D"),
        (lambda: fd.UnitSquareMesh(2, 2).coordinates, "have the shape"),
        (lambda: field(fd.UnitSquareMesh(2, 2), lambda x, y: fd.sqrt(x - 0.1)), "not finite"),
        (lambda: "no/such/folder", "does not exist"),
        (lambda: ht.invert(on_square(), max_iterations=0, **QUIET), r"Pass its \.estimate"),
    ],
)
def test_a_wrong_start_is_refused_with_its_cause(make, cause):
    with pytest.raises(ht.InputError, match=cause):
        started(on_square(), make())


def test_a_start_at_which_the_model_fails_leaves_the_tape_as_it_was():
    problem = ht.InverseProblem.from_function(lambda z, theta: (z - z**0.5, None), 4.0)
    with pytest.raises(ht.HDSAError, match="cannot be solved at the start"):
        ht.invert(problem, start=-1.0, **QUIET)
    assert ht.linearize(problem).z == [4.0]


@pytest.fixture(scope="module")
def coarse(tmp_path_factory):
    folder = tmp_path_factory.mktemp("start") / "coarse"
    main("run", BAR, "--set", "cells=30", "--no-trial", "--out", folder)
    return folder


def test_a_coarse_folder_shortens_the_way_to_the_same_estimate(coarse):
    cold = ht.invert(ht.build(BAR), **QUIET)
    states = []
    warm = ht.invert(ht.build(BAR), start=coarse, callback=states.append, **QUIET)
    assert warm.converged and warm.iterations < cold.iterations
    np.testing.assert_allclose(warm.z, cold.z, atol=1e-7)
    resumed = ht.invert(ht.build(BAR), start=str(coarse), resume=states[1], **QUIET)
    assert resumed.iterations == warm.iterations


def test_the_command_starts_from_a_folder_and_records_it(coarse, tmp_path):
    run = ["run", BAR, "--no-trial", "--out", tmp_path]
    main(*run, "--start", coarse)
    stored = json.loads((tmp_path / "result.json").read_text())
    first = ht.invert(ht.build(BAR), start=coarse, max_iterations=0, **QUIET)
    assert stored["history"][0]["objective"] == pytest.approx(first.objective, rel=1e-9)
    assert f"--start {coarse}" in stored["provenance"]["command"]
    assert "--start was another file" in main(*run, "--resume", check=False).stderr
    assert "not both" in main(*run, "--start", coarse, "--estimate", coarse, check=False).stderr


@pytest.mark.slow
def test_two_ranks_start_as_one_does(coarse, tmp_path):
    python(__file__, ranks=2)
    cli("run", BAR, "--no-trial", "--start", coarse, "--out", tmp_path, ranks=2)
    first = ht.invert(ht.build(BAR), start=coarse, max_iterations=0, **QUIET)
    assert ht.load(tmp_path).history[0]["objective"] == pytest.approx(first.objective, rel=1e-6)
    again = ht.invert(ht.build(BAR, cells=45), start=tmp_path, max_iterations=0, **QUIET)
    assert again.objective < 2 * ht.load(tmp_path).objective


if __name__ == "__main__":
    narrow = field(fd.RectangleMesh(3, 3, 0.3, 1), lambda x, y: x + 2 * y)
    assert_is(started(on_square(), narrow), lambda x, y: fd.min_value(x, 0.25) + 2 * y)
