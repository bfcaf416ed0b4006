"""Terms that are affine in a step's own variables are applied without a matrix for each step."""

from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from ufl.algorithms import expand_derivatives

from hdsa_tape.derivatives.equations import form_tensors, many_sources
from hdsa_tape.derivatives.equations.affine import is_affine
from hdsa_tape.derivatives.equations.form_tensors import FEWEST_ENTRIES
from hdsa_tape.linalg.sparse.colouring import Colouring
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.linalg.sparse.pattern import Pattern
from hdsa_tape.linalg.sparse.probing import probed, summed
from hdsa_tape.linalg.sparse.tensor import Contraction
from hdsa_tape.problem.inverse_problem import model_of
from support.fresh_runs import assert_matches_fresh_runs, problem_of
from support.looped_models import (
    LOOPS,
    advection_and_diffusion,
    assemblies_kept,
    assert_matches_stored_matrices,
    forcing_with_gaps,
    line,
    nonlinear_reaction,
)
from support.processes import python

HEAT = LOOPS["heat_with_a_source_and_boundary_data"]
SHAPE = (11, 9, 7)

pytestmark = pytest.mark.usefixtures("tensors_at_any_size")


def pattern_of(mask):
    csr = sparse.csr_array(mask)
    rows, columns = (Layout(MPI.COMM_SELF, rows=count) for count in mask.shape)
    return Pattern(rows, columns, csr.indptr, csr.indices)


@pytest.fixture
def T():
    rng = np.random.default_rng(0)
    return rng.standard_normal(SHAPE) * (rng.random(SHAPE) < 0.08)


def tensor_of(matrix, reach):
    """Probe a function from a vector to a dense matrix."""

    def assemble(given):
        return matrix(given.get(0, np.zeros(SHAPE[1]))).ravel()

    constant = Sparse(pattern_of(np.ones(SHAPE[::2])), assemble({}))
    return probed(assemble, constant, {0: Colouring(pattern_of(reach))})


@pytest.mark.parametrize(("width", "count"), [(1, 1), (1, 11), (3, 5), (8, 4), (15, 6)])
def test_products_match_dense_algebra_beside_a_far_larger_constant(T, width, count):
    rng = np.random.default_rng(1)
    offset = 1e20 * rng.standard_normal(SHAPE[::2])
    tensor = tensor_of(lambda u: offset + np.einsum("ijk,j->ik", T, u), T.any(axis=2))
    np.testing.assert_array_equal(tensor.constant.to_scipy().toarray(), offset)
    (slope,) = tensor.slopes
    assert slope.entries.pattern.entries == np.count_nonzero(T)

    u, scales = rng.standard_normal((count, SHAPE[1])), rng.standard_normal(count)
    x, y = rng.standard_normal((SHAPE[2], width)), np.ones((count, SHAPE[0], width))
    operands = list(zip(u, y, scales, strict=True))
    Contraction(slope.pattern, slope.entries(x), False, operands)()
    np.testing.assert_allclose(y, 1 + np.einsum("s,ijk,sj,kw->siw", scales, T, u, x), atol=1e-12)

    outer, back = np.zeros((slope.layout.size, width)), np.zeros_like(x)
    Contraction(slope.pattern, outer, True, operands)()
    slope.entries.add_to(back, outer, transpose=True)
    np.testing.assert_allclose(back, np.einsum("s,ijk,sj,siw->kw", scales, T, u, y), atol=1e-11)


def test_a_sum_over_steps_takes_one_assembly_a_colour(T):
    rng = np.random.default_rng(2)
    mu, u, scales = (rng.standard_normal((200, *size)) for size in (SHAPE[:1], SHAPE[1:2], ()))
    calls = []

    def assemble(given):
        calls.append(given)
        return np.einsum("ijk,i,j->k", T, given[0], given[1]) + 1e9 * given[0].sum()

    colouring = Colouring(pattern_of(T.any(axis=2)))
    found = summed(assemble, (0, 1), colouring, zip(mu, u, scales, strict=True))
    np.testing.assert_allclose(found, np.einsum("s,ijk,si,sj->k", scales, T, mu, u), atol=1e-11)
    assert len(calls) == colouring.count <= SHAPE[1]


