"""Indices and deviations in bounded memory at a rank above 1,000, against dense algebra.

python studies/benchmarks/capped.py

A head is read at every node. Eight numbers scale errors of the recharge, from smooth to rough.
The unknown is a log conductivity, whose spectrum is steep, or a log leakage, which has a plateau.

On 3,249 unknowns, with the worst error of the eight indices and the rms error of the deviations:

                         rank    estimated   indices   deviations   actions: index  solve  posterior
    steep, λ₁ = 1.4e9    1,483   1,475       0.09%     5.8%                  97     401    16,641
    plateau, λ₁ = 9e3    1,243   1,255       0.13%     5.0%                  35     142    5,850
"""

from __future__ import annotations

import time
import tracemalloc
from functools import partial
from typing import Any

import firedrake as fd
import measure
import numpy as np
from scipy import linalg

import hdsa_tape as ht

CELLS = 56
# The noise of a reading, and the correlation length of the prior.
SPECTRA = {"steep": (3e-4, 0.3), "plateau": (5e-2, 0.1)}
SPOTS = [(0.3, 0.3, 0.1), (0.5, 0.8, 0.04), (0.7, 0.4, 0.02), (0.2, 0.6, 0.01)]


def _shapes(space: Any) -> list[Any]:
    x, y = fd.SpatialCoordinate(space.mesh())
    smooth = [fd.Constant(1.0), y, fd.sin(9 * x) * fd.cos(7 * y)]
    spots = [fd.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * r**2)) for a, b, r in SPOTS]
    noise = fd.Function(space)
    noise.dat.data[:] = np.random.default_rng(1).standard_normal(len(noise.dat.data))
    return [*(fd.Function(space).interpolate(shape) for shape in smooth + spots), noise]


def _problem(spectrum: str, cells: int) -> tuple[ht.InverseProblem, Any]:
    noise, length = SPECTRA[spectrum]
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "CG", 1)
    prior = ht.Matern(space, deviation=0.5, length=length)
    shapes = {f"shape {j}": shape for j, shape in enumerate(_shapes(space))}
    theta = {name: fd.Constant(0.0) for name in shapes}

    def head(m: Any, theta: dict[str, Any]) -> Any:
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        flow = fd.dot(fd.grad(u), fd.grad(v))
        errors = sum(theta[name] * shape for name, shape in shapes.items())
        if spectrum == "steep":
            left = fd.exp(m) * flow + u * v
            right = 10 + errors
        else:
            left = 1e-4 * flow + fd.exp(m) * u * v
            right = 1 + errors
        found = fd.Function(space)
        dx = fd.dx(degree=2)
        fd.solve(left * dx == right * v * dx, found, fd.DirichletBC(space, 0, (1, 3)))
        return found

    x, y = fd.SpatialCoordinate(mesh)
    truth = fd.Function(space)
    truth.interpolate(0.5 * fd.sin(7 * x) * fd.cos(5 * y) + 0.2 * fd.sin(19 * x * y))
    places = mesh.coordinates.dat.data_ro
    values = head(truth, theta).dat.data_ro
    values = values + noise * np.random.default_rng(0).standard_normal(len(places))
    table = ht.Observations("head", places, values, standard_deviation=noise)
    sensors = ht.Sensors(table, mesh, {"head": None})

    def model(m: Any, theta: dict[str, Any]) -> tuple[Any, Any]:
        return sensors.misfit("head", head(m, theta)), prior(m)

    deviations = dict.fromkeys(theta, 0.01)
    control = fd.Function(space, name="m")
    return ht.InverseProblem.from_function(model, control, theta, deviations=deviations), space


def _norms(space: Any, block: Any) -> Any:
    """Return the L² norm of each column."""
    return np.array([fd.norm(fd.Function(space, val=column.copy())) for column in block.T])


def _dense(problem: ht.InverseProblem, space: Any) -> dict[str, Any]:
    """Return the eigenvalues, the indices, the whole D and the deviations, from whole matrices."""
    point = ht.linearize(problem)
    blocks = np.array_split(np.eye(space.dim()), space.dim() // 64, axis=1)
    actions = [point.action(block) for block in blocks]
    misfit = np.hstack([products for products, _ in actions])
    mixed = np.hstack([np.vstack(list(couplings.values())) for _, couplings in actions]).T
    del actions
    prior = np.hstack([point.hessian(block) for block in blocks]) - misfit
    values, vectors = linalg.eigh(misfit, prior, driver="gvd")
    along = vectors.T @ mixed / (1 + values[:, None])
    projected = vectors @ (along * (values >= 1)[:, None])
    return {
        "values": values,
        "indices": _norms(space, projected),
        "derivative": -vectors @ along,
        "deviation": np.sqrt(vectors**2 @ (1 / (1 + values))),
    }


def case(spectrum: str, cells: int = CELLS) -> None:
    problem, space = _problem(spectrum, cells)
    ht.invert(problem, progress=False)
    start = time.process_time()
    result = ht.analyze(problem, eigensolver="capped", progress=False)
    seconds = time.process_time() - start
    curvature = result.curvature
    point = curvature.point
    units = np.eye(len(result.indices))

    loads = point.mixed(units)
    before = point.actions
    tracemalloc.start()
    curvature.solve_projected(loads, [1.0], partial(_norms, space))
    working = tracemalloc.get_traced_memory()[1] / (8 * space.dim())
    tracemalloc.stop()
    projection = (point.actions - before) / len(units)
    before = point.actions
    derivative = curvature.derivative(units)
    solve = (point.actions - before) / len(units)
    posterior = ht.posterior(result, sensitivities=False, test=False, progress=False)
    known = np.hypot(posterior.from_prior.dat.data_ro, posterior.from_data.dat.data_ro)

    exact = _dense(problem, space)
    indices = np.concatenate(list(result.indices.values()))
    lengths = np.linalg.norm(exact["derivative"], axis=0)
    measure.report(
        **{
            "unknowns": space.dim(),
            "largest λ": exact["values"][-1],
            "rank": int(np.sum(exact["values"] >= 1)),
            "rank, estimated": result.rank,
            "vectors kept": curvature.vectors,
            "vectors more while eight columns run": round(working),
            "worst index, error in %": 100 * np.abs(indices / exact["indices"] - 1).max(),
            "actions for an index": projection,
            "actions for a solve": solve,
            "worst solve, error": np.max(
                np.linalg.norm(derivative - exact["derivative"], axis=0) / lengths
            ),
            "actions of analyze": result.hessian_actions["analysis"],
            "seconds of analyze": seconds,
            "actions of posterior": posterior.hessian_actions,
            "deviations, rms error in %": 100 * np.std(known / exact["deviation"] - 1, mean=0),
        }
    )


def main() -> None:
    found = [measure.child(__file__, "case", f'"{spectrum}"') for spectrum in SPECTRA]
    measure.table(["", *SPECTRA], ([name, *(row[name] for row in found)] for name in found[0]))


if __name__ == "__main__":
    measure.dispatch({"case": case}, main)
