"""Models in dense NumPy algebra, and the method's formulas written out as an oracle."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from mpi4py import MPI

from hdsa_tape import InverseProblem
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Part, Space
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.objective.series import Catalogue
from hdsa_tape.problem.internals import Internals


@dataclass
class Derivatives:
    """J = M + R at a point: its value, g, H_M, H_R (or None), B and optionally the rest."""

    objective: float
    gradient: np.ndarray
    misfit: np.ndarray
    regularization: np.ndarray | None
    mixed: np.ndarray
    penalty: float = 0.0
    parameter_gradient: np.ndarray | None = None
    gauss_newton: tuple | None = None  # its H_M and B, where they differ


def part(name, size, mass=None):
    """A part on one rank; with a mass matrix it is a field."""
    if mass is None:
        return Part(name, size, size)
    return Part(name, size, size, True, lambda x: mass @ x, lambda x: np.linalg.solve(mass, x))


class DenseRegularization:
    def __init__(self, matrix):
        self.matrix = matrix

    def apply(self, block):
        return self.matrix @ block

    def factorize(self, shift=None):
        matrix = self.matrix if shift is None else self.matrix + np.diag(shift)
        lu, pivots, singular = scipy.linalg.lapack.dgetrf(matrix)
        if singular:
            raise SolveError("singular")
        return lambda block: scipy.linalg.lu_solve((lu, pivots), block)


class DensePoint:
    free, is_warm = None, False

    def __init__(self, model, z, theta):
        self.model, self.z, self.theta = model, z.copy(), theta.copy()
        self.count, self.approximate = [0], False
        with np.errstate(all="ignore"):
            self.dense = model.derivatives(self.z, self.theta)
        self.objective, self.regularization_value = float(self.dense.objective), self.dense.penalty
        self.gradient, self.parameter_gradient = self.dense.gradient, self.dense.parameter_gradient
        if not np.isfinite(self.objective):
            raise SolveError("J is not finite")

    @property
    def run(self):
        return self

    @property
    def actions(self):
        return self.count[0]

    @cached_property
    def regularization(self):
        matrix = self.dense.regularization
        return None if matrix is None else DenseRegularization(matrix)

    def optimality_system(self):
        return None

    def gauss_newton(self):
        other = copy(self)
        other.approximate = True
        return other

    def _matrices(self, block):
        self.count[0] += block.shape[1]
        self.model.actions += block.shape[1]
        exact = self.dense.misfit, self.dense.mixed
        return (self.approximate and self.dense.gauss_newton) or exact

    def misfit_hessian(self, block):
        return (self._matrices(block)[0] @ block).astype(float)

    def action(self, block):
        misfit, mixed = self._matrices(block)
        return (misfit @ block).astype(float), mixed.T @ block

    def mixed(self, block):
        return self._matrices(block)[1] @ block

    def forecast(self, name):
        return Forecast(*self.model.forecasts[name](self.z, self.theta))

    def forecasts(self, names):
        return [self.forecast(name) for name in names]


class DenseModel(InverseProblem):
    """A Model from `derivatives(z, θ) -> Derivatives`. It also serves as its own problem.

    `parameters` is a list of parts, and `forecasts` maps names to (z, θ) ↦ (Q, ∇_z Q, ∇_θ Q).
    """

    engine, point_type, latest = "dense", DensePoint, None
    has_gauss_newton = True

    def __init__(self, derivatives, z, parameters=(), *, mass=None, forecasts=None):
        self.derivatives, self.z, self.actions = derivatives, np.array(z, dtype=float), 0
        self.comm = MPI.COMM_SELF
        self.controls = Space(self.comm, [part("z", len(self.z), mass)])
        self.parameters = Space(self.comm, list(parameters))
        self.mass = np.eye(len(self.z)) if mass is None else mass
        self.forecasts = forecasts or {}
        self.quantities = tuple(self.forecasts)
        self.catalogue = Catalogue(self.quantities, {})

        self._internals = Internals(None)
        self._internals.model = lambda *_: self
        self.observations, self.data, self.deviations = None, {}, {}
        self.functional = None

    def current(self):
        return self.z.copy()

    def at(self, z, theta=None, *, near=None):
        theta = np.zeros(self.parameters.size) if theta is None else theta
        kept = self.latest
        if kept and np.array_equal(kept.z, z) and np.array_equal(kept.theta, theta):
            return kept
        self.latest = self.point_type(self, z, theta)
        return self.latest

    def first_run(self):
        return self

    def confirm(self, point):
        return True

    def commit(self, point):
        self.z = point.z.copy()

    def verify(self, point):
        pass

    def typical(self):
        return np.ones(1)

    def start(self):
        return None

    def assurance(self, point, *, chosen):
        return []

    def weight(self, norm):
        return lambda block: norm @ block


def quadratic(misfit, regularization, mixed, gradient=None, *, z=None, mass=None, parameters=None):
    """The quadratic J with these derivatives at z, where its value is 1."""
    size, count = mixed.shape
    center = np.linspace(-1, 1, size) if z is None else z
    gradient = np.zeros(size) if gradient is None else gradient
    hessian = (misfit if regularization is None else misfit + regularization).astype(float)

    def derivatives(z, theta):
        step, slope = z - center, gradient + mixed @ theta
        objective = 1 + step @ (slope + hessian @ step / 2)
        return Derivatives(
            objective, slope + hessian @ step, misfit, regularization, mixed, 0.0, mixed.T @ step
        )

    if parameters is None:
        parameters = [part("theta", count)] if count else []
    return DenseModel(derivatives, center, parameters, mass=mass)


def positive_definite(rng, size, condition=100.0):
    rotation = np.linalg.qr(rng.standard_normal((size, size)))[0]
    return rotation * np.geomspace(1, 1 / condition, size) @ rotation.T


def with_spectrum(rng, values, condition=100.0):
    """Return (H_M, H_R) with these generalised eigenvalues and random eigenvectors."""
    regularization = positive_definite(rng, len(values), condition)
    rotation = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    duals = np.linalg.cholesky(regularization) @ rotation
    misfit = duals * values @ duals.T
    return (misfit + misfit.T) / 2, (regularization + regularization.T) / 2


def column_norms(block, weight):
    return np.sqrt(np.einsum("ij,ij->j", block, weight @ block))


@dataclass
class Oracle:
    """The paper's quantities from whole matrices. H_R must be positive definite."""

    eigenvalues: np.ndarray
    rank: int
    projector: np.ndarray
    derivative: np.ndarray  # P D
    indices: np.ndarray


