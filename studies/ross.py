"""Test the study of the Ross Ice Shelf: against published models, and on readings left out.

docs/ross.md describes the problem and credits its data, and ross_figures.py draws its figure. These
tables are for the default mesh of 15 km, with 2,566 unknowns. Readings within 25 km of grounded ice
are not fitted, as the grid's interpolation ignores the coast. Two stations, R56 and R142, have the
same position, and speeds that differ by 132 m/year; both are kept.

With a uniform stiffness the model is too fast: the greatest measured speed is 1,007 m/year. χ² is
that of the speeds at the stations, with an error of 30 m/year. Ours is a plain sum over the 132 on
floating ice. The published values are table 1 of MacAyeal et al. (1996) and PISM's own, at second
hand from the manual of PISM 0.4. They may count the stations differently. PISM's best B is 1.9 to
2.0e8, and our χ² is still falling at 2.2e8.

    Model               χ²              Greatest speed, m/year
    Bremerhaven 1       3,605           1,379
    PISM 0.4            3,681           1,401
    Chicago 1 and 2     5,114, 5,125    1,497
    Grenoble            5,237           1,508
    Bremerhaven 2       12,518          1,663
    ross, B = 1.9e8     7,664           1,673
    ross, B = 2.2e8     1,534           1,182

The grid gives the stations' leading effect, and not their flux. Fitted as independent, its cells
draw a warning that names a length of 100 km and a share of 0.95, its greatest. "Correlated" takes
those. An effect is that of one standard deviation on ln B, as a root mean square, in the directions
that the data inform; in brackets, in all. That of water_density is 0.007. With prior=gradient,
d ln B/dρᵢ is exactly 1/ρᵢ − 1/(ρ_w − ρᵢ).

    Fitted to            ice_density  thickness      glen_exponent  inflow         Flux, Gt/year
    Stations             0.070        0.055 (0.067)  0.054          0.041 (0.073)  180 ± 8
    Grid, down-weighted  0.069        0.051 (0.064)  0.050          0.039 (0.059)  164 ± 6
    Grid, independent    0.071        0.142 (0.21)   0.055          0.108 (0.12)   182 ± 22
    Grid, correlated     0.069        0.046 (0.12)   0.046          0.024 (0.051)  160 ± 5

The first and last fluxes differ by 20 Gt/year. The fixed inputs are the same in both fits, and
without them the deviations are only 4.9 and 2.2. The fit to the stations reaches 1,230 m/year, and
that to the grid 1,001, or 2,810 as independent. Both find a stiff middle, and soft ice off Byrd.

Intervals from the grid are too narrow. A sixth of the 114 stations is left out at a time, with the
cells within 48 km of them, which is the stations' spacing. An interval holds the model's deviation
and the station's own 30 m/year. The correlated fit still warns of correlation, with a χ² of 0.37 a
reading.

    Fitted to            Error of a component, rms, m/year  95% intervals that hold, of 228
    The other stations   48                                 93%
    Grid, independent    61                                 87%
    Grid, correlated     49                                 89%

The standard deviations from the stations add in squares. With the fixed inputs exact, the data take
that of ln B only from 0.3 to 0.21. The normal approximation holds to 0.22 deviations for ln B, and
to 0.18 for the flux.

    Of                   From the prior  From the noise  From the fixed inputs  Total
    ln B, rms            0.19            0.09            0.13                   0.25
    The flux, Gt/year    3.5             3.5             6.8                    8.4
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.adjoint import (
    Control,
    compute_derivative,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)
from logbook import Logbook, study

from hdsa_problems.common import nodal, nodes, search_tree
from hdsa_problems.ross import FLUX, eismint_score, stiffness_problem
from hdsa_problems.shelf_flow import STIFFNESS, Shelf
from hdsa_problems.shelf_survey import (
    COMPONENTS,
    Survey,
    offshore,
    read_grid,
    read_stations,
    read_survey,
)
from hdsa_tape import (
    Correlation,
    InverseProblem,
    Observations,
    Result,
    Sensors,
    analyze,
    build,
    forecast,
    invert,
    posterior,
)

MARGIN = 25.0
NOISE = 30.0
IGNORED = "grid, correlation ignored"
CORRELATED = "grid, correlated"
CAUSES = ("from_prior", "from_data", "from_parameters", "total")

Forecasts = Callable[[fd.Function], dict[str, float]]


@dataclass(frozen=True)
class Outcome:
    """What one case has found."""

    score: list[object]
    ranking: dict[str, float]
    whole: dict[str, float]


@dataclass(frozen=True)
class Noise:
    """The error of a velocity component, in m/year, and its correlation."""

    deviation: float = NOISE
    correlation: Correlation | None = None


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


def analysed(problem: InverseProblem) -> Result:
    """Invert, and rank the inputs."""
    invert(problem)
    result = analyze(problem)
    print(result, flush=True)
    return result


def deviations_of(shelf: Shelf, result: Result, forecasts: Forecasts) -> np.ndarray:
    """Return a row for each forecast: √(qᵀH⁻¹q) for its gradient q, and the total with θ.

    They are those of `posterior`, which would spend most of its time on the maps.
    """
    z = on_shelf(shelf, result.estimate)
    with set_working_tape(), stop_annotating():
        continue_annotation()
        control = Control(z)
        values = forecasts(shelf.velocity(z, shelf.inputs))
        q = np.column_stack([compute_derivative(Q, control).dat.data_ro for Q in values.values()])
    at_known_inputs = np.sum(q * result.curvature.solve(q), axis=0)
    effects = forecast(result, list(values)).effects
    from_inputs = [sum(effect**2 for effect in effects[name].values()) for name in values]
    return np.sqrt(np.column_stack([at_known_inputs, at_known_inputs + from_inputs]))


def outcome(shelf: Shelf, folder: Path, result: Result) -> Outcome:
    """Score an estimate as the test scores its models."""
    z = on_shelf(shelf, result.estimate)
    stiffness = STIFFNESS * np.exp(np.percentile(z.dat.data_ro, [5, 50, 95]))
    spread = deviations_of(shelf, result, lambda u: {FLUX: shelf.front_flux(u, shelf.inputs)})
    score = [*scores(shelf, z, folder), *spread[0].tolist(), *map(float, stiffness)]
    effects = result.effects.reset_index()
    whole = dict(zip(effects["parameter"], effects["whole"], strict=True))
    return Outcome([*score, result.rank], dict(result.ranking), whole)


def suggested(log: Logbook, result: Result) -> Noise:
    """Return the noise that the fit's warning names, as one for both components."""
    found = result.fit.correlations
    rows = [[one.quantity, one.scale / 1e3, one.share, NOISE * one.factor] for one in found]
    length, share, deviation = np.mean([row[1:] for row in rows], axis=0).round(2).tolist()
    length = float(f"{length:.2g}")  # as the warning prints it
    header = ["of", "length, km", "share", "σ, m/year"]
    log.table("noise", header, [*rows, ["both", length, share, deviation]])
    return Noise(deviation, Correlation(length=1e3 * length, share=share))


