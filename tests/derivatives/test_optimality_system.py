"""The sparse factor of the Hessian, against dense algebra on the tape's own actions."""

import gc
import weakref
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, assemble, dx, exp, grad, inner

from hdsa_tape import Matern
from hdsa_tape.analysis.updates import FirstOrderUpdate
from hdsa_tape.curvature.factor.curvature import factor_curvature
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import identity
from hdsa_tape.linalg.sparse import factor, paired
from hdsa_tape.objective.counted import Cost, Counted
from hdsa_tape.objective.joint import Joint
from hdsa_tape.objective.plus import Plus, Tilt
from hdsa_tape.objective.protocol import hessian
from hdsa_tape.objective.restricted import restricted
from hdsa_tape.objective.sparse_system import SparseSystem, Summand, Summands, Workspace
from hdsa_tape.objective.weighted import Weighted
from hdsa_tape.problem.inverse_problem import model_of
from support import steady_models as steady
from support.processes import python
from support.steady_models import assert_matches_dense

QUICK = ("readings_at_every_node", "gradient_penalty")
NAMES = [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in steady.PROBLEMS]


@cache
def made(name="readings_at_every_node"):
    return model_of(steady.PROBLEMS[name](), "auto")


def fresh(model, step=1.0):
    return model.fresh(step * model.current())


