"""Every inversion starts its nonlinear solves warm, and still ends where the user's model does."""

import firedrake as fd
import numpy as np
import pytest
from frozen.problems import BAR

import hdsa_tape as ht
from hdsa_tape.analysis.continuation import Continuation
from hdsa_tape.derivatives.engines.engine import Engine
from support.processes import main
from support.taped_models import TIGHT, spaces

QUIET = {"progress": False}


@pytest.fixture
def runs(monkeypatch):
    """Whether each run of a model from now on started warm."""
    found, fresh = [], Engine.fresh

    def noted(*arguments, **keywords):
        point = fresh(*arguments, **keywords)
        found.append(point.is_warm)
        return point

    monkeypatch.setattr(Engine, "fresh", noted)
    return found


@pytest.fixture(scope="module")
def result():
    problem = ht.build(BAR)
    ht.invert(problem, **QUIET)
    return ht.analyze(problem, **QUIET)


DECISIONS = {
    "verify": lambda result: ht.verify(result, 2, **QUIET),
    "predict": lambda result: ht.predict(result, {"radiation": 0.2}, exact=True, **QUIET),
    "global_indices": lambda result: ht.global_indices(result, 3, **QUIET),
    "choose_weight": lambda result: ht.choose_weight(result, **QUIET),
    "marginalize": lambda result: ht.marginalize(result, exact=True, **QUIET),
    "refine": lambda result: ht.refine(result, cells=150, **QUIET),
}


@pytest.mark.parametrize("decision", DECISIONS)
def test_a_decision_inverts_again_warm(result, runs, decision):
    DECISIONS[decision](result)
    assert sum(runs) >= 2 and runs.count(False) <= 3


def test_a_callback_and_the_command_line_change_no_run(runs, tmp_path):
    def study(**keywords):
        runs.clear()
        problem = ht.build(BAR)
        ht.invert(problem, **QUIET, **keywords)
        ht.analyze(problem, **QUIET)
        return list(runs)

    plain = study()
    assert sum(plain) > len(plain) / 2
    assert study(callback=lambda state: None) == plain
    runs.clear()
    main("run", BAR, "--out", tmp_path / "run")
    assert runs == plain


def test_a_resumed_run_ends_at_the_unbroken_estimate():
    states = []
    unbroken = ht.invert(ht.build(BAR), callback=states.append, **QUIET)
    for state in states[1], states[len(states) // 2]:
        resumed = ht.invert(ht.build(BAR), resume=state, **QUIET)
        assert resumed.iterations == unbroken.iterations
        np.testing.assert_allclose(resumed.z, unbroken.z, rtol=0, atol=1e-9)


def bistable(target, start, weight=1e-6):
    """u³ − u = z + θ has three roots within ±0.38. From u = 2, Newton finds the highest."""
    space = spaces()[0]

    def model(z, theta):
        u = fd.Function(space).assign(2.0)
        residual = (u**3 - u - z - theta["load"]) * fd.TestFunction(space) * fd.dx
        fd.solve(residual == 0, u, solver_parameters=TIGHT | {"snes_max_it": 500})
        misfit = fd.assemble((u - target) ** 2 * fd.dx)
        return misfit, weight * fd.assemble((z - start) ** 2 * fd.dx), {"u": fd.assemble(u * fd.dx)}

    real = fd.FunctionSpace(space.mesh(), "R", 0)
    z, load = fd.Function(real).assign(start), fd.Function(real)
    return ht.InverseProblem.from_function(model, z, {"load": load})


def test_a_run_that_left_the_users_branch_resumes_to_the_unbroken_estimate():
    # Warm starts stay on the lowest root up to u = −0.9, where the user's solver finds the highest.
    states, keywords = [], {"max_iterations": 12, **QUIET}
    unbroken = ht.invert(bistable(-0.9, -3.0), callback=states.append, **keywords)
    astray = [state for state in states if state.memory["warm"] and abs(state.z[0]) < 0.3]
    cold = [state for state in states if state.memory["cold"]]
    assert astray and cold and unbroken.z[0] < -0.38
    for state in astray[0], cold[2]:
        resumed = ht.invert(bistable(-0.9, -3.0), resume=state, **keywords)
        assert resumed.z == pytest.approx(unbroken.z, abs=1e-9)


def test_a_prediction_is_on_the_branch_that_the_users_solver_finds():
    # R holds z near −3, so θ = 3.1 leads along the lowest root to where there is a higher one.
    problem = bistable(-1.0, -3.0, weight=1e4)
    ht.invert(problem, **QUIET)
    prediction = ht.predict(ht.analyze(problem, **QUIET), {"load": 3.1}, exact=True, **QUIET)
    z = float(prediction.estimate)
    highest = np.roots([1, 0, -1, -(z + 3.1)]).real.max()
    assert prediction.values["u"] == pytest.approx(highest, rel=1e-8)


def test_a_warm_search_that_strays_on_another_branch_is_repeated_cold():
    mesh = fd.UnitIntervalMesh(4)
    V = fd.FunctionSpace(mesh, "DG", 0)

    def model(m, theta):
        u = fd.Function(V).assign(0.5)
        F = (u**3 - u - theta["t"] - 0.1 * m) * fd.TestFunction(V) * fd.dx
        fd.solve(F == 0, u, solver_parameters={**TIGHT, "snes_linesearch_type": "basic"})
        return fd.assemble(50 * (u + 0.98) ** 2 * fd.dx), fd.assemble(0.5 * m**2 * fd.dx)

    problem = ht.InverseProblem.from_function(model, fd.Function(V), {"t": fd.Constant(0.0)})
    ht.invert(problem, **QUIET)
    continuation = Continuation(ht.analyze(problem, 0.01, **QUIET), stationary=True)
    rise = np.ones(1)
    change = continuation.nearby(rise, continuation.tangent(rise), 0.6)
    start = fd.Function(V, val=ht.linearize(problem).z + change)
    there = ht.InverseProblem.from_function(model, start, {"t": fd.Constant(0.6)})
    assert np.abs(ht.linearize(there).gradient).max() < 1e-6
