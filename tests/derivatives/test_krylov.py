"""The user's iterative solvers against factorisations, and the choice between the two."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc

from hdsa_tape import HDSAError, InverseProblem, Matern, SolveError, analyze, invert, linearize
from hdsa_tape.derivatives.equations import krylov
from hdsa_tape.linalg import digits, smoothed_noise
from hdsa_tape.linalg.sparse import factor, flexible
from hdsa_tape.problem.inverse_problem import model_of
from support.krylov_models import (
    MULTIGRID,
    NO_FACTORS,
    darcy,
    derivatives,
    stokes,
    transport,
)
from support.processes import python
from support.spies import calls_of

slow = pytest.mark.slow
NEWTON = {"snes_rtol": 1e-11}
SOLVERS = {
    "inner solver": {"ksp_type": "gmres", "pc_type": "ksp", "ksp_ksp_type": "gmres"}
    | {"ksp_pc_type": "jacobi", "ksp_ksp_rtol": 1e-3},
    "richardson": {"ksp_type": "richardson", "pc_type": "gamg", "ksp_rtol": 1e-10},
    "no test": {"ksp_type": "bcgs", "pc_type": "ilu", "ksp_convergence_test": "skip"}
    | {"ksp_max_it": 8, "ksp_norm_type": "none"},
    "matfree": {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "python"}
    | {"pc_python_type": "firedrake.AssembledPC", "assembled_pc_type": "ilu"},
}


@pytest.fixture
def iterations(monkeypatch):
    return calls_of(monkeypatch, krylov._Operators, "approximate")


@pytest.fixture
def factors(monkeypatch):
    """Those that are made, where even a small one counts as dear."""
    monkeypatch.setattr(factor, "_MULTIGRID_WORK", 0)
    return calls_of(monkeypatch, factor, "_serial")


@pytest.fixture(scope="module")
def factorized():
    return derivatives(transport({}), None)


def assert_same(found, expected, tolerance=1e-9):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_is_judged_by_its_true_residual(name, factorized, iterations):
    assert_same(derivatives(transport(NEWTON | SOLVERS[name]), NO_FACTORS), factorized)
    assert 0 < len(iterations) < 2000


def test_the_command_line_chooses_the_solver_and_does_not_loosen_it(factorized, iterations):
    given = {"flow_ksp_rtol": 1e-2, "flow_ksp_max_it": 50, "flow_ksp_atol": 1e-13}
    given |= {"flow_ksp_type": "bcgs", "flow_pc_type": "jacobi"}
    made = transport(NEWTON, options_prefix="flow")
    options = PETSc.Options()
    try:
        for key, value in given.items():
            options[key] = value
        assert_same(derivatives(made, NO_FACTORS), factorized)
    finally:
        for key in given:
            del options[key]
    assert iterations


@slow
def test_geometric_multigrid_follows_a_nonlinear_model(iterations):
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 2)[-1]
    made = transport(NEWTON | {"ksp_type": "gmres", "pc_type": "mg"}, mesh, reaction=5.0)
    found = derivatives(made, NO_FACTORS)
    assert iterations
    assert_same(found, derivatives(made, None))


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"closed": True},
        {"length": 1e6, "viscosity": 1e21},
    ],
    ids=["null space", "mantle in SI"],
)
def test_a_fieldsplit_gives_every_field_its_digits(options, iterations):
    found = derivatives(stokes(fd.UnitSquareMesh(5, 5), **options), NO_FACTORS)
    assert iterations
    plain = stokes(fd.UnitSquareMesh(5, 5), closed="closed" in options)
    assert_same(found, derivatives(plain, None), 1e-8)


@slow
def test_a_poor_preconditioner_gets_longer_cycles(factorized, monkeypatch):
    monkeypatch.setattr(krylov, "_RESTART", 1)
    cycles = calls_of(monkeypatch, flexible.FlexibleGmres, "_cycle")
    solves = calls_of(monkeypatch, flexible.FlexibleGmres, "solve")
    made = transport(NEWTON | {"ksp_type": "gmres", "pc_type": "none"})
    assert_same(derivatives(made, NO_FACTORS), factorized)
    assert 0 < len(cycles) < 12 * len(solves)


@slow
def test_a_factor_by_mumps_keeps_them_too(monkeypatch):
    expected = derivatives(stokes(fd.UnitSquareMesh(5, 5)), None)
    monkeypatch.setattr(factor, "_SUPERLU_BYTES", 0)
    mantle = stokes(fd.UnitSquareMesh(5, 5), length=1e6, viscosity=1e21)
    assert_same(derivatives(mantle, None), expected, 1e-8)


@slow
def test_a_field_that_is_only_rounding_is_no_stall():
    made = stokes(fd.UnitSquareMesh(5, 5), stirring=0.0)
    assert_same(derivatives(made, NO_FACTORS)[:1], derivatives(made, None)[:1], 1e-8)


class Blind(fd.PCBase):
    """No preconditioner, which loses the unknowns beyond its `rows`."""

    rows = slice(None)

    def initialize(self, pc):
        pass

    def apply(self, pc, x, y):
        y.set(0.0)
        y.array_w[self.rows] = x.array_r[self.rows]

    update = initialize
    applyTranspose = apply


def blinded_action(monkeypatch, budget):
    solver = {"ksp_type": "gmres", "pc_type": "python", "pc_python_type": f"{__name__}.Blind"}
    problem = InverseProblem.from_function(*transport(NEWTON | solver), memory_budget=budget)
    point = linearize(problem)
    monkeypatch.setattr(Blind, "rows", slice(60))
    return point.hessian(np.cos(np.arange(len(point.z)) ** 2.0))


def test_a_stall_is_named(monkeypatch):
    with pytest.raises(SolveError, match="Krylov solver stalls at a relative residual"):
        blinded_action(monkeypatch, NO_FACTORS)


def test_a_factor_that_fits_takes_over_from_a_stall(factorized, iterations, monkeypatch):
    monkeypatch.setattr("hdsa_tape.derivatives.equations.solve_costs.factor_work", lambda *_: 1e30)
    assert_same([blinded_action(monkeypatch, None)], factorized[1:2])
    assert iterations


@pytest.mark.slow
def test_a_symmetric_matrix_is_its_own_transpose(monkeypatch):
    made = calls_of(monkeypatch, krylov, "_set_up")
    derivatives(darcy(4), NO_FACTORS)
    assert made
    assert not any(transpose for *_, transpose in made)


@slow
def test_a_dear_factor_waits_until_solves_have_paid_for_it(monkeypatch):
    factors = calls_of(monkeypatch, factor, "_serial")
    point = linearize(InverseProblem.from_function(*darcy(22)))
    direction = np.cos(np.arange(len(point.z)) ** 2.0)
    first = point.hessian(direction)
    assert not factors
    for _ in range(30):
        later = point.hessian(direction)
    assert len(factors) == 1
    assert_same([first], [later])


def test_a_level_that_is_left_open_is_still_found(factors):
    with pytest.raises(HDSAError, match="singular, and J depends on the part"):
        InverseProblem.from_function(*darcy(4, is_open=True))


@slow
def test_newton_s_steps_ask_for_few_digits_and_end_at_the_same_estimate(monkeypatch, iterations):
    solver = NEWTON | MULTIGRID | {"ksp_type": "gmres"}

    def inverted(budget):
        made = transport(solver, reaction=5.0)
        problem = InverseProblem.from_function(*made, memory_budget=budget)
        iterations.clear()
        return invert(problem, tolerance=1e-9, progress=False), len(iterations)

    exact, _ = inverted(None)
    monkeypatch.setattr("hdsa_tape.derivatives.equations.solve_costs.is_dear", lambda *_: True)
    loose, few = inverted(NO_FACTORS)
    monkeypatch.setattr(digits, "tolerance", lambda: digits.FULL)
    _, many = inverted(NO_FACTORS)
    assert loose.converged
    assert_same([loose.z], [exact.z], 1e-7)
    assert few < 0.75 * many


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["matern", "smooth"])
def test_a_prior_without_room_for_factors_gives_the_same_operators(prior, monkeypatch):
    def operators(budget):
        problem = InverseProblem.from_function(*darcy(4, prior), memory_budget=budget)
        model = model_of(problem)
        regularization = model.at(model.current()).regularization
        block = model.controls.random(2, seed=0)
        return regularization.apply(block), regularization.factorize()(block)

    expected = operators(None)
    factors = calls_of(monkeypatch, factor, "_serial")
    assert_same(operators(NO_FACTORS), expected, 1e-10)
    assert not factors


def test_a_matern_field_is_sampled_by_multigrid_as_by_a_factor(monkeypatch):
    V = fd.FunctionSpace(fd.UnitCubeMesh(4, 4, 4), "P", 1)
    exact = Matern(V, 2e20, 1.0)
    sample = exact.sample(seed=1).dat.data_ro
    variance = exact.variance().dat.data_ro
    factors = calls_of(monkeypatch, factor, "_serial")
    monkeypatch.setattr(smoothed_noise, "_FACTOR_BYTES", 0)
    monkeypatch.setattr(smoothed_noise, "_ENTRIES", 0)
    field = Matern(V, 2e20, 1.0)
    assert_same([field.sample(seed=1).dat.data_ro], [sample])
    with pytest.warns(RuntimeWarning, match="sampled, to 3%"):
        np.testing.assert_allclose(field.variance().dat.data_ro, variance, rtol=0.15)
    assert not factors


@slow
def test_a_singular_prior_that_is_dear_to_factorise_gives_the_same_indices(monkeypatch):
    def indices():
        problem = InverseProblem.from_function(*darcy(4, "gradient"))
        invert(problem, tolerance=1e-9, progress=False)
        return list(analyze(problem, progress=False).set_indices.values())

    expected = indices()
    monkeypatch.setattr(factor, "_MULTIGRID_WORK", 0)
    monkeypatch.setattr(factor, "factor_work", lambda *_: 1e30)
    assert_same([indices()], [expected], 1e-7)


@slow
def test_studies_on_a_split_mesh_match_one_rank():
    script = Path(__file__).with_name("run_krylov.py")
    one, two = (json.loads(python(script, ranks=n).stdout.splitlines()[-1]) for n in (1, 2))
    assert len(one) == 3
    for name, numbers in one.items():
        np.testing.assert_allclose(two[name], numbers, rtol=1e-7, err_msg=name)