def uncertainty(log: Logbook, result: Result) -> None:
    """Split the standard deviations by their causes."""
    spread = posterior(result, sensitivities=False)
    print(spread)
    parts = {"ln B": spread.controls["log_stiffness"], "flux": spread.quantities[FLUX]}
    rows = [[name, *(part[cause] for cause in CAUSES)] for name, part in parts.items()]
    log.table("uncertainty", ["of", *CAUSES], rows)


def velocities_at(shelf: Shelf, table: Observations) -> Forecasts:
    """Return a function that tapes the model's value of each row of a table, by its number."""
    places, place_of_row = np.unique(table.coordinates, axis=0, return_inverse=True)
    space = fd.FunctionSpace(fd.VertexOnlyMesh(shelf.mesh, places), "DG", 0)
    place_of_node = search_tree(places).query(nodes(space))[1]
    marks = [nodal(space, place_of_node == place) for place in place_of_row]

    def forecasts(u: fd.Function) -> dict[str, float]:
        at = {name: fd.Function(space).interpolate(u[i]) for i, name in enumerate(COMPONENTS)}
        pairs = enumerate(zip(table.quantity, marks, strict=True))
        return {f"row{row}": fd.assemble(at[name] * mark * fd.dx) for row, (name, mark) in pairs}

    return forecasts


def predicted(
    shelf: Shelf, survey: Survey, fitted: Observations, noise: Noise, others: Observations
) -> np.ndarray:
    """Fit some readings. Return the model's error at each of the others, and its own deviation."""
    sensors = Sensors(
        fitted,
        shelf.mesh,
        dict.fromkeys(COMPONENTS),
        standard_deviation=dict.fromkeys(COMPONENTS, noise.deviation),
        skip_outside=True,
        correlation=noise.correlation,
    )
    forecasts = velocities_at(shelf, others)
    problem = stiffness_problem(shelf, survey, sensors, forecasts=forecasts)
    invert(problem)
    result = analyze(problem, trial=False)
    velocity = shelf.velocity(on_shelf(shelf, result.estimate), shelf.inputs)
    components = shelf.velocity_at(velocity, others.coordinates).T
    errors = np.where(others.quantity == COMPONENTS[0], *components) - others.value
    return np.column_stack([errors, deviations_of(shelf, result, forecasts)[:, 1]])


