"""The rules for the weight, against sweeps in dense algebra and problems that are built again."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import hdsa_tape as ht
from support.blur import Blur
from support.processes import main

PLATE = Path(__file__).parents[1] / "support/plate.py"
RULES = ("discrepancy", "lcurve", "evidence")
SIZE, COUNT = 40, 20


def warnings_of(answer):
    return [note.text for note in answer.notes if note.warns]


def sweep(model, ts):
    """Return each rule's ln γ, from Newton's method on whole matrices at every t, falling."""
    model.strength = np.exp(ts[-1])
    rows, z = [], model.by_scipy().x
    for t in ts[::-1]:
        model.strength = np.exp(t)
        for _ in range(3):
            found = model.derivatives(z, np.zeros(3))
            hessian = found.misfit + found.regularization
            z = z - np.linalg.solve(hessian, found.gradient)
        volume = np.linalg.slogdet(hessian)[1] - np.linalg.slogdet(found.regularization)[1]
        misfit = found.objective - found.penalty
        rows.append((misfit, found.penalty / np.exp(t), found.objective + volume / 2))
    misfit, penalty, surprise = np.array(rows[::-1]).T
    x, y = np.gradient(np.log(misfit), ts), np.gradient(np.log(penalty), ts)
    bend = (x * np.gradient(y, ts) - y * np.gradient(x, ts)) / np.hypot(x, y) ** 3
    best = np.interp(COUNT / 2, misfit, ts), ts[bend.argmax()], ts[surprise.argmin()]
    return dict(zip(RULES, best, strict=True))


@pytest.fixture(scope="module")
def swept():
    ts = np.arange(-3, 5, 0.02)
    return {linear: sweep(Blur("matern", SIZE, linear=linear), ts) for linear in (True, False)}


def choose(model, rule):
    return ht.choose_weight(model, rule, data_count=COUNT, progress=False)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("linear", "weight", "unit"), [(True, 1e-5, 1), (True, 1e6, 1e-12), (False, 300, 1)]
)
def test_a_rule_finds_the_weight_of_the_sweep(swept, rule, linear, weight, unit):
    # Only the L-curve is the same in any units of J.
    model = Blur("matern", SIZE, weight=weight, linear=linear, unit=unit if rule == "lcurve" else 1)
    choice = choose(model, rule)
    assert np.log(weight * choice.weight) == pytest.approx(swept[linear][rule], abs=0.035)
    assert choice.hessian_actions == model.actions and not model.z.any()
    weights = choice.curve["weight"] / choice.weight
    # The L-curve also surveys its whole range for further corners.
    assert len(weights) <= (12 if rule == "lcurve" else 10)
    assert weights.min() < 0.101 and weights.max() > 9.9


@pytest.mark.parametrize("bounds", [None, (-1.0, 1.02)])
def test_the_curve_is_that_of_fresh_analyses(bounds):
    model = Blur("seminorm", SIZE, bounds, weight=3.0)
    ht.invert(model, progress=False)
    choice = choose(ht.analyze(model, 2.0, progress=False), "Morozov")
    for row in choice.curve.itertuples():
        fresh = Blur("seminorm", SIZE, bounds, weight=3.0 * row.weight)
        fresh.z = choice.estimate
        inversion = ht.invert(fresh, progress=False)
        result = ht.analyze(fresh, 2.0, progress=False)
        assert row.misfit + row.weight * row.regularization == pytest.approx(inversion.objective)
        assert row.ranking == pytest.approx(result.ranking, rel=2e-2) and row.rank == result.rank
        assert row.leader == next(iter(result.ranking))
        if row.weight == choice.weight:
            assert row.misfit == pytest.approx(COUNT / 2, rel=2e-3)
            assert choice.estimate == pytest.approx(inversion.z, abs=1e-5)
    assert choice.curve["held"].any() == bool(bounds)


def test_a_constant_in_the_prior_does_not_move_the_evidence(swept):
    class Offset(Blur):
        def penalty(self, z):
            value, *derivatives = super().penalty(z)
            return value + 50, *derivatives

    choice = choose(Offset("matern", SIZE, linear=True), "evidence")
    assert np.log(choice.weight) == pytest.approx(swept[True]["evidence"], abs=0.035)


def test_a_rule_without_an_answer_says_why():
    def linear(kind="matern", size=SIZE, **changes):
        model = Blur(kind, size, linear=True)
        vars(model).update(changes)
        return model

    noise = 0.05 * np.random.default_rng(1).standard_normal(COUNT)
    exact = linear(size=4).forward @ np.ones(4)
    for model, rule, cause in [
        (linear(measured=noise), "discrepancy", "no root.*too large"),
        (linear(size=4, measured=10 * noise), "discrepancy", "no root.*too small"),
        (linear(bounds=(0.0, 0.1)), "discrepancy", "no root.*bounds are wrong"),
        (linear(measured=noise), "evidence", "no maximum.*noise alone"),
        (linear(size=4, measured=exact), "L-curve", "no corner"),
        (linear("seminorm"), "evidence", "singular"),
        (linear(None), "lcurve", "no regularisation"),
        (linear(), "gcv", "rule must be"),
    ]:
        with pytest.raises(ht.InputError, match=cause):
            choose(model, rule)
    with pytest.raises(ht.InputError, match="data_count="):
        ht.choose_weight(linear())


def two_clusters(weight, gap=1e-3):
    """Return a problem whose singular values lie in two clusters, and its L-curve's corners."""
    rng = np.random.default_rng(3)
    values = np.concatenate([np.geomspace(1, 0.5, 6), gap * np.geomspace(1, 0.5, 6), [1e-8] * 48])
    truth = np.repeat([1.0, 100.0, 0.0], [6, 6, 48])
    data = values * truth + 1e-4 * rng.standard_normal(60)
    forward = values[:, None] * np.linalg.qr(rng.standard_normal((60, 60)))[0]

    def model(z, theta):
        x = z["x"]
        residual = forward @ x - data - theta["bias"]
        jacobian = np.column_stack([forward, -np.ones(60)])
        return (
            ht.Term(residual @ residual / 2, jacobian.T @ residual, jacobian.T @ jacobian),
            ht.Term(weight * x @ x / 2, weight * x, weight * np.eye(60)),
        )

    ts = np.arange(-30, 3, 0.005)
    gamma = np.exp(ts)[:, None]
    x = np.gradient(np.log(np.sum((data * gamma / (values**2 + gamma)) ** 2, axis=1)), ts)
    y = np.gradient(np.log(np.sum((data * values / (values**2 + gamma)) ** 2, axis=1)), ts)
    bend = (x * np.gradient(y, ts) - y * np.gradient(x, ts)) / np.hypot(x, y) ** 3
    halves = ts < np.log(gap**2), ts > np.log(gap**2)
    corners = [(ts[half][bend[half].argmax()], bend[half].max()) for half in halves]
    return ht.InverseProblem.from_arrays(model, {"x": np.zeros(60)}, {"bias": 0.0}), corners