def oracle(misfit, regularization, mixed, gradient, weight, *, alpha=1.0, lambda_min=1.0):
    length = np.linalg.norm(gradient)
    updated = regularization + np.outer(gradient, gradient) / (alpha * length or 1)
    values, vectors = scipy.linalg.eigh(misfit, updated)
    kept = values >= lambda_min * (1 - 1e-10)
    modes, rest = vectors[:, kept], vectors[:, ~kept]
    # eigh errs by ε λ₁, which is 1e-8 for a graded spectrum. One step of perturbation theory, with
    # the residual in extended precision, corrects the subspace.
    A, N = misfit.astype(np.longdouble), updated.astype(np.longdouble)
    residual = rest.T @ (A @ modes - N @ modes * values[kept])
    modes = (modes + rest @ (residual / (values[kept] - values[~kept, None]))).astype(float)
    scaled = modes / np.sqrt(1 + values[kept])
    reduced = (scaled.T @ ((A + N) @ scaled)).astype(float)
    derivative = -scaled @ np.linalg.solve(reduced, scaled.T @ mixed)
    projector = modes @ modes.T @ updated
    return Oracle(values[::-1], kept.sum(), projector, derivative, column_norms(derivative, weight))


def matrices(point, parameters):
    """Return the whole H_M, H_R (or None) and B of any linearisation on one rank."""
    columns = np.eye(len(point.z))
    misfit, transposed = point.action(columns)
    penalty = None if point.regularization is None else point.regularization.apply(columns)
    return (misfit + misfit.T) / 2, penalty, transposed.T.reshape(len(point.z), parameters.size)
