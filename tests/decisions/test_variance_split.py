"""The split of Γ between the prior and the noise, and the resolution, where residuals are large."""

import json

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import hdsa_tape as ht
from hdsa_tape.curvature.factor.hessian import FactoredHessian
from hdsa_tape.decisions import method_notes
from support import misfitted
from support.misfitted import KINDS, Whole, analysed, uncertainty
from support.processes import python

QUIET = {"progress": False}
VARIANTS = ["bounds", "student", "correlated", "correlated student", "own student"]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def compare(result, whole, *, rough=0.0, is_proper=True):
    """Test the maps and the forecasts. An error of sampling must be about the stated one."""
    own = uncertainty(result)
    found = own.by_unknown()
    parts = found.deviations
    free = whole.free
    total, from_data = whole.from_data(np.eye(len(free)), is_proper=is_proper)
    assert parts.from_data[free].min() > 0 and not parts.total[~free].any()
    assert_allclose(np.hypot(parts.from_prior, parts.from_data), parts.at_known_theta, rtol=1e-9)
    shares = (parts.from_data[free] / parts.at_known_theta[free]) ** 2
    errors = shares - from_data[free] / total[free]
    if found.split_error or found.sampling_error:
        assert rms(errors) < max(1.5 * found.split_error, rough) < 0.06
    else:
        assert np.abs(errors).max() < 1e-3
    if is_proper:
        limit = np.diag(whole.prior) * (1 + 1e-6 + 3 * found.sampling_error)
        assert np.all(parts.from_prior**2 <= limit)
    forecasts = {name: result.solution.point.forecast(name) for name in ("corner", "store")}
    loads = np.column_stack([forecast.gradient for forecast in forecasts.values()])
    expected = zip(*whole.from_data(loads, is_proper=is_proper), strict=True)
    for breakdown, (variance, part) in zip(
        own.of_quantities(forecasts).values(), expected, strict=True
    ):
        assert breakdown.deviations.at_known_theta**2 == pytest.approx(variance, rel=1e-6)
        assert breakdown.deviations.from_data**2 == pytest.approx(
            part, abs=(1e-5 + rough) * variance
        )
    return own


@pytest.mark.parametrize(
    ("variant", "kind"),
    [("matern", kind) for kind in KINDS] + [slow(v, kind) for v in VARIANTS for kind in KINDS],
)
def test_each_kind_splits_and_resolves_as_whole_matrices_do(variant, kind):
    result = analysed(variant, kind)
    whole = Whole(result)
    assert (whole.lowest < -1e-3) == (variant == "own student")
    if variant == "matern":  # Γ H_M Γ is negative at some nodes
        assert np.any(np.diag(whole.left) > np.diag(whole.gamma))
    own = compare(result, whole, rough=0.03 * (variant == "own student"))
    resolution = own.resolution()
    expected = 1 - np.diag(whole.gamma)[whole.free] / np.diag(whole.prior)[whole.free]
    assert rms(resolution.values[whole.free] - expected.clip(0)) < 1e-4 + 1.5 * resolution.error
    assert resolution.error < 0.04 and not resolution.values[~whole.free].any()
    assert whole.free.all() != (variant == "bounds")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_prior_that_leaves_a_level_free_is_taken_about_the_mean(kind):
    result = analysed("seminorm", kind)
    whole = Whole(result)
    resolution = compare(result, whole, is_proper=False).resolution()
    areas = result.solution.controls.mass(np.ones((len(whole.free), 1)))[:-1, 0]
    centring = np.eye(len(areas)) - areas / areas.sum()
    variation = np.diag(centring @ whole.prior[:-1, :-1] @ centring.T)
    expected = (1 - np.diag(whole.gamma)[:-1] / variation).clip(0)
    assert expected.max() > 0.2
    assert rms(resolution.values[:-1] - expected) < 1e-4 + 1.5 * resolution.error
    assert resolution.values[-1] == 1 == resolution.means[-1]
    assert "about the field's mean" in method_notes.of_resolution(result, resolution)[0].text


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_without_a_useful_gauss_newton_the_misfit_counts_where_it_curves_upwards(kind):
    result = analysed("root", kind)
    whole = Whole(result, has_gauss_newton=False)
    own = compare(result, whole, rough=0.02 * (kind != "lanczos"))
    assert "rough_split" in [note.code for note in method_notes.of_split(own.by_unknown())]


