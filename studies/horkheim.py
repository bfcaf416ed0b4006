"""The transmissivity of the Horkheimer Insel, with and without the readings in the pumped wells.

                                          ln T, in m²/s   variance   ln S    χ²     leader
    published, uniform                    −4.62                      −1.82
    published, heterogeneous              −3.73           1.99       −2.81
    Theis fit of the observation wells    −3.34                      −4.15
    map from those wells alone            −3.18 ± 0.16    0.56       held    0.39   ln_S
    map from all, with skins              −3.27 ± 0.15    0.45       held    0.46   ln_S
    map from all, with no skins           −3.28 ± 0.23    0.89       held    0.46   skin_p40

A map's ln T and its variance are over the well field, and ± is one standard deviation from the
parameters and the noise. The published values are from Müller et al.'s repository,
GeoStat-Examples/welltestpy-field-site-analysis. Its rates and drawdowns appear to be rescaled,
which does not matter, as only their ratio enters. The published variance is that of a random field;
ours is that of a smooth estimate, which holds only what the data resolve.

The pumped wells draw down as with skins of 5 to 15. With no skins, the map puts low T at p40 and
p44, and fits as well. An error of 0.3 in ln S moves the map by 0.17 to 0.18, about twice as much as
5% in any rate. The published ln S lie much further off than that. The far boundary hardly matters.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from logbook import Logbook, panels, study
from matplotlib.tri import Triangulation

from hdsa_tape import analyze, budget, build, invert

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "crosswell_pumping"
CASES: dict[str, dict[str, Any]] = {
    "observation wells alone": {"pumped_wells": False},
    "all wells, with skins": {},
    "all wells, no skins": {"skin": 0.0},
}
SHOWN = 6


@dataclass(frozen=True)
class Outcome:
    """What one inversion gave."""

    figures: dict[str, Any]
    ranking: dict[str, float]
    mesh: tuple[Any, ...]
    ln_T: Any
    wells: dict[str, Any]


def run(folder: Path, **options: Any) -> Outcome:
    """Invert and analyse the site with some options of the problem."""
    files = {"readings": folder / "horkheim_drawdown.csv", "wells": folder / "horkheim_wells.csv"}
    problem = build("pumping", **files, **options)
    invert(problem, tolerance=1e-6, progress=False)
    result = analyze(problem, progress=False)
    print(result, flush=True)
    spreads = budget(result)
    mean, ln_T = spreads.quantities["mean_ln_T"], result.estimate.dat.data_ro
    coordinates = result.estimate.function_space().mesh().coordinates
    corners = coordinates.cell_node_map().values
    area = np.abs(np.linalg.det(np.diff(coordinates.dat.data_ro[corners], axis=1)))
    weights, by_cell = area * problem.region.dat.data_ro, ln_T[corners].mean(axis=1)
    average = np.average(by_cell, weights=weights)
    nominal = {name: float(own.control.control) for name, own in problem.parameters.items()}
    figures = {
        "readings": result.fit.count,
        "χ² for each reading": result.fit.chi_squared,
        "informed directions": result.rank,
        "Theis ln T": nominal["prior_mean"],
        "Theis ln S": nominal["ln_S"],
        "skins": " ".join(f"{x:.1f}" for name, x in nominal.items() if name.startswith("skin")),
        "mean ln T in the well field": average,
        "its deviation from the parameters": mean.from_parameters,
        "its deviation from noise": mean.from_noise,
        "variance of ln T there": np.average((by_cell - average) ** 2, weights=weights),
        "least ln T": ln_T.min(),
    }
    table = problem.observations
    wells = dict(zip(table.station, table.coordinates, strict=True))
    return Outcome(figures, result.ranking, (*coordinates.dat.data_ro.T, corners), ln_T, wells)


def report(book: Logbook, outcomes: dict[str, Outcome]) -> None:
    """Store the tables, and a figure of each estimate above what moves it."""
    found = list(outcomes.values())
    rows = [[key, *(own.figures[key] for own in found)] for key in found[0].figures]
    book.table("findings", ["", *outcomes], rows)
    names = dict.fromkeys(name for own in found for name in own.ranking)
    rows = [[name, *(own.ranking.get(name, "") for own in found)] for name in names]
    book.table("effects", ["parameter", *outcomes], rows)

    figure, axes = panels(2, len(found), size=(3.5, 2.7))
    for (title, own), (above, below) in zip(outcomes.items(), axes.T, strict=True):
        colours = {"vmin": -6.5, "vmax": -1.5, "shading": "gouraud"}
        image = above.tripcolor(Triangulation(*own.mesh), own.ln_T, **colours)
        above.set(title=title, xlim=(-22, 28), ylim=(-20, 15), aspect=1, xlabel="x (m)")
        for name, place in own.wells.items():
            above.plot(*place, "o", mec="black", mfc="none", ms=5)
            above.annotate(name, place, (4, 4), textcoords="offset points", fontsize=8)
        leading = list(own.ranking)[:SHOWN][::-1]
        below.barh(leading, [own.ranking[name] for name in leading], color="#0072b2")
        below.set(
            xlabel="change of ln T (rms)",
            xlim=(0, 1.1 * max(max(o.ranking.values()) for o in found)),
        )
    axes[0, 0].set_ylabel("y (m)")
    figure.colorbar(image, ax=axes[0], label="ln T, with T in m²/s", extend="both", shrink=0.8)
    book.figure("horkheim", figure)


def main() -> None:
    """Run each case."""
    options = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    options.add_argument("--data", type=Path, default=DATA, help="the folder of the two tables")
    options.add_argument("--cells", type=int, default=24, help="cells in a ring round a well")
    options.add_argument("--out", type=Path, default=Path("results", "horkheim"))
    given = options.parse_args()
    with study(given.out) as book:
        report(book, {k: run(given.data, cells=given.cells, **own) for k, own in CASES.items()})


if __name__ == "__main__":
    main()