@pytest.mark.parametrize("bend", [np.square, np.abs, lambda u: np.roll(u, 1)])
def test_a_tensor_that_is_not_the_matrix_fails_its_test(T, bend):
    assert not tensor_of(lambda u: np.einsum("ijk,j->ik", T, bend(u)), T.any(axis=2)).is_sound


def test_only_plainly_affine_forms_count():
    V = fd.FunctionSpace(line(), "CG", 1)
    u, old, z, v = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V)

    def judged(e):
        return is_affine(expand_derivatives(e * v * fd.dx), {u, old})

    assert all(map(judged, [(z * u).dx(0) - old / z**2 + 1, fd.conditional(z > 0, u, z * old)]))
    curved = [u * old, z / u, abs(u), u**2, fd.conditional(u > 0, z, 1), fd.max_value(u, z)]
    assert not any(map(judged, curved))


@pytest.mark.slow
@pytest.mark.parametrize("model", LOOPS.values(), ids=LOOPS)
def test_loops_match_fresh_runs_without_a_matrix_for_each_step(model):
    matrices, tensors = assemblies_kept(assert_matches_fresh_runs(model))
    assert tensors >= 2
    assert matrices < 12


@pytest.mark.parametrize("width", [1, 11])
@pytest.mark.slow
def test_repeated_blocks_match_the_matrices_of_each_step(width):
    """A repeat takes the steps four at a time, and the tensors of two inputs as one."""
    assert_matches_stored_matrices(advection_and_diffusion, width)


def test_only_nodes_with_second_derivatives_keep_their_multipliers():
    """Each step of this model also copies its guess and sets the boundary data in it."""
    engine = model_of(problem_of(HEAT), "frozen")
    multipliers = engine.at(engine.current())._misfit.point.values
    assert sum(mu.layout.is_field for mu in multipliers) == 20


def test_a_small_loop_keeps_the_matrices_of_its_steps(monkeypatch):
    monkeypatch.setattr(form_tensors, "FEWEST_ENTRIES", FEWEST_ENTRIES)
    matrices, tensors = assemblies_kept(problem_of(HEAT))
    assert tensors == 0
    assert matrices >= 2 * 20


@pytest.mark.slow
def test_a_loop_that_is_linear_in_its_state_keeps_no_tangent_for_each_step():
    def blocks_of_an_action(steps):
        engine = model_of(problem_of(partial(advection_and_diffusion, steps=steps)), "frozen")
        point = engine.at(engine.current())
        point.action(engine.controls.random(8, 0))
        (action,) = point._misfit._actions.values()
        return action.script.nbytes

    assert blocks_of_an_action(30) == blocks_of_an_action(15)


@pytest.mark.slow
@pytest.mark.parametrize("is_loop", [True, False], ids=["steps", "sources"])
def test_data_may_be_nan_where_the_form_does_not_read_them(is_loop, monkeypatch):
    monkeypatch.setattr(many_sources, "_WORTH_COMPILING", 0)
    assert_matches_fresh_runs(partial(forcing_with_gaps, is_loop=is_loop))


def test_more_steps_keep_no_more_matrices():
    assert assemblies_kept(problem_of(partial(HEAT, steps=40))) == assemblies_kept(problem_of(HEAT))


@pytest.mark.slow
def test_a_loop_that_is_not_affine_keeps_its_matrices():
    matrices, _ = assemblies_kept(assert_matches_fresh_runs(nonlinear_reaction))
    assert matrices > 2 * 14


@pytest.mark.slow
def test_a_form_taken_wrongly_for_affine_still_gets_its_true_derivatives(monkeypatch):
    monkeypatch.setattr(form_tensors, "is_affine", lambda *_: True)
    assert_matches_fresh_runs(nonlinear_reaction)


@pytest.mark.slow
def test_loops_match_stored_matrices_on_two_ranks():
    names = ["advection_and_diffusion", "elastic_creep_with_two_controls"]
    printed = python(Path(__file__).with_name("run_loops.py"), *names, ranks=2).stdout
    assert printed.splitlines() == names
