"""A slab that melts, with the volume lost as a series. It is linear, so dense algebra is exact.

h' = κ h″ − x h − melt − warming · t + snow. The data are h after one year, and the melt is unknown.
Run as a script on two ranks, it prints the series of a split mesh, and that of two experiments.
"""

import json

import firedrake as fd
import numpy as np
from firedrake import dot, dx, grad

import hdsa_tape as ht

CELLS = 8
STEP = 0.5
DIFFUSION = 0.01
NOISE = 0.02
PRIOR = 0.5
DEVIATIONS = {"warming": 0.02, "snow": 0.05}
NAME = "volume lost"
QUIET = {"progress": False}


def by_year(losses):
    return {NAME: {STEP * k: loss for k, loss in enumerate(losses)}}


def slab(steps=12, comm=fd.COMM_WORLD, cells=CELLS, weight=1.0):
    """Return the model, which gives the losses as a list, with its z and θ."""
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    V = fd.FunctionSpace(mesh, "P", 1)
    (x,) = fd.SpatialCoordinate(mesh)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    data = fd.Function(V).interpolate(0.8 - 0.5 * x)
    a = (u * v + STEP * (DIFFUSION * dot(grad(u), grad(v)) + 0.1 * x * u * v)) * dx

    def model(melt, theta):
        h = fd.Function(V).assign(1.0)
        losses = [0.0]
        for k in range(1, steps + 1):
            balance = theta["snow"] - melt - theta["warming"] * fd.Constant(STEP * k)
            new = fd.Function(V)
            fd.solve(a == (h + STEP * balance) * v * dx, new)
            h = new
            losses.append(fd.assemble((1 - h) * dx))
            if k == 2:
                M = fd.assemble(weight * 0.5 * ((h - data) / NOISE) ** 2 * dx)
        return M, fd.assemble(0.5 * (melt / PRIOR) ** 2 * dx), losses

    warming = fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(0.05)
    return model, fd.Function(V, name="melt"), {"warming": warming, "snow": fd.Function(V)}


def problem(quantities=by_year, steps=12, comm=fd.COMM_WORLD, cells=CELLS, weight=1.0, **options):
    model, melt, theta = slab(steps, comm, cells, weight)

    def returning(z, theta):
        M, R, losses = model(z, theta)
        return M, R, quantities(losses)

    options = {"deviations": DEVIATIONS} | options
    return ht.InverseProblem.from_function(returning, melt, theta, **options)


def analysed(made, **options):
    ht.invert(made, tolerance=1e-10, **QUIET)
    return ht.analyze(made, **options, **QUIET)


class Dense:
    """The same in NumPy, as affine maps of (melt, warming, snow, 1)."""

    def __init__(self, steps=12):
        n = self.n = CELLS + 1
        x = np.linspace(0, 1, n)
        mass, stiffness, sink = np.zeros((3, n, n))
        for i in range(CELLS):
            cell = np.ix_([i, i + 1], [i, i + 1])
            a, b = x[i : i + 2]
            mass[cell] += np.array([[2, 1], [1, 2]]) / (6 * CELLS)
            stiffness[cell] += np.array([[1, -1], [-1, 1]]) * CELLS
            sink[cell] += np.array([[3 * a + b, a + b], [a + b, a + 3 * b]]) / (12 * CELLS)
        advance = np.linalg.solve(mass + STEP * (DIFFUSION * stiffness + 0.1 * sink), mass)
        ones = np.ones((n, 1))
        h = np.hstack([np.zeros((n, 2 * n + 1)), ones])
        last = np.eye(2 * n + 2)[-1]
        losses = [0 * last]
        for k in range(1, steps + 1):
            balance = np.hstack([-np.eye(n), -STEP * k * ones, np.eye(n), 0 * ones])
            h = advance @ (h + STEP * balance)
            losses.append(last - mass.sum(axis=0) @ h)
            if k == 2:
                residual = h - np.outer(0.8 - 0.5 * x, last)
        self.losses = np.array(losses)
        self.misfit = residual.T @ mass @ residual / NOISE**2
        self.prior = mass / PRIOR**2
        self.gamma = np.linalg.inv(self.misfit[:n, :n] + self.prior)
        self.q = self.losses[:, :n]
        following = self.losses[:, n:] - self.q @ self.gamma @ self.misfit[:n, n:]
        self.values = 0.05 * following[:, 0] + following[:, -1]
        self.slopes = {"warming": following[:, :1], "snow": following[:, 1:-1]}

    def covariances(self):
        """Return that between the times from each source, by the column that has its root."""
        solved = self.q @ self.gamma
        found = {
            "from_prior": solved @ self.prior @ solved.T,
            "from_data": solved @ self.misfit[: self.n, : self.n] @ solved.T,
        }
        for name, g in self.slopes.items():
            found[f"from_parameters[{name}]"] = DEVIATIONS[name] ** 2 * g @ g.T
        return found

    def problem(self, series=list, **options):
        """Return it by `from_arrays`."""
        n = self.n

        def model(z, theta):
            x = np.concatenate([z["melt"], [theta["warming"]], theta["snow"], [1]])
            M = ht.Term(x @ self.misfit @ x / 2, (self.misfit @ x)[:-1], self.misfit[:-1, :-1])
            R = ht.Term(x[:n] @ self.prior @ x[:n] / 2, self.prior @ x[:n], self.prior)
            losses = [0, *(ht.Term(row @ x, row[:-1]) for row in self.losses[1:])]
            return M, R, {NAME: series(losses)}

        theta = {"warming": 0.05, "snow": np.zeros(n)}
        options = {"deviations": DEVIATIONS} | options
        return ht.InverseProblem.from_arrays(model, {"melt": np.zeros(n)}, theta, **options)


if __name__ == "__main__":
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    # Each member has half of the misfit, and only the second has the series.
    own = by_year if ensemble.ensemble_comm.rank else lambda losses: {}
    found = []
    for made in (problem(), problem(own, comm=ensemble.comm, weight=0.5, ensemble=ensemble)):
        answer = ht.budget(analysed(made))
        covariance = answer.covariance(NAME).values.tolist()
        found.append({"table": answer.series[NAME].to_dict("list"), "covariance": covariance})
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(found))
