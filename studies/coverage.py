"""Do the 95% intervals hold the truth 95% of the time, when θ is wrong by its stated deviation?

Each trial draws a source from the plume's prior, θ from its deviations, and the noise. It solves
the model at that θ for the data, and inverts them with the nominal one. In the first case only the
air upwind is uncertain, by ten times the problem's own deviation; the model is linear in that. In
the second, all parameters have the problem's own, and most of them multiply the source.

In 200 trials, the intervals held the truth this often:

    Case        Intervals             All nodes  Worst node  Forecast  rms error of the source
    Air upwind  θ taken as exact      89.8%      52.0%       94.5%     0.216
                posterior             95.0%      91.0%       94.5%     0.216
                marginalize           95.1%      91.5%       94.5%     0.184
    All         θ taken as exact      94.6%      90.5%       92.0%     0.1785
                posterior             94.9%      91.5%       92.0%     0.1785
                marginalize           95.0%      90.5%       92.0%     0.1782
                with peak and exact   92.3%      85.5%       97.5%     0.1835

So marginalising pays where θ causes much of the error. In the second case it causes little. There
the intervals of θ held as follows. The joint peak is drawn to a diffusion at which a smaller source
fits.

                          wind    crosswind  diffusion  decay   background
    marginalize           94.2%   94.5%      95.5%      93.5%   96.3%
    with peak and exact   93.6%   93.5%      43.0%      92.5%   96.3%
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from logbook import study
from numpy.typing import NDArray

from hdsa_problems import plume
from hdsa_problems.common import nodal, sample
from hdsa_tape import Observations, analyze, build, invert, marginalize, posterior

QUANTITY = "downwind_concentration"
METHODS = ("θ fixed, and ignored", "θ fixed, with its spread", "joint peak", "marginalised")
NAMES = ("wind", "crosswind", "diffusion", "decay", "background")
CASES = {
    "background": dict.fromkeys(NAMES, 0.0) | {"background": 10.0},
    "all": dict.fromkeys(NAMES, 1.0),
}
Deviations = dict[str, float]
Vector = NDArray[np.float64]


class Values(NamedTuple):
    """The source at the nodes, the forecast, and θ by name: the truth, or an estimate of it."""

    source: Vector
    forecast: float
    theta: Mapping[str, Vector]


def simulate(
    space: fd.FunctionSpace, points: Vector, stated: Deviations, seed: int
) -> tuple[Values, Observations]:
    """Return a truth and its data."""
    generator, inputs = np.random.default_rng(seed), plume.nominal_inputs(space)
    source = nodal(space, 0.0, "source")
    hessian = fd.derivative(fd.derivative(plume.penalty(source, 2), source), source)
    root = np.linalg.cholesky(fd.assemble(hessian).petscmat[:, :])
    source.dat.data_wo[:] = np.linalg.solve(root.T, generator.standard_normal(len(root)))
    theta = {}
    for name, parameter in plume.parameters(inputs, 2).items():
        modes = [m if np.isscalar(m) else m.dat.data_ro for m in parameter.basis]
        theta[name] = stated[name] * generator.standard_normal(len(modes))
        getattr(inputs, name).dat.data[:] += theta[name] @ np.array(modes)
    state = plume.concentration(source, inputs)
    values = sample([state], points)[0] + plume.DEVIATION * generator.standard_normal(len(points))
    data = Observations("concentration", points, values, standard_deviation=plume.DEVIATION)
    forecast = fd.assemble(state * fd.ds(plume.DOWNWIND))
    return Values(source.dat.data_ro.copy(), forecast, theta), data


def trial(data: Observations, cells: int, stated: Deviations) -> list[tuple[Values, Values]]:
    """Return each method's estimates and standard deviations."""
    problem = build("plume", cells=cells, data=data)
    invert(problem, progress=False)
    result = analyze(problem, progress=False)
    found = []
    for deviations in 0.0, stated:
        fixed = posterior(result, deviations, sensitivities=False, test=False, progress=False)
        own = fixed.quantities[QUANTITY]
        means = Values(result.estimate.dat.data_ro, own["value"], {})
        found.append((means, Values(fixed.total.dat.data_ro, own["total"], {})))
    for peak in True, False:
        loose = marginalize(result, stated, peak=peak, exact=peak, progress=False)
        means = Values(loose.estimate.dat.data_ro, loose.values[QUANTITY], loose.theta)
        deviation = loose.value_deviations[QUANTITY]
        found.append((means, Values(loose.deviation.dat.data_ro, deviation, loose.theta_deviation)))
    return found


def score(
    truths: list[Values], found: list[tuple[Values, Values]], uncertain: list[str]
) -> list[object]:
    """Return one method's row. The entries of a parameter are counted together."""

    def held(part: Callable[[Values], Vector | float]) -> Vector:
        errors = [
            part(means) - part(truth) for truth, (means, _) in zip(truths, found, strict=True)
        ]
        return 100.0 * (np.abs(errors) <= [1.959964 * part(spread) for _, spread in found])

    nodes = held(lambda x: x.source)
    errors = [means.source - truth.source for truth, (means, _) in zip(truths, found, strict=True)]
    row = [nodes.mean(), nodes.mean(axis=0).min(), held(lambda x: x.forecast).mean()]
    row.append(np.sqrt(np.mean(np.square(errors))))
    if not found[0][0].theta:
        return row + ["–"] * len(uncertain)
    return row + [held(lambda x, name=name: x.theta[name]).mean() for name in uncertain]


def coverage(cells: int, stated: Deviations, trials: int) -> list[list[object]]:
    """Return a row of the table for each method."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "P", 1)
    truths = []
    found = []
    for seed in range(trials):
        truth, data = simulate(space, plume.sensor_positions(2), stated, seed)
        truths.append(truth)
        found.append(trial(data, cells, stated))
    uncertain = [name for name in NAMES if stated[name]]
    return [
        [method, *score(truths, [each[j] for each in found], uncertain)]
        for j, method in enumerate(METHODS)
    ]


def main(words: list[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__.split("\n\n")[0])
    add = options.add_argument
    add("--trials", type=int, default=200)
    add("--cells", type=int, default=8, help="cells along each side")
    add("--cases", nargs="+", choices=CASES, default=list(CASES))
    add("--out", type=Path, default=Path("results", "coverage"), help="output folder")
    arguments = options.parse_args(words)
    header = [
        "nodes held (%)",
        "the worst node (%)",
        "forecast held (%)",
        "rms error of the source",
    ]
    with study(arguments.out) as book:
        for name in arguments.cases:
            stated = CASES[name]
            rows = coverage(arguments.cells, stated, arguments.trials)
            of_theta = [f"{parameter} held (%)" for parameter in NAMES if stated[parameter]]
            book.table(name, [f"intervals, for {name}", *header, *of_theta], rows)


if __name__ == "__main__":
    main()
