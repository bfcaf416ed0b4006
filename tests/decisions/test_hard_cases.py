"""Unconverged estimates, vanishing minimisers, other quantities and bad input, without a mesh."""

import numpy as np
import pytest
from pyadjoint import AdjFloat, Control, ReducedFunctional, continue_annotation, pause_annotation

from hdsa_tape import (
    HDSAError,
    InverseProblem,
    analyze,
    budget,
    forecast,
    global_indices,
    influence,
    invert,
    load,
    predict,
    verify,
)
from hdsa_tape.decisions.global_indices import decision as sampling
from support.dense import quadratic


def analysed(model, start, *, iterations=None, **options):
    """Tape M, R and more keywords from model(z, t), where θ = t is nominally 0."""
    continue_annotation()
    z, t = [AdjFloat(value) for value in start], AdjFloat(0.0)
    M, R, keywords = model(z, t)
    functional = ReducedFunctional(M + R, [Control(value) for value in z])
    pause_annotation()
    problem = InverseProblem(functional, R, {"t": Control(t)}, **keywords)
    invert(problem, max_iterations=iterations, progress=False)
    return analyze(problem, progress=False, **options)


def cubic(z, t):
    """J′ = z² − 1 + t + 0.02 z: the minimiser near 1 vanishes just above t = 1."""
    return z[0] ** 3 / 3 + (t - 1) * z[0], 0.01 * z[0] ** 2, {"quantities": {"q": z[0] + 2 * t}}


def root(t):
    return -0.01 + np.sqrt(1.0001 - t)


def saddle(z, t):
    """At (1, 0.1) the misfit is concave in the second unknown, and the gradient is not zero."""
    M = 50 * (z[0] - 1.02 - t - t**2) ** 2 - 3 * z[1] ** 2 + z[1] ** 4 + t * z[1]
    return M, (z[0] ** 2 + z[1] ** 2) / 2, {}


def test_verify_says_where_there_is_no_nearby_minimiser():
    verification = verify(analysed(cubic, [2.0]), step=3.0, progress=False)
    (entry,) = verification.parameters
    lost, *found = entry["steps"]
    assert lost["actual"] is lost["error"] is None and "no nearby minimiser" in str(verification)
    assert [step["actual"] for step in found] == pytest.approx(
        [root(0) - root(step["step"]) for step in found]
    )
    assert entry["order"] == pytest.approx(2, abs=0.4) and verification.passed


def test_verify_fails_if_no_step_has_a_minimiser():
    verification = verify(analysed(cubic, [2.0]), step=1e8, progress=False)
    assert not verification.passed and verification.parameters[0]["valid_up_to"] is None
    assert "No nearby minimiser was found for t" in verification.findings[-1]


def test_an_unconverged_estimate_is_verified_in_the_updated_problem():
    result = analysed(saddle, [1.0, 0.1], iterations=0)
    verification = verify(result, step=1e-2, progress=False)
    assert verification.updated and verification.passed
    assert verification.parameters[0]["order"] == pytest.approx(2, abs=0.1)
    assert "second-order update of 1 eigenvalue)" in verification.findings[-1]
    unmoved = predict(result, {}, exact=True, progress=False)
    assert unmoved.estimate == pytest.approx([1.0, 0.1]) and "updated" in str(unmoved)
    assert predict(result, {"t": 1}).projected
    for decide in budget, predict:
        with pytest.raises(HDSAError, match="positive definite"):
            decide(result, {"t": 1}, projected=False)


def test_verify_finds_out_a_gauss_newton_index():
    def model(z, t):
        return (z[0] ** 2 + 1) ** 2 + 4 * (z[0] - 2 - t) ** 2, 0.01 * z[0] ** 2, {}

    assert verify(analysed(model, [1.0]), progress=False).passed
    verification = verify(analysed(model, [1.0], gauss_newton=True), progress=False)
    assert not verification.passed and "Gauss–Newton" in verification.findings[-1]


def test_continuation_goes_far_in_stages_and_refuses_past_a_fold():
    result = analysed(cubic, [2.0])
    for t in 0.99, -1000:
        prediction = predict(result, {"t": t}, exact=True, progress=False)
        assert prediction.estimate == pytest.approx(root(t))
        assert prediction.values["q"] == pytest.approx(root(t) + 2 * t)
    with pytest.raises(HDSAError, match="No minimiser was found"):
        predict(result, {"t": 2}, exact=True, progress=False)


def test_failed_samples_are_counted_and_left_out():
    result = analysed(cubic, [2.0])
    found = global_indices(result, 6, deviations=1.0, seed=1, progress=False)
    draws = np.array([result.solution.covariance(1.0).sample(1, n)[0] for n in range(6)])
    assert list(found.failures) == np.flatnonzero(draws > 1.0001).tolist() != []
    assert f"{len(found.failures)} of 6 samples failed" in found.findings[-1]
    t = found.theta["t"]
    np.testing.assert_allclose(found.indices["t"], 0.5 / np.sqrt(1.0001 - t), rtol=1e-6)


