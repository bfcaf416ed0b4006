"""Predictions and forecasts on the tracer and the glacier, against inverting again."""

import numpy as np
import pytest

from hdsa_tape import analyze, build, forecast, influence, invert, predict
from hdsa_tape.inversion.follow import Guess, follow
from hdsa_tape.inversion.search import Search
from hdsa_tape.problem.inverse_problem import model_of

pytestmark = pytest.mark.slow

SIZES = {"glacier": {"cells": 8, "layers": 2}, "tracer": {"cells": 24, "steps": 8}}


@pytest.fixture(scope="module", params=SIZES)
def inverted(request):
    problem = build(request.param, **SIZES[request.param])
    guess = model_of(problem).current()
    invert(problem, progress=False)
    return analyze(problem, progress=False), guess


def invert_again(result, theta, start):
    """Use the plain optimiser, which knows neither the eigenpairs nor the prediction, cold."""
    model = result.solution.model
    arrival = follow(model, Guess(start, model.parameters.from_names(theta)), [Search()])
    return arrival.inversion, arrival.require_converged()


def test_the_prediction_is_second_order_and_the_forecast_is_that_of_inverting_again(inverted):
    result, z = inverted[0], inverted[0].solution.z
    (name,), rng = result.problem.quantities, np.random.default_rng(0)
    # Smooth in each parameter: a rough pressure makes the tracer's transport unstable.
    direction = {
        key: np.cos(rng.uniform(0, 6) + np.linspace(0, 3, len(values)))
        for key, values in result.indices.items()
    }
    errors, values = {}, {}
    for h in 0.004, 0.002, -0.002:
        theta = {key: h * values for key, values in direction.items()}
        point = invert_again(result, theta, z)[1]
        errors[h] = result.measure.norm(predict(result, theta).estimate.dat.data_ro - point.z)
        values[h] = point.forecast(name).value
    assert np.log2(errors[0.004] / errors[0.002]) == pytest.approx(2, abs=0.05)
    total = forecast(result).total[name]
    slope = sum(total[key] @ direction[key] for key in direction)
    assert slope == pytest.approx((values[0.002] - values[-0.002]) / 0.004, rel=1e-4)


# A coarse tracer is too close to blowing up for this; studies/measure_next.py has the default one.
@pytest.mark.parametrize("inverted", ["glacier"], indirect=True)
def test_continuation_takes_at_most_half_the_actions_of_a_new_inversion(inverted):
    result, guess = inverted
    theta = {"inflow": 1.0}
    afresh, point = invert_again(result, theta, guess)
    prediction = predict(result, theta, exact=True, progress=False)
    error = result.measure.norm(prediction.estimate.dat.data_ro - point.z)
    assert error <= 1e-6 * result.measure.norm(point.z)
    assert 0 < prediction.hessian_actions <= afresh.hessian_actions / 2


def test_a_sensor_is_all_the_readings_at_one_place(inverted):
    result = inverted[0]
    found, table = influence(result), result.problem.observations
    for name in table.quantities:
        places = np.unique(table.select(name).coordinates[:, ::-1], axis=0)[:, ::-1]
        np.testing.assert_allclose(found.locations[name], places, atol=1e-12)
        assert found.on_estimate[name].shape == (len(places),)
    assert found.scaled
