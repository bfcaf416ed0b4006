"""`place_sensors` on the plume, against dense algebra and against inverting with the new data."""

import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hdsa_tape import (
    InputError,
    InverseProblem,
    Observations,
    Sensors,
    analyze,
    build,
    invert,
    marginalize,
    place_sensors,
)
from support.dense_plume import DensePlume
from support.folders import PLATE, refusal
from support.processes import main, python

Q, SIGMA = "downwind_concentration", 0.005
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (40, 2))
WELLS = [f"well {i % 10}" for i in range(40)]
TABLE = Observations("concentration", POINTS, standard_deviation=SIGMA, station=WELLS)


@cache
def dense_rows(result, dense):
    """Return the joint Gauss–Newton Hessian, the candidates' rows, and the gradient of Q."""
    z, S = dense.estimate(), dense.state_map()[0]
    state = np.hstack([S, dense.derivative(lambda theta: dense.state(z, theta))])
    table = TABLE.replace(value=np.zeros(len(TABLE)))
    other = DensePlume(SimpleNamespace(functional=result.problem.functional, observations=table))
    old, prior = dense.O @ state / dense.sigma[:, None], np.eye(len(z) + 13)
    prior[: len(z), : len(z)] = dense.H_R
    return old.T @ old + prior, other.O @ state / SIGMA, dense.q @ state


@pytest.mark.parametrize("by_station", [False, True])
@pytest.mark.parametrize("goal", ["estimate", Q, "information"])
def test_each_pick_is_the_best_given_the_earlier_ones(plume, goal, by_station):
    result, dense = plume
    H, C, q = dense_rows(result, dense)
    X, size = np.linalg.inv(H), len(dense.W)

    def gain(rows):
        Y = X @ C[rows].T
        spread = np.eye(len(rows)) + C[rows] @ Y
        if goal == "information":
            return np.linalg.slogdet(spread)[1] / 2
        felt = np.outer(q @ Y, q @ Y) if goal == Q else Y[:size].T @ dense.W @ Y[:size]
        return np.trace(np.linalg.solve(spread, felt))

    options = {"estimate": {}, Q: {"quantity": Q}, "information": {"criterion": "information"}}[
        goal
    ]
    found = place_sensors(result, TABLE, 3, by_station=by_station, sketch=48, **options)
    groups = [[i] for i in range(40)]
    if by_station:
        groups = [np.flatnonzero(TABLE.station == name).tolist() for name in TABLE.station]
    assert_allclose(found.worth, list(map(gain, groups)), rtol=1e-6)
    taken = []
    for i, pick in enumerate(found.picks):
        best = max((g for g in groups if g[0] not in taken), key=lambda g: gain(taken + g))
        taken += best
        assert pick["rows"] == best
        assert found.gains[: i + 1].sum() == pytest.approx(gain(taken), rel=1e-6)
    now = {"estimate": np.trace(dense.W @ X[:size, :size]), Q: q @ X @ q}
    assert found.variance == (pytest.approx(now[goal], rel=1e-6) if goal in now else None)
    assert ("63%" in str(found)) == (goal == "information")
    assert len(found.sensors) == len(taken)


def test_a_narrow_sketch_says_what_it_missed_and_the_gains_stay_exact(plume):
    result, dense = plume
    H, C, _ = dense_rows(result, dense)
    found = place_sensors(result, TABLE, 2, criterion="information", sketch=4)
    rows = C[[pick["rows"][0] for pick in found.picks]]
    exact = np.linalg.slogdet(np.eye(2) + rows @ np.linalg.solve(H, rows.T))[1] / 2
    assert found.gains.sum() == pytest.approx(exact, rel=1e-6)
    assert "sketch that misses" in " ".join(found.findings)


def test_the_solves_do_not_grow_with_the_candidates(plume):
    points = np.random.default_rng(1).random((2000, 2))
    few, many = (place_sensors(plume[0], points[:n], 2, sketch=32) for n in (100, 2000))
    assert few.solves == many.solves == 2 * (32 + 8 + 2 * 8)
    assert few.hessian_actions == many.hessian_actions


def test_inverting_with_the_new_sensors_leaves_the_promised_variance(plume):
    result = plume[0]
    found = place_sensors(result, TABLE, 3, quantity=Q, sketch=48)
    data = result.problem.observations + found.sensors.replace(value=np.zeros(3))
    problem = build("plume", cells=16, data=data)
    at = problem.functional.controls[0].control.copy(deepcopy=True)
    at.dat.data_wo[:] = result.estimate.dat.data_ro
    larger = analyze(problem, at=at, gauss_newton=True, alpha=1e9, progress=False)
    again = marginalize(larger, peak=True)
    assert again.value_deviations[Q] ** 2 == pytest.approx(found.picks[-1]["left"], rel=1e-6)