def held_out(log: Logbook, shelf: Shelf, folder: Path, noise: Noise, folds: int) -> None:
    """Predict each station from the others, and from the grid without the cells round it.

    A cell goes if it is nearer to a left-out station than stations are to each other. The
    interpolation may have carried a little of that station farther, which favours the grid.
    """
    survey = read_survey(folder)
    grid = offshore(read_grid(folder), survey, MARGIN)
    stations = offshore(read_stations(folder), survey, MARGIN)
    stations = stations[survey.is_afloat(stations.coordinates)]
    places, place_of_row = np.unique(stations.coordinates, axis=0, return_inverse=True)
    radius = np.median(search_tree(places).query(places, 2)[0][:, 1])
    fold_of_row = np.random.default_rng(0).permutation(len(places))[place_of_row] % folds
    found = defaultdict(list)
    kept = []
    for fold in range(folds):
        others = stations[fold_of_row == fold]
        cells = grid[search_tree(others.coordinates).query(grid.coordinates)[0] > radius]
        kept.append(len(cells) / len(grid))
        cases = {
            "stations": (stations[fold_of_row != fold], Noise()),
            IGNORED: (cells, Noise()),
            CORRELATED: (cells, noise),
        }
        for case, (fitted, stated) in cases.items():
            found[case].append(predicted(shelf, survey, fitted, stated, others))
    print(f"Cells within {radius / 1e3:.0f} km were left out, and {np.mean(kept):.0%} stayed.")
    header = ["fitted to", "readings", "rms error", "model's deviation", "held", "rms score"]
    log.table("held_out", header, [[case, *coverage(np.vstack(x))] for case, x in found.items()])


def coverage(predictions: np.ndarray) -> list[object]:
    """Judge the 95% intervals, which hold the model's deviation and the station's own error."""
    errors, deviations = predictions.T
    scaled = errors / np.hypot(deviations, NOISE)
    error, deviation, score = (float(np.sqrt(np.mean(x**2))) for x in (errors, deviations, scaled))
    return [len(errors), error, deviation, float(np.mean(np.abs(scaled) < 1.96)), score]


def tabulate(log: Logbook, outcomes: dict[str, Outcome]) -> None:
    """Write the scores and the rankings of all the cases."""
    header = ["case", "χ²", "greatest speed", "flux", "± from noise and prior", "± in all"]
    header += ["B, 5%", "median", "95%", "rank"]
    log.table("estimates", header, [[case, *found.score] for case, found in outcomes.items()])
    names = list(outcomes["stations"].ranking)
    rows = [[case, *(found.ranking[name] for name in names)] for case, found in outcomes.items()]
    log.table("ranking", ["case", *names], rows)
    rows = [[case, *(found.whole[name] for name in names)] for case, found in outcomes.items()]
    log.table("whole_effects", ["case", *names], rows)


def compare(log: Logbook, shelf: Shelf, folder: Path, spacing: float) -> Noise:
    """Fit the stations, and the grid in three ways. Return the noise that the grid suggests."""
    survey = read_survey(folder)
    outcomes = {}

    def run(case: str, **options: object) -> Result:
        print(f"\n{case}")
        result = analysed(build("ross", folder=folder, spacing=spacing, margin=MARGIN, **options))
        outcomes[case] = outcome(shelf, folder, result)
        return result

    uncertainty(log, run("stations", velocities="stations"))
    run("grid, down-weighted")
    # Your own data are never down-weighted.
    noise = suggested(log, run(IGNORED, data=offshore(read_grid(folder), survey, MARGIN)))
    stated = {
        "noise": noise.deviation,
        "correlation_length": noise.correlation.length / 1e3,
        "correlation_share": noise.correlation.share,
    }
    run(CORRELATED, **stated)
    tabulate(log, outcomes)
    return noise


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    options.add_argument("folder", type=Path, help="holds ross.nc, inflow.csv and riggs.csv")
    options.add_argument("--spacing", type=float, default=15.0, help="of the mesh, in km")
    options.add_argument("--folds", type=int, default=6, help="groups of stations to leave out")
    options.add_argument("--out", type=Path, default=Path("results/ross"), help="output folder")
    given = options.parse_args()
    if fd.COMM_WORLD.size > 1:
        options.error("this study runs on one rank")
    with study(given.out) as log:
        shelf = Shelf(read_survey(given.folder), 1e3 * given.spacing)
        uniform(log, shelf, given.folder)
        noise = compare(log, shelf, given.folder, given.spacing)
        held_out(log, shelf, given.folder, noise, given.folds)


if __name__ == "__main__":
    main()
