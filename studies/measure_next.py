"""Which five things should we measure next in the tracer test, and how much would that gain?

The budget answers for a model that is linear in θ. Inverting again at samples of θ checks that.

The source terms and the diffusion are uncertain by 10%, and the boundary pressures by 1%,
correlated over a quarter of the side. The tracer's own errors of the pressures, independent from
knot to knot, make its transport blow up even at 1%, unless the scheme is stabilised.

The five best measurements are the outflow pressure at y = 0.15 and 0.85, the diffusion, and the
inflow pressure at y = 0.5 and 0.85. They remove 81% of the variance that θ gives the estimate.
Twelve draws of θ, each inverted again without and with those measurements, agree:

    Standard deviation from θ             Budget    Samples, with a 95% interval
    of the estimate, now                  0.069     0.072 (0.061 to 0.085)
    of the estimate, after measuring      0.030     0.028 (0.025 to 0.032)
    of remaining_mass, now                7.9e-4    8.9e-4 (4.5e-4 to 1.3e-3)
    of remaining_mass, after measuring    4.8e-4    5.0e-4 (3.1e-4 to 7.0e-4)

The spread from the noise and the prior is far larger, 4.5 for the estimate and 0.053 for
remaining_mass, so these measurements hardly lower the total. But the tracer's J is weighted as in
the paper, and not by its noise, so that spread is no calibrated posterior.

--continuation raises the inflow by 10%. Following the estimate there takes 46 Hessian actions and
16 runs of the model, besides the analysis's 126 actions, which serve any number of θ. Inverting
from the initial guess takes 162 actions in 29 iterations, and the two estimates differ by 3e-9 of
their norm. Coarser tracers are nearer to blowing up, and there continuation may save little or
nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from logbook import Logbook, parser, study
from numpy.typing import NDArray

from hdsa_problems.tracer import BOUNDARY_KNOTS
from hdsa_tape import HDSAError, Result, analyze, budget, build, invert, predict

Array = NDArray[np.float64]
QUANTITY = "remaining_mass"


def prior(result: Result, deviation: float, length: float) -> Array:
    """Return Σ: 10% for each source term and the diffusion, and smooth errors of the pressures.

    Errors that are independent from knot to knot make the unstabilised transport blow up, even
    at 1%.
    """
    along = np.exp(-0.5 * (np.subtract.outer(BOUNDARY_KNOTS, BOUNDARY_KNOTS) / length) ** 2)
    rows = by_name(result, np.arange(sum(map(len, result.indices.values()))))
    covariance = np.eye(sum(map(len, rows.values())))
    for side in "inflow", "outflow":
        covariance[np.ix_(rows[side], rows[side])] = deviation**2 * along
    return covariance


def by_name(result: Result, theta: Any) -> dict[str, Any]:
    """Split a vector of all parameters."""
    ends = np.cumsum([len(indices) for indices in result.indices.values()])
    return dict(zip(result.indices, np.split(theta, ends[:-1]), strict=True))


def squared_changes(result: Result, theta: Array, nominal: float) -> list[list[float]]:
    """Return ‖Δz‖² and ΔQ², by the linear prediction and by inverting again."""
    options = {"tolerance": 1e-3, "progress": False}  # three digits are plenty for a sample
    found = [predict(result, by_name(result, theta), exact=e, **options) for e in (False, True)]
    return [[each.change**2, (each.values[QUANTITY] - nominal) ** 2] for each in found]


def check_by_sampling(
    book: Logbook, result: Result, covariance: Array, chosen: list[int], count: int, seed: int
) -> None:
    """Compare the spreads before and after measuring with those of re-inverted samples."""
    # Measuring removes from θ all that the measured entries tell of it.
    unexplained = np.eye(len(covariance))
    unexplained[:, chosen] -= np.linalg.solve(
        covariance[np.ix_(chosen, chosen)], covariance[chosen]
    ).T
    maps = {"now": np.eye(len(covariance)), "after measuring": unexplained}
    generator, nominal = np.random.default_rng(seed), predict(result, {}).values[QUANTITY]
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    samples = []
    for number, theta in enumerate(generator.standard_normal((count, len(root))) @ root, start=1):
        try:
            samples.append([squared_changes(result, F @ theta, nominal) for F in maps.values()])
            now, after = np.sqrt(samples[-1])[:, 1, 0]
            print(
                f"Sample {number} of {count} moves z by {now:.3g}, and then by {after:.3g}.",
                flush=True,
            )
        except HDSAError as error:
            print(f"Sample {number} of {count} is left out. {error}", flush=True)
    if len(samples) < 2:
        raise SystemExit("Too few samples could be inverted; try a smaller --deviation.")
    squares = np.array(samples)  # by sample, case, method and target
    resampled = squares[generator.integers(len(squares), size=(2000, len(squares)))].mean(axis=1)
    rows = []
    for i, (case, F) in enumerate(maps.items()):
        left = F @ root
        left[np.abs(left) < 1e-10] = 0
        spreads = budget(result, covariance=left @ left.T)
        for j, (name, spread) in enumerate(
            {"estimate": spreads.estimate, **spreads.quantities}.items()
        ):
            linear, sampled = np.sqrt(squares[:, i, :, j].mean(axis=0))
            plain = np.sqrt(resampled[:, i, 1, j])
            ratio = plain / np.sqrt(resampled[:, i, 0, j])
            intervals = [
                "{:.3g} to {:.3g}".format(*np.quantile(x, [0.025, 0.975])) for x in (plain, ratio)
            ]
            rows.append(
                [
                    name,
                    case,
                    spread.from_parameters,
                    sampled,
                    intervals[0],
                    sampled / linear,
                    intervals[1],
                ]
            )
    header = ["spread of", "when", "budget", f"{len(squares)} samples", "95% interval"]
    # On the same draws the sampling error mostly cancels, so this ratio is the sharper check.
    book.table(
        "sampling",
        [*header, "over the linear prediction", "95% interval"],
        sorted(rows, key=lambda row: row[0]),
    )


def raise_the_inflow(book: Logbook, result: Result, sizes: dict[str, int]) -> None:
    """Reach the estimate for 10% more inflow by continuation, and from the initial guess."""
    prediction = predict(result, {"inflow": 1.0}, exact=True)
    problem = build("tracer", data=result.problem.observations, **sizes)
    inflow = problem.parameters["inflow"].control
    raised = inflow.control.copy(deepcopy=True)
    inflow.update(raised.assign(1.1 * raised))
    afresh = invert(problem)
    ours, theirs = prediction.estimate.dat.data_ro, afresh.estimate.dat.data_ro
    print(prediction.findings[1])
    header = [
        "continuation",
        "from the initial guess",
        "its iterations",
        "the analysis",
        "difference",
    ]
    counts = [prediction.hessian_actions, afresh.hessian_actions, afresh.iterations]
    difference = float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))
    book.table("continuation", header, [[*counts, result.hessian_actions["analysis"], difference]])


def main(words: list[str] | None = None) -> None:
    options = parser(__doc__.split("\n\n")[0], "measure_next")
    add = options.add_argument
    add("--cells", type=int, default=64, help="cells along each side")
    add("--samples", type=int, default=12, help="draws of θ, each inverted twice")
    add("--seed", type=int, default=0, help="of the draws")
    add("--deviation", type=float, default=0.1, help="of the boundary pressures; 1 is 10%%")
    add("--length", type=float, default=0.25, help="over which their errors are correlated")
    add("--continuation", action="store_true", help="also count the actions for 10%% more inflow")
    arguments = options.parse_args(words)
    sizes = {"cells": arguments.cells, "steps": arguments.steps}
    with study(arguments.out) as book:
        problem = build("tracer", **sizes)
        invert(problem)
        result = analyze(problem)
        result.save(book.folder / "result", force=True)
        if arguments.continuation:
            raise_the_inflow(book, result, sizes)
        covariance = prior(result, arguments.deviation, arguments.length)
        spreads = budget(result, covariance=covariance, measure=5)
        spreads.save(book.folder / "result")
        print(spreads, flush=True)
        rows = by_name(result, np.arange(len(covariance)))
        chosen = [rows[name][position] for name, position, _ in spreads.estimate.measure_next]
        check_by_sampling(book, result, covariance, chosen, arguments.samples, arguments.seed)


if __name__ == "__main__":
    main()