@pytest.mark.slow
def test_a_factor_too_large_to_invert_samples_the_split(monkeypatch):
    monkeypatch.setattr(FactoredHessian, "inverse_diagonal", lambda *_: None)
    result = analysed("matern", "factor")
    found = compare(result, Whole(result)).by_unknown()
    assert "split_sampled" in [note.code for note in method_notes.of_split(found)]


@pytest.mark.parametrize(
    ("variant", "kind"), [("matern", "factor"), *(slow("linear", kind) for kind in KINDS)]
)
def test_a_linear_model_and_gauss_newton_keep_their_own_split(variant, kind):
    result = analysed(variant, kind, gauss_newton=variant != "linear")
    assert uncertainty(result).gaussian.scatter() is None


def test_the_budget_and_the_posterior_agree():
    result = analysed("matern", "factor")
    spreads = ht.budget(result)
    maps = ht.posterior(result, sensitivities=False, test=False, **QUIET)
    rows = maps.controls | maps.quantities
    for name, spread in (spreads.controls | spreads.quantities).items():
        for cause in "from_prior", "from_data", "total":
            assert getattr(spread, cause) == pytest.approx(rows[name][cause], rel=1e-9)
    maps.plot(number=4)
    assert pyplot.gcf().axes[-1].get_ylabel() == "resolution of m"
    pyplot.close("all")
    whole = Whole(result)
    weight = result.measure.mean_square(result.measure.fields[0])
    assert rows["m"]["from_data"] ** 2 == pytest.approx(np.trace(weight(whole.noise)), rel=0.15)


def test_a_variance_over_the_priors_is_kept_and_its_excess_is_the_noises():
    def model(z, theta):
        return (z * z - theta["d"]) ** 2 / 2, (z - 0.1) ** 2 / 2, {"twice": 2 * z}

    problem = ht.InverseProblem.from_function(model, 0.1, {"d": 0.3}, deviations={"d": 0.01})
    ht.invert(problem, tolerance=1e-10, **QUIET)
    result = ht.analyze(problem, 0.01, **QUIET)
    total = (1 + 6 * float(result.estimate) ** 2 - 0.6) ** -0.5
    found = ht.budget(result)
    for factor, spread in (1, *found.controls.values()), (2, found.quantities["twice"]):
        parts = [spread.from_noise, spread.from_prior, spread.from_data]
        assert_allclose(parts, factor * np.array([total, 1, np.sqrt(total**2 - 1)]), rtol=1e-6)
    assert f"the prior alone, by up to {total - 1:.0%}" in " ".join(found.findings)
    assert uncertainty(result).resolution().values.tolist() == [0.0]


def blurred(d, *, has_gauss_newton=True, unit=1.0):
    """Return the result for readings G exp(z/unit) with a noise of 0.02, and G."""
    t = np.linspace(0, 1, 12)
    G = np.exp(-(((np.linspace(0, 0.7, len(d))[:, None] - t) / 0.15) ** 2)) / 3

    def model(z, theta):
        x = z["log"] / unit
        r = (G @ np.exp(x) + theta["offset"] - d) / 0.02
        J = np.column_stack([G * np.exp(x) / unit, np.ones(len(d))]) / 0.02
        bend = np.diag(np.append(r @ J[:, :-1] / unit, 0))
        approximate = J.T @ J if has_gauss_newton else None
        misfit = ht.Term(r @ r / 2, J.T @ r, J.T @ J + bend, gauss_newton=approximate)
        return misfit, ht.Term(50 * x @ x, 100 * x / unit, 100 * np.eye(12) / unit**2)

    problem = ht.InverseProblem.from_arrays(model, {"log": np.zeros(12)}, {"offset": 0.0})
    problem.deviations = {"offset": 0.01}
    ht.invert(problem, **QUIET)
    return ht.analyze(problem, **QUIET), G


