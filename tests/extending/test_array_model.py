"""A model in NumPy, written with public names alone, against its closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import aslinearoperator

import hdsa_tape as ht
from hdsa_tape import InputError, InverseProblem, Term
from support import deblurring as blur
from support.processes import main, python

QUIET = {"progress": False}


@pytest.fixture(scope="module")
def result():
    return blur.analysed()


def changed(number, **changes):
    """Return the model with some members of one of its Terms replaced by functions of them."""

    def model(z, theta):
        misfit, penalty, quantities = blur.model(z, theta)
        terms = [misfit, penalty, quantities["mean"]]
        new = {key: change(getattr(terms[number], key)) for key, change in changes.items()}
        terms[number] = replace(terms[number], **new)
        return terms[0], terms[1], {"mean": terms[2]}

    return model


def test_the_estimate_and_the_indices(result):
    assert_allclose(result.estimate, blur.estimate(), atol=1e-9)
    prior = blur.NOMINAL[3] * blur.K
    values, vectors = scipy.linalg.eigh(blur.hessian() - prior, prior)
    V = vectors[:, values >= 1]
    expected = np.linalg.norm(V @ V.T @ prior @ blur.derivative(), axis=0)
    assert_allclose(np.concatenate(list(result.indices.values())), expected, rtol=1e-6)
    assert result.ranking["gain"] == pytest.approx(0.1 * expected[0] / np.sqrt(blur.SIZE))
    assert ht.check(result.problem)


def test_the_uncertainty_of_the_estimate_and_of_a_forecast(result):
    D = blur.derivative()
    gamma = np.linalg.inv(blur.hessian())
    posterior = ht.posterior(result, **QUIET)
    assert_allclose(posterior.total**2, np.diag(gamma) + D**2 @ blur.VARIANCES, rtol=1e-6)
    slope = blur.derivative(lambda theta: theta[0] * blur.estimate(theta).mean())
    found = ht.forecast(result).total["mean"]
    assert_allclose(np.concatenate(list(found.values())), slope, rtol=1e-6)
    q = np.full(blur.SIZE, blur.NOMINAL[0] / blur.SIZE)
    spread = ht.budget(result).quantities["mean"]
    assert spread.total**2 == pytest.approx(q @ gamma @ q + slope**2 @ blur.VARIANCES)
    assert {name for name, _, _ in spread.measure_next} == {"gain", "drift"}
    of_variance = blur.derivative(
        lambda theta: theta[0] ** 2 * np.linalg.inv(blur.hessian(theta)).mean()
    )
    found = posterior.variance_gradients["mean"]
    atol = 1e-4 * np.abs(of_variance).max()
    assert_allclose(np.concatenate(list(found.values())), of_variance, atol=atol)


def test_the_decisions_that_invert_again(result):
    step = np.array([0.2, 0.0, 0.03, -0.5])
    theta = {"gain": 0.2, "drift": [0.0, 0.03], "weight": -0.5}
    exact = ht.predict(result, theta, exact=True, **QUIET)
    assert_allclose(exact.estimate, blur.estimate(blur.NOMINAL + step), atol=1e-7)
    assert ht.verify(result, 1, **QUIET).parameters[0]["steps"][-1]["error"] < 0.1
    assert not ht.global_indices(result, 3, **QUIET).failures
    assert ht.choose_weight(result, data_count=blur.SIZE, **QUIET).tables

    def residuals(x):
        z, gain = x[:-1], x[-1]
        misfit = (gain * blur.A @ z + blur.MODES @ blur.NOMINAL[1:3] - blur.DATA) / blur.SIGMA
        penalty = scipy.linalg.cholesky(blur.NOMINAL[3] * blur.K) @ z
        return np.concatenate([misfit, penalty, [(gain - blur.NOMINAL[0]) / 0.1]])

    start = np.append(result.estimate, blur.NOMINAL[0])
    peak = least_squares(residuals, start, jac="cs", xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    joint = ht.marginalize(result, {"drift": 0, "weight": 0}, exact=True, peak=True, **QUIET)
    assert_allclose(joint.estimate, peak[:-1], atol=1e-6)


@pytest.mark.parametrize(
    "model", [changed(0, hessian=aslinearoperator), changed(1, hessian=sparse.coo_matrix)]
)
def test_other_kinds_of_matrix(result, model):
    assert blur.analysed(function=model).ranking == pytest.approx(result.ranking)


def test_numbers_in_very_different_units():
    t = np.linspace(0, 4e5, 20)
    data = 3e8 * np.exp(-1e-5 * t) + 5e5 * np.cos(t)

    def decay(z, theta):
        e = np.exp(-z["rate"] * t)
        r = (z["amplitude"] * e + theta["level"] - data) / 1e6
        G = np.column_stack([e, -z["amplitude"] * t * e, np.ones(20)]) / 1e6
        H = G.T @ G
        H[1, 1] += r @ (z["amplitude"] * t**2 * e) / 1e6
        H[0, 1] = H[1, 0] = H[0, 1] - r @ (t * e) / 1e6
        return Term(r @ r / 2, G.T @ r, H), None

    def fitted(level):
        def residuals(x):
            return (1e8 * x[0] * np.exp(-1e-5 * x[1] * t) + level - data) / 1e6

        return least_squares(residuals, [3, 1], jac="cs", xtol=1e-15, ftol=1e-15).x * [1e8, 1e-5]

    level = ht.Parameter(0.0, deviation=1e6, unit="Bq")
    problem = InverseProblem.from_arrays(decay, {"amplitude": 1e8, "rate": 2e-5}, {"level": level})
    ht.invert(problem, **QUIET)
    result = ht.analyze(problem, **QUIET)
    assert_allclose(result.estimate, fitted(0.0), rtol=1e-7)
    assert_allclose(result.effects["change"], 5 * (fitted(1e5) - fitted(-1e5)), rtol=1e-4)
    with pytest.raises(InputError, match="needs gauss_newton"):
        ht.analyze(problem, gauss_newton=True)


def test_the_model_is_never_run_beyond_its_bounds():
    def bounded(z, theta):
        assert z["signal"].min() >= 0 and z["signal"].max() <= 0.7
        return blur.model(z, theta)

    result = blur.analysed(function=bounded, bounds={"signal": (0, 0.7)})
    assert (result.estimate.min(), result.estimate.max()) == (0, 0.7)
    again = ht.analyze(result.problem, at={"signal": result.estimate}, **QUIET)
    assert again.ranking == pytest.approx(result.ranking)


def test_a_model_that_is_less_accurate_needs_a_tolerance():
    rough = changed(0, hessian=lambda H: 1.0001 * H)
    with pytest.raises(InputError, match="pass tolerance="):
        blur.problem(rough)
    assert "agree with finite differences to 0.001" in " ".join(
        blur.analysed(function=rough, tolerance=1e-3).diagnostics["findings"]
    )


def test_it_is_saved_and_run_from_the_command_line(result, tmp_path):
    script = tmp_path / "instrument.py"
    script.write_text("from support import deblurring\nproblem = deblurring.problem()\n")
    assert "All passed" in main("check", script).stdout
    main("run", script, "--out", tmp_path / "run")
    main("budget", tmp_path / "run")
    assert ht.load(tmp_path / "run").ranking == pytest.approx(result.ranking)
    assert "The uncertainty budget" in (tmp_path / "run" / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_each_of_two_ranks_finds_what_one_finds():
    gathered = json.loads(python(blur.__file__, ranks=2).stdout)
    assert_allclose(gathered, [blur.numbers()] * 2, rtol=1e-6, atol=1e-12)


def without_rows(rows):
    def change(given):
        given = np.array(given)
        given[rows] = 0
        return given

    return change


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (changed(0, gradient=lambda g: 1.001 * g), "gradient of the misfit in signal is off"),
        (changed(0, gradient=without_rows(61)), "gradient of the misfit in drift is off"),
        (changed(0, hessian=without_rows(slice(61, 63))), "misfit in drift and signal is off"),
        (changed(2, gradient=lambda g: g[:60]), "quantity 'mean' in gain is off"),
        (changed(1, gradient=without_rows(-1)), "of the regularisation in weight"),
        (changed(0, gradient=lambda g: g[:5]), "must have 64 entries"),
        (changed(0, hessian=lambda H: H[:60, :60]), r"shape \(64, 64\)"),
        (changed(0, hessian=lambda H: None), "misfit needs its hessian"),
        (changed(1, hessian=aslinearoperator), "dense or a sparse matrix"),
        (changed(0, value=lambda M: np.nan), "fails at the first guess"),
        (changed(0, value=lambda M: [M, M]), "one number"),
        (changed(0, value=lambda M: 1j), "real numbers"),
        (lambda z, theta: blur.model(z, theta)[0], "must return the Terms"),
        (lambda z, theta: (1.0, None), "misfit as a Term, not a float"),
    ],
)
def test_a_wrong_term_is_refused_by_name(model, message):
    """Some errors vanish at the first guess, and show at the estimate."""
    with pytest.raises(InputError, match=message):
        blur.analysed(function=model)


@pytest.mark.parametrize(
    ("controls", "parameters", "message"),
    [
        (np.zeros(3), {}, "dictionary whose keys are names"),
        ({}, {}, "at least one"),
        ({"z": "one"}, {}, "'z' must be a finite number"),
        ({"z": 1.0}, {"a": [np.inf]}, "'a' must be a finite number"),
        ({"z": 1.0}, {"z": 1.0}, "both a control and a parameter"),
        ({"z": 1.0}, {"a": ht.Parameter(1.0, basis=[0.1])}, "has a basis"),
        ({"z": 1.0}, {"a": ht.Parameter(np.ones(2), locations=[0])}, "2 entries, but 1 locations"),
    ],
)
def test_bad_inputs_are_refused(controls, parameters, message):
    with pytest.raises(InputError, match=message):
        InverseProblem.from_arrays(blur.model, controls, parameters)


def test_what_needs_a_tape_says_so(result):
    for ask in (
        lambda: ht.influence(result),
        lambda: ht.discrepancy(result),
        lambda: ht.place_sensors(result, [[0.5]], 1),
        lambda: ht.forecast(result, {"other": 1.0}),
        lambda: ht.analyze(result.problem, engine="replay"),
    ):
        with pytest.raises(InputError, match="needs a taped model"):
            ask()
