"""A friction under the grounded ice alone: J ignores the other nodes, and the data are alike."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp, grad, inner

import hdsa_tape as ht
from support.decided import CAUSES, QUIET, errors

pytestmark = pytest.mark.slow


@cache
def inverted():
    mesh = fd.SquareMesh(26, 26, 1e5)
    V = fd.FunctionSpace(mesh, "CG", 1)
    x, _ = fd.SpatialCoordinate(mesh)
    grounded = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    grounded.interpolate(fd.conditional(x < 6e4, 1, 0))
    places = np.stack(np.meshgrid(*[np.linspace(0, 1e5, 27)] * 2), axis=-1).reshape(-1, 2)
    noise = 2e-3 * np.random.default_rng(0).standard_normal(len(places))
    values = 1 + 0.02 * np.sin(places[:, 0] / 1e4) + noise
    table = ht.Observations("speed", places, values, standard_deviation=2e-3)
    sensors = ht.Sensors(table, mesh, {"speed": None})

    def model(m, theta):
        speed, u, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
        a = (1e7 * inner(grad(u), grad(v)) + exp(grounded * m) * u * v) * dx(degree=2)
        fd.solve(a == theta["stress"] * v * dx, speed)
        penalty = grounded * (100 * inner(grad(m), grad(m)) + 1e-7 * m**2) * dx
        return sensors.misfit("speed", speed), fd.assemble(penalty)

    problem = ht.InverseProblem.from_function(
        model, fd.Function(V, name="m"), {"stress": fd.Constant(1.0)}, deviations={"stress": 0.01}
    )
    ht.invert(problem, tolerance=1e-9, **QUIET)
    return problem


@cache
def result_of(kind):
    limit = 64 if kind == "capped" else None
    return ht.analyze(inverted(), eigensolver=kind, max_actions=limit, trial=False, **QUIET)


def test_the_factor_leaves_out_what_j_ignores():
    results = found, expected = result_of("factor"), result_of("lanczos")
    assert found.curvature.method == "factor"
    assert found.rank == expected.rank
    assert found.ranking == pytest.approx(expected.ranking, rel=0.01)
    answers = [ht.posterior(result, sensitivities=False, test=False, **QUIET) for result in results]
    maps = [{name: getattr(x, name) for name in (*CAUSES, "information_gain")} for x in answers]
    assert max(errors(*maps).values()) < 1e-3
    assert "bound" not in str(answers[0])


def test_among_many_alike_no_datum_leads_by_its_sampling_error():
    found, expected = (ht.influence(result_of(k)).effects["speed"] for k in ("capped", "lanczos"))
    assert found.max() == pytest.approx(expected[found.argmax()], rel=0.02)
    assert found.max() == pytest.approx(expected.max(), rel=0.03)


def test_long_recurrences_lose_nothing_by_compression():
    """Point loads have much weight at the threshold, and take hundreds of steps."""
    exact = result_of("lanczos").curvature
    prior = exact.point.regularization.apply
    grounded = np.flatnonzero(exact.point.regularization_gradient)
    loads = np.eye(exact.controls.size)[:, grounded[::28]]
    found = result_of("capped").curvature.informed().solve(loads)
    expected = exact.informed().solve(loads)
    norms = [np.sqrt(np.sum(x * prior(x), axis=0)) for x in (found, expected, found - expected)]
    np.testing.assert_allclose(norms[0], norms[1], rtol=0.03)
    assert np.all(norms[2] <= 0.2 * norms[1])
