"""Tables built in Python."""

import numpy as np
import pytest

from hdsa_tape import InputError, Observations, read_observations

POINTS = [[0.0, 1.0], [1.0, 0.0]]


def test_rows_are_sorted_and_remember_their_places():
    table = Observations.from_grid(" Head ", POINTS, [[1, 2], [3, 4]], times=[5, 0])
    assert table.time.tolist() == [0, 0, 5, 5]
    assert table.coordinates.tolist() == 2 * POINTS[::-1]
    assert table.value.tolist() == table.row.tolist() == [4, 3, 2, 1]
    with pytest.raises(ValueError, match="read-only"):
        table.value[0] = 0


def test_join_and_select():
    flux = Observations("flux", POINTS, [1, 2], standard_deviation=0.5)
    table = Observations.from_grid("head", POINTS, [3, 4]) + flux
    assert (len(table), table.quantities) == (4, ("flux", "head"))
    assert table.select("FLUX").to_csv() == flux.to_csv()
    with pytest.raises(InputError, match="no rows of 'heat', only of 'flux', 'head'"):
        table.select("heat")
    with pytest.raises(InputError, match="duplicate"):
        table + flux
    with pytest.raises(InputError, match="different dimensions"):
        table + Observations("flux", [[0.0]], [1])


@pytest.mark.parametrize(
    ("coordinates", "value", "cause"),
    [
        ([0, 1], [1, 2], "shape"),
        (POINTS, [1, 2, 3], "value .* one entry a row"),
        (POINTS, [1, np.nan], "row 2: the value is missing"),
        ([[0.0], [-0.0]], [1, 2], "row 2: a duplicate of row 1"),
        (np.zeros((9, 1)), 1, "row 6: [^;]*; and 3 more$"),
    ],
)
def test_refusals(coordinates, value, cause):
    with pytest.raises(InputError, match=cause):
        Observations("head", coordinates, value)


def two_tests():
    return Observations(
        "head",
        2 * POINTS,
        [1, 2, 3, 4],
        time=[9, 9, 1, 1],
        station=["=W1", "w 2"] * 2,
        experiment=["A", "A", "B", "B"],
        skipped=2,
        notes=["2 gaps"],
    )


def test_stations_and_experiments_follow_their_rows(tmp_path):
    table = two_tests()
    assert table.value.tolist() == [2, 1, 4, 3]
    assert table.station.tolist() == ["w 2", "=W1"] * 2
    assert table.experiment.tolist() == list("AABB")
    both = table + Observations("flux", POINTS)
    assert both.station.tolist() == ["", "", *table.station]
    assert both.value.tolist() == [0, 0, 2, 1, 4, 3]
    assert both.select("flux").to_csv().startswith("quantity,x,y,value\n")
    assert both.select("head").to_csv() == table.to_csv()
    (tmp_path / "data.csv").write_text(both.to_csv())
    assert "'=W1" in both.to_csv()
    assert read_observations(tmp_path / "data.csv").station.tolist() == both.station.tolist()


@pytest.mark.parametrize("label", ["station", "experiment"])
def test_another_station_or_experiment_is_no_duplicate(label):
    assert len(Observations("head", [[0.0]] * 2, **{label: ["a", "A"]})) == 2
    with pytest.raises(InputError, match="row 3: a duplicate of row 1"):
        Observations("head", [[0.0]] * 3, **{label: ["a", "b", "a"]})


def test_picking_rows_and_replacing_columns():
    table = two_tests()
    late = table[table.time > 5]
    assert (late.value.tolist(), late.row.tolist()) == ([2, 1], [2, 1])
    assert table[::2].value.tolist() == table[[2, 0]].value.tolist() == [2, 4]
    other = table.replace(value=-table.value, standard_deviation=0.5, experiment="")
    assert other.value.tolist() == [-4, -3, -2, -1]
    assert other.standard_deviation.tolist() == [0.5] * 4
    assert (other.skipped, late.notes, (table + other.replace(quantity="b")).skipped) == (
        2,
        ("2 gaps",),
        4,
    )
    for rows, cause in ((0, "by a mask"), ([True], "cannot pick"), (table.time < 0, "none of")):
        with pytest.raises(InputError, match=cause):
            table[rows]
    with pytest.raises(InputError, match="no column 'sd'"):
        table.replace(sd=1)
