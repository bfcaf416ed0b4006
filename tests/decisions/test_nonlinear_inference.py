"""`posterior` and `marginalize` on a taped nonlinear model, against inverting again."""

import math
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from hdsa_tape import InverseProblem, Parameter, analyze, budget, invert, marginalize, posterior
from hdsa_tape.answers.summary import stored_form
from hdsa_tape.decisions.stored import migrated
from hdsa_tape.report.answer_text import answer_text

NOMINAL = {"lag": 0.1, "gain": 1.0, "weight": 4.0, "mean": 0.5}
DEVIATIONS = {"lag": 0.2, "gain": 0.1, "weight": 0.0, "mean": 0.3}
DATA = {0.0: 2.9, 1.0: 2.3, 2.0: 1.2, 3.0: 1.1, 4.0: 0.5}

peak = partial(marginalize, peak=True)


def decay(z, theta):
    """R depends on θ and is not quadratic, and Q is not linear."""
    a, k = z
    predicted = {t: theta["gain"] * a * math.e ** (-k * (t + theta["lag"])) for t in DATA}
    M = sum(((predicted[t] - DATA[t]) / 0.3) ** 2 for t in DATA) / 2
    R = theta["weight"] * ((a - 2) ** 2 + 9 * (k - theta["mean"]) ** 2 + k**4) / 2
    return M, R, {"total": theta["gain"] * a / k}


def analysed(problem, **options):
    invert(problem, tolerance=1e-12, progress=False)
    return analyze(problem, progress=False, **options)


def result_at(theta=NOMINAL, **options):
    return analysed(InverseProblem.from_function(decay, [2.0, 0.5], theta), **options)


@pytest.fixture(scope="module")
def result():
    return result_at()


@pytest.mark.parametrize("name", NOMINAL)
def test_the_sensitivities_are_those_of_inverting_again(result, name):
    found, ends = posterior(result, test=False), []
    for step in 1e-4, -1e-4:
        again = posterior(
            result_at({**NOMINAL, name: NOMINAL[name] + step}), sensitivities=False, test=False
        )
        ends.append([again.information_gain, again.quantities["total"]["total"] ** 2])
    actual = found.information_gain_gradient[name], found.variance_gradients["total"][name]
    assert_allclose(np.ravel(actual), np.subtract(*ends) / 2e-4, rtol=1e-6)


def test_the_sensitivities_after_gauss_newton_are_the_whole_hessians(result):
    found = posterior(result_at(gauss_newton=True))
    expected = posterior(result).information_gain_gradient["lag"]
    assert found.information_gain_gradient["lag"] == pytest.approx(expected)
    assert "those of the whole Hessian" in " ".join(found.findings)


def test_the_exact_peak_is_the_inversion_for_theta_too(result):
    names = [name for name in NOMINAL if DEVIATIONS[name]]

    def everything(x, _):
        M, R, Q = decay(x[:2], NOMINAL | dict(zip(names, x[2:], strict=True)))
        errors = [(x[2 + i] - NOMINAL[name]) / DEVIATIONS[name] for i, name in enumerate(names)]
        return M + R + sum(error**2 for error in errors) / 2, None, Q

    start = [2.0, 0.5, *(NOMINAL[name] for name in names)]
    joint = analysed(InverseProblem.from_function(everything, start))
    spreads, found = budget(joint), peak(result, DEVIATIONS, exact=True)
    assert_allclose(found.estimate, joint.estimate[:2], rtol=1e-7)
    moved = [found.theta[name].item() for name in names]
    assert_allclose(moved, np.subtract(joint.estimate, start)[2:], rtol=1e-7)
    deviations = [*found.deviation, *(found.theta_deviation[name].item() for name in names)]
    assert_allclose(deviations, spreads.noise_deviation, rtol=1e-6)
    assert found.value_deviations["total"] == pytest.approx(spreads.quantities["total"].total)
    assert found.theta["weight"] == 0 == found.theta_deviation["weight"]
    assert found.covariance([1.0, 0.0])[0] == pytest.approx(found.deviation[0] ** 2)
    assert "R depends on mean." in " ".join(found.findings)

    def error_of_one_step(scale):
        smaller = {name: scale * deviation for name, deviation in DEVIATIONS.items()}
        step, exact = (peak(result, smaller, exact=e).estimate for e in (False, True))
        return np.linalg.norm(np.subtract(step, exact))

    # θ moves as the square of its deviation, and the error is of second order in that.
    assert error_of_one_step(0.1) / error_of_one_step(0.05) == pytest.approx(16, rel=0.1)


def test_a_step_that_is_too_long_says_so(result):
    for deviation, warns in (0.1, False), (3.0, True):
        found = peak(result, {"lag": deviation, "gain": deviation})
        assert ("not linear over this step" in " ".join(found.findings)) == warns


def test_a_step_that_makes_matters_worse_gives_way_to_iterating():
    def flat(z, theta):  # Newton's step on √(1 + x²) overshoots from |x| > 1
        return 100 * (1 + (theta["offset"] - 3) ** 2) ** 0.5 + (z - theta["offset"]) ** 2, z**2

    problem = InverseProblem.from_function(flat, 0.0, {"offset": 0.0}, deviations={"offset": 10.0})
    found = peak(analyze(problem, 0.1, progress=False), progress=False)
    best = minimize_scalar(lambda t: flat(t / 2, {"offset": t})[0] + t**2 / 4 + t**2 / 200).x
    assert found.theta["offset"] == pytest.approx(best, rel=1e-6) and "iterates" in str(found)


def test_an_indefinite_joint_hessian_gives_way_to_gauss_newton():
    def wave(z, theta):
        return (z + math.e ** theta["phase"] + theta["phase"] ** 2 * z**2 - 9) ** 2 / 2, z**2, {}

    result = analysed(InverseProblem.from_function(wave, 1.0, {"phase": 0.0}))
    found = peak(result, 0.2)
    # At z = 8/3 both derivatives of the datum are 1, and its residual is −16/3.
    covariance = np.linalg.inv(np.ones((2, 2)) + np.diag([2.0, 0.2**-2]))
    assert "whole Hessian is not positive definite" in " ".join(found.findings)
    assert_allclose([found.estimate - 8 / 3, *found.theta["phase"]], covariance[1] * 16 / 3)
    assert found.deviation**2 == pytest.approx(covariance[0, 0])
    assert "Converged" in " ".join(peak(result, 1.0, exact=True).findings)


def test_the_budget_advises_only_what_can_be_measured_and_is_worth_it():
    theta = {**NOMINAL, "gain": Parameter(1.0, measurable=False)}
    result = result_at(theta)
    found = budget(result, {"lag": 0.5, "gain": 1.0, "weight": 1.0, "mean": 1.0})
    assert [name for name, *_ in found.estimate.measure_next] == ["lag"]
    assert "cannot be measured: gain, weight, mean." in " ".join(found.findings)
    assert "Measuring lag exactly" in budget(result, {"lag": 1.0}).findings[0]
    assert "No parameter is worth measuring" in budget(result, 1e-3).findings[0]


def test_a_budget_that_was_stored_before_the_split_still_shows(result):
    summary = budget(result, 0.1)._summary
    record = stored_form(summary, summary.display())
    del record["controls"], record["leading"]
    for spread in record["spreads"]:
        del spread["from_prior"], spread["from_data"]
        for entry in spread["measure_next"]:
            del entry["total"]
    shown = answer_text(migrated("budget", record))
    assert "From the prior and the noise" in shown and "Total left" in shown
