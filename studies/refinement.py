"""Refine the mesh of the tracer test, with the same data: do rank, indices and cost settle?"""

from __future__ import annotations

from typing import Any

import numpy as np
from logbook import COLOURS, panels, parser, study
from matplotlib import colormaps
from matplotlib.figure import Figure

from hdsa_problems.tracer import BOUNDARY_KNOTS, synthetic_data
from hdsa_tape import Observations, analyze, build, invert


def measure(cells: int, steps: int, data: Observations) -> dict[str, Any]:
    """Invert and analyse on one mesh, and keep the numbers but not the tape."""
    problem = build("tracer", cells=cells, steps=steps, data=data)
    inversion = invert(problem)
    result = analyze(problem)
    return {
        "iterations": inversion.iterations,
        "indices": result.indices,
        "all": np.concatenate(list(result.indices.values())),
        "sets": result.set_indices,
        "eigenvalues": result.eigenvalues,
        "objective": result.objective,
        "rank": result.rank,
        **result.hessian_actions,
    }


def by_parameter(runs: dict[int, dict[str, Any]]) -> list[list[str]]:
    """Return each set index, and how far that parameter's indices are from the finest mesh's."""
    finest = runs[max(runs)]["indices"]

    def cell(run: dict[str, Any], name: str) -> str:
        difference = np.abs(run["indices"][name] - finest[name]).max() / finest[name].max()
        return f"{run['sets'][name]:.4g} ({difference:.1%})"

    return [[f"{cells}²", *(cell(run, name) for name in COLOURS)] for cells, run in runs.items()]


def draw(runs: dict[int, dict[str, Any]]) -> Figure:
    """The spectrum and the outflow's indices on each mesh; set indices and cost against it."""
    figure, ((spectrum, outflow), (sets, cost)) = panels(2, 2, size=(4.6, 3.3))
    shades = colormaps["viridis"](np.linspace(0.9, 0, len(runs)))
    for (cells, run), shade in zip(runs.items(), shades, strict=True):
        modes = np.arange(1, len(run["eigenvalues"]) + 1)
        spectrum.semilogy(modes, run["eigenvalues"], ".-", color=shade, lw=1, label=f"{cells}²")
        outflow.plot(BOUNDARY_KNOTS, run["indices"]["outflow"], ".-", color=shade, lw=1)
    spectrum.set(xlabel="mode $j$", ylabel=r"eigenvalue $\lambda_j$")
    spectrum.legend(title="cells")
    outflow.set(xlabel="$y$", ylabel="outflow index $S_i$", ylim=(0, None))
    meshes = list(runs)
    for name, colour in COLOURS.items():
        values = [run["sets"][name] for run in runs.values()]
        sets.semilogy(meshes, values, "o-", color=colour, label=name)
    for stage, style in (("inversion", "ko--"), ("analysis", "ks-")):
        cost.plot(meshes, [run[stage] for run in runs.values()], style, label=stage)
    for ax, label in ((sets, "set index"), (cost, "Hessian actions")):
        ax.set(xlabel="cells along a side", ylabel=label, xticks=meshes)
        ax.legend(ncols=2)
    cost.set_ylim(bottom=0)
    return figure


def main(arguments: list[str] | None = None) -> None:
    """Run the study."""
    options = parser(__doc__, "refinement")
    options.add_argument(
        "--cells", type=int, nargs="+", default=[32, 48, 64, 96, 128], help="the meshes"
    )
    options.add_argument("--data-cells", type=int, default=64, help="take this run's data")
    chosen = options.parse_args(arguments)

    with study(chosen.out) as book:
        data = synthetic_data(cells=chosen.data_cells, steps=chosen.steps, seed=0, noise=0.01)
        runs = {cells: measure(cells, chosen.steps, data) for cells in sorted(chosen.cells)}
        finest = runs[max(runs)]["all"]
        header = ["Cells", "Unknowns", "J", "Rank", "Largest index", "Difference from the finest"]
        header += ["Iterations", "Actions, inversion", "Actions, analysis"]
        rows = [
            [f"{cells}²", (cells + 1) ** 2, run["objective"], run["rank"], run["all"].max()]
            + [f"{np.abs(run['all'] - finest).max() / finest.max():.1%}"]
            + [run["iterations"], run["inversion"], run["analysis"]]
            for cells, run in runs.items()
        ]
        book.table("refinement", header, rows)
        book.table("by_parameter", ["Cells", *COLOURS], by_parameter(runs))
        book.figure("refinement", draw(runs))


if __name__ == "__main__":
    main()
