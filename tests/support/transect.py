"""A linear model on a line, read by maps or loggers, with all its matrices in closed form.

The state at the time t is z(x) cos(t x) + offset, for z in P1.
"""

import json

import firedrake as fd
import numpy as np
from scipy.spatial.distance import cdist

from hdsa_tape import (
    Correlation,
    InverseProblem,
    Observations,
    Sensors,
    analyze,
    discrepancy,
    influence,
    invert,
    place_sensors,
)

CELLS, SIGMA = 6, 0.1
NODES = np.linspace(0, 1, CELLS + 1)
TIMES = np.linspace(0, 3, 6)
LOGGERS = Correlation(time=1.5, share=0.8)
MAP = Correlation(length=0.4, share=0.8)

_NEXT = np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1)
MASS = (_NEXT + 2 * np.diag(_NEXT.sum(axis=1))) / (6 * CELLS)
PRIOR = 4 * MASS
TOTAL = MASS.sum(axis=1)


def grid(places, times=TIMES):
    places = np.array(places, dtype=float)[:, None]
    table = Observations.from_grid("Head", places, np.zeros((len(times), len(places))), times=times)
    return table.replace(standard_deviation=SIGMA * (1 + table.coordinates[:, 0]))


def jacobian(table):
    x = table.coordinates[:, 0]
    hats = np.column_stack([np.interp(x, NODES, unit) for unit in np.eye(CELLS + 1)])
    return np.cos(table.time * x)[:, None] * hats


def covariance(correlation, *tables):
    """Return that of the errors of some tables, one after another."""
    x, t, sigma = (
        np.concatenate([getattr(table, name) for table in tables]).reshape(-1, 1)
        for name in ("coordinates", "time", "standard_deviation")
    )
    shared = np.zeros((len(x), len(x)))
    if correlation is not None and correlation.length:
        h = np.sqrt(12) * cdist(x, x) / correlation.length
        shared = correlation.share * (1 + h) * np.exp(-h) * (t == t.T)
    elif correlation is not None:
        shared = correlation.share * np.exp(-cdist(t, t) / correlation.time) * (x == x.T)
    np.fill_diagonal(shared, 1)
    return sigma * shared * sigma.T


def readings(correlation=None, places=(0.1, 0.3, 0.45, 0.7, 0.9), outlier=0.0):
    """Return a table whose errors are so correlated. Its eighth row is off by `outlier`."""
    table = grid(places)
    white = np.random.default_rng(0).standard_normal(len(table))
    errors = np.linalg.cholesky(covariance(correlation, table)) @ white
    errors[7] += outlier
    return table.replace(value=jacobian(table) @ np.sin(5 * NODES) + errors)


def transect(table, factor=1.0, own=False, **noise):
    mesh = fd.UnitIntervalMesh(CELLS)
    (x,) = fd.SpatialCoordinate(mesh)
    sensors = Sensors(table, mesh, {"Head": TIMES}, **noise)

    def by_hand(name, state, step):
        modelled, observed, weight = sensors.predict(name, state, step)
        return fd.assemble(weight * (modelled - observed) ** 2 / 2 * fd.dx)

    misfit = by_hand if own else sensors.misfit

    def model(z, theta):
        states = (z * fd.cos(fd.Constant(t) * x) + theta["offset"] for t in TIMES)
        M = sum(misfit("Head", state, step) for step, state in enumerate(states))
        return factor * M, fd.assemble(2 * z**2 * fd.dx), {"total": fd.assemble(z * fd.dx)}

    z = fd.Function(fd.FunctionSpace(mesh, "P", 1), name="z")
    theta = {"offset": fd.Function(fd.FunctionSpace(mesh, "R", 0))}
    return InverseProblem.from_function(model, z, theta, deviations={"offset": 0.01})


def solved(table, options=None, **noise):
    problem = transect(table, **noise)
    invert(problem, tolerance=1e-11, progress=False)
    return analyze(problem, projected=False, trial=False, progress=False, **(options or {}))


def on_nodes(function):
    return fd.PointEvaluator(function.function_space().mesh(), NODES[:, None]).evaluate(function)


def numbers():
    """Return what the decisions find under a correlation and a loss, on any number of ranks."""
    result = solved(readings(LOGGERS, outlier=3.0), correlation=LOGGERS, loss="pseudo_huber")
    effects = influence(result)
    placed = place_sensors(result, grid([0.3, 0.6]), 3, quantity="total", progress=False)
    return [
        result.fit.chi_squared,
        *result.fit.down_weighted.tolist(),
        *effects.effects["Head"],
        *effects.on_quantities["total"]["Head"],
        *placed.gains,
        discrepancy(result).spread,
    ]


if __name__ == "__main__":
    found = fd.COMM_WORLD.gather(numbers())
    if found:
        print(json.dumps(found))