@pytest.mark.parametrize("by_mumps", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_system_matches_dense_algebra(name, by_mumps, monkeypatch):
    if by_mumps:
        monkeypatch.setattr(paired, "_PANEL_BYTES", 0)
    model = made(name)
    space = model.controls
    point = fresh(model)
    assert_matches_dense(space, point)
    assert_matches_dense(space, point.gauss_newton(), weights=[1.0])
    free = 1.0 * (space.random(1, seed=5)[:, 0] < 0.7)
    assert_matches_dense(space, restricted(space, point, free), weights=[1.0, -2.0])
    steady.assert_solves_with_prior(space, point)


def test_wrappers_answer_for_their_own_hessian_or_not_at_all():
    model = made()
    space = model.controls
    z = model.current()
    point = Counted(Weighted(model, 4.0), Cost()).at(z)
    assert_matches_dense(space, point)
    free = 1.0 * (z < 0.1)
    assert_matches_dense(space, restricted(space, point, free).gauss_newton(), weights=[1.0])
    assert_matches_dense(space, Plus(model, [Tilt(space, z, 1 + z)]).at(z), weights=[1.0])
    curved = FirstOrderUpdate(space, z, 1 + z, 1.0)
    assert Plus(model, [curved]).at(z).optimality_system() is None
    joint = Joint(model, lambda block, transpose=False: block)
    assert joint.around(point).optimality_system() is None


def test_a_factor_serves_the_wrappers_of_its_point_until_another_point_has_one():
    model = made()
    point = model.at(model.current())
    gc.disable()
    try:
        kept = weakref.ref(Counted(model, Cost()).at(point.z).optimality_system().factorize())
        unbounded = restricted(model.controls, point, np.ones(len(point.z)))
        point.optimality_system().negative_count(-1.0)
        assert unbounded.optimality_system().factorize() is kept()
        later = weakref.ref(fresh(model, 1.1).optimality_system().factorize())
        assert kept() is None
        assert later() is None
    finally:
        gc.enable()


def test_a_factor_that_is_only_near_preconditions_the_action_and_a_wrong_one_is_refused():
    model = made()
    space = model.controls
    point = fresh(model).gauss_newton()
    terms = point.optimality_system().terms

    def with_matrix_times(factor):
        misfit = Summand(terms.misfit.apply, lambda: terms.misfit.matrix.times(factor))
        return SparseSystem(Summands(space, terms.cost, misfit, terms.prior, Workspace(1e9)))

    near = with_matrix_times(1.01).factorize()
    units = identity(space)
    np.testing.assert_allclose(near.solve(hessian(point, units)), units, atol=1e-9)
    assert near.inverse_diagonal() is None
    with pytest.raises(SolveError, match="too far"):
        near.log_determinant()
    with pytest.raises(SolveError, match="does not agree"):
        with_matrix_times(0.1).factorize()


def test_a_factor_that_is_only_near_gives_no_curvature():
    model = made()
    point = fresh(model).gauss_newton()
    assert factor_curvature(model, point, 0 * point.z, 1.0) is not None
    point = fresh(model, 1.1).gauss_newton()
    misfit = point.optimality_system().terms.misfit
    misfit.matrix = misfit.matrix.times(1.01)
    assert factor_curvature(model, point, 0 * point.z, 1.0) is None


def test_rounding_in_the_action_spoils_no_count_and_no_determinant():
    model = made()
    space = model.controls
    terms = fresh(model).gauss_newton().optimality_system().terms
    rng = np.random.default_rng(0)

    def rounded_to(share):
        def apply(block):
            return terms.misfit.apply(block * (1 + share * rng.standard_normal(block.shape)))

        misfit = Summand(apply, lambda: terms.misfit.matrix)
        return SparseSystem(Summands(space, terms.cost, misfit, terms.prior, Workspace(1e9)))

    exact = SparseSystem(terms)
    assert rounded_to(3e-4).negative_count(-1.0) == exact.negative_count(-1.0)
    system = rounded_to(1e-6)
    rough = system.factorize(2.0, rough=True)
    assert rough.log_determinant() == pytest.approx(exact.factorize(2.0).log_determinant())
    with pytest.raises(SolveError, match="does not agree"):
        system.factorize(2.0)


def test_a_singular_hessian_is_refused():
    def model(m, theta):
        slope = assemble(inner(grad(m), grad(m)) * dx)
        return assemble(theta["load"] * (m.dx(0) - 1) ** 2 * dx), slope

    model = model_of(steady.problem_of(model, steady.wavy(steady.space())), "auto")
    with pytest.raises(SolveError, match="singular"):
        fresh(model).optimality_system().factorize()


def stepping(steps):
    def model(m, theta):
        h = theta["load"]
        for _ in range(steps):
            h = steady.head(m, h)
        return steady.squares(h), assemble(inner(grad(m), grad(m)) * dx)

    return model


def floating(m, theta):
    V = m.function_space()
    h, u, v = Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    load = theta["load"] * (fd.SpatialCoordinate(V.mesh())[0] - 0.5) * v * dx
    constants = fd.VectorSpaceBasis(constant=True, comm=V.comm)
    a = exp(m) * inner(grad(u), grad(v)) * dx(degree=2)
    fd.solve(a == load, h, nullspace=constants, solver_parameters={"ksp_rtol": 1e-12})
    return assemble(inner(grad(h), grad(h)) * dx), assemble(inner(grad(m), grad(m)) * dx)


@pytest.mark.parametrize(
    ("model", "engine", "options"),
    [
        (stepping(13), "auto", {}),
        (stepping(1), "replay", {}),
        (stepping(1), "auto", {"memory_budget": "100kB"}),
        (lambda m, theta: (stepping(1)(m, theta)[0], None), "auto", {}),
        (floating, "auto", {}),
    ],
    ids=["time loop", "replay", "no memory", "no prior", "singular solve"],
)
@pytest.mark.slow
def test_where_there_is_no_system(model, engine, options):
    model = model_of(steady.problem_of(model, steady.wavy(steady.space()), **options), engine)
    point = model.at(model.current())
    assert point.optimality_system() is None
    assert engine == "replay" or point.gauss_newton().optimality_system() is None


@pytest.mark.slow
def test_priors_of_one_length_share_two_factors_at_all_points(monkeypatch):
    sizes = []

    def factorize(matrix, *arguments):
        sizes.append(matrix.rows.size)
        return original(matrix, *arguments)

    original = factor.factorize
    monkeypatch.setattr(factor, "factorize", factorize)
    V = steady.space()
    priors = [Matern(V, 0.5, 0.5), Matern(V, 0.2, 0.5)]

    def model(z, theta):
        misfit = steady.squares(steady.head(z[0], theta["load"] * z[1]))
        return misfit, priors[0](z[0]) + 2 * priors[1](z[1])

    controls = [steady.wavy(V), Function(V, name="source").assign(1.0)]
    model = model_of(steady.problem_of(model, controls), "auto")
    block = model.controls.random(2, seed=0)
    for step in (1.0, 1.2):
        regularization = fresh(model, step).regularization
        solved = regularization.factorize()(block)
        np.testing.assert_allclose(regularization.by_sweeps(solved), block, atol=1e-10)
    assert sizes == [V.dim(), V.dim()]  # M and K


@pytest.mark.slow
@pytest.mark.parametrize("division", ["mesh", "ensemble"])
def test_systems_match_dense_algebra_on_two_ranks(division):
    script = Path(__file__).with_name("run_systems.py")
    assert python(script, division, ranks=2).stdout == "matched\n"
