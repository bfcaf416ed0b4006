"""The headline against inverting again."""

import math

import firedrake as fd
import numpy as np
import pytest

import hdsa_tape as ht
from support.random_fits import RandomFit

QUIET = {"progress": False}


def analysed(model, z, theta, **keywords):
    problem = ht.InverseProblem.from_function(model, z, theta, **keywords)
    ht.invert(problem, **QUIET)
    return ht.analyze(problem, **QUIET)


def opening(result):
    return " ".join(str(result).split("\n\n")[0].split())


def exponential(z, theta):
    """z = eᵃ + b, so an error h of a moves it by eʰ − 1."""
    return (z - np.exp(theta["a"]) - theta["b"]) ** 2 / 0.02, None


def offs(seed):
    """Return how far a headline is from SciPy's change, both ways, or None if it warns."""
    fit = RandomFit(seed)
    result = fit.analysed()
    if result.diagnostics["warnings"]:
        return None
    name = next(iter(result.ranking))
    rows = result.effects[result.effects.parameter == name].reset_index()
    c = rows.score.idxmax()
    found = []
    for h in 1, -1:
        change = fit.minimizer(result.estimate, name, h) - result.estimate
        said, actual = h * rows.change[c], change[c]
        if len(rows) < fit.size:
            said, actual = rows.rms[c], np.sqrt(np.mean(change**2))
        found.append(abs(said - actual) / max(min(abs(said), abs(actual)), 1e-7))
    return found


@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 400), marks=pytest.mark.slow)])
def test_no_headline_without_a_warning_is_off_by_a_quarter(seeds):
    quiet = {seed: found for seed in seeds if (found := offs(seed))}
    assert len(quiet) > 0.6 * len(seeds)
    assert {seed: found for seed, found in quiet.items() if max(found) > 0.25} == {}


def test_an_effect_that_holds_takes_two_runs(monkeypatch):
    runs = []
    fit = RandomFit(1)
    fit.deviations /= 100
    result = fit.analysed()
    at = type(result.solution.model).at
    monkeypatch.setattr(
        type(result.solution.model),
        "at",
        lambda self, z, theta=None, **k: runs.append(np.any(theta)) or at(self, z, theta, **k),
    )
    assert ht.analyze(result.problem, **QUIET).diagnostics["trial"]["holds_up_to"] == 1
    assert sum(runs) == 2
    assert ht.analyze(result.problem, trial=False, **QUIET).diagnostics["trial"] is None
    assert sum(runs) == 2


def test_the_headline_says_how_far_an_effect_holds(tmp_path):
    result = analysed(exponential, 1.0, {"a": 0.0, "b": 0.0}, deviations={"a": 1.0, "b": 0.1})
    limit = result.diagnostics["trial"]["holds_up_to"]
    assert 0.1 < np.expm1(limit) / limit - 1 <= 0.2
    assert opening(result).startswith(
        "For small errors, the estimate depends most on a. An error in a of +1 raises z by"
    )
    assert f"only up to about {limit:g} times this error" in opening(result)
    assert "moves z by 1.7, and with the opposite sign by -0.63." in opening(result)
    result.save(tmp_path)
    assert opening(ht.load(tmp_path)) == opening(result)
    assert ht.verify(result, 1, **QUIET).parameters[0]["valid_up_to"] < limit


def test_a_change_of_one_is_tried_where_nothing_is_stated():
    result = analysed(exponential, 1.0, {"a": 1.0, "b": 0.0})
    assert "may not hold for a change this large" in opening(result)
    assert "may not hold" not in str(analysed(exponential, 1.0, {"a": -9.0, "b": 0.0}))


def test_a_model_that_fails_at_the_stated_error_still_gets_its_result():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "DG", 0)

    def model(z, theta):
        return fd.assemble(50 * (z - fd.sqrt(theta["a"])) ** 2 * fd.dx), None

    result = analysed(model, fd.Function(V), {"a": fd.Constant(1.0)}, deviations={"a": 3.0})
    limit = 3 * result.diagnostics["trial"]["holds_up_to"]
    assert limit > 0.1 and (1 - np.sqrt(1 - limit)) / (limit / 2) - 1 <= 0.2
    assert "With the sign reversed, a short search found no minimum nearby." in opening(result)
    for answer in ht.posterior(result, **QUIET), ht.budget(result):
        assert "did not hold when the analysis tried it" in " ".join(str(answer).split())
    assert result.estimate.dat.data_ro == pytest.approx(1.0)


