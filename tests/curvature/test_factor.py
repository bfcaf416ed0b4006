"""The Curvature of a factor against dense algebra, on a spectrum that has no gap."""

from functools import cache, cached_property

import numpy as np
import pytest
from scipy import linalg

from hdsa_tape.curvature.basis import inverse as basis_inverse
from hdsa_tape.curvature.basis.eigenproblem import build_pencil
from hdsa_tape.curvature.factor.curvature import factor_curvature
from hdsa_tape.curvature.factor.sampling import root_rule
from hdsa_tape.errors import IndefiniteError
from hdsa_tape.objective.joint import Joint
from hdsa_tape.objective.restricted import restricted
from support.dense import column_norms, part, quadratic
from support.dense_system import WithSystem

SIDE = 20
SIZE = SIDE**2


def assembled(stencil):
    line = stencil[0] * np.eye(SIDE) + stencil[1] * (np.eye(SIDE, k=1) + np.eye(SIDE, k=-1))
    line[[0, -1], [0, -1]] /= 2
    return line


class Case:
    """A field on a square, smoothed and seen at every node but for a gap. θ is a field too."""

    def __init__(self, prior="matern", bounded=False, update=0.0, concave=0.0):
        rng = np.random.default_rng(0)
        m, k = assembled((4, 1)) / (6 * SIDE), assembled((2, -1)) * SIDE
        self.mass, stiffness = np.kron(m, m), np.kron(m, k) + np.kron(k, m)
        self.smooth = np.linalg.solve(self.mass + 0.02 * stiffness, self.mass)
        operator = self.mass + 0.02 * stiffness
        self.prior = 4 * operator @ np.linalg.solve(self.mass, operator)
        if prior == "seminorm":
            self.prior = stiffness
        seen = np.arange(SIZE) % SIDE > 3
        jacobian = (300 if prior == "matern" else 30) * (self.smooth @ self.smooth)[seen]
        dent = self.prior[:, ::57]
        dent = dent @ np.linalg.solve(self.prior[::57, ::57], dent.T)
        self.misfit = jacobian.T @ jacobian - concave * dent
        self.on_theta = 10 * (self.smooth * rng.uniform(0.5, 1, SIZE))[seen]
        self.mixed = jacobian.T @ self.on_theta
        self.free = rng.uniform(size=SIZE) > (0.1 if bounded else 0)
        self.update = update * self.free * (self.prior @ self.smooth @ rng.standard_normal(SIZE))
        self.model = quadratic(
            self.misfit, self.prior, self.mixed, mass=self.mass, parameters=[part("theta", SIZE)]
        )
        self.point = self.model.at(self.model.z)
        self.point.regularization_gradient = self.prior @ self.smooth @ self.model.z
        self.point.parameter_action = lambda x: (
            self.mixed @ x,
            self.on_theta.T @ self.on_theta @ x,
        )
        if bounded:
            self.point = restricted(self.model.controls, self.point, 1.0 * self.free)

    def curvature(self, has_diagonal=True):
        return factor_curvature(self.model, WithSystem(self.point, has_diagonal), self.update, 1.0)

    def pairs(self, update):
        """Return t = 1/(1 + λ), and vectors with VᵀH V = I."""
        on_free = np.ix_(self.free, self.free)
        prior = self.prior + np.outer(update, update)
        t, vectors = linalg.eigh(prior[on_free], (self.misfit + prior)[on_free])
        return t, np.eye(SIZE)[:, self.free] @ vectors

    @cached_property
    def plain(self):
        return self.pairs(0 * self.update)

    @cached_property
    def updated(self):
        return self.pairs(self.update)

    def function(self, f, pairs=None):
        """Return f(T) H⁻¹."""
        t, vectors = pairs or self.plain
        return vectors * f(t) @ vectors.T

    def norms(self, block):
        return column_norms(block, self.mass)

    def weight(self, block):
        return self.mass @ block


CASES = {
    "plain": {},
    "seminorm": {"prior": "seminorm"},
    "bounded, updated and concave": {"bounded": True, "update": 3.0, "concave": 0.6},
}


