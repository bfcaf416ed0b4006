"""Estimate the stiffness of the Ross Ice Shelf, and ask what it and the front's flux depend on."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
from logbook import Logbook, panels, shrink, study
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from hdsa_problems.common import nodal
from hdsa_problems.ross import FLUX, eismint_score, offshore
from hdsa_problems.shelf_flow import STIFFNESS, Shelf
from hdsa_problems.shelf_survey import COMPONENTS, read_stations, read_survey
from hdsa_tape import Observations, Result, analyze, build, invert, posterior

MARGIN = 25.0
CASES = {
    "stations": {"velocities": "stations"},
    "grid": {"velocities": "grid"},
    "grid, gradient penalty": {"velocities": "grid", "prior": "gradient"},
}
CAUSES = ("from_prior", "from_data", "from_parameters", "total")


@dataclass(frozen=True)
class Outcome:
    """What one case has found. Its fields are arrays on the nodes of the study's own mesh."""

    estimate: np.ndarray
    score: list[object]
    ranking: dict[str, float]


def on_shelf(shelf: Shelf, field: fd.Function) -> fd.Function:
    """Copy a field of a problem, whose mesh is numbered as that of `shelf`."""
    return nodal(shelf.space, field.dat.data_ro)


def scores(shelf: Shelf, z: fd.Function, folder: Path) -> list[float]:
    """Return the test's χ², the greatest speed and the front's flux."""
    u = shelf.velocity(z, shelf.inputs)
    fastest = float(np.hypot(*u.dat.data_ro.T).max())
    return [eismint_score(shelf, u, folder)[0], fastest, shelf.front_flux(u, shelf.inputs)]


def uniform(log: Logbook, shelf: Shelf, folder: Path) -> None:
    """Run the EISMINT test, with its stiffness and with higher ones."""
    rows = []
    for stiffness in (1.9e8, 2.0e8, 2.1e8, 2.2e8):
        z = nodal(shelf.space, np.log(stiffness / STIFFNESS))
        rows.append([stiffness, *scores(shelf, z, folder)])
    log.table("uniform", ["B", "χ²", "greatest speed", "flux, Gt/year"], rows)


def analysed(folder: Path, **options: object) -> Result:
    """Invert, and rank the inputs."""
    problem = build("ross", folder=folder, margin=MARGIN, **options)
    invert(problem)
    result = analyze(problem)
    print(result)
    return result


def outcome(shelf: Shelf, folder: Path, result: Result) -> Outcome:
    """Score an estimate as the test scores its models."""
    z = on_shelf(shelf, result.estimate)
    stiffness = STIFFNESS * np.exp(np.percentile(z.dat.data_ro, [5, 50, 95]))
    score = [*scores(shelf, z, folder), *map(float, stiffness), result.rank]
    return Outcome(z.dat.data_ro.copy(), score, dict(result.ranking))


def uncertainty(log: Logbook, result: Result) -> dict[str, np.ndarray]:
    """Split the standard deviations by their causes, and return those of ln B at the nodes."""
    spread = posterior(result, sensitivities=False)
    print(spread)
    parts = {"ln B": spread.controls["log_stiffness"], "flux": spread.quantities[FLUX]}
    rows = [[name, *(part[cause] for cause in CAUSES)] for name, part in parts.items()]
    log.table("uncertainty", ["of", *CAUSES], rows)
    return {cause: getattr(spread, cause).dat.data_ro.copy() for cause in CAUSES}


def error_at(shelf: Shelf, z: fd.Function, table: Observations) -> float:
    """Return the root mean square error of a velocity component."""
    velocity = shelf.velocity_at(shelf.velocity(z, shelf.inputs), table.coordinates)
    modelled = np.where(table.quantity == COMPONENTS[0], *velocity.T)
    return float(np.sqrt(np.mean((modelled - table.value) ** 2)))


