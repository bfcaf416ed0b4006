"""The fit under a stated noise, and its test of the residuals for correlation."""

import json
import re
from dataclasses import replace

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import k1

from hdsa_tape import Correlation, InputError, budget, load, marginalize
from hdsa_tape.analysis.fit import Fit
from hdsa_tape.analysis.residual_correlation import find_correlations
from hdsa_tape.report.fit_section import fit_section
from support.transect import LOGGERS, MAP, covariance, readings, solved

DENSE = np.linspace(0, 1, 40)


def fit_of(residuals, places, time=np.nan, quantity="a"):
    count = len(residuals)
    names = {"quantity": quantity, "experiment": "", "station": ""}
    columns = {key: np.full(count, name, dtype=object) for key, name in names.items()}
    columns |= dict(zip("xy", places.T, strict=False)) | {"time": np.full(count, time)}
    columns |= {"observed": np.zeros(count), "modelled": residuals}
    return Fit(0.0, 0.0, count, columns | {"standard_deviation": np.ones(count)})


class Smoother:
    """A linear fit of scattered readings, whose truth is drawn from its prior."""

    def __init__(self, count, strength):
        self.random = np.random.default_rng(0)
        self.places = 1e5 * self.random.uniform(size=(count, 2))
        waves = np.pi * np.mgrid[:12, :12].reshape(2, -1)
        modes = np.prod(np.cos(1e-5 * self.places[:, :, None] * waves), axis=1)
        self.signal = strength * modes / (1 + np.sum(waves**2, axis=0) / 30) ** 2
        self.left = np.linalg.inv(np.eye(count) + self.signal @ self.signal.T)
        self.fitted = count - np.trace(self.left)

    def found(self, errors):
        data = self.signal @ self.random.standard_normal(self.signal.shape[1]) + errors
        return find_correlations(fit_of(self.left @ data, self.places), self.fitted, {})


@pytest.mark.parametrize("strength", [3.0, 100.0])
def test_a_map_gives_back_its_length_and_share_though_the_fit_takes_much_of_it(strength):
    smoother = Smoother(500, strength)
    h = np.sqrt(8) * cdist(smoother.places, smoother.places) / 3e4 + 1e-9
    root = np.linalg.cholesky(0.2 * np.eye(500) + 0.8 * h * k1(h))
    found = [smoother.found(root @ smoother.random.standard_normal(500)) for _ in range(20)]
    found = [one for some in found for one in some]
    assert len(found) >= 18 and not any(one.in_time for one in found)
    assert np.median([one.scale for one in found]) == pytest.approx(3e4, rel=0.35)
    assert np.median([one.share for one in found]) == pytest.approx(0.8, abs=0.06)


def test_an_overstated_sigma_is_not_said_to_be_a_correlation():
    smoother = Smoother(500, 300.0)
    for size in 0.5, 0.3:
        found = smoother.found(size * smoother.random.standard_normal(500))
        fit = replace(fit_of(np.full(500, size), smoother.places), correlations=found)
        text = fit.on_correlations().text
        assert "either σ is overstated or" in text and "look correlated" not in text


@pytest.mark.parametrize(("outliers", "size"), [(0, 0), (1, 30), (1, 1e4), (25, 8), (8, 100)])
def test_independent_errors_and_outliers_draw_no_warning(outliers, size):
    smoother = Smoother(170, 5.0)
    for _ in range(40):
        errors = smoother.random.standard_normal(170)
        errors[smoother.random.choice(170, outliers)] += size
        assert not smoother.found(errors)


def test_long_series_give_back_their_time_and_that_their_noise_is_understated():
    random = np.random.default_rng(0)
    memory = np.exp(-1 / 50)
    slow = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.standard_normal((5, 20_000)))
    errors = 2 * (np.sqrt(0.6) * slow + np.sqrt(0.4) * random.standard_normal(slow.shape))
    places = np.repeat(np.arange(5.0), 20_000)[:, None]
    fit = fit_of(errors.ravel(), places, np.tile(60.0 * np.arange(20_000), 5))
    (found,) = find_correlations(fit, 3.0, {})
    assert found.in_time and found.scale == pytest.approx(3000, rel=0.2)
    assert (found.share, found.factor) == pytest.approx((0.6, 2), abs=0.06)


@pytest.mark.parametrize("places", [[[0.0]], [[1.0]] * 30, [[0.0], [1.0]]])
@pytest.mark.parametrize("residual", [0.0, 1.0])
def test_readings_with_no_neighbours_to_speak_of_pass(places, residual):
    fit = fit_of(np.full(len(places), residual), np.array(places))
    assert find_correlations(fit, 1.0, {}) == ()


