"""Do the 95% intervals hold the truth 95% of the time, when θ is wrong by its stated deviation?

Each trial draws a source from the plume's prior, θ from its deviations, and the noise. It solves
the model at that θ for the data, and inverts them with the nominal one. In the first case only the
air upwind is uncertain, by ten times the problem's own deviation; the model is linear in that. In
the second, all parameters have the problem's own, and most of them multiply the source.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from logbook import study
from numpy.typing import NDArray

from hdsa_problems import plume
from hdsa_problems.common import nodal, sample
from hdsa_tape import Observations, analyze, build, invert, marginalize, posterior

QUANTITY = "downwind_concentration"
METHODS = (
    "θ fixed, and ignored",
    "θ fixed, with its spread",
    "marginalised",
    "marginalised, exact",
)
NAMES = ("wind", "crosswind", "diffusion", "decay", "background")
CASES = {
    "background": dict.fromkeys(NAMES, 0.0) | {"background": 10.0},
    "all": dict.fromkeys(NAMES, 1.0),
}
Deviations = dict[str, float]


def simulate(
    space: fd.FunctionSpace, points: NDArray[np.float64], stated: Deviations, seed: int
) -> tuple[NDArray[np.float64], float, Observations]:
    """Return a true source, its forecast and its data."""
    generator, inputs = np.random.default_rng(seed), plume.nominal_inputs(space)
    source = nodal(space, 0.0, "source")
    hessian = fd.derivative(fd.derivative(plume.penalty(source, 2), source), source)
    root = np.linalg.cholesky(fd.assemble(hessian).petscmat[:, :])
    source.dat.data_wo[:] = np.linalg.solve(root.T, generator.standard_normal(len(root)))
    for name, parameter in plume.parameters(inputs, 2).items():
        modes = [m if np.isscalar(m) else m.dat.data_ro for m in parameter.basis]
        error = stated[name] * generator.standard_normal(len(modes)) @ np.array(modes)
        getattr(inputs, name).dat.data[:] += error
    state = plume.concentration(source, inputs)
    values = sample([state], points)[0] + plume.DEVIATION * generator.standard_normal(len(points))
    data = Observations("concentration", points, values, standard_deviation=plume.DEVIATION)
    return source.dat.data_ro.copy(), fd.assemble(state * fd.ds(plume.DOWNWIND)), data


def trial(
    data: Observations, cells: int, stated: Deviations
) -> list[tuple[NDArray[np.float64], ...]]:
    """Return each method's estimates and deviations: of the nodes, and last of the forecast."""
    problem = build("plume", cells=cells, data=data)
    invert(problem, progress=False)
    result, found = analyze(problem, progress=False), []
    for deviations in 0.0, stated:
        fixed = posterior(result, deviations, sensitivities=False, progress=False)
        own = fixed.quantities[QUANTITY]
        found.append(((result.estimate, own["value"]), (fixed.total, own["total"])))
    for exact in False, True:
        loose = marginalize(result, stated, exact=exact, progress=False)
        spread = loose.deviation, loose.value_deviations[QUANTITY]
        found.append(((loose.estimate, loose.values[QUANTITY]), spread))
    return [tuple(np.append(f.dat.data_ro, q) for f, q in pair) for pair in found]


def coverage(cells: int, stated: Deviations, trials: int) -> list[list[object]]:
    """Return a row of the table for each method."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "P", 1)
    errors, widths, rows = [], [], []
    for seed in range(trials):
        source, forecast, data = simulate(space, plume.sensor_positions(2), stated, seed)
        means, deviations = np.swapaxes(trial(data, cells, stated), 0, 1)
        errors.append(means - np.append(source, forecast))
        widths.append(1.959964 * deviations)
    held = 100 * (np.abs(errors) <= widths)
    for j, method in enumerate(METHODS):
        nodes, forecasts = held[:, j, :-1], held[:, j, -1]
        error = np.sqrt(np.mean(np.square(errors)[:, j, :-1]))
        rows.append([method, nodes.mean(), nodes.mean(axis=0).min(), forecasts.mean(), error])
    return rows


def main(words: list[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__)
    add = options.add_argument
    add("--trials", type=int, default=200)
    add("--cells", type=int, default=8, help="cells along each side")
    add("--out", type=Path, default=Path("results", "coverage"), help="output folder")
    arguments = options.parse_args(words)
    header = [
        "nodes held (%)",
        "the worst node (%)",
        "forecast held (%)",
        "rms error of the source",
    ]
    with study(arguments.out) as book:
        for name, stated in CASES.items():
            rows = coverage(arguments.cells, stated, arguments.trials)
            book.table(name, [f"intervals, for {name}", *header], rows)


if __name__ == "__main__":
    main()
