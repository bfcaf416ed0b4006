"""Ways of writing J and R that must give what the plainest way gives."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, assemble, ds, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation

from hdsa_tape import HDSAError, InverseProblem, analyze, invert, linearize
from support.taped_models import misfit, poisson, spaces


def study(together, given):
    V, _ = spaces()
    z, f = Function(V).assign(0.3), Function(V).assign(1.0)
    continue_annotation()
    controls = Control(z), Control(f)
    r, norms = poisson(z, f) - 0.1, (z**2, inner(grad(z), grad(z)))
    R = assemble((given[0] * norms[0] + given[1] * norms[1]) * dx)
    J = assemble(0.5 * (2 * r**2 + 2e-3 * norms[0] + 2e-4 * norms[1]) * dx)
    J = J if together else assemble(r**2 * dx) + R
    problem = InverseProblem(ReducedFunctional(J, controls[0]), R, {"f": controls[1]})
    invert(problem, progress=False)
    return analyze(problem, 0.05, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 1e3])
def test_r_is_found_inside_one_assemble(factor):
    expected, found = study(False, (1e-3, 1e-4)), study(True, (1e-3 * factor, 1e-4 * factor))
    assert found.rank == expected.rank > 0
    np.testing.assert_allclose(found.indices["f"], expected.indices["f"], rtol=1e-6)


def test_an_r_with_other_weights_than_those_in_j_is_refused():
    with pytest.raises(HDSAError, match="not part of J"):
        study(True, (1e-3, 2e-4))


def test_a_boundary_control_needs_no_penalty_inside():
    V = fd.FunctionSpace(fd.UnitSquareMesh(7, 7), "CG", 1)

    def model(g, theta):
        return misfit(poisson(Function(V), theta["f"], g)), assemble(1e-2 * g**2 * ds(1))

    problem = InverseProblem.from_function(model, Function(V).assign(0.5), {"f": fd.Constant(1.0)})
    inversion, edge = invert(problem, progress=False), fd.DirichletBC(V, 0, 1).nodes
    assert inversion.converged and (np.delete(inversion.estimate.dat.data_ro, edge) == 0.5).all()
    point, units = linearize(problem), np.eye(V.dim())[:, edge]
    expected = np.zeros(V.dim())
    B = point.action(units)[1]["f"].ravel()
    expected[edge] = -np.linalg.solve(point.hessian(units)[edge], B)
    change = analyze(problem, 1e-6, progress=False).change("f")
    np.testing.assert_allclose(change.dat.data_ro, expected, atol=1e-8)


def test_a_whole_number_that_firedrake_cannot_tape_is_named():
    with pytest.raises(HDSAError, match=r"test_habits.py, line \d+: .* Write 10.0"):
        InverseProblem.from_function(lambda z, _: fd.Constant(0.0).assign(10), 1.0)