@cache
def named(name):
    return Case(**CASES[name])


@pytest.fixture(params=CASES)
def case(request):
    return named(request.param)


def rms(found, expected):
    kept = expected > 0
    return np.sqrt(np.mean((found[kept] / expected[kept] - 1) ** 2))


def test_solves_and_counts_are_exact(case):
    curvature = case.curvature()
    loads = np.random.default_rng(1).standard_normal((SIZE, 3))
    expected = case.function(np.ones_like, case.updated) @ loads
    np.testing.assert_allclose(curvature.solve(loads), expected, atol=1e-8 * abs(expected).max())
    t = case.updated[0]
    for threshold in (0.1, 1.0, 30.0):
        assert curvature.count(threshold) == (np.sum(t <= 1 / (1 + threshold)), 0)
    assert 1 / t[-1] - 1 - 1e-9 <= curvature.smallest_eigenvalue <= 1 / t[-1] - 0.95


def test_the_update_can_lower_the_rank():
    case = named("plain")
    t, vectors = case.plain
    last = np.flatnonzero(t <= 0.5)[-1]
    curvature = case.curvature()
    assert curvature.count(1.0).value == last + 1
    assert curvature.with_update(3 * case.prior @ vectors[:, last]).count(1.0).value == last


def test_projected_norms_have_settled(case):
    loads = case.mixed[:, ::25].copy()
    loads[:, 0] = 0
    found = case.curvature().solve_projected(loads, [1.0, 0.5], case.norms)
    for image, cut, error in zip(found.images, (1 / 2, 2 / 3), (0.005, 0.02), strict=True):
        expected = case.function(lambda t, cut=cut: t <= cut, case.updated) @ loads
        np.testing.assert_allclose(case.norms(image), case.norms(expected), rtol=error)


@pytest.mark.parametrize("lambda_min", [30.0, pytest.param(1000.0, marks=pytest.mark.slow)])
def test_a_high_threshold_is_resolved_too(lambda_min):
    case = named("plain")
    curvature = factor_curvature(case.model, WithSystem(case.point, True), case.update, lambda_min)
    cut = 1 / (1 + lambda_min)
    loads = case.mixed[:, ::100]
    (found,) = curvature.solve_projected(loads, [lambda_min], case.norms).images
    expected = case.function(lambda t: t <= cut) @ loads
    np.testing.assert_allclose(case.norms(found), case.norms(expected), rtol=0.005)
    loads = case.mass[:, ::100]
    from_data = curvature.informed().gaussian().variances(loads).from_data
    expected = loads.T @ case.function(lambda t: (t <= cut) * (1 - t)) @ loads
    np.testing.assert_allclose(from_data, np.diag(expected), rtol=0.01)


def test_a_projection_keeps_what_is_informed_and_removes_the_rest(case):
    t, vectors = case.updated
    inside, outside = vectors[:, t < 0.3].sum(axis=1), vectors[:, t > 0.7].sum(axis=1)
    informed = case.curvature().informed()
    found = informed.project(inside + outside)
    assert np.linalg.norm(found - inside) < 0.01 * np.linalg.norm(inside)
    assert informed.rank == np.sum(t <= 0.5)


def test_factors_say_how_much_they_miss():
    case = named("plain")
    curvature = case.curvature()
    whole = curvature.factors()
    expected = -case.function(np.ones_like) @ case.mixed
    np.testing.assert_allclose(whole.left @ whole.right.T, expected, atol=1e-8)
    assert whole.missed == 0
    some = curvature.informed().factors()
    expected = -case.function(lambda t: t <= 0.5) @ case.mixed
    error = np.linalg.norm(some.left @ some.right.T - expected) / np.linalg.norm(expected)
    assert some.left.shape[1] < SIZE / 2
    assert error < max(2 * some.missed, 0.05)


def test_an_indefinite_hessian_has_no_factor():
    case = Case(concave=3.0)
    assert case.curvature() is None
    with pytest.raises(IndefiniteError):
        named("plain").curvature().at(WithSystem(case.point))


