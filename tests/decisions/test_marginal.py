"""`marginalize` with z integrated out, against dense algebra and quadrature."""

import math

import firedrake as fd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import hdsa_tape as ht
from support import deblurring as blur
from support.decided import inverted
from support.gains import Gains, mode_and_covariance
from support.sampled import analysed, decaying

QUIET = {"progress": False}


def inputs_of(found, scales):
    """Return x and its standard deviations, as `Gains.marginal` has them."""
    x = list(found.theta.get("gains", []))
    deviations = list(found.theta_deviation.get("gains", []))
    for name, scale in zip(("weight", "noise"), scales, strict=True):
        x.append(math.log(found.factors[name]) / scale if scale else 0.0)
        deviations.append(found.factor_deviations[name] / scale if scale else 1.0)
    return np.array(x), np.array(deviations)


def marginal_of(result, scales=(0.0, 0.0), readings=40, **options):
    named = dict(zip(("weight_deviation", "noise_deviation"), scales, strict=True))
    return ht.marginalize(result, **named, data_count=readings, **options, **QUIET)


def assert_agrees(found, scales, x, covariance, shift, share):
    actual, deviations = inputs_of(found, scales)
    expected = np.sqrt(np.diag(covariance))
    assert np.abs((actual - x) / expected).max() < shift
    assert_allclose(deviations, expected, rtol=share)


def codes(found):
    return {note.code for note in found._summary.notes if note.warns}


@pytest.mark.parametrize(
    ("options", "scales", "analysis"),
    [
        ({}, (0.0, 0.0), {}),
        ({}, (1.0, 0.5), {}),
        ({}, (1.0, 0.5), {"gauss_newton": True}),
        ({"entries": 0}, (2.0, 1.0), {}),
        ({"prior": "seminorm"}, (1.0, 0.5), {}),
        ({"prior": None, "size": 12}, (0.0, 0.5), {}),
        ({"entries": 6}, (1.0, 0.0), {}),
    ],
)
def test_it_is_the_marginal_of_dense_algebra(options, scales, analysis):
    model = Gains(**options)
    result = model.analysed(**analysis)
    x, covariance = model.marginal(scales)
    assert_agrees(marginal_of(result, scales), scales, x, covariance, 0.03, 0.03)
    found = marginal_of(result, scales, exact=True)
    assert_agrees(found, scales, x, covariance, 2e-3, 2e-3)
    assert not codes(found) - {"implausible_theta"}

    z, H, _ = model.at(x, scales)
    ends = [[model.at(x + h * e, scales)[0] for e in np.eye(len(x))] for h in (1e-5, -1e-5)]
    D = np.subtract(*ends).T / 2e-5
    whole = np.linalg.inv(H) + D @ covariance @ D.T
    deviation = np.sqrt(np.diag(whole))
    assert np.abs((found.estimate - z) / deviation).max() < 2e-3
    assert_allclose(found.deviation, deviation, rtol=2e-3)
    assert_allclose(found.covariance(np.eye(len(z))), whole, atol=4e-3 * whole.max())
    assert found.value_deviations["mean"] == pytest.approx(whole.mean() ** 0.5, rel=2e-3)
    scaled = (np.array(found.sample(2000)) - found.estimate) / deviation
    assert np.abs(scaled.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / 2000)


def test_the_weight_and_the_noise_against_quadrature_and_the_evidence():
    model = Gains(entries=0)
    result = model.analysed()
    grid = np.linspace(-3, 3, 601)
    for k, name in enumerate(("weight", "noise")):
        energies = [model.conditional(np.zeros(0), *np.eye(2)[k] * t)[2] + t**2 / 2 for t in grid]
        density = np.exp(min(energies) - np.array(energies))
        mean = np.average(grid, weights=density)
        deviation = np.average((grid - mean) ** 2, weights=density) ** 0.5
        found = marginal_of(result, np.eye(2)[k])
        assert abs(math.log(found.factors[name]) - mean) < 0.25 * deviation
        assert found.factor_deviations[name] == pytest.approx(deviation, rel=0.05)
        assert any(f"{name}" in text and "95% interval" in text for text in found.findings)
    vague = marginal_of(result, (100.0, 0.0), exact=True).factors["weight"]
    assert vague == pytest.approx(ht.choose_weight(result, "evidence", **QUIET).weight, rel=0.01)