@pytest.mark.parametrize("weight", [1e-12, 1e-9, 1e-6, 1e-3])
def test_both_corners_are_named_from_any_start(weight):
    problem, corners = two_clusters(weight)
    choice = choose(problem, "lcurve")
    found = np.log(weight * np.array(choice.corners))
    assert found == pytest.approx([t for t, _ in corners], abs=0.05)
    sharpest = max(corners, key=lambda corner: corner[1])[0]
    assert np.log(weight * choice.weight) == pytest.approx(sharpest, abs=0.05)
    assert choice.searched[0] < choice.corners[0] and choice.corners[1] < choice.searched[1]
    assert any("has 2 corners" in warning for warning in warnings_of(choice))


def test_a_corner_that_rounding_puts_out_of_reach_is_still_named():
    problem, corners = two_clusters(1.0)
    choice = choose(problem, "lcurve")
    assert any(f"{np.exp(corners[0][0]):.2g}" in warning for warning in warnings_of(choice))


def test_a_range_picks_out_either_corner():
    problem, corners = two_clusters(1e-6)
    for t, _ in corners:
        between = np.exp(t) / 1e-6 * np.array([0.8, 30])
        choice = ht.choose_weight(problem, "lcurve", between=between, progress=False)
        assert np.log(1e-6 * np.array(choice.corners)) == pytest.approx([t], abs=0.05)
        assert choice.searched == pytest.approx(between)


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_keeps_to_a_range(swept, rule):
    def within(low, high):
        model = Blur("matern", SIZE, weight=100.0, linear=True)
        between = best * low, best * high
        return ht.choose_weight(model, rule, between=between, data_count=COUNT, progress=False)

    best = np.exp(swept[True][rule]) / 100
    choice = within(0.3, 1.2)
    assert np.log(choice.weight / best) == pytest.approx(0, abs=0.035)
    tried = choice.curve["weight"][choice.curve["weight"] != 1] / best
    assert tried.between(0.2999, 1.2001).all()
    for outside in (3, 8), (0.1, 0.3), (2, 1), (0, 1):
        with pytest.raises(ht.InputError, match="between="):
            within(*outside)