def test_the_negative_eigenvalues_are_found():
    case = named("bounded, updated and concave")
    t, vectors = case.updated
    values, duals = case.curvature().concave(0.1)
    count = np.sum(t >= 1 / 0.9)
    assert count
    np.testing.assert_allclose(values, 1 / t[::-1][:count] - 1, rtol=1e-6)
    along = vectors[:, ::-1][:, :count].T @ duals / np.sqrt(t[::-1][:count, None])
    np.testing.assert_allclose(abs(along), np.eye(count), atol=1e-4)
    assert not len(named("plain").curvature().concave(0.1)[0])


@pytest.mark.parametrize(("tolerance", "error"), [(None, 2e-3), (0, 1e-7)])
def test_the_posterior_has_the_error_that_it_states(case, tolerance, error):
    gaussian = case.curvature().gaussian(tolerance)
    assert gaussian.missed <= error
    whole, from_data = case.function(np.ones_like), case.function(lambda t: 1 - t)
    trace = np.trace(case.mass @ whole)
    for found, expected in [
        (gaussian.variance(case.weight), whole),
        (gaussian.from_data(case.weight), from_data),
    ]:
        assert np.all(abs(found.pointwise - np.diag(expected)) <= error * np.diag(whole))
        assert found.totals[0] == pytest.approx(
            np.trace(case.mass @ expected), abs=3 * error * trace
        )
    t = case.plain[0]
    assert gaussian.fitted == pytest.approx(np.sum(1 - t), rel=1e-3)
    if t[0] > 1e-12:
        assert gaussian.log_determinant() == pytest.approx(-np.log(t).sum(), rel=1e-7)
    else:
        assert gaussian.information_gain() is None


@pytest.mark.parametrize(("tolerance", "by_factor"), [(1e-3, True), (1e-6, False), (0, False)])
def test_a_strict_tolerance_stays_on_the_basis_of_many_unknowns(tolerance, by_factor, monkeypatch):
    monkeypatch.setattr(basis_inverse, "FEW", SIZE - 1)
    case = named("plain")
    pencil = build_pencil(case.model, case.point, 0 * case.update)
    successor = basis_inverse.Successor(32, case.curvature)
    inverse = basis_inverse.BasisInverse(
        case.model, case.point, lambda: pencil, SIZE, lambda: successor
    )
    gaussian = inverse.gaussian(tolerance)
    assert ("factor" in gaussian.source) == by_factor
    expected = np.diag(case.function(np.ones_like))
    np.testing.assert_allclose(gaussian.variance().pointwise, expected, rtol=1e-6)


@pytest.mark.parametrize("high", [5.0, 1e4, 1e9, 1e16])
def test_the_rule_for_a_square_root(high):
    shifts, weights = root_rule(0.25, high)
    a = np.geomspace(0.25, high, 300)
    np.testing.assert_allclose(1 / (a[:, None] + shifts) @ weights, a**-0.5, rtol=1.1e-3)


def test_draws_have_unit_variance_in_every_mode(case):
    draws = case.curvature().gaussian().sample(600)
    assert not draws[~case.free].any()
    white = case.plain[1].T @ (case.misfit + case.prior) @ draws
    variances = np.mean(white**2, axis=1)
    assert np.abs(variances - 1).max() < 0.3
    assert np.abs(variances.reshape(-1)[:40].mean() - 1) < 0.03
    assert np.abs(variances.mean() - 1) < 0.01


def test_a_map_that_is_sampled_says_so():
    case = named("plain")
    found = case.curvature(has_diagonal=False).gaussian().variance()
    assert rms(found.pointwise, np.diag(case.function(np.ones_like))) == pytest.approx(
        found.error, rel=0.4
    )