@pytest.mark.parametrize("other", [0.0, 0.05])
def test_a_bound_that_lets_go_is_named_even_for_a_parameter_with_no_effect(other):
    def model(z, theta):
        return ((z[0] + theta["b"] + 0.01) ** 2 + ((z[0] + z[1] - theta["c"]) / 0.1) ** 2) / 2, None

    result = analysed(
        model,
        [1.0, 1.0],
        {"b": 0.0, "c": 1.0},
        deviations={"b": 1.0, "c": other},
        bounds=[(0, None), None],
    )
    sentence = "A bound lets go when b is wrong by 0.01 times its error. At its full size, that"
    assert sentence in opening(result) and "by 0.99." in opening(result)
    assert "small error" in opening(result).split(".")[0]


def test_a_number_gets_its_whole_derivative_at_any_threshold():
    rows = np.array([[11, 10, 10], [0.56, -0.308, -0.308]])

    def model(z, theta):
        first, second = (sum(a * x for a, x in zip(row, z, strict=True)) for row in rows.tolist())
        p = theta["p"]
        return ((first - 10 * p) ** 2 + (second + 1.4 * p) ** 2) / 2, sum(x**2 for x in z) / 2

    result = analysed(model, [0.0] * 3, {"p": 1.0}, deviations={"p": 5.0})
    expected = np.linalg.solve(rows.T @ rows + np.eye(3), rows.T @ [10, -1.4]) * 5
    assert result.rank == 1 and np.sign(result.change("p")[0]) != np.sign(expected[0])
    for at in result, result.at(rank=0):
        np.testing.assert_allclose(at.effects.change, expected)


def test_a_field_beside_a_number_is_set_beside_its_whole_standard_error():
    V = fd.FunctionSpace(fd.IntervalMesh(20, 4.0), "DG", 0)

    def model(z, theta):
        M = ((fd.assemble(z[0] * fd.dx) - theta["a"]) / 0.01) ** 2 + (z[1] - theta["b"]) ** 2
        return M / 2, fd.assemble(0.5 * z[0] ** 2 * fd.dx)

    z = [fd.Function(V, name="f"), 1.0]
    result = analysed(model, z, {"a": 1.0, "b": 1.0}, deviations={"a": 0.1, "b": 1.0})
    gamma = np.linalg.inv(np.full((20, 20), 0.2**2 / 0.01**2) + 0.2 * np.eye(20))
    assert result.ranking == pytest.approx({"b": 1.0, "a": 0.025 / gamma[0, 0] ** 0.5}, rel=1e-4)


def test_an_estimate_that_a_newton_step_would_improve_is_not_called_converged():
    def model(z, theta):
        M = (100 * (z[0] - theta["a"])) ** 2 + (0.1 * (z[1] - 1)) ** 2
        return M / 2, (z[0] ** 2 + (z[1] - 5) ** 2) / 2

    problem = ht.InverseProblem.from_function(model, [0.9999, 1.0], {"a": 1.0})
    (warning,) = ht.analyze(problem, **QUIET).diagnostics["warnings"]
    assert "would lower J by 7.92" in warning


def test_a_model_that_raises_at_the_full_error_keeps_its_analysis():
    def model(z, theta):
        r = z["z"] - math.sqrt(theta["k"][0])
        slope = -0.5 / math.sqrt(theta["k"][0])
        row = np.array([1.0, slope])
        hessian = np.outer(row, row) + np.diag([0, r.item() * -slope / (2 * theta["k"][0])])
        return ht.Term(r.item() ** 2 / 2, r * row, hessian), None

    problem = ht.InverseProblem.from_arrays(
        model, {"z": np.array([0.3])}, {"k": np.array([0.04])}, deviations={"k": 0.05}
    )
    ht.invert(problem, **QUIET)
    trial = ht.analyze(problem, **QUIET).diagnostics["trial"]
    assert trial["attempts"][1]["failure"] and 0 < trial["holds_up_to"] < 0.8


def test_an_approximate_derivative_is_not_said_to_hold_for_small_errors():
    def model(z, theta):
        return (z**2 - theta["a"]) ** 2 / 2 + (z - 3) ** 2 / 2, None

    problem = ht.InverseProblem.from_function(model, 1.0, {"a": -1.0}, deviations={"a": 0.01})
    ht.invert(problem, **QUIET)
    result = ht.analyze(problem, gauss_newton=True, **QUIET)
    trial = result.diagnostics["trial"]
    assert trial["holds_up_to"] == 0 and len(trial["attempts"]) == 3
    assert "Gauss–Newton" in result.diagnostics["warnings"][0]
    assert ht.verify(result, **QUIET).findings[0].startswith("Inverting again does not confirm")
    assert result.effects.whole[0] == result.effects.rms[0]
