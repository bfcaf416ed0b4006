"""The block kernels, and solves with H_R, against dense algebra."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, assemble, dx, exp
from firedrake.adjoint import AutoregressiveCovariance
from mpi4py import MPI
from pyop2.configuration import configuration
from scipy import sparse

from hdsa_tape import HDSAError
from hdsa_tape.derivatives.equations.assembler import Assembler
from hdsa_tape.linalg.sparse import kernels
from hdsa_tape.linalg.sparse.factor import factorize
from hdsa_tape.linalg.sparse.interleave import bind_copy
from hdsa_tape.linalg.sparse.layout import Layout, Stack
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.linalg.sparse.refactor import plan_of
from hdsa_tape.linalg.sparse.tensor import Contraction
from hdsa_tape.problem.inverse_problem import model_of
from support.fresh_runs import problem_of
from support.taped_models import misfit, poisson


def wrapped(dense):
    stack, csr = Stack([Layout(MPI.COMM_SELF)] * len(dense)), sparse.csr_array(dense)
    return Sparse.from_csr(stack, stack, (csr.indptr, csr.indices, csr.data))


@pytest.fixture(params=[2, 4, 8])
def registers(request, monkeypatch):
    """Compile the kernels as for NEON, AVX2 and AVX-512, whichever this processor has."""
    monkeypatch.setattr(kernels, "_FLAGS", (*kernels._FLAGS, f"-DWIDEST={request.param}"))
    monkeypatch.setitem(configuration, "cflags", "")  # optimised, as users have them
    for name in ("_library", "kernel"):
        getattr(kernels, name).cache_clear()
        request.addfinalizer(getattr(kernels, name).cache_clear)


@pytest.mark.parametrize("seed", range(20))
def test_products_and_solves_on_blocks_of_any_width(seed, registers):
    rng = np.random.default_rng(seed)
    n, width = rng.integers(1, 40), seed + 1
    dense = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.2) + 4 * np.eye(n)
    # Odd seeds put zeros on the diagonal; all scale the rows unevenly.
    dense = 10.0 ** rng.integers(-6, 6, (n, 1)) * np.roll(dense, seed % 2, axis=1)
    matrix, x = wrapped(dense), rng.standard_normal((n, width))
    for transpose, A in ((False, dense), (True, dense.T)):
        y = np.ones((n, width))
        matrix.add_to(y, x, -2.0, transpose)
        assert (abs(y - 1 + 2 * A @ x) <= 1e-14 * (1 + abs(A) @ abs(x))).all()
        solved = factorize(matrix, 2, np.inf).solve(x, transpose)
        assert (abs(A @ solved - x) <= 1e-10 * (abs(A) @ abs(solved))).all()


@pytest.mark.parametrize("shape", [(400,), (21, 19), (8, 7, 7)])
@pytest.mark.parametrize("saddle", [False, True])
def test_solves_on_grids_whose_factors_have_wide_panels(shape, saddle, registers):
    rng, grid = np.random.default_rng(0), np.ones((1, 1))
    for n in shape:
        grid = np.kron(grid, np.eye(n, k=-1) + np.eye(n) + np.eye(n, k=1))
    dense = grid * rng.standard_normal(grid.shape) + 4 * len(shape) * np.eye(len(grid))
    if saddle:
        constraints = (grid * rng.standard_normal(grid.shape))[::5]
        dense = sparse.bmat([[dense, constraints.T], [constraints, None]]).toarray()
    factor = factorize(wrapped(dense), len(shape), np.inf)
    for width in (1, 2, 3, 8, 11):
        x = rng.standard_normal((len(dense), width))
        np.testing.assert_allclose(factor.solve(dense @ x), x, atol=1e-10)
        np.testing.assert_allclose(factor.solve(dense.T @ x, transpose=True), x, atol=1e-10)


def test_narrow_blocks_side_by_side(registers):
    rng = np.random.default_rng(0)
    for count, width in ((8, 1), (6, 1), (3, 1), (4, 2), (2, 3), (2, 4)):
        parts = rng.standard_normal((count, 7, width))
        whole, copies = np.empty((7, count * width)), np.empty_like(parts)
        bind_copy("join", parts, whole)()
        np.testing.assert_array_equal(whole, np.hstack(parts))
        bind_copy("split", copies, whole)()
        bind_copy("drain", [copies[0]] * count, whole)()
        np.testing.assert_allclose(copies[0], parts[0] + parts.sum(axis=0))
        np.testing.assert_array_equal(copies[1:], parts[1:])
        assert not whole.any()


def test_many_vectors_meet_the_entries_of_one_direction(registers):
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((9, 9)) * (rng.random((9, 9)) < 0.6)
    matrix = wrapped(dense)
    u, y, scales = rng.random((19, 9)), np.ones((19, 9, 1)), rng.random(19)
    operands, entries = list(zip(u, y, scales, strict=True)), matrix.value[:, None].copy()
    Contraction(matrix.pattern, entries, False, operands)()
    np.testing.assert_allclose(y[..., 0], 1 + scales[:, None] * u @ dense.T)
    Contraction(matrix.pattern, entries, True, operands)()
    np.testing.assert_allclose(entries[:, 0], (dense + scales * y[..., 0].T @ u)[dense != 0])


def test_entries_that_vanish_make_no_fill_until_they_appear():
    line = np.eye(12, k=-1) + np.eye(12) + np.eye(12, k=1)
    nine = 20 * np.eye(144) - np.kron(line, line)
    five = nine * (np.kron(line, np.eye(12)) + np.kron(np.eye(12), line))
    matrix, x = wrapped(nine), np.cos(np.arange(144.0))[:, None]
    sizes = []
    for dense in (five, 2 * five, nine, five):
        factor = factorize(matrix.with_values(dense[nine != 0]), 2, np.inf)
        np.testing.assert_allclose(factor.solve(dense @ x), x, atol=1e-13)
        sizes.append(factor.nbytes)
    assert sizes[0] == sizes[1] < sizes[2] == sizes[3]


@pytest.mark.parametrize("dense", [[[1, 0], [0, 0]], [[1, 1], [1, 1]], [[1, 0], [0, np.nan]]])
def test_a_singular_matrix_is_a_failed_solve(dense):
    with pytest.raises(HDSAError, match="singular|not finite"):
        factorize(wrapped(np.array(dense, dtype=float)), 2, np.inf)


@pytest.mark.parametrize("make", [fd.FunctionSpace, fd.VectorFunctionSpace])
def test_a_form_that_is_assembled_often_stays_what_firedrake_assembles(make):
    mesh = fd.UnitSquareMesh(60, 60)
    V, weight = make(mesh, "CG", 1), Function(fd.FunctionSpace(mesh, "CG", 1))
    integrand = weight * fd.inner(fd.TrialFunction(V).dx(0), fd.TestFunction(V))
    form = integrand * dx + integrand * fd.ds(1)
    assembler, rng = Assembler(form), np.random.default_rng(0)
    for _ in range(45):
        weight.dat.data[:] = rng.standard_normal(61**2)
        found = assembler()
    np.testing.assert_allclose(found, assemble(form).petscmat.getValuesCSR()[2], atol=1e-15)


@pytest.mark.parametrize("worth", [0, np.inf])
def test_forms_of_one_sparsity_take_turns_in_one_matrix(monkeypatch, worth):
    monkeypatch.setattr("hdsa_tape.derivatives.equations.assembler._WORTH_COMPILING", worth)
    V = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    forms = [u.dx(0) * v * dx, u * v * dx, u * v * fd.ds(1), u * v * fd.ds(2)]
    workspaces = {}
    assemblers = [Assembler(form, workspaces) for form in forms]
    for assembler, form in 2 * list(zip(assemblers, forms, strict=True)):
        expected = assemble(form).petscmat.getValuesCSR()[2]
        np.testing.assert_allclose(assembler(), expected, atol=1e-15)
    assert len(workspaces) == 2


def through_a_mean(z):
    return misfit(z) + assemble(z * dx) ** 2


PENALTIES = {
    "assembled": misfit,
    "assigned": lambda z: misfit(Function(z.function_space()).assign(2 * z - 1)),
    "interpolated": lambda z: misfit(Function(z.function_space()).interpolate(exp(z))),
    "mean": through_a_mean,
    "solve": lambda z: misfit(z) + 100 * misfit(poisson(Function(z.function_space()), z, z)),
    "covariance": lambda z: AutoregressiveCovariance(z.function_space(), 0.2, m=4, seed=0).norm(z),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PENALTIES)
def test_h_r_is_the_second_difference_of_r_and_its_solve_inverts_it(name):
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)

    def model(new):
        z = new.control(V)
        return misfit(z), PENALTIES[name](z)

    engine = model_of(problem_of(model))
    z, block = engine.current(), engine.controls.random(3, 0)
    penalty, v = engine.at(z).regularization, block[:, 0]
    R = [PENALTIES[name](engine.controls.to_objects(z + s * v)[0]) for s in (-1e-3, 0, 1e-3)]
    assert v @ penalty.apply(block)[:, 0] == pytest.approx((R[0] - 2 * R[1] + R[2]) * 1e6, rel=1e-5)
    shift = np.linspace(0, 1e-3, len(z))
    images = penalty.apply(block) + shift[:, None] * block
    np.testing.assert_allclose(penalty.factorize(shift)(images), block, atol=1e-8)


@pytest.mark.parametrize("shape", [(50,), (13, 11), (6, 5, 5)])
def test_one_plan_factorises_each_matrix_of_its_pattern(shape):
    rng, grid = np.random.default_rng(0), np.ones((1, 1))
    for n in shape:
        grid = np.kron(grid, np.eye(n, k=-1) + np.eye(n) + np.eye(n, k=1))
    pattern, x = sparse.csr_array(grid), rng.standard_normal((len(grid), 3))
    plan, made = plan_of(pattern.indptr, pattern.indices), []
    for _ in range(3):
        dense = grid * rng.standard_normal(grid.shape) + 3 ** len(shape) * np.eye(len(grid))
        made.append((dense, plan.factorize(dense[pattern.nonzero()])))
    for dense, factor in made:  # a later factorisation leaves the earlier ones alone
        np.testing.assert_allclose(factor.solve(dense @ x), x, atol=1e-11)
        np.testing.assert_allclose(factor.solve(dense.T @ x, transpose=True), x, atol=1e-11)


def test_a_tiny_pivot_gives_way_to_pivoting():
    dense, x = np.array([[1e-17, 1, 1], [1, 1e-17, 2], [3, 1, 1e-17]]), np.eye(3)
    np.testing.assert_allclose(factorize(wrapped(dense), 1, np.inf).solve(dense), x, atol=1e-14)