def test_the_informed_posterior_is_the_prior_elsewhere(case):
    gaussian = case.curvature().informed().gaussian()
    whole = case.function(lambda t: np.where(t <= 0.5, 1, 1 / t.clip(0.5)))
    from_data = case.function(lambda t: (t <= 0.5) * (1 - t))
    found = gaussian.variance(case.weight)
    assert rms(found.pointwise, np.diag(whole)) < 1.5 * found.error < 0.05
    expected = [[np.trace(case.mass @ matrix)] for matrix in (whole, from_data)]
    np.testing.assert_allclose(gaussian.traces(case.weight), expected, atol=0.02 * expected[0][0])
    loads = case.mass[:, ::100]
    expected = [np.diag(loads.T @ matrix @ loads) for matrix in (whole, from_data)]
    assert np.all(abs(np.array(gaussian.variances(loads)) - expected) < 0.01 * expected[0])
    t = case.plain[0]
    assert gaussian.fitted == pytest.approx(np.sum(1 - t[t <= 0.5]), rel=0.03)


def test_the_probes_of_the_gain_give_its_change():
    case = named("plain")
    scale = np.diag(np.linspace(0, 1, SIZE))
    misfit, prior = (scale @ m + m @ scale for m in (case.misfit, -0.3 * case.prior))

    def gain(step):
        values = linalg.eigvalsh(case.misfit + step * misfit, case.prior + step * prior)
        return np.sum(np.log1p(values) - values / (1 + values)) / 2

    probes = case.curvature().gaussian().gain_probes().probes
    found = sum((w.T @ (misfit + prior) @ u + p.T @ prior @ u).item() for u, w, p in probes)
    assert found == pytest.approx((gain(1e-5) - gain(-1e-5)) / 2e-5, rel=0.05)


def test_the_joint_posterior_with_a_field(case):
    root = 3 * case.smooth
    joint = Joint(case.model, lambda x, transpose=False: (root.T if transpose else root) @ x)
    inverse = case.curvature().joint(joint.around(case.point))
    coupling, on_xi = case.mixed @ root, case.on_theta @ root
    hessian = np.block(
        [[case.misfit + case.prior, coupling], [coupling.T, np.eye(SIZE) + on_xi.T @ on_xi]]
    )
    free = np.append(case.free, np.ones(SIZE, bool))
    if np.linalg.eigvalsh(hessian[np.ix_(free, free)])[0] < 0:
        with pytest.raises(IndefiniteError):
            inverse.gaussian()
        return
    expected = np.zeros_like(hessian)
    expected[np.ix_(free, free)] = np.linalg.inv(hessian[np.ix_(free, free)])
    gaussian = inverse.gaussian()
    assert gaussian.missed <= 0.01
    assert rms(gaussian.variance().pointwise, np.diag(expected)[:SIZE]) < 0.01
    of_theta = gaussian.parameter_variance(joint.root, np.sum(root**2, axis=1))
    np.testing.assert_allclose(of_theta, np.diag(root @ expected[SIZE:, SIZE:] @ root.T), rtol=0.01)
    assert rms(np.mean(gaussian.sample(400) ** 2, axis=1), np.diag(expected)) < 0.1
    load = np.random.default_rng(2).standard_normal(2 * SIZE)
    np.testing.assert_allclose(
        inverse.solve(load), expected @ load, atol=1e-6 * abs(expected).max()
    )


@pytest.mark.parametrize("rho", [0.1, 1.0, 3.0, 50.0])
def test_another_weight(rho):
    case = named("plain")
    reweighting = case.curvature().reweighting(determinant=True)
    load = case.point.regularization_gradient
    step = (1 - rho) * np.linalg.solve(case.misfit + rho * case.prior, load)
    assert np.linalg.norm(reweighting.step(rho) - step) <= 1e-3 * np.linalg.norm(step)
    model, t = reweighting.model, case.plain[0]
    change = step @ (case.misfit @ step / 2 - load)
    assert model.misfit_change(np.array([rho]))[0] == pytest.approx(change, rel=1e-3)
    volume = np.sum(np.log1p((1 / t - 1) / rho))
    assert model.log_determinant(np.array([rho]))[0] == pytest.approx(volume, rel=0.05)
    assert model.largest == pytest.approx(1 / t[0] - 1, rel=1e-3)
    assert model.rank(1.0) == np.sum(t <= 0.5)
