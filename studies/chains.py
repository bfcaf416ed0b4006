"""Do the chains find the published posterior means of Aristoff and Bangerth's benchmark?

It takes a folder with the benchmark's z_hat.txt, and posterior_means.txt, whose rows are the number
of a square, its mean of a = exp(z), and twice the standard error of that. A mean is sharp if that
error is under 0.1%. Rare, huge values rule the others. The chains are stored, so a second call
goes on from the first.

With 30,000 runs, at half a minute of processor time, the errors of the means and the runs for an
effective sample in the bulk were:

                        worst of the 26 sharp   median of all   runs: median   worst
    the estimate        8.9%                    13%
    Laplace's           35%                     28%
    chains, seed 0      4.7%                    5.6%            31             189
    chains, seed 1      4.1%                    3.7%            22             146
    chains, seed 2      3.7%                    3.6%            28             276
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import arviz
import numpy as np
from logbook import parser, study

from hdsa_problems.membrane import log_stiffness
from hdsa_tape import analyze, build, invert, posterior, sample_posterior


def main(words: Sequence[str] | None = None) -> None:
    """Print and store the errors of the means, and the cost of an effective sample."""
    options = parser(__doc__, "chains", steps=False)
    options.add_argument("benchmark", type=Path, help="the folder with the benchmark's files")
    options.add_argument("--runs", type=int, default=30000, help="of the model, in all")
    options.add_argument("--seed", type=int, default=0, help="of the chains")
    given = options.parse_args(words)
    squares = np.rint(np.exp(log_stiffness(np.arange(1, 65)).dat.data_ro)).astype(int) - 1
    _, published, errors = np.loadtxt(given.benchmark / "posterior_means.txt")[squares].T
    is_sharp = errors < 1e-3 * published

    with study(given.out) as book:
        problem = build("membrane", measurements=given.benchmark / "z_hat.txt", prior="benchmark")
        invert(problem)
        result = analyze(problem)
        folder = given.out / "run"
        if not folder.exists():
            result.save(folder)
        samples = sample_posterior(result, given.runs, seed=given.seed, directory=folder)
        print(samples)
        samples.save(folder)

        draws = samples.to_arviz().posterior
        (name,) = draws.data_vars
        z = result.estimate.dat.data_ro
        laplace = posterior(result, 0.0, sensitivities=False).total.dat.data_ro
        means = {
            "exp of the estimate": np.exp(z),
            "Laplace's lognormal mean": np.exp(z + laplace**2 / 2),
            f"the chains, {samples.runs} runs": np.exp(draws[name].to_numpy()).mean(axis=(0, 1)),
        }
        rows = []
        for method, mean in means.items():
            off = 100 * np.abs(mean / published - 1)
            rows.append([method, off[is_sharp].max(), np.median(off)])
        header = ["mean of a", f"worst of the {is_sharp.sum()} sharp (%)", "median of all (%)"]
        book.table("means", header, rows)

        rows = []
        for kind in ("bulk", "tail"):
            effective = arviz.ess(draws, method=kind)[name].to_numpy()
            rows.append([kind, samples.runs / np.median(effective), samples.runs / effective.min()])
        book.table("cost", ["runs for an effective sample", "median", "worst"], rows)


if __name__ == "__main__":
    main()
