"""Predictions at new places and times, against the closed form and its differences."""

import numpy as np
import pytest

from hdsa_tape import InputError, Observations
from hdsa_tape.problem.inverse_problem import model_of
from hdsa_tape.problem.probes import Probes
from support import well
from support.processes import python


def probes(problem, table):
    model = model_of(problem)
    return Probes(problem, model.at(model.current()), table), model


def test_values_tangent_and_adjoint():
    table = Observations("drawdown", [[10.0], [50], [50], [170]], time=[100, 600, 7000, 16200])
    found, model = probes(well.well(well.readings()[well.readings().time < 1000]), table)
    inputs = np.array([4e-4, 7e-5, well.Q, well.B])
    np.testing.assert_allclose(found.values, well.predicted(table, *inputs), rtol=1e-12)
    assert found.deviation.tolist() == 4 * [well.SIGMA]
    slopes = np.column_stack(
        [
            (well.predicted(table, *inputs + step) - well.predicted(table, *inputs - step)) / 2e-5
            for step in np.diag(1e-5 * inputs)
        ]
    )
    own = model.controls.local_size  # numbers belong to the first rank
    directions = np.diag(inputs)
    np.testing.assert_allclose(
        found.tangent(directions[:own], directions[2 : 2 + own]), slopes, 1e-7
    )
    np.testing.assert_allclose(
        np.vstack(found.adjoint(np.eye(4))), (slopes / inputs).T[: 2 * own], 1e-7
    )


@pytest.mark.parametrize(
    ("quantity", "r", "time", "cause"),
    [
        ("drawdown", 5, 100, "outside the mesh"),
        ("drawdown", 50, 2e4, "outside the model's, 0 to 16200"),
        ("head", 50, 100, "no quantity 'head'"),
    ],
)
def test_refusals(quantity, r, time, cause):
    with pytest.raises(InputError, match=cause):
        probes(well.well(), Observations(quantity, [[r]], time=time))


@pytest.mark.slow
def test_two_ranks():
    python(__file__, ranks=2)


if __name__ == "__main__":
    test_values_tangent_and_adjoint()