def test_a_region_weighs_only_its_part_of_the_estimate(plume, monkeypatch):
    result, dense = plume
    (H, C, _), space = dense_rows(result, dense), result.estimate.function_space()
    inside = fd.SpatialCoordinate(space.mesh())[0] < 0.5
    monkeypatch.setattr(result.problem, "region", inside)
    form = fd.conditional(inside, 1.0, 0.0) * fd.TrialFunction(space) * fd.TestFunction(space)
    W, Y = fd.assemble(form * fd.dx).petscmat[:, :], np.linalg.solve(H, C.T)
    expected = np.sum(Y[: len(W)] * (W @ Y[: len(W)]), axis=0) / (1 + np.sum(C.T * Y, axis=0))
    assert_allclose(place_sensors(result, TABLE, 1, sketch=48).worth, expected, rtol=1e-6)


def test_controls_in_different_units_count_alike_and_times_are_chosen():
    """u = a + 1e9 b t is read at one place, with no prior and no parameters."""
    mesh, times = fd.UnitIntervalMesh(2), np.arange(5.0)
    data = Observations.from_grid("u", [[0.5]], [[1], [2]], times=[1, 2], standard_deviation=0.1)
    sensors, space = Sensors(data, mesh, {"u": times}), fd.FunctionSpace(mesh, "P", 1)

    def model(z, _):
        states = [fd.Function(space).assign(z[0] + 1e9 * t * z[1]) for t in times]
        return sum(sensors.misfit("u", u, step) for step, u in enumerate(states)), None

    problem = InverseProblem.from_function(model, [fd.Constant(0.5), fd.Constant(2e-9)])
    invert(problem, progress=False)
    result = analyze(problem, progress=False)
    found = place_sensors(result, Observations("u", [[0.5]] * 5, time=times), 1)
    C = np.column_stack([np.ones(5), times]) / 0.1
    X = np.linalg.inv(C[1:3].T @ C[1:3])
    shares = np.mean((C @ X) ** 2 / np.diag(X), axis=1) / (1 + np.sum(C @ X * C, axis=1))
    assert_allclose(found.worth, shares, rtol=1e-6)
    assert found.picks[0]["time"] == times[shares.argmax()]
    with pytest.raises(InputError, match="by_station"):
        place_sensors(result, [[0.5]], 1)
    assert len(place_sensors(result, [[0.2], [0.7]], 1, by_station=True).sensors) == 2


def test_a_file_or_a_frame_of_candidates_keeps_its_deviations(plume, tmp_path):
    deviations = np.geomspace(1e-3, 1e-1, len(POINTS))
    frame = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "sd": deviations})
    frame.to_csv(tmp_path / "sites.csv", index=False)
    table = Observations("concentration", POINTS, standard_deviation=deviations)
    expected = place_sensors(plume[0], table, 1, quantity=Q).worth
    for given in (tmp_path / "sites.csv", frame):
        assert_allclose(place_sensors(plume[0], given, 1, quantity=Q).worth, expected, rtol=1e-6)


def test_refusals(plume):
    for cause, candidates, count, options in [
        ("only 40 candidates", POINTS, 41, {}),
        ("count", POINTS, 0, {}),
        ("outside the mesh", [[0.5, 0.5], [2.0, 0.5]], 1, {}),
        ("shape", [0.5, 0.5], 1, {}),
        ("no quantity", Observations("head", POINTS), 1, {}),
        ("one forecast", POINTS, 1, {"quantity": Q, "criterion": "information"}),
        ("criterion", POINTS, 1, {"criterion": "E"}),
    ]:
        with pytest.raises(InputError, match=cause):
            place_sensors(plume[0], candidates, count, **options)


@pytest.mark.slow
def test_the_commands_add_to_the_report(tmp_path):
    folder, wells = tmp_path / "run", tmp_path / "wells.csv"
    wells.write_text("station,x,y\n<b>north,0.5,0.9\nwest,0.1,0.5\nmiddle,0.45,0.6\n")
    main("run", PLATE, "--out", folder)
    assert "does not exist" in refusal("place", folder, tmp_path / "none.csv")
    assert "<b>north" in main("place", folder, wells, "--count", "3").stdout
    skipped = main("posterior", folder, "--deviation", "0.3", "--no-test").stdout
    assert "not tested" in " ".join(skipped.split())
    main("marginalize", folder, "--deviation", "0.3", "--exact")
    page = (folder / "report.html").read_text("utf-8")
    assert "&lt;b&gt;north" in page and "<b>north" not in page
    assert "How θ changes the information gain" in page
    assert "The estimate with the parameters θ uncertain" in page


@pytest.mark.slow
def test_two_ranks_give_the_numbers_of_one():
    script = Path(__file__).with_name("run_inference.py")
    for found in json.loads(python(script, ranks=2).stdout.splitlines()[-1]):
        for key, expected in found["alone"].items():
            share = {"samples": 0.1, "marginal": 0.01}.get(key, 1e-6)
            assert_allclose(
                found["shared"][key], expected, 0, share * np.abs(expected).max(), err_msg=key
            )