def test_sampling_goes_on_after_an_interruption(tmp_path, monkeypatch):
    result, sample, numbers = analysed(cubic, [2.0]), sampling._sample, []
    options = {"deviations": 0.1, "progress": False}
    unbroken = global_indices(result, 5, **options)
    result.save(tmp_path)

    def interrupted(*arguments):
        numbers.append(arguments[-1])
        if len(numbers) == 3:
            raise KeyboardInterrupt
        return sample(*arguments)

    monkeypatch.setattr(sampling, "_sample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        global_indices(result, 4, directory=tmp_path, **options)
    resumed = global_indices(result, 5, directory=tmp_path, **options)
    assert numbers == [0, 1, 2, 2, 3, 4]
    assert str(resumed) == str(unbroken)
    assert np.array_equal(resumed.indices["t"], unbroken.indices["t"])
    global_indices(result, 2, directory=tmp_path, **options | {"deviations": 0.2})
    assert numbers[6:] == [0, 1] and len(list(tmp_path.glob("samples-*.json"))) == 2


def test_draws_have_the_covariance_that_was_asked_for(plume):
    matrix = np.array([[4.0, -1.0], [-1.0, 0.5]])
    sigma = plume[0].solution.covariance({"wind": np.arange(5)}, {("decay", "crosswind"): matrix})
    expected = np.diag([0.0, 1, 4, 9, 16, *[1] * 8])
    expected[np.ix_([7, 5], [7, 5])] = matrix
    np.testing.assert_allclose(sigma.apply(np.eye(13)), expected, atol=1e-12)
    draws = np.array([sigma.sample(0, number) for number in range(2000)])
    errors = np.sqrt((np.outer(sigma.diagonal, sigma.diagonal) + expected**2) / len(draws))
    assert np.all(np.abs(draws.T @ draws / len(draws) - expected) <= 4 * errors)


def test_a_quantity_that_the_problem_was_not_told_of():
    taped = {}

    def model(z, t):
        taped["square"] = z[0] ** 2 * (1 + t)
        return cubic(z, t)

    result = analysed(model, [2.0])
    z, slope = root(0), -0.5 / np.sqrt(1.0001)
    found = forecast(result, taped)
    assert found.values["square"] == pytest.approx(z**2)
    assert found.total["square"]["t"] == pytest.approx([z**2 + 2 * z * slope])
    prediction = predict(result, {"t": 0.5}, exact=True, quantities=taped, progress=False)
    assert prediction.values["square"] == pytest.approx(1.5 * root(0.5) ** 2)


@pytest.mark.parametrize("coupling", [0.0, 0.5])
def test_influence_is_scaled_by_the_deviations_in_the_objective_if_it_has_any(coupling):
    def model(z, t):
        d = [AdjFloat(1.0), AdjFloat(3.0)]
        a, b = z[0] + t - d[0], z[0] - d[1]
        M = 2 * a**2 + 8 * b**2 + coupling * a * b
        return M, (z[0] - 1) ** 2 / 2 + 7, {"data": {"d": d}, "quantities": {"residual": b}}

    result = analysed(model, [0.0])
    found, hessian = influence(result), 21 + 2 * coupling
    changes = (np.array([4, 16]) + coupling) / hessian
    sigma = np.array([1, 1] if coupling else [0.5, 0.25])
    assert found.scaled == (not coupling)
    assert found.on_estimate["d"] == pytest.approx(sigma * changes)
    assert found.bias["residual"]["d"] == pytest.approx(sigma * (changes - [0, 1]))
    # The constant in R is no part of the distance from the prior mean.
    gain = (np.log(hessian) - 1 + 1 / hessian + (result.estimate - 1) ** 2) / 2
    assert budget(result, 1).information_gain == pytest.approx(gain)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: verify(r.problem), "Result of analyze"),
        (lambda r: verify(r, 0), "count must be"),
        (lambda r: predict(r, [1.0]), "dictionary by parameter name"),
        (lambda r: predict(r, {"u": 1}), "'u', which is not a parameter"),
        (lambda r: predict(r, {"t": [1, 2]}), "one number or 1, not 2"),
        (lambda r: predict(r, {"t": np.nan}), "finite"),
        (lambda r: predict(r, {"t": "x"}), "number or an array"),
        (lambda r: forecast(r, "p"), "no quantity 'p'"),
        (lambda r: forecast(r, {"p": 1.0}), "taped scalar"),
        (lambda r: budget(r), "no standard deviations"),
        (lambda r: budget(r, -1), "negative"),
        (lambda r: budget(r, covariance=[[-1]]), "positive semidefinite"),
        (lambda r: budget(r, covariance=np.eye(2)), "shape"),
        (lambda r: budget(r, 1, covariance={"t": 1}), "twice"),
        (lambda r: budget(r, 1, residual_variance=True), "data_count"),
        (lambda r: influence(r), "hold its data"),
        (lambda r: global_indices(r, deviations=0), "nothing to sample"),
        (lambda r: global_indices(r, deviations=1, ensemble=2), "Ensemble"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(HDSAError, match=message):
        call(analysed(cubic, [2.0]))


def test_a_decision_belongs_to_its_result_and_to_the_tape_as_it_was(tmp_path):
    result = analysed(cubic, [2.0])
    analysed(saddle, [1.0, 0.1]).save(tmp_path)
    with pytest.raises(HDSAError, match="holds another result"):
        forecast(result).save(tmp_path)
    with pytest.raises(HDSAError, match="not the tape"):
        verify(load(tmp_path))
    result.problem.parameters["t"].control.update(AdjFloat(0.5))
    analyze(result.problem, progress=False)
    with pytest.raises(HDSAError, match="changed since this result"):
        verify(result)


def test_an_estimate_that_nothing_moves_has_nothing_to_verify():
    with pytest.raises(HDSAError, match="nothing to verify"):
        verify(analyze(quadratic(np.eye(2), np.eye(2), np.zeros((2, 1))), progress=False))