def held_out(log: Logbook, shelf: Shelf, folder: Path, spacing: float) -> None:
    """Fit every other station, and predict the rest. The grid is no check: it is made of them."""
    survey = read_survey(folder)
    table = offshore(read_stations(folder), survey, MARGIN)
    table = table[survey.is_afloat(table.coordinates)]
    is_odd = np.isin(table.station, np.unique(table.station)[1::2])
    rows = []
    for name, is_fitted in {"even": ~is_odd, "odd": is_odd}.items():
        problem = build("ross", folder=folder, spacing=spacing, data=table[is_fitted])
        z = on_shelf(shelf, invert(problem).estimate)
        others = table[~is_fitted]
        errors = [error_at(shelf, z, table[is_fitted]), error_at(shelf, z, others)]
        rows.append(
            [name, len(others) // 2, *errors, error_at(shelf, nodal(shelf.space, 0), others)]
        )
    header = ["stations fitted", "held out", "error, fitted", "held out", "held out, B = B₀"]
    log.table("held_out", header, rows)


def draw(
    shelf: Shelf,
    outcomes: dict[str, Outcome],
    deviations: dict[str, np.ndarray],
    stations: np.ndarray,
) -> Figure:
    """Map two estimates, and the two parts of the uncertainty of that from the stations."""
    x, y = shelf.mesh.coordinates.dat.data_ro.T / 1e3
    triangles = Triangulation(x, y, shelf.mesh.coordinates.cell_node_map().values)
    estimates = {f"From the {name}": outcomes[name].estimate for name in ("stations", "grid")}
    parts = {
        "Stations: noise and prior": np.hypot(deviations["from_prior"], deviations["from_data"]),
        "Stations: fixed inputs": deviations["from_parameters"],
    }
    rows = [
        (estimates, "ln(B/B₀)", {"cmap": "RdBu", "vmin": -0.8, "vmax": 0.8}),
        (parts, "standard deviation of ln B", {"cmap": "viridis", "vmin": 0.0, "vmax": 0.3}),
    ]
    figure, grid = panels(2, 2, size=(4.2, 3.0))
    for axes, (fields, label, style) in zip(grid, rows, strict=True):
        for ax, (title, values) in zip(axes, fields.items(), strict=True):
            shown = ax.tripcolor(triangles, values, shading="gouraud", **style)
            ax.set(title=title, aspect="equal", facecolor="0.75")
        figure.colorbar(shown, ax=axes, label=label, extend="both" if style["vmin"] else "max")
        axes[0].plot(*stations.T / 1e3, "k.", markersize=2)
        axes[0].set_ylabel("y, km")
    for ax in grid[1]:
        ax.set_xlabel("x, km")
    return figure


def tabulate(log: Logbook, outcomes: dict[str, Outcome]) -> None:
    """Write the scores and the rankings of all the cases."""
    header = ["case", "χ²", "greatest speed", "flux", "B, 5%", "median", "95%", "rank"]
    log.table("estimates", header, [[case, *found.score] for case, found in outcomes.items()])
    names = list(outcomes["stations"].ranking)
    rows = [[case, *(found.ranking[name] for name in names)] for case, found in outcomes.items()]
    log.table("ranking", ["case", *names], rows)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path, help="holds ross.nc, inflow.csv and riggs.csv")
    options.add_argument("--spacing", type=float, default=6.0, help="of the mesh, in km")
    options.add_argument("--out", type=Path, default=Path("results/ross"), help="output folder")
    given = options.parse_args()
    if fd.COMM_WORLD.size > 1:
        options.error("this study runs on one rank")
    with study(given.out) as log:
        survey = read_survey(given.folder)
        shelf = Shelf(survey, 1e3 * given.spacing)
        uniform(log, shelf, given.folder)
        outcomes = {}
        for case, chosen in CASES.items():
            result = analysed(given.folder, spacing=given.spacing, **chosen)
            outcomes[case] = outcome(shelf, given.folder, result)
            if case == "stations":  # only their errors are independent
                deviations = uncertainty(log, result)
        tabulate(log, outcomes)
        stations = offshore(read_stations(given.folder), survey, MARGIN).coordinates
        stations = stations[survey.is_afloat(stations)]
        log.figure("ross", draw(shelf, outcomes, deviations, stations))
        shrink(given.out / "ross.png")
        held_out(log, shelf, given.folder, given.spacing)


if __name__ == "__main__":
    main()
