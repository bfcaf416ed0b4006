"""Observations on a mesh and a time grid. Run as a script, it is the test on several ranks."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import continue_annotation, get_working_tape

from hdsa_problems.common import nodal, nodes, unit_square
from hdsa_tape import InputError, Observations, Sensors
from hdsa_tape.observations import placement
from support.processes import python

TIMES = np.array([1, 2, 3, 5]) / 30
GRIDS = {"Dye": TIMES, "head": None}


def bilinear(points, t):
    """A field that the elements hold exactly."""
    x, y = np.transpose(points)
    return 1 + t * x - 2 * y + 3 * x * y


def misfit_matches_the_sum_over_rows(space, seed):
    generator = np.random.default_rng(seed)
    on_edges = [[0, 0], [1, 1], [1, 0.3], [0.5, 0.5], [0.25, 0]]
    points = np.vstack([on_edges, generator.random((6, 2))])
    # Each sensor reports at some of the times, and none at the third.
    sensor, step = np.nonzero(generator.random((len(points), 4)) < [0.6, 0.6, 0, 0.6])
    d, sigma = generator.normal(size=len(step)), generator.uniform(0.5, 2, len(step))
    table = Observations(
        "dye", points[sensor], d, time=TIMES[step].round(6), standard_deviation=sigma
    ) + Observations("head", points[:1], [4.0])
    sensors = Sensors(table, space.mesh(), GRIDS, standard_deviation={"Dye": 9.0, "head": 0.5})

    for n, t in enumerate(TIMES):
        state = nodal(space, bilinear(nodes(space), t))
        residuals = ((bilinear(points[sensor], t) - d) / sigma)[step == n]
        assert sensors.misfit("Dye", state, n) == pytest.approx(
            residuals @ residuals / 2, rel=1e-12
        )
    assert sensors.misfit("head", state) == pytest.approx(((1 - 4) / 0.5) ** 2 / 2, rel=1e-12)
    assert {name: len(data) for name, data in sensors.data.items()} == {"Dye": 3, "head": 1}


def test_defaults_that_the_table_does_not_need_do_no_harm():
    mesh = fd.UnitIntervalMesh(2)
    table = Observations("head", [[0.5]], [1.0], standard_deviation=0.5)
    for defaults in ({"dye": 0.1}, {"head": np.nan, "dye": np.inf}):
        sensors = Sensors(table, mesh, {"head": None}, standard_deviation=defaults)
        assert sensors.misfit("head", fd.Constant(0.0)) == pytest.approx(2)


def logs_match_the_sum_over_rows(space, seed):
    """Two experiments, with loggers that report often and sensors that drift."""
    generator = np.random.default_rng(seed)
    points = np.vstack([np.repeat(generator.random((3, 2)), 20, axis=0), generator.random((40, 2))])
    times = np.append(generator.uniform(TIMES[0], TIMES[-1], 96), TIMES)
    shot, d = generator.choice(["A", "b"], 100), generator.normal(size=100)
    table = Observations("dye", points, d, time=times, standard_deviation=2.0, experiment=shot)
    sensors = Sensors(table, space.mesh(), GRIDS, interpolate=True)
    for name, factor in (("A", 1), ("b", 3)):
        states = [nodal(space, factor * bilinear(nodes(space), t)) for t in TIMES]
        total = sum(sensors.misfit("Dye", u, n, experiment=name) for n, u in enumerate(states))
        residuals = ((factor * bilinear(points, times) - d) / 2)[shot == name]
        assert total == pytest.approx(residuals @ residuals / 2, rel=1e-12)
    return sensors


def refusal(space, quantity, point, time):
    table = Observations(
        ["dye", quantity], [[0.5, 0.5], point], [1, 2], time=[0.1, time], row=[2, 7], source="a.csv"
    )
    with pytest.raises(InputError) as error:
        Sensors(table, space.mesh(), GRIDS, standard_deviation=dict.fromkeys(GRIDS, 1.0))
    return str(error.value)


@pytest.fixture(scope="module")
def space():
    return fd.FunctionSpace(unit_square(4), "Q", 1)


@pytest.mark.parametrize("seed", range(5))
def test_misfit(space, seed):
    misfit_matches_the_sum_over_rows(space, seed)


@pytest.mark.parametrize(
    ("quantity", "point", "time", "cause"),
    [
        ("dye", [1.001, 0.5], 0.1, "the sensor at (1.001, 0.5) is outside the mesh"),
        ("head", [-5, 9], np.nan, "the sensor at (-5, 9) is outside the mesh"),
        ("dye", [0, 0], 0.101, "the time 0.101 is off the time grid, whose nearest point is 0.1"),
        ("dye", [0, 0], 0.2, "the time 0.2 is off the time grid"),
        ("dye", [0, 0], np.nan, "the time of 'dye' is missing"),
        ("head", [0, 0], 0.1, "'head' is steady"),
        ("dye", [0.5, 0.5], 0.1000001, "a duplicate of row 2"),
        ("Total", [0, 0], 0.1, "the problem has no quantity 'total', only 'Dye' or 'head'"),
    ],
)
def test_a_row_that_cannot_be_placed_is_named(space, quantity, point, time, cause):
    assert refusal(space, quantity, point, time).startswith(f"a.csv, row 7: {cause}")


@pytest.mark.parametrize("small", [200_000, 0])
def test_times_between_steps_and_experiments(space, small, monkeypatch):
    monkeypatch.setattr(placement, "_SMALL_CLOUD", small)
    monkeypatch.setattr(placement, "_EMPTINESS", 2)
    sensors, state = logs_match_the_sum_over_rows(space, 0), fd.Function(space)
    assert (len({d.function_space() for d in sensors.data["Dye"]}) > 1) == (not small)
    with pytest.raises(InputError, match="no experiment 'a'"):
        sensors.misfit("Dye", state, 0, experiment="a")
    with pytest.raises(InputError, match="call misfit for step 1 first"):
        sensors.misfit("Dye", state, 2, experiment="A")
    early = Observations("dye", [[0, 0]], [1], time=0.01, standard_deviation=1)
    with pytest.raises(InputError, match="start the times with that of the initial state"):
        Sensors(early, space.mesh(), GRIDS, interpolate=True)


def test_experiments_share_a_state_only_if_they_could_be_one_run(space, caplog):
    def misfit(points):
        table = Observations("head", points, [1, 2], standard_deviation=1, experiment=["A", "b"])
        return Sensors(table, space.mesh(), GRIDS).misfit("head", fd.Function(space))

    assert misfit([[0, 0], [1, 1]]) == 2.5 and "all compared with one state" in caplog.text
    with pytest.raises(InputError, match=r"several experiments, \['A', 'b'\]: pass experiment="):
        misfit([[0, 0], [0, 0]])


def test_a_map_larger_than_the_mesh(space, caplog):
    table = Observations("head", [[0.5, 0.5], [2, 2], [0, 3]], [1, 2, 3], standard_deviation=1)
    sensors = Sensors(table, space.mesh(), GRIDS, skip_outside=True)
    assert sensors.misfit("head", fd.Function(space)) == 0.5 and len(sensors.observations) == 1
    assert "2 rows lie outside the mesh" in caplog.text


def test_misuse(space):
    mesh, state = space.mesh(), fd.Function(space)
    head = Observations("head", [[0.5, 0.5]], [1.0])
    with pytest.raises(InputError, match="no standard deviation for 'head'"):
        Sensors(head, mesh, GRIDS)
    with pytest.raises(InputError, match="1 coordinate columns, but the mesh needs 2: x, y"):
        Sensors(Observations("head", [[0.5]], [1.0]), mesh, GRIDS)
    with pytest.raises(InputError, match="increasing"):
        Sensors(head, mesh, {"head": [1, 0]})
    sensors = Sensors(head, mesh, GRIDS, standard_deviation={"head": 1.0})
    with pytest.raises(InputError, match="needs a step from 0 to 3"):
        sensors.misfit("Dye", state, 4)
    with pytest.raises(InputError, match="takes no step"):
        sensors.misfit("head", state, 1)
    with pytest.raises(InputError, match="not among the quantities"):
        sensors.misfit("heat", state)
    with pytest.raises(InputError, match="must be scalar"):
        sensors.misfit("head", fd.grad(state))


def test_placing_leaves_the_tape_and_the_mesh_alone(space):
    mesh, tolerance = space.mesh(), space.mesh().tolerance
    continue_annotation()
    Sensors(
        Observations("head", [[1.01, 0]], [1], standard_deviation=1), mesh, GRIDS, tolerance=0.1
    )
    assert not get_working_tape().get_blocks()
    assert mesh.tolerance == tolerance


@pytest.mark.slow
def test_two_ranks():
    python(__file__, ranks=2)


if __name__ == "__main__":
    shared = fd.FunctionSpace(unit_square(4), "Q", 1)
    for seed in range(3):
        misfit_matches_the_sum_over_rows(shared, seed)
        logs_match_the_sum_over_rows(shared, seed)
    assert "row 7: the sensor at (2, 2) is outside" in refusal(shared, "dye", [2, 2], 0.1)