@pytest.mark.parametrize("weight_deviation", [0.0, 0.5])
def test_a_parameter_that_weighs_r(weight_deviation):
    deviations = np.sqrt(blur.VARIANCES)

    def energy(x):
        gain, *drift, weight = blur.NOMINAL + deviations * x[:4]
        prior = np.linalg.inv(weight * math.exp(weight_deviation * x[4]) * blur.K)
        spread = gain**2 * blur.A @ prior @ blur.A.T + blur.SIGMA**2 * np.eye(blur.SIZE)
        r = blur.DATA - blur.MODES @ drift
        return (r @ np.linalg.solve(spread, r) + np.linalg.slogdet(spread)[1] + x @ x) / 2

    x, covariance = mode_and_covariance(energy, 5)
    found = ht.marginalize(blur.analysed(), weight_deviation=weight_deviation, exact=True, **QUIET)
    assert_allclose(np.concatenate([*found.theta.values()]) / deviations, x[:4], atol=2e-3)
    after = np.concatenate([*found.theta_deviation.values()]) / deviations
    assert_allclose(after, np.sqrt(np.diag(covariance))[:4], rtol=2e-3)
    assert not codes(found)


def test_a_nonlinear_model_whose_prior_is_not_normal_and_not_converged():
    times, data = np.arange(5.0), [2.9, 2.3, 1.2, 1.1, 0.5]

    def decay(z, theta):
        predicted = [theta["gain"] * z[0] * math.e ** (-z[1] * (t + theta["lag"])) for t in times]
        M = sum(((y - d) / 0.3) ** 2 for y, d in zip(predicted, data, strict=True)) / 2
        return M, 2 * (z[0] - 2) ** 2 + 18 * (z[1] - 0.5) ** 2 + 20 * z[1] ** 4

    def energy(x):
        theta = {"gain": 1 + 0.3 * x[0], "lag": 0.5 * x[1]}

        def derivatives(z):
            y = theta["gain"] * np.exp(-z[1] * (t := times + theta["lag"])) / 0.3
            r, G = z[0] * y - np.divide(data, 0.3), np.array([y, -t * z[0] * y])
            H = G @ G.T + [[4, -r @ (t * y)], [-r @ (t * y), r @ (t**2 * z[0] * y) + 36]]
            H[1, 1] += 240 * z[1] ** 2
            return G @ r + [4 * (z[0] - 2), 36 * (z[1] - 0.5) + 80 * z[1] ** 3], H

        z = minimize(lambda z: sum(decay(z, theta)), [2.5, 0.4]).x
        for _ in range(3):
            z = z - np.linalg.solve(*derivatives(z)[::-1])
        return sum(decay(z, theta)) + (np.linalg.slogdet(derivatives(z)[1])[1] + x @ x) / 2

    x, covariance = mode_and_covariance(energy, 2)
    stated = {"gain": 0.3, "lag": 0.5}
    nominal = {"gain": 1.0, "lag": 0.0}
    problem = ht.InverseProblem.from_function(decay, [2.6, 0.45], nominal, deviations=stated)
    found = ht.marginalize(ht.analyze(problem, **QUIET), exact=True, **QUIET)
    assert_allclose([found.theta[name][0] / stated[name] for name in stated], x, atol=1e-3)
    after = [found.theta_deviation[name][0] / stated[name] for name in stated]
    assert_allclose(after, np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert not codes(found)


@pytest.mark.parametrize("analysis", [{}, {"eigensolver": "capped", "max_actions": 48}])
@pytest.mark.slow
def test_many_unknowns_are_sampled_within_the_stated_error(analysis):
    model, scales = Gains(size=320, readings=120, noise=0.05), (1.0, 0.5)
    found = marginal_of(model.analysed(**analysis), scales, 120)
    assert_agrees(found, scales, *model.marginal(scales), 0.25 if analysis else 0.03, 0.1)
    assert ("partly sampled" in " ".join(found.findings)) == bool(analysis)


@pytest.mark.slow
def test_a_sparse_factor_gives_the_maximum_of_the_evidence():
    result = ht.analyze(inverted("field"), eigensolver="factor", **QUIET)
    found = ht.marginalize(result, 0.0, weight_deviation=10, **QUIET)
    # The evidence leaves out how z changes H, and so is only near.
    evidence = ht.choose_weight(result, "evidence", **QUIET).weight
    assert abs(math.log(found.factors["weight"] / evidence)) < found.factor_deviations["weight"] / 4
    assert "determinant is partly sampled" not in " ".join(found.findings)


@pytest.mark.slow
def test_a_parameter_with_many_entries():
    model = Gains(entries=60)
    result = model.analysed()
    x, covariance = model.marginal()
    assert_agrees(marginal_of(result), (0, 0), x, covariance, 0.1, 0.1)
    found = marginal_of(result, exact=True)
    assert_agrees(found, (0, 0), x, covariance, 0.01, 0.02)
    assert "directions of θ that matter most" in " ".join(found.findings)


@pytest.mark.parametrize("peak", [False, True])
@pytest.mark.parametrize("offset", [0.2, -0.2])
def test_it_follows_an_entry_off_its_bound_and_onto_it(offset, peak):
    def model(z, theta):
        second = theta["offset"] + 5 * offset
        return ((z + theta["offset"]) ** 2 + second**2) / (2 * 0.1**2), None

    problem = ht.InverseProblem.from_function(
        model, 1.0, {"offset": offset}, deviations={"offset": 1.0}, bounds=(0, None)
    )
    ht.invert(problem, **QUIET)
    found = ht.marginalize(ht.analyze(problem, **QUIET), peak=peak, exact=offset < 0, **QUIET)
    if offset > 0:
        assert found.estimate == pytest.approx(99.8 / 101)
        assert found.deviation == pytest.approx((0.01 + 1 / 101) ** 0.5)
    else:
        assert found.estimate == 0
        assert found.theta["offset"] + offset == pytest.approx(99.8 / 201)
    assert "held at 0 by a bound" in found.findings[0]
    assert "0 ± 0" not in str(found).replace(".0 ±", "")


@pytest.mark.parametrize("is_normalized", [False, True])
def test_a_parameter_that_sets_the_noise(is_normalized):
    data = 1 + 2 * np.random.default_rng(0).standard_normal(12)

    def model(z, theta):
        noisy = sum((z - d) ** 2 for d in data) / 2 * math.e ** (-2 * theta["level"])
        other = (z + theta["offset"] - 1) ** 2 / 2
        return noisy + other + is_normalized * 12 * theta["level"], z**2 / 8

    problem = ht.InverseProblem.from_function(model, 0.0, {"level": 0.0, "offset": 0.0})
    ht.invert(problem, **QUIET)
    found = ht.marginalize(ht.analyze(problem, **QUIET), 1.0, exact=True, **QUIET)
    assert codes(found) == {"scales_misfit"}
    (warning,) = (note.text for note in found._summary.notes if note.warns)
    assert "level" in warning and "offset" not in warning

    def energy(x):
        spread = 4 + np.diag([*np.full(12, math.exp(2 * x[0])), 1])
        r = np.append(data, 1 - x[1])
        return (r @ np.linalg.solve(spread, r) + np.linalg.slogdet(spread)[1] + x @ x) / 2

    expected = mode_and_covariance(energy, 2)[0][0] if is_normalized else 0
    assert found.theta["level"] == pytest.approx(expected, abs=1e-3)
    assert ("Held fixed" in warning) != is_normalized


@pytest.mark.parametrize(("deviation", "units"), [(0.3, (1.0, 1.0)), (0.01, (1e8, 1e-16))])
def test_an_offset_or_a_gain_is_not_taken_for_a_level_of_the_noise(deviation, units):
    """The whole Hessian of a nonlinear model is linear in an offset, as it is in a weight."""
    problem = decaying(dict.fromkeys(("gain", "offset", "level"), deviation), units)
    found = ht.marginalize(analysed(problem), **QUIET)
    (warning,) = (note.text for note in found.notes if note.code == "scales_misfit")
    assert warning.startswith("Held fixed, and taken as exact: level.")
    assert "untested" in {note.code for note in found.notes}


def test_exact_entries_do_not_excuse_an_implausible_change():
    def model(z, theta):
        row = np.pad([1.0, 1.0], (0, 1000))
        gap = z["z"] + theta["offset"] - 10.5
        prior = ht.Term(z["z"] ** 2 / 2, [z["z"]], [[1.0]])
        return ht.Term(gap**2 / 2, gap * row, np.outer(row, row)), prior

    theta = {"offset": 0.0, "exact": np.zeros(1000)}
    result = analysed(ht.InverseProblem.from_arrays(model, {"z": 0.0}, theta))
    found = ht.marginalize(result, {"offset": 1.0, "exact": 0.0}, **QUIET)
    assert found.theta["offset"] == pytest.approx(3.5)
    assert codes(found) == {"implausible_theta"}


def test_with_nothing_uncertain_it_is_the_posterior():
    result = Gains().analysed()
    found = ht.marginalize(result, 0.0, **QUIET)
    assert found.findings[0].startswith("With all of θ taken as exact")
    assert_allclose(found.estimate, result.estimate, atol=1e-8)
    assert_allclose(found.deviation**2, np.diag(np.linalg.inv(Gains().at(np.zeros(4))[1])))


def test_a_search_that_is_cut_short_says_so():
    found = marginal_of(Gains(noise=1e-4).analysed(), (5.0, 5.0), max_iterations=1)
    assert "marginal_unconverged" in codes(found)


def test_scales_that_have_no_meaning_are_refused():
    result = Gains(prior=None, size=12).analysed()
    with pytest.raises(ht.InputError, match="no regularisation"):
        ht.marginalize(result, weight_deviation=1)
    with pytest.raises(ht.InputError, match="data_count"):
        ht.marginalize(result, noise_deviation=1)
    with pytest.raises(ht.InputError, match="joint peak"):
        ht.marginalize(result, noise_deviation=1, peak=True)


def test_a_field_is_tabled_by_its_mean_which_has_a_sign():
    def model(z, theta):
        return fd.assemble((z + theta["shift"] + 7) ** 2 / 2 * fd.dx), None

    field = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(3), "DG", 0))
    parameters = {"shift": fd.Constant(0.0)}
    problem = ht.InverseProblem.from_function(model, field, parameters, deviations={"shift": 1.0})
    found = ht.marginalize(analysed(problem), **QUIET)
    row = found.tables["With θ fixed, and with θ uncertain"].iloc[0]
    assert (row["Fixed"], row["Uncertain"]) == pytest.approx((-7, -7))


