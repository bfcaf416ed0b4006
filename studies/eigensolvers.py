"""Block Lanczos against the paper's Algorithm 2 on the tracer test: error against actions.

Both run at the converged estimate, and each range is over three seeds. The reference is a Lanczos
run from other vectors down to λ = 0.1. Its rank is 28 and its estimated error 4e-8, so smaller
errors show agreement only. The error of the indices is over the largest index.

                  stopped by        actions   rank    error: indices   five leading λ
    Lanczos       max_actions       50        27–28   2e-2 to 5e-2     under 2e-12
                                    66        28      6e-4 to 1e-3     under 2e-12
                                    98        28      2e-9 to 7e-9     under 2e-12
                  its residuals     126       28      under 3e-12      under 2e-12
    Algorithm 2   max_actions       50        20–22   9e-2 to 2e-1     2e-3 to 4e-3
                                    98        26      7e-2 to 9e-2     2e-4 to 3e-4
                                    194       28      7e-3 to 1e-2     3e-5 to 4e-5
                  the paper's 0.1   146       28      7e-3 to 3e-2     5e-5 to 7e-5

Algorithm 2 finds the leading eigenvalues well. But the indices weight each mode by 1/(1 + λ), so
they rest on the modes near the threshold, which a sketch of a slowly falling spectrum resolves
poorly.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from logbook import panels, parser, study
from matplotlib.figure import Figure

from hdsa_tape import InverseProblem, Result, analyze, build, invert

LANCZOS_BUDGETS = (32, 48, 64, 80, 96, 112)
RANDOMIZED_BUDGETS = (48, 96, 192, 384)
NAMES = {"lanczos": "block Lanczos", "randomized": "Algorithm 2"}


class Trial(NamedTuple):
    """One eigensolve. Its errors are relative: to the largest index, and to each eigenvalue."""

    eigensolver: str
    stop: str
    seed: int
    actions: int
    rank: int
    index_error: float
    eigenvalue_error: float


def trial(problem: InverseProblem, exact: Result, stop: str, **settings: Any) -> Trial:
    """Analyse with some settings, and compare with the exact result."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The solver stopped at its limit")  # as it is meant to
        result = analyze(problem, progress=False, **settings)
    found, true = (np.concatenate(list(r.indices.values())) for r in (result, exact))
    leading = min(5, result.rank, exact.rank)
    ratios = result.eigenvalues[:leading] / exact.eigenvalues[:leading]
    return Trial(
        settings["eigensolver"],
        stop,
        settings["seed"],
        result.hessian_actions["analysis"],
        result.rank,
        np.abs(found - true).max() / true.max(),
        np.abs(ratios - 1).max() if leading else 1.0,
    )


def trials(problem: InverseProblem, exact: Result, seed: int) -> list[Trial]:
    """Stop each eigensolver at a series of budgets, and then by its own rule."""
    lanczos = {"eigensolver": "lanczos", "seed": seed}
    randomized = {"eigensolver": "randomized", "seed": seed}
    return [
        *(trial(problem, exact, "budget", max_actions=n, **lanczos) for n in LANCZOS_BUDGETS),
        trial(problem, exact, "own rule", **lanczos),
        # With this threshold Algorithm 2 spends its budget, or ends at a negative Ritz value.
        *(
            trial(problem, exact, "budget", max_actions=n, lambda_floor=1e-12, **randomized)
            for n in RANDOMIZED_BUDGETS
        ),
        trial(problem, exact, "own rule", lambda_floor=0.1, **randomized),  # the paper's setting
    ]


def draw(results: list[Trial]) -> Figure:
    """Both errors against the actions, a curve for each seed."""
    figure, axes = panels(1, 2, size=(4.6, 3.6))
    labels = {
        "index_error": "error of the indices",
        "eigenvalue_error": "error of five eigenvalues",
    }
    for ax, (key, label) in zip(axes, labels.items(), strict=True):
        for solver, colour in zip(NAMES, ("#0072b2", "#d55e00"), strict=True):
            for stop, style, size in (("budget", ".-", 6), ("own rule", "*", 11)):
                for seed in sorted({t.seed for t in results}):
                    own = [t for t in results if t[:3] == (solver, stop, seed)]
                    errors = [max(getattr(t, key), 1e-16) for t in own]
                    name = NAMES[solver] + ", stopped by its own rule" * (stop != "budget")
                    actions = [t.actions for t in own]
                    shown = {"color": colour, "ms": size, "lw": 1, "label": None if seed else name}
                    ax.semilogy(actions, errors, style, **shown)
        ax.set(xlabel="Hessian actions", ylabel=label, xlim=(0, None))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def main(arguments: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__, "eigensolvers")
    options.add_argument("--cells", type=int, default=64, help="cells along each side")
    options.add_argument("--seeds", type=int, default=3, help="starting vectors to try")
    options.add_argument("--max-iterations", type=int, help="analyse an early iterate")
    chosen = options.parse_args(arguments)

    with study(chosen.out) as book:
        problem = build("tracer", cells=chosen.cells, steps=chosen.steps)
        invert(problem, max_iterations=chosen.max_iterations)
        # Converging far more pairs than are kept, from other vectors, leaves only rounding.
        exact = analyze(problem, lambda_floor=0.1, seed=1000)
        error = exact.diagnostics["index_error"] / exact.diagnostics["largest_index"]
        print(f"The reference has rank {exact.rank} and an estimated error below {error:.0e}.")
        results = [t for seed in range(chosen.seeds) for t in trials(problem, exact, seed)]
        header = ["Eigensolver", "Stop", "Seed", "Actions", "Rank", "Error of the indices"]
        rows = [[NAMES[t[0]], *t[1:5], f"{t[5]:.1e}", f"{t[6]:.1e}"] for t in sorted(results)]
        book.table("eigensolvers", [*header, "Error of five eigenvalues"], rows)
        book.figure("eigensolvers", draw(results))


if __name__ == "__main__":
    main()
