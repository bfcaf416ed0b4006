"""The tracer test with the paper's transport scheme and with a stabilised one.

`meshes` refines the mesh, with the same data: do rank, indices and cost settle? `early` analyses an
iterate of the paper's Euclidean trust region. `sample` draws θ, and counts the draws that fail.

`meshes` takes 15 steps, and the data of the plain run on 64² cells. In brackets is the largest
difference of a parameter's indices from the finest mesh's, as a share of the largest there.

    scheme       cells   set index: inflow   outflow        rank   iterations   actions
    plain        32²     0.435 (118%)        0.194 (17%)    33     115          382 + 142
                 48²     0.340 (86%)         0.202 (5.3%)   31     46           210 + 134
                 64²     0.085 (78%)         0.199 (0.9%)   28     19           138 + 126
                 96²     0.264 (19%)         0.198 (0.5%)   28     21           126 + 126
                 128²    0.216               0.198          27     18           135 + 126
    stabilised   32²     0.158 (89%)         0.201 (7.4%)   27     17           104 + 126
                 48²     0.137 (80%)         0.206 (7.7%)   26     22           142 + 126
                 64²     0.108 (40%)         0.200 (0.9%)   27     18           120 + 126
                 96²     0.092 (7.8%)        0.198 (0.4%)   27     17           110 + 126
                 128²    0.089               0.198          27     17           110 + 126

The actions are those of the inversion and of the analysis. They do not grow with the mesh.

`--part early --steps 75`, on 64² cells:

    scheme       iterate         J       largest index: inflow   outflow
    plain        5               7.72    0.86                    0.117
                 7               3.48    10.4                    0.122
                 75              0.976   1.66                    0.129
    stabilised   5               2.59    0.081                   0.154
                 7               1.10    0.068                   0.140
                 14, converged   0.525   0.088                   0.134

`--part sample` draws the boundary pressures four times on 32² cells, independently from knot to
knot. At a deviation of 1%, two draws fail with the plain scheme and none with the stabilised one.
At the problem's own 10%, four do and one does.
"""

from __future__ import annotations

from argparse import Namespace
from itertools import product
from typing import Any

import numpy as np
from logbook import COLOURS, Logbook, panels, parser, study
from matplotlib import colormaps
from matplotlib.figure import Figure

from hdsa_problems.tracer import BOUNDARY_KNOTS, synthetic_data
from hdsa_tape import HDSAError, Observations, Result, analyze, build, global_indices, invert

SCHEMES = {"plain": False, "stabilized": True}
MOST_ITERATIONS = 300  # a row of the table with so many has not converged
Runs = dict[int, dict[str, Any]]


def solve(
    scheme: str, cells: int, steps: int, data: Observations, **inversion: Any
) -> tuple[Result, int]:
    """Invert and analyse on one mesh. With the result come the iterations that it took."""
    problem = build("tracer", cells=cells, steps=steps, stabilized=SCHEMES[scheme], data=data)
    iterations = invert(problem, **inversion).iterations
    return analyze(problem), iterations


def measure(scheme: str, cells: int, steps: int, data: Observations) -> dict[str, Any]:
    """Keep the numbers of one mesh, but not its tape."""
    result, iterations = solve(scheme, cells, steps, data, max_iterations=MOST_ITERATIONS)
    return {
        "iterations": iterations,
        "indices": result.indices,
        "all": np.concatenate(list(result.indices.values())),
        "sets": result.set_indices,
        "objective": result.objective,
        "rank": result.rank,
        **result.hessian_actions,
    }


def by_parameter(runs: Runs) -> list[list[str]]:
    """Return each set index, and how far that parameter's indices are from the finest mesh's."""
    finest = runs[max(runs)]["indices"]

    def cell(run: dict[str, Any], name: str) -> str:
        difference = np.abs(run["indices"][name] - finest[name]).max() / finest[name].max()
        return f"{run['sets'][name]:.4g} ({difference:.1%})"

    return [[f"{cells}²", *(cell(run, name) for name in COLOURS)] for cells, run in runs.items()]