def test_where_z_cannot_be_integrated_out_the_joint_peak_is_given_with_a_warning():
    least = -np.inf

    def model(z, theta):
        gain = theta["gain"]
        if gain < least:
            raise ht.SolveError("the gain is negative")
        gap = (1 + gain) * z["z"] - 3
        slope = np.array([1 + gain, z["z"]])
        hessian = np.outer(slope, slope) + gap * np.array([[0, 1], [1, 0]])
        return ht.Term(gap**2 / 2, gap * slope, hessian), ht.Term(z["z"] ** 2 / 2, [z["z"]], [[1]])

    problem = ht.InverseProblem.from_arrays(model, {"z": 0.0}, {"gain": 0.0})
    result = analysed(problem)
    least = 0.0  # only now, as the test of its derivatives needs both sides
    with pytest.warns(RuntimeWarning, match="joint peak, and not the marginal"):
        found = ht.marginalize(result, 0.2, **QUIET)
    assert found.theta["gain"] == ht.marginalize(result, 0.2, peak=True, **QUIET).theta["gain"]
    assert found.findings[0].startswith("At the joint peak") and "not_integrated" in codes(found)
    with pytest.raises(ht.AnalysisError, match="the gain is negative"):
        ht.marginalize(result, 0.2, weight_deviation=1, **QUIET)
