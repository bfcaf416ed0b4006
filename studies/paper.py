"""Draw the paper's figures and its iteration table, for an early iterate and at convergence.

docs/paper.md compares the indices. Besides, at λ_min = 1:

                         paper           our iterate 75            converged
    ‖g‖₂                 0.102           0.136                     1.8e-9
    α                    1.4657          1.654                     1.458
    ‖Pn‖                 of order 1e-4   0.016                     1.5e-9
    Hessian              indefinite      indefinite, a λ of −2.5   positive definite
    informed dimension   of order 50     32, or 106 at λ ≥ 0.1     28, or 60 at λ ≥ 0.1

    iteration   J       paper's   ‖g‖₂    paper's   step              paper's
    0           17.30   17.2      1.336   1.33
    4           9.722   9.59      0.718   0.697     15.6, rejected    15.6
    10          3.451   3.29      2.21    0.676     24.4, rejected    2.38
    41          1.254   0.897     0.138   0.113     0.339, rejected   2.02
    65          0.999   0.578     0.205   0.331     0.0493            0.115
    75          0.976   0.571     0.136   0.102     0.047             0.109
    125         0.811   0.529     0.125   0.081     0.00243           0.034

Our Euclidean run leaves the paper's path by iteration 10. The noise is another sample, and the
paper does not give its rules for the radius and for stopping CG. The path is sensitive, so its
later rows may not repeat. The result at iterate 75 warns that it is not converged.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import paper_figures as figures
from logbook import Logbook, parser, study

from hdsa_tape import Inversion, Result, analyze, build, invert

LAMBDA_FLOOR = 0.1
# Table 3 of Hart and van Bloemen Waanders: the objective, the gradient's norm and the step.
PUBLISHED = {
    0: (17.2, 1.33, "–"),
    4: (9.59, 0.697, 15.6),
    10: (3.29, 0.676, 2.38),
    41: (0.897, 0.113, 2.02),
    65: (0.578, 0.331, 0.115),
    75: (0.571, 0.102, 0.109),
    125: (0.529, 0.081, 0.034),
}


def early_iterate(size: dict[str, int], analysed: int, last: int) -> tuple[Result, Inversion]:
    """Analyse an iterate of the paper's Euclidean trust region, and then let it go on."""
    problem = build("tracer", **size)
    states: list[Any] = []
    invert(problem, norm="euclidean", max_iterations=analysed, callback=states.append)
    result = analyze(problem, lambda_floor=LAMBDA_FLOOR)
    return result, invert(problem, norm="euclidean", max_iterations=last, resume=states[-1])


def converged(size: dict[str, int]) -> tuple[Result, Inversion]:
    """Analyse the minimiser, which the default trust region reaches."""
    problem = build("tracer", **size)
    inversion = invert(problem)
    return analyze(problem, lambda_floor=LAMBDA_FLOOR), inversion


def iteration_rows(inversion: Inversion, iterations: list[int]) -> Iterator[list[Any]]:
    """Yield J, ‖g‖₂ and the step at some iterations, and at the last."""
    for i in sorted({i for i in iterations if i < inversion.iterations} | {inversion.iterations}):
        entry = inversion.history[i]
        step = f"{entry['step']:.3g}{' (rejected)' * (not entry['accepted'])}" if i else "–"
        yield [i, entry["objective"], entry["gradient_norm"], step]


def findings(result: Result) -> dict[str, Any]:
    """Return the numbers that the paper states, and a few that explain them."""

    def peak(name: str) -> str:
        i = int(np.argmax(result.indices[name]))
        return f"{result.indices[name][i]:.3g} at y = {result.locations[name][i, 1]:g}"

    return {
        "J": result.objective,
        "‖g‖₂": result.gradient_norm,
        "α": result.alpha,
        "‖Pn‖": result.diagnostics["newton_step"],
        "Smallest eigenvalue found": result.diagnostics["smallest_eigenvalue"],
        "Rank at λ ≥ 1": result.rank,
        f"Rank at λ ≥ {LAMBDA_FLOOR}": result.at(LAMBDA_FLOOR).rank,
        "Diffusion index": float(result.indices["diffusion"][0]),
        "Largest inflow index": peak("inflow"),
        "Largest outflow index": peak("outflow"),
        "Largest source index": float(result.indices["source"].max()),
        "Actions of the inversion": result.hessian_actions["inversion"],
        "Actions of the analysis": result.hessian_actions["analysis"],
    }


def record(book: Logbook, label: str, result: Result, steps: int) -> dict[str, Any]:
    """Draw every figure of one estimate, and return its numbers."""
    print(f"\nThe {label} estimate\n\n{result}")
    book.figure(f"{label}_fields", figures.fields(result.estimate))
    book.figure(f"{label}_states", figures.states(result.estimate, steps))
    book.figure(f"{label}_spectrum", figures.spectrum(result))
    book.figure(f"{label}_indices_by_rank", figures.indices_by_rank(result))
    book.figure(f"{label}_indices", figures.indices(result))
    return findings(result)


def main(arguments: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__, "paper")
    options.add_argument("--cells", type=int, default=64, help="cells along each side")
    options.add_argument("--early", type=int, default=75, help="the iterate to analyse")
    options.add_argument("--last", type=int, default=125, help="the end of the Euclidean run")
    chosen = options.parse_args(arguments)
    size = {"cells": chosen.cells, "steps": chosen.steps}
    header = ["Iteration", "J", "‖g‖₂", "Step"]

    with study(chosen.out) as book:
        book.figure("sensors", figures.sensors())
        result, euclidean = early_iterate(size, chosen.early, max(chosen.last, chosen.early))
        early = record(book, "early", result, chosen.steps)
        del result  # with it goes its linearisation
        result, default = converged(size)
        final = record(book, "converged", result, chosen.steps)

        book.figure("history", figures.history({"Euclidean": euclidean, "norm of $H_R$": default}))
        rows = iteration_rows(euclidean, list(PUBLISHED))
        book.table(
            "early_iterations",
            [*header, "Paper's J", "Paper's ‖g‖₂", "Paper's step"],
            [[*row, *PUBLISHED.get(row[0], "–––")] for row in rows],
        )
        book.table("converged_iterations", header, iteration_rows(default, list(range(0, 1000, 5))))
        columns = ["", f"Iterate {chosen.early}", "Converged"]
        book.table("findings", columns, [[key, early[key], final[key]] for key in early])


if __name__ == "__main__":
    main()