READINGS = 0.9 + 0.12 * np.sin(np.linspace(0, 5, 9))


def test_the_noise_part_is_the_scatter_of_inverting_again():
    result, G = blurred(READINGS)
    rng = np.random.default_rng(0)
    errors = np.linalg.qr(rng.standard_normal((60, 9)))[0] * np.sqrt(60)  # of unit covariance

    def inverted(error):
        def residuals(z):
            return np.append((G @ np.exp(z) - READINGS) / 0.02 - error, 10 * z)

        return least_squares(residuals, result.solution.z).x

    scatter = np.sqrt(np.mean([(inverted(e) - result.solution.z) ** 2 for e in errors], axis=0))
    assert_allclose(uncertainty(result).by_unknown().deviations.from_data, scatter, rtol=0.1)


def test_neither_the_split_nor_the_resolution_hangs_on_the_unit():
    plain, scaled = (uncertainty(blurred(READINGS, unit=unit)[0]) for unit in (1.0, 1e7))
    assert_allclose(scaled.resolution().values, plain.resolution().values, atol=1e-6)
    parts = [own.by_unknown().deviations.from_data for own in (plain, scaled)]
    assert_allclose(parts[1], 1e7 * parts[0], rtol=1e-5)


def test_a_model_without_gauss_newton_has_positive_parts_and_says_that_they_are_rough():
    result, _ = blurred(READINGS, has_gauss_newton=False)
    found = ht.budget(result)
    parts = np.array([[x.from_prior, x.from_data] for x in found.controls.values()])
    assert parts.min() > 0 and parts[:, 0].max() <= 0.1 + 1e-12
    assert "has no Gauss–Newton Hessian" in " ".join(found.findings)


def test_without_a_prior_the_data_fix_everything():
    problem = ht.InverseProblem.from_function(
        lambda z, theta: (z * z - theta["d"]) ** 2, 1.0, {"d": 1.0}
    )
    assert uncertainty(ht.analyze(problem, **QUIET)).resolution().values.tolist() == [1.0]


def test_the_budget_ranks_many_controls():
    found = ht.budget(blurred(READINGS)[0])
    table = found.tables["Standard deviations"]
    shares = {name: (x.from_parameters / x.total) ** 2 for name, x in found.controls.items()}
    assert list(table["Of"]) == sorted(shares, key=shares.get, reverse=True) != list(shares)
    assert_allclose(table["θ's share of the variance"], sorted(shares.values(), reverse=True))


def test_a_field_has_its_mean_for_a_value():
    def model(z, theta):
        r = z["log"] + 11.3 - theta["offset"]
        J = np.column_stack([np.eye(50), -np.ones(50)])
        return ht.Term(r @ r / 2, J.T @ r, J.T @ J), None

    problem = ht.InverseProblem.from_arrays(
        model, {"log": np.full(50, -11.3)}, {"offset": 0.0}, deviations={"offset": 0.1}
    )
    result = ht.analyze(problem, **QUIET)
    answer = ht.budget(result)
    assert answer.tables["Standard deviations"]["Value"][0] == pytest.approx(-11.3)
    assert "mean -11.3" in str(answer).replace("−", "-")


@pytest.mark.slow
def test_two_ranks_split_and_resolve_alike():
    shared = json.loads(python(misfitted.__file__, ranks=2).stdout.splitlines()[-1])
    assert_allclose(shared, misfitted.numbers(), rtol=5e-3)