def draw(schemes: dict[str, Runs]) -> Figure:
    """A row for each scheme: the indices on both boundaries, and the set indices."""
    figure, rows = panels(len(schemes), 3, size=(3.6, 3.0))
    for (scheme, runs), (*sides, sets) in zip(schemes.items(), rows, strict=True):
        shades = colormaps["viridis"](np.linspace(0.9, 0, len(runs)))
        for ax, name in zip(sides, ("inflow", "outflow"), strict=True):
            for (cells, run), shade in zip(runs.items(), shades, strict=True):
                ax.plot(
                    BOUNDARY_KNOTS, run["indices"][name], ".-", c=shade, lw=1, label=f"{cells}²"
                )
            ax.set(xlabel="$y$", ylabel=f"{name} index $S_i$", title=scheme)
        for name, colour in COLOURS.items():
            values = [run["sets"][name] for run in runs.values()]
            sets.semilogy(list(runs), values, "o-", color=colour, label=name)
        sets.set(xlabel="cells along a side", ylabel="set index", xticks=list(runs), title=scheme)
    for column in rows.T:
        low, high = zip(*(ax.get_ylim() for ax in column), strict=True)
        for ax in column:
            ax.set_ylim(min(low) if ax.get_yscale() == "log" else 0, max(high))
    rows[-1, 0].legend(title="cells", ncols=2)
    rows[-1, 2].legend(ncols=2, loc="center", bbox_to_anchor=(0.5, 0.18), fontsize="small")
    return figure


def meshes(book: Logbook, data: Observations, chosen: Namespace) -> None:
    """Invert to convergence on each mesh."""
    header = ["Cells", "Unknowns", "J", "Rank", "Largest index", "Difference from the finest"]
    header += ["Iterations", "Actions, inversion", "Actions, analysis"]
    schemes = {}
    for scheme, stabilized in SCHEMES.items():
        runs = {cells: measure(scheme, cells, chosen.steps, data) for cells in sorted(chosen.cells)}
        finest = runs[max(runs)]["all"]
        rows = [
            [f"{cells}²", (cells + 1) ** 2, run["objective"], run["rank"], run["all"].max()]
            + [f"{np.abs(run['all'] - finest).max() / finest.max():.1%}"]
            + [run["iterations"], run["inversion"], run["analysis"]]
            for cells, run in runs.items()
        ]
        print(f"\nThe {scheme} scheme")
        book.table("refinement" + "_stabilized" * stabilized, header, rows)
        names = ["Cells", *COLOURS]
        book.table("by_parameter" + "_stabilized" * stabilized, names, by_parameter(runs))
        schemes[scheme] = runs
    book.figure("refinement", draw(schemes))


def early(book: Logbook, data: Observations, chosen: Namespace) -> None:
    """Look for the paper's two outstanding inflow indices at its Euclidean iterate."""
    rows = []
    for scheme, iterate in product(SCHEMES, chosen.iterates):
        stop = {"norm": "euclidean", "max_iterations": iterate}
        result, done = solve(scheme, chosen.data_cells, chosen.steps, data, **stop)
        inflow = result.indices["inflow"]
        peaks = [f"{inflow[i]:.3g} at y = {BOUNDARY_KNOTS[i]:g}" for i in np.argsort(-inflow)[:3]]
        outflow = result.indices["outflow"].max()
        rows.append([scheme, done, result.objective, ", ".join(peaks), outflow])
    book.table("early", ["Scheme", "Iterate", "J", "Largest: inflow", "Largest: outflow"], rows)


def sample(book: Logbook, data: Observations, chosen: Namespace) -> None:
    """Draw the boundary pressures on the coarsest mesh, and follow the estimate to each draw."""
    rows: list[list[Any]] = []
    for scheme in SCHEMES:
        result, _ = solve(scheme, min(chosen.cells), chosen.steps, data)
        for share in chosen.deviations:
            deviations = dict.fromkeys(["inflow", "outflow"], share / 0.1)  # θ = 1 is 10%
            try:
                outcome = " ".join(
                    global_indices(result, chosen.samples, deviations=deviations).findings
                )
            except HDSAError as error:
                outcome = str(error)
            rows.append([scheme, f"{share:.0%}", outcome])
    book.table("sample", ["Scheme", "Deviation of the pressures", "Outcome"], rows)


def main(arguments: list[str] | None = None) -> None:
    """Run the study."""
    parts = {part.__name__: part for part in (meshes, early, sample)}
    options = parser(__doc__, "refinement")
    options.set_defaults(steps=15)
    add = options.add_argument
    add("--part", choices=parts, default="meshes", help="what to study")
    add("--cells", type=int, nargs="+", default=[32, 48, 64, 96, 128], help="the meshes")
    add("--data-cells", type=int, default=64, help="take this run's data")
    add("--iterates", type=int, nargs="+", default=[5, 7, 75], help="those of `early`")
    add("--samples", type=int, default=4, help="the draws of `sample`")
    add("--deviations", type=float, nargs="+", default=[0.01, 0.1], help="of their pressures")
    chosen = options.parse_args(arguments)

    with study(chosen.out) as book:
        data = synthetic_data(cells=chosen.data_cells, steps=chosen.steps, seed=0, noise=0.01)
        parts[chosen.part](book, data, chosen)


if __name__ == "__main__":
    main()