@pytest.mark.slow
def test_the_warning_reaches_every_reader_and_its_advice_ends_it(tmp_path):
    table = readings(MAP, DENSE)
    result = solved(table)
    (warning,) = [text for text in result.diagnostics["warnings"] if "correlat" in text]
    assert warning.startswith("The residuals of Head look correlated in space")
    length, share = map(
        float, re.search(r"=Correlation\(length=(.*), share=(.*)\)", warning).groups()
    )
    for scaled in (False, True):
        warnings = budget(result, residual_variance=scaled).findings
        assert any(f"length={length:g}" in text for text in warnings)
    result.save(tmp_path)
    assert load(tmp_path).fit == result.fit
    assert "look correlated in space" in (tmp_path / "report.html").read_text()

    stated = solved(table, correlation=Correlation(length=length, share=share))
    assert not stated.fit.correlations
    right = solved(table, correlation=MAP)
    errors = [budget(x)._summary.spreads[1].total for x in (stated, right)]
    assert errors[0] == pytest.approx(errors[1], rel=0.25)

    document = json.loads((tmp_path / "result.json").read_text())
    for key in ("correlations", "with_correlation", "with_loss", "own", "loss_variance"):
        del document["fit"][key]
    (tmp_path / "result.json").write_text(json.dumps(document))
    assert load(tmp_path).fit.chi_squared == result.fit.chi_squared


@pytest.mark.slow
def test_a_wrong_correlation_is_found_in_the_whitened_residuals():
    result = solved(readings(MAP, DENSE), correlation=Correlation(time=1.0, share=0.2))
    assert any("in space, beyond what is stated" in text for text in result.diagnostics["warnings"])


@pytest.mark.parametrize("correlation", [LOGGERS, pytest.param(MAP, marks=pytest.mark.slow)])
def test_chi_squared_is_that_of_the_whole_covariance(correlation, tmp_path):
    table = readings(correlation)
    result = solved(table, correlation=correlation)
    r = result.fit.columns["modelled"] - table.value
    expected = r @ np.linalg.solve(covariance(correlation, table), r)
    assert (len(r) * result.fit.chi_squared, 2 * result.fit.misfit) == pytest.approx([expected] * 2)
    assert not result.fit.is_scaled and not result.diagnostics["warnings"]
    result.save(tmp_path)
    pd.testing.assert_frame_equal(load(tmp_path).fit.residuals, result.fit.residuals)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [None, LOGGERS, MAP])
def test_an_outlier_is_named_alone_and_a_loss_down_weights_it(correlation):
    table = readings(correlation, DENSE, outlier=3.0)
    plain = solved(table, correlation=correlation)
    assert plain.fit.outlying.tolist() == [7] and not plain.fit.correlations
    assert 'loss="pseudo_huber"' in plain.diagnostics["warnings"][0]

    robust = solved(table, correlation=correlation, loss="student")
    clean = solved(readings(correlation, DENSE), correlation=correlation)
    assert robust.fit.down_weighted.tolist() == [7] and not robust.diagnostics["warnings"]
    assert robust.fit.chi_squared == pytest.approx(clean.fit.chi_squared, rel=0.03)
    text = " ".join(str(robust).split())
    assert "leaves out 1 outlier" in text and "an outlier, which the loss down-weights" in text


@pytest.mark.slow
def test_a_misfit_of_ones_own_may_allow_for_a_correlation_and_so_is_not_tested():
    table = readings(MAP, DENSE)
    fit = solved(table, own=True).fit
    assert (fit.own, fit.correlations, fit.caveat()) == (("head",), (), None)
    assert fit.chi_squared == pytest.approx(2 * fit.misfit / len(table))
    assert "not tested for correlation" in str(fit)


def test_the_level_of_the_noise_is_refused_for_a_misfit_of_ones_own_that_is_no_sum_of_squares():
    squares, other = (solved(readings(), own=True, factor=factor) for factor in (1.0, 3.0))
    found = marginalize(squares, noise_deviation=1, progress=False)
    assert found.factors["noise"] == pytest.approx(1, abs=3 * found.factor_deviations["noise"])
    with pytest.raises(InputError, match="Your own misfit of head"):
        marginalize(other, noise_deviation=1)


def test_outliers_that_explain_a_poor_fit_are_its_only_cause():
    residuals = np.resize([1.0, -1.0], 100)
    residuals[[10, 50]] = 30
    fit = fit_of(residuals, np.arange(100.0)[:, None])
    fit.columns["row"] = np.arange(100)
    notes = {note.code: note.text for note in fit.notes(1.0, True)}
    assert notes["poor_fit"].endswith("4.4 times the stated noise, and 1 times without 2 outliers.")
    assert "hide a correlation" in notes["outliers"]
    page = "".join(map(str, fit_section(fit, None).blocks))
    assert "outliers are drawn at ±1" in page
    worse = replace(fit, columns=fit.columns | {"modelled": 3 * residuals})
    assert any("Either the noise is larger" in note.text for note in worse.notes(1.0, True))


@pytest.mark.parametrize(
    ("loss", "factor"),
    [(lambda r: r**2, 2), (lambda r: r**2 / 20, 0.1), (lambda r: fd.ln(1 + r**2), 1)],
)
def test_a_loss_of_another_scale_is_a_factor_on_the_misfit(loss, factor):
    result = solved(readings(MAP), loss=loss)
    assert result.fit.factors == pytest.approx((factor, factor))
    is_said = any("multiplies the misfit" in text for text in budget(result).findings)
    assert is_said == (factor != 1)
