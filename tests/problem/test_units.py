"""Units and offsets do not change the estimate, the rank, a verdict or a scaled index."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, assemble, dx, exp, grad, inner

from hdsa_tape import InverseProblem, analyze, invert
from hdsa_tape.problem.inverse_problem import program_of
from support.fresh_runs import assert_matches_fresh_runs
from support.taped_models import misfit, spaces

NATURAL = {"k": 1.0, "q": 1.0, "s": 1.0, "u": 1.0, "J": 1.0, "offset": 0.0}


def aquifer(units, regularized=True):
    """A log conductivity k and a recharge q, each a field, with an uncertain source s."""
    V, R = spaces()
    c = {name: Constant(value) for name, value in units.items()}
    x, y = fd.SpatialCoordinate(V.mesh())

    def model(z, theta):
        k, q, s = z[0] / c["k"], z[1] / c["q"], theta["s"] / c["s"]
        u, v = Function(V), fd.TestFunction(V)
        a = exp(k) * inner(grad(fd.TrialFunction(V)), grad(v)) * dx(degree=2)
        fd.solve(a == c["u"] * (s + q) * v * dx, u, DirichletBC(V, c["offset"], 1))
        M = units["J"] * assemble(((u - c["offset"]) / c["u"] - x * (1 + y) / 3) ** 2 * dx)
        P = units["J"] * 1e-3 * assemble((k**2 + q**2) * dx)
        return (M, P) if regularized else (M + P, None)

    z = [Function(V, name="k").assign(0.2 * units["k"]), Function(V, name="q")]
    return InverseProblem.from_function(model, z, {"s": Function(R, val=units["s"])})


@cache
def study(regularized=True, **changes):
    """Return, in natural units, what is found before and after the inversion."""
    units, found = NATURAL | changes, []
    problem = aquifer(units, regularized)

    def natural(fields):
        return np.concatenate([f.dat.data_ro / units[n] for f, n in zip(fields, "kq", strict=True)])

    for iterations in (2, None)[not regularized :]:
        inversion = invert(problem, max_iterations=iterations, progress=False)
        result = analyze(problem, 0.1, progress=False)
        verdicts = inversion.converged, result.diagnostics["converged"], result.rank * regularized
        found.append((verdicts, natural(result.estimate), natural(result.change("s")) * units["s"]))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("regularized", [True, False])
@pytest.mark.parametrize(
    "changes",
    [
        {"k": 1e-15, "q": 1e7},
        {"k": 1e20, "q": 1e-20, "s": 1e-20, "u": 1e20, "J": 1e20},
        {"k": 1e20, "q": 1e20, "s": 1e20, "u": 1e-20, "J": 1e-20},
        {"offset": 2e7, "u": 1e2},
    ],
    ids=str,
)
def test_a_study_is_the_same_in_any_units(changes, regularized):
    assert study(regularized)[-1][0][:2] == (True, True)
    for found, expected in zip(study(regularized, **changes), study(regularized), strict=True):
        assert found[0] == expected[0]
        for a, b in zip(found[1:], expected[1:], strict=True):
            np.testing.assert_allclose(a, b, atol=1e-5 * np.abs(b).max())


def test_newton_judges_each_field_alone():
    """The steps in c grow for a while, and are tiny beside the pressure."""

    def model(new):
        V, R = spaces()
        z, s, w = new.control(V), new.parameter(R), Function(V * V)
        (p, c), (q, v) = fd.split(w), fd.TestFunctions(V * V)
        F = ((p - 2e7) * q + (c + 2 * c / (0.01 + c) - 2 * s * exp(z) - 1) * v) * dx(degree=2)
        steps = {"snes_max_it": 20, "snes_convergence_test": "skip"}
        fd.solve(F == 0, w, solver_parameters=steps)
        return misfit(w.sub(1))

    assert_matches_fresh_runs(model)


@pytest.mark.parametrize("truth", [0.0, 1.0])
def test_an_estimate_that_is_uniform_to_the_optimisers_tolerance_is_converged(truth):
    V, _ = spaces()

    def model(z, theta):
        r = exp(z) * theta["s"] - Constant(np.exp(truth))
        return assemble(r**2 * dx), 1e-3 * assemble((z - Constant(truth)) ** 2 * dx)

    start = Function(V, val=np.linspace(0.3, 0.6, V.dim()))
    problem = InverseProblem.from_function(model, start, {"s": Constant(1.0)})
    problem.deviations = {"s": 0.01}
    assert invert(problem, tolerance=1e-6, progress=False).iterations < 20
    result, weight = analyze(problem, progress=False), np.exp(2 * truth)
    assert result.diagnostics["converged"] and not result.diagnostics["warnings"]
    assert result.set_indices["s"] == pytest.approx(weight / (weight + 1e-3), rel=1e-5)


@pytest.mark.slow
def test_a_logarithm_that_J_hardly_feels_is_not_probed_far_out():
    """Its slope alone would ask for a move of hundreds, and exp of that ruins the solve."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(8), "P", 1)

    def model(z, theta):
        u, v = fd.Function(space), fd.TestFunction(space)
        contact = 1e4 * fd.exp(theta["contact"]) * u * v * fd.ds
        fd.solve((u.dx(0) * v.dx(0) - z * v) * fd.dx + contact == 0, u)
        return fd.assemble((u - 1) ** 2 * fd.dx), fd.assemble(1e-3 * z**2 * fd.dx)

    z = fd.Function(space).assign(1.0)
    problem = InverseProblem.from_function(model, z, {"contact": fd.Constant(0.0)})
    assert 1e-3 < program_of(problem).examination.move[1][0] < 5
