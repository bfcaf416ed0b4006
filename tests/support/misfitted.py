"""A permeability whose heads the model cannot fit, and its posterior by whole matrices.

Run as a script, it prints numbers of the posterior that do not depend on the number of ranks.
"""

import json
from functools import cache

import firedrake as fd
import numpy as np
from firedrake import dot, dx, exp, grad

import hdsa_tape as ht
from hdsa_tape.uncertainty.laplace import laplace_at
from hdsa_tape.uncertainty.variance import Uncertainty

CELLS = 18  # too many nodes for a factor to answer by the whole Hessian
NOISE = 0.05
KINDS = {"lanczos": {}, "factor": {}, "capped": {"max_actions": 48}}


@cache
def inverted(variant="matern"):
    """The readings lie in the left part alone, and have a wave that no permeability explains."""
    mesh = fd.UnitSquareMesh(CELLS, CELLS)
    V = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    prior = ht.Matern(V, deviation=0.5, length=0.3)

    def head(m, recharge):
        h, u, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
        if variant == "linear":
            a, source = dot(grad(u), grad(v)) * dx, recharge * (1 + m) * v * dx
        else:
            a, source = exp(m) * dot(grad(u), grad(v)) * dx(degree=2), recharge * v * dx
        fd.solve(a == source, h, fd.DirichletBC(V, 0, (1, 3)))
        return h

    sides = np.linspace(0.05, 0.6, 8), np.linspace(0.05, 0.95, 10)
    places = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    values = fd.PointEvaluator(mesh, places).evaluate(head(fd.Function(V), fd.Constant(10.0)))
    values += 0.12 * np.sin(14 * places[:, 0]) * np.cos(11 * places[:, 1])
    if "student" in variant:
        values[::9] += 4 * NOISE
    noise = {
        "student": {"loss": "student"},
        "correlated": {"correlation": ht.Correlation(length=0.3, share=0.5)},
        "correlated student": {
            "loss": "student",
            "correlation": ht.Correlation(length=0.3, share=0.5),
        },
    }
    table = ht.Observations("head", places, values, standard_deviation=NOISE)
    sensors = ht.Sensors(table, mesh, {"head": None}, **noise.get(variant, {}))

    def model(z, theta):
        m, level = z if variant == "seminorm" else (z, 0.0)
        R = fd.assemble(2 * dot(grad(m), grad(m)) * dx) if variant == "seminorm" else prior(m)
        h = head(m, theta["recharge"])
        if variant == "own student":
            modelled, observed, weight = sensors.predict("head", h)
            M = fd.assemble(2.5 * fd.ln(1 + weight * (modelled - observed) ** 2 / 4) * dx)
        else:
            M = sensors.misfit("head", h + level)
        if variant == "root":
            M = 20 * M**0.5
        return M, R, {"corner": fd.assemble(m * (x * y) ** 4 * dx), "store": fd.assemble(h * dx)}

    start = fd.Function(V, name="m")
    if variant == "seminorm":  # R says nothing of the level
        start = [start, fd.Function(fd.FunctionSpace(mesh, "R", 0), name="level")]
    options = {"bounds": (-0.5, 0.5)} if variant == "bounds" else {}
    problem = ht.InverseProblem.from_function(
        model, start, {"recharge": fd.Constant(10.0)}, deviations={"recharge": 0.5}, **options
    )
    ht.invert(problem, tolerance=1e-8, progress=False)
    return problem


@cache
def analysed(variant, kind, **options):
    return ht.analyze(inverted(variant), eigensolver=kind, progress=False, **KINDS[kind], **options)


def uncertainty(result):
    return Uncertainty(laplace_at(result).gaussian, result.solution.covariance(), result.measure)


class Whole:
    """Γ, the scatters Γ A Γ and Γ H_R Γ, and the prior's covariance, on one rank."""

    def __init__(self, result, *, has_gauss_newton=True):
        point = result.solution.point
        self.free = np.ones(len(point.z), bool) if point.free is None else point.free > 0
        columns = np.eye(len(point.z))[:, self.free]
        misfit = columns.T @ point.misfit_hessian(columns)
        prior = columns.T @ point.regularization.apply(columns)
        positive = columns.T @ point.gauss_newton().misfit_hessian(columns)
        root = np.linalg.inv(np.linalg.cholesky(misfit + prior))
        values, turn = np.linalg.eigh(root @ (positive if has_gauss_newton else misfit) @ root.T)
        modes = columns @ root.T @ turn
        self.lowest = values[0]
        self.gamma = modes @ modes.T
        self.noise = modes * values.clip(0) @ modes.T
        self.left = self.gamma @ columns @ prior @ columns.T @ self.gamma
        self.prior = columns @ np.linalg.pinv(prior, rcond=1e-11, hermitian=True) @ columns.T

    def from_data(self, loads, *, is_proper=True):
        """Return the variance of each quantity, and the noise's part of it."""
        total, noise, left, prior = (
            np.sum(loads * (matrix @ loads), axis=0)
            for matrix in (self.gamma, self.noise, self.left, self.prior)
        )
        part = total * noise / np.where(total > 0, noise + left, 1)
        return total, np.maximum(part, total - prior) if is_proper else part


def numbers():
    found = []
    for case in ("seminorm", "factor"), ("bounds", "factor"):
        own = uncertainty(analysed(*case))
        norm = own.gaussian.inverse.controls.norm
        maps = own.by_unknown().deviations
        resolution = own.resolution()
        found += [norm(x) for x in (maps.from_data, maps.from_prior, resolution.values)]
        found += [*resolution.means, own.of_controls()[0].from_data]
    return found


if __name__ == "__main__":
    text = json.dumps(numbers())
    if fd.COMM_WORLD.rank == 0:
        print(text)
