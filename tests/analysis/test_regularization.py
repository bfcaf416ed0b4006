"""Regularisation as people write it, on real tapes, against matrices assembled without a tape.

The model is u − 0.05 Δu = z + s, with u observed everywhere. θ is two modes of s and a factor of R.
"""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import dx, grad, inner
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)

from hdsa_tape import HDSAError, InverseProblem, Parameter, analyze, invert
from support.dense import column_norms

GAMMA = 1e-2


class Setting:
    def __init__(self):
        self.space = V = fd.FunctionSpace(fd.UnitSquareMesh(6, 6), "CG", 1)
        self.u, self.v = u, v = fd.TrialFunction(V), fd.TestFunction(V)
        self.x, self.y = x, y = V.mesh().coordinates.dat.data_ro.T
        self.operator = (u * v + 0.05 * inner(grad(u), grad(v))) * dx
        self.mass, self.stiffness = dense(u * v * dx), dense(inner(grad(u), grad(v)) * dx)
        self.forward = np.linalg.solve(dense(self.operator), self.mass)
        self.misfit = self.forward.T @ self.mass @ self.forward
        self.data = self.forward @ np.tanh(8 * (x - 0.5) + 3 * y**2)
        self.modes = np.column_stack([x * y, np.cos(5 * x)])

    def field(self, values):
        return fd.Function(self.space, val=np.array(values, dtype=float))


def dense(form):
    return fd.assemble(form, mat_type="aij").M.values


setting = cache(Setting)


def smoothed(z):
    s, w = setting(), fd.Function(setting().space)
    fd.solve(s.operator == z * s.v * dx, w)
    return w


def total_variation(z):
    return 0.1 * GAMMA * fd.sqrt(inner(grad(z), grad(z)) + 0.1) * dx


def covariance(z):
    """½ zᵀ A M⁻¹ A z, the usual squared elliptic prior."""
    s, w = setting(), fd.Function(setting().space)
    fd.solve(s.u * s.v * dx == (z * s.v + 0.05 * inner(grad(z), grad(s.v))) * dx, w)
    return fd.assemble(GAMMA / 2 * w**2 * dx)


# Each is the taped R of (z, factor), and its Hessian in z.
PENALTIES = {
    "tikhonov": (lambda z, c: fd.assemble(GAMMA / 2 * z**2 * dx), lambda s, z: GAMMA * s.mass),
    "seminorm": (
        lambda z, c: fd.assemble(GAMMA / 20 * inner(grad(z), grad(z)) * dx),
        lambda s, z: GAMMA / 10 * s.stiffness,
    ),
    "total variation": (
        lambda z, c: fd.assemble(total_variation(z)),
        lambda s, z: dense(fd.derivative(fd.derivative(total_variation(z), z), z)),
    ),
    "covariance": (
        lambda z, c: covariance(z),
        lambda s, z: GAMMA * s.mass @ np.linalg.matrix_power(s.forward, -2),
    ),
    "holds a solve": (
        lambda z, c: fd.assemble(GAMMA / 2 * (z**2 + 30 * smoothed(z) ** 2) * dx),
        lambda s, z: GAMMA * (s.mass + 30 * s.misfit),
    ),
    "depends on θ": (
        lambda z, c: fd.assemble(GAMMA / 2 * c * z**2 * dx),
        lambda s, z: GAMMA * s.mass,
    ),
    "none": (lambda z, c: None, lambda s, z: 0 * s.mass),
}


def taped(penalty, start=0.0):
    s = setting()
    z, source, u = s.field(start + 0 * s.x), s.field(0 * s.x), s.field(0 * s.x)
    data, basis = s.field(s.data), [s.field(mode) for mode in s.modes.T]
    factor = fd.Function(fd.FunctionSpace(s.space.mesh(), "R", 0), val=1.0)
    with set_working_tape() as tape, stop_annotating():
        continue_annotation()
        fd.solve(s.operator == (z + source) * s.v * dx, u)
        J, R = fd.assemble(0.5 * (u - data) ** 2 * dx), penalty(z, factor)
        parameters = {"source": Parameter(Control(source), basis=basis)}
        if any(d.output is factor for b in tape.get_blocks() for d in b.get_dependencies()):
            parameters["factor"] = Control(factor)
        functional = ReducedFunctional(J if R is None else J + R, Control(z))
        return InverseProblem(functional, regularization=R, parameters=parameters)


@pytest.mark.parametrize("name", PENALTIES)
def test_the_estimate_and_its_indices_are_those_of_dense_algebra(name):
    s, (penalty, hessian) = setting(), PENALTIES[name]
    problem = taped(penalty)
    inversion = invert(problem, tolerance=1e-12, progress=False)
    result = analyze(problem, progress=False)
    z, curvature = inversion.estimate.dat.data_ro, hessian(s, inversion.estimate)
    slope = curvature @ z
    if name == "total variation":
        form = fd.derivative(total_variation(inversion.estimate), inversion.estimate)
        slope = fd.assemble(form).dat.data_ro
    assert np.linalg.norm(s.forward.T @ s.mass @ (s.forward @ z - s.data) + slope) <= 1e-11

    # The pair (H_R, H) is regular in every case, and λ ≥ 1 where R has at most half of H.
    shares, vectors = scipy.linalg.eigh(curvature, s.misfit + curvature)
    kept = vectors[:, shares <= 0.5]
    mixed = {"source": s.misfit @ s.modes}
    if name == "depends on θ":
        mixed["factor"] = slope[:, None]
    assert result.rank == kept.shape[1] > 0 and list(result.indices) == list(mixed)
    for parameter, columns in mixed.items():
        change = -kept @ (kept.T @ columns)
        np.testing.assert_allclose(
            result.indices[parameter], column_norms(change, s.mass), rtol=1e-7
        )
    np.testing.assert_allclose(
        result.change("source", 1).dat.data_ro, -kept @ kept.T @ mixed["source"][:, 1], atol=1e-7
    )
    assert result.diagnostics["converged"]
    assert result.diagnostics["nullity"] == (name in ("seminorm", "total variation"))


def test_a_constant_estimate_and_a_users_norm():
    s = setting()
    problem = taped(PENALTIES["seminorm"][0], start=2.0)
    result = analyze(problem, norm=s.operator, progress=False)
    g = s.forward.T @ s.mass @ (2 - s.data)
    updated = GAMMA / 10 * s.stiffness + np.outer(g, g) / (2 * np.linalg.norm(g))
    values, vectors = scipy.linalg.eigh(s.misfit, updated)
    kept = vectors[:, values >= 1]
    change = kept / (1 + values[values >= 1]) @ kept.T @ s.misfit @ s.modes
    assert result.alpha == 2 and not result.diagnostics["converged"]
    np.testing.assert_allclose(
        result.indices["source"], column_norms(change, dense(s.operator)), rtol=1e-8
    )
    update = result.first_order_update()
    np.testing.assert_allclose(update.gradient(result.estimate), -g, atol=1e-12)


def test_a_concave_regularisation_is_inverted_but_not_analysed():
    problem = taped(lambda z, c: fd.assemble(GAMMA * (inner(grad(z), grad(z)) - 20 * z**2) * dx))
    assert invert(problem, progress=False).converged
    with pytest.raises(HDSAError, match="not positive semidefinite"):
        analyze(problem, progress=False)
