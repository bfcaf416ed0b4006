"""Tables built in Python."""

import numpy as np
import pytest

from hdsa_tape import InputError, Observations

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
