"""A linear model under each kind of noise, and its J by dense algebra that shares none of ours."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.optimize import minimize
from scipy.special import kv

from hdsa_tape import Correlation, InverseProblem, Observations, Sensors

TIMES = np.array([0.0, 0.4, 1.0, 1.3, 2.0])
DECAY = 3.0
WEIGHT = 2.0
LOSSES = {
    None: (lambda r: r**2 / 2, lambda r: r, np.ones_like),
    "pseudo_huber": (
        lambda r: np.sqrt(1 + r**2) - 1,
        lambda r: r / np.sqrt(1 + r**2),
        lambda r: (1 + r**2) ** -1.5,
    ),
    "student": (
        lambda r: 2.5 * np.log(1 + r**2 / 4),
        lambda r: 5 * r / (4 + r**2),
        lambda r: 5 * (4 - r**2) / (4 + r**2) ** 2,
    ),
    "own": (lambda r: np.log(np.cosh(r)), np.tanh, lambda r: np.cosh(r) ** -2),
}


def whittle(points, length):
    """The Matérn correlation in two dimensions."""
    x = np.sqrt(8) / length * np.linalg.norm(points[:, None] - points, axis=2) + 1e-30
    return x * kv(1, x)


def survey(kind):
    """Two experiments with gaps and outliers, at the steps, between them, or steady."""
    random = np.random.default_rng(3)
    places = random.random((30 if kind == "steady" else 6, 2))
    times = {"steady": [np.nan], "steps": TIMES[[0, 1, 3, 4]], "between": [0.1, 0.3, 0.7, 1.3, 1.9]}
    shape = (2, len(times[kind]), len(places))
    shot, when, where = np.nonzero(random.random(shape) < 0.8)
    time = np.array(times[kind])[when]
    sigma = random.uniform(0.01, 0.03, len(time))
    value = (1 + shot) * (0.1 + 0.05 * places[where, 0]) * (1 + np.nan_to_num(time) * DECAY / 10)
    value += sigma * random.normal(size=len(time))
    value[[3, 20]] += [0.3, -0.2]
    names = np.array(["a", "b"])[shot]
    return Observations(
        "u", places[where], value, time=time, standard_deviation=sigma, experiment=names
    )


@dataclass
class Case:
    """−Δu + θu = z, read as u (1 + θt/10), and as twice that in the second experiment."""

    table: Observations
    correlation: object = None
    loss: str | None = None

    @cached_property
    def space(self):
        return fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "P", 1)

    @property
    def is_steady(self):
        return np.isnan(self.table.time[0])

    @cached_property
    def sensors(self):
        return Sensors(
            self.table,
            self.space.mesh(),
            {"u": None if self.is_steady else TIMES},
            interpolate=not np.isin(self.table.time, TIMES).all(),
            correlation=self.correlation,
            matrix_order="table",
            loss=(lambda r: fd.ln(fd.cosh(r))) if self.loss == "own" else self.loss,
        )

    def model(self, z, theta, misfit=None):
        misfit = misfit or self.sensors.misfit
        u = fd.Function(self.space)
        w = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        a = (fd.inner(fd.grad(w), fd.grad(v)) + theta["decay"] * w * v) * fd.dx
        fd.solve(a == z * v * fd.dx, u, solver_parameters={"pc_type": "lu"})
        rate = fd.Function(self.space)  # stock pyadjoint has no Hessian of an interpolated product
        load = theta["decay"] * u * v * fd.dx
        fd.solve(w * v * fd.dx == load, rate, solver_parameters={"pc_type": "lu"})
        M = 0
        for step, time in [(None, 0.0)] if self.is_steady else enumerate(TIMES):
            for gain, name in enumerate("ab", 1):
                state = fd.Function(self.space).assign(gain * u + gain * time / 10 * rate)
                M += misfit("u", state, step, experiment=name)
        return M, fd.assemble(WEIGHT / 2 * z**2 * fd.dx)

    def inputs(self, decay=DECAY):
        x, y = fd.SpatialCoordinate(self.space.mesh())
        z = fd.Function(self.space).interpolate(0.3 + 0.2 * x * y)
        real = fd.FunctionSpace(self.space.mesh(), "R", 0)
        return z, {"decay": fd.Function(real).assign(decay)}

    def problem(self, decay=DECAY):
        return InverseProblem.from_function(self.model, *self.inputs(decay))

    @cached_property
    def _serial(self):
        """The nodes, S, M and the values of the basis at the sensors, whole on every rank."""
        mesh = fd.UnitSquareMesh(3, 3, comm=MPI.COMM_SELF)
        space = fd.FunctionSpace(mesh, "P", 1)
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        forms = fd.inner(fd.grad(u), fd.grad(v)), u * v
        S, M = (fd.assemble(form * fd.dx).petscmat[:, :] for form in forms)
        nodes = mesh.coordinates.dat.data_ro
        basis = np.zeros((len(self.table), len(nodes)))
        for cell in space.cell_node_list:
            corners = np.vstack([nodes[cell].T, np.ones(3)])
            shares = np.linalg.solve(corners, np.c_[self.table.coordinates, basis[:, 0] * 0 + 1].T)
            inside = (shares >= 0).all(axis=0)
            basis[np.ix_(inside, cell)] = shares.T[inside]
        return nodes, S, M, basis

    @property
    def mine(self):
        """This rank's nodes, in the numbering of the dense algebra."""
        own = self.space.mesh().coordinates.dat.data_ro
        return np.linalg.norm(own[:, None] - self._serial[0], axis=2).argmin(axis=1)

    @property
    def start(self):
        return 0.3 + 0.2 * self._serial[0].prod(axis=1)

    @property
    def prior(self):
        return WEIGHT * self._serial[2]

    def jacobian(self, decay=DECAY):
        _, S, M, basis = self._serial
        gain = np.where(self.table.experiment == "a", 1, 2)
        factor = gain * (1 + decay * np.nan_to_num(self.table.time) / 10)
        return factor[:, None] * basis @ np.linalg.solve(S + decay * M, M)

    @cached_property
    def correlated(self):
        """The covariance of the correlated part of the errors over their σ, and its share."""
        table = self.table
        given = self.correlation
        if not isinstance(given, Correlation):
            return (np.eye(len(table)) if given is None else given), 1.0
        time = np.nan_to_num(table.time)
        together = table.experiment[:, None] == table.experiment
        if given.length:
            c = whittle(table.coordinates, given.length) * (time[:, None] == time)
        else:
            same = (table.coordinates[:, None] == table.coordinates).all(axis=2)
            c = np.exp(-np.abs(time[:, None] - time) / given.time) * same
        return given.share * c * together, given.share

    @property
    def covariance(self):
        C, share = self.correlated
        sigma = self.table.standard_deviation
        return (C + (1 - share) * np.eye(len(C))) * np.outer(sigma, sigma)

    def misfit(self, residuals, positive=False):
        """Return M, ∂M/∂y and ∂²M/∂y²."""
        rho, slope, bend = LOSSES[self.loss]
        C, share = self.correlated
        L = np.linalg.cholesky(C)
        W = np.diag(1 / self.table.standard_deviation)
        if share == 1:
            W = np.linalg.solve(L, W)
            L = 0 * L
        else:
            W /= np.sqrt(1 - share)
            L /= np.sqrt(1 - share)
        e = W @ residuals
        eye = np.eye(len(e))

        def gradient(x):
            return x - L.T @ slope(e - L @ x)

        def hessian(x):
            return eye + L.T * bend(e - L @ x) @ L

        x = np.linalg.solve(eye + L.T @ L, L.T @ e)
        x = minimize(lambda x: rho(e - L @ x).sum() + x @ x / 2, x, jac=gradient).x
        for _ in range(3):
            x -= np.linalg.solve(hessian(x), gradient(x))
        r = e - L @ x
        D = np.diag(bend(r).clip(0 if positive else None))
        curvature = D - D @ L @ np.linalg.solve(eye + L.T @ D @ L, L.T @ D)
        return rho(r).sum() + x @ x / 2, W.T @ slope(r), W.T @ curvature @ W

    def derivatives(self, z, decay=DECAY, positive=False):
        """Return J, g, H and B."""
        F = self.jacobian(decay)
        dF = self.jacobian(decay + 1e-20j).imag * 1e20
        M, slope, curvature = self.misfit(F @ z - self.table.value, positive)
        J = M + z @ self.prior @ z / 2
        B = dF.T @ slope + F.T @ curvature @ dF @ z
        return J, F.T @ slope + self.prior @ z, F.T @ curvature @ F + self.prior, B


def banded(table):
    """A correlation matrix that ties all steps and both experiments together."""
    rows = np.arange(len(table))
    return 0.2 + 0.8 * 0.6 ** np.abs(rows[:, None] - rows)


def case(name, loss):
    kind, correlation = {
        "independent": ("between", None),
        "map": ("steady", Correlation(length=0.5)),
        "maps": ("steps", Correlation(length=0.8, share=0.6)),
        "maps between": ("between", Correlation(length=0.8)),
        "loggers": ("between", Correlation(time=0.7)),
        "whole loggers": ("steps", Correlation(time=0.7, share=1)),
        "matrix": ("between", banded),
        "steady matrix": ("steady", banded),
    }[name]
    table = survey(kind)
    return Case(table, banded(table) if correlation is banded else correlation, loss)