@pytest.mark.slow
@pytest.mark.parametrize("gauss_newton", [False, True])
def test_the_present_ranking_is_that_of_the_result(gauss_newton):
    mesh = fd.IntervalMesh(30, 5e3)
    space = fd.FunctionSpace(mesh, "P", 1)
    (x,) = fd.SpatialCoordinate(mesh)

    def model(z, theta):
        field, level = z
        residual = fd.exp(field) + level * x / 5e6 - theta["a"] - theta["b"] * fd.sin(x / 700)
        penalty = field**2 + (300 * field.dx(0)) ** 2 + (level / 1e3) ** 2
        return fd.assemble(residual**2 * fd.dx), fd.assemble(2e-3 * penalty * fd.dx)

    problem = ht.InverseProblem.from_function(
        model,
        [fd.Function(space), fd.Constant(0.0)],
        {"a": fd.Constant(2.0), "b": fd.Constant(0.5)},
        deviations={"a": 0.1, "b": 0.3},
        region=x < 2e3,
    )
    ht.invert(problem, progress=False)
    result = ht.analyze(problem, gauss_newton=gauss_newton, progress=False)
    choice = ht.choose_weight(result, data_count=2, progress=False)
    (present,) = choice.curve.ranking[choice.curve.weight == 1]
    assert present == pytest.approx(result.ranking, rel=1e-4)
    assert result.impact.measure_name() in str(choice)
    assert any("an integral over the mesh" in warning for warning in warnings_of(choice))


@pytest.mark.slow
def test_a_parameter_of_the_regularisation_is_weighted_with_it():
    def problem(weight):
        def model(z, theta):
            misfit = (z[0] + z[1] - 3) ** 2 + 4 * (z[0] - theta["datum"]) ** 2
            return misfit, weight * ((z[0] - theta["mean"]) ** 2 + theta["scale"] * z[1] ** 2)

        theta = {"datum": 2.0, "mean": -1.0, "scale": 2.0}
        return ht.InverseProblem.from_function(model, [0.0, 0.0], theta)

    choice = ht.choose_weight(problem(1.0), data_count=2, lambda_min=1e-3, progress=False)
    again = problem(choice.weight)
    assert choice.estimate == pytest.approx(ht.invert(again, progress=False).estimate, rel=1e-5)
    assert choice.ranking == pytest.approx(ht.analyze(again, 1e-3, progress=False).ranking, 1e-4)


@pytest.mark.slow
def test_the_command_takes_a_problem_or_the_folder_of_a_run(tmp_path):
    out = tmp_path / "run"
    printed = main("weight", PLATE, "--set", "cells=4").stdout
    main("weight", PLATE, "--out", out)
    stored = json.loads((out / "weight.json").read_text())
    assert f"by {stored['weight']:.3g}." in printed and stored["data_count"] == 9
    main("weight", out, "--rule", "evidence")
    assert json.loads((out / "weight.json").read_text())["rule"] == "evidence"
    assert "The ranking along the weight" in (out / "report.html").read_text()
    for words, cause in [
        ((out, "--set", "cells=5"), "go with a PROBLEM"),
        ((out, "--rule", "best"), "--rule must be"),
        ((out, "--between", "2", "1"), "--between takes two factors"),
        ((out, "--between", "1e5", "1e6"), "Widen --between."),
        ((PLATE, "--out", out), "--force"),
    ]:
        done = main("weight", *words, check=False)
        assert done.returncode and cause in done.stderr
