"""A Curvature made of whole matrices, with no basis, pencil or Ritz pair. It runs on one rank.

It stands in for a kind that rests on a factorisation: each answer is a solve or a matrix function.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import linalg

from hdsa_tape import Result
from hdsa_tape.curvature import protocol
from hdsa_tape.curvature.prior import Prior
from hdsa_tape.errors import IndefiniteError
from hdsa_tape.linalg.diagonal import Variance
from hdsa_tape.objective.joint import JointPoint


def function_of(misfit, prior, f):
    """Return H_R⁻¹ f(H_M H_R⁻¹), which is symmetric."""
    root = np.linalg.inv(np.linalg.cholesky(prior))
    values, turn = np.linalg.eigh(root @ misfit @ root.T)
    return root.T @ (turn * f(values)) @ turn.T @ root


class Matrices:
    """H_M, H_R + u uᵀ and B on the free entries, which `columns` puts among all."""

    def __init__(self, point, controls, parameters, update=None):
        self.point, self.controls, self.parameters = point, controls, parameters
        free = np.ones(controls.size) if point.free is None else point.free
        self.columns = E = np.eye(controls.size)[:, free > 0]
        products, couplings = point.action(E)
        self.misfit = (E.T @ products + products.T @ E) / 2
        self.prior = E.T @ point.regularization.apply(E)
        if update is not None:
            self.prior += np.outer(E.T @ update, E.T @ update)
        self.mixed = E @ couplings.T

    def extended(self, matrix):
        return self.columns @ matrix @ self.columns.T

    def _solve(self, loads):
        return self.inverse @ loads

    def factors(self, other=None):
        mixed = self.mixed if other is None else other[0].action(np.eye(self.controls.size))[1].T
        return protocol.Factors(np.eye(len(mixed)), -(self.inverse @ mixed).T)

    def response(self, loads, transpose, count):
        return protocol.Factors(self.inverse @ loads(np.eye(count)), np.eye(count))


class DenseInformed(Matrices, protocol.Informed):
    def __init__(self, whole, lambda_min):
        vars(self).update(vars(whole), whole=whole, lambda_min=lambda_min)
        kept = function_of(self.misfit, self.prior, lambda x: 1.0 * (x >= lambda_min))
        self.projector = self.extended(kept @ self.prior)
        self.inverse = self.projector @ whole.inverse
        self.rank = round(np.trace(self.projector))

    def _project(self, block):
        return self.projector @ block

    def gaussian(self):
        return DenseGaussian(self.whole.without_update(), self.lambda_min)


class DenseCurvature(Matrices, protocol.Curvature):
    is_complete = False

    def __init__(self, point, controls, parameters, update=None, lambda_min=1.0):
        super().__init__(point, controls, parameters, update)
        self.lambda_min = lambda_min
        self.inverse = self.extended(np.linalg.inv(self.misfit + self.prior))

    def informed(self, lambda_min=None):
        return DenseInformed(self, lambda_min or self.lambda_min)

    def gaussian(self, tolerance=None, *, progress=False):
        plain = self.without_update()
        if np.linalg.eigvalsh(plain.misfit + plain.prior)[0] <= 0:
            raise IndefiniteError("The Hessian is not positive definite.")
        return DenseGaussian(plain, -np.inf)

    def solve_to(self, loads, tolerance):
        return self._solve(loads)

    def precondition(self, loads):
        return self._solve(loads)

    def variances(self, loads):
        solved = self.inverse @ loads
        from_data = solved * (self.extended(self.misfit) @ solved)
        return protocol.Variances(np.sum(loads * solved, axis=0), from_data.sum(axis=0))

    def concave(self, depth):
        values, vectors = linalg.eigh(self.misfit, self.prior)
        return values[values <= -depth], self.columns @ self.prior @ vectors[:, values <= -depth]

    def without_update(self):
        return self.at(self.point)

    def at(self, point):
        return DenseCurvature(point, self.controls, self.parameters)

    def joint(self, point):
        return DenseCurvature(point, point.joint.controls, point.joint.parameters)

    def reweighting(self, *, determinant):
        raise NotImplementedError("choose_weight analyses each weight for itself")


class DenseGaussian(protocol.Gaussian):
    missed, source = 0.0, "whole matrices"

    def __init__(self, plain, lambda_min):
        self.inverse = self.plain = plain
        self.is_whole = lambda_min == -np.inf
        self.kept = lambda x: np.where(x >= lambda_min, x, 0.0)
        self.values = self.kept(linalg.eigvalsh(plain.misfit, plain.prior))
        self.covariance = self.function(lambda x: 1 / (1 + x))
        self.noise = self.function(lambda x: x / (1 + x) ** 2)
        is_joint = isinstance(plain.point, JointPoint)
        self.z = plain.point.joint.z if is_joint else slice(plain.controls.size)

    def function(self, f):
        plain = self.plain
        return plain.extended(function_of(plain.misfit, plain.prior, lambda x: f(self.kept(x))))

    def _variance(self, matrix, weights):
        on_z = np.ascontiguousarray(matrix[self.z, self.z])
        return Variance(np.diag(on_z).copy(), np.array([np.trace(w(on_z)) for w in weights]))

    def apply(self, loads):
        return self.covariance @ loads

    def variance(self, *weights):
        return self._variance(self.covariance, weights)

    def from_data(self, *weights):
        return self._variance(self.noise, weights)

    def variances(self, loads):
        total, from_data = (np.diag(loads.T @ m @ loads) for m in (self.covariance, self.noise))
        return protocol.Variances(total, from_data)

    def scatter(self):
        return DenseScatter(self) if self.is_whole else None

    def prior(self):
        covariance = self.function(np.ones_like)
        return Prior(self.plain.controls, covariance[:, :0], lambda loads: covariance @ loads)

    def sample(self, count, seed=0):
        mean = np.zeros(len(self.covariance))
        return np.random.default_rng(seed).multivariate_normal(mean, self.covariance, count).T

    def log_determinant(self):
        return float(np.log1p(self.values).sum())

    @property
    def fitted(self):
        return float(np.sum(self.values.clip(0) / (1 + self.values.clip(0))))

    def from_prior_mean(self):
        return self.function(np.ones_like) @ self.plain.point.regularization_gradient[:, None]

    def information_gain(self, scale=1.0):
        distance = self.plain.point.regularization_gradient @ self.from_prior_mean()[:, 0]
        resolved = np.sum(self.values / (1 + self.values))
        return float(self.log_determinant() - resolved + distance / scale) / 2

    def gain_probes(self):
        # The change is ½ tr(Γ H_M Γ dH) − ½ tr((H_R⁻¹ − Γ) dH_R). Any root of Γ splits both.
        root = self.plain.columns @ np.linalg.cholesky(
            np.linalg.inv(self.plain.misfit + self.plain.prior)
        )
        misfit = self.plain.extended(self.plain.misfit)
        w = self.covariance @ misfit @ root / 2
        p = -self.function(np.ones_like) @ misfit @ root / 2
        columns = range(root.shape[1])
        probes = (protocol.TraceProbe(root[:, [j]], w[:, [j]], p[:, [j]]) for j in columns)
        return protocol.GainProbes(probes, len(columns), 0.0)

    def leading_modes(self):
        return self.covariance[:, :0]

    def known_derivative(self):
        return protocol.Factors(self.covariance[:, :0], self.plain.mixed.T[:, :0])

    def parameter_variance(self, root, prior):
        on_xi = self.covariance[self.z.stop :, self.z.stop :]
        return np.diag(root(root(on_xi).T))


class DenseScatter:
    def __init__(self, gaussian):
        self.gaussian = gaussian
        self.gauss_newton = gaussian.plain.point.gauss_newton()
        self.matrix = gaussian.covariance @ self.gauss_newton.misfit_hessian(gaussian.covariance)

    def variance(self, *weights):
        return self.gaussian._variance(self.matrix, weights)

    def variances(self, loads):
        return np.diag(loads.T @ self.matrix @ loads)


@dataclass(frozen=True, eq=False, repr=False)
class DenseResult(Result):
    """A result whose decisions get a DenseCurvature, and cannot reach the eigenpairs."""

    @property
    def curvature(self):
        solution = self.solution
        point, update = solution.as_analysed(solution.point), solution.first_order_update().factor
        return DenseCurvature(
            point, solution.controls, solution.parameters, update, self.lambda_min
        )

    @property
    def eigenpairs(self):
        raise AssertionError("a decision asked for the eigenpairs")


def with_dense_curvature(result):
    return DenseResult(**{field.name: getattr(result, field.name) for field in fields(result)})
