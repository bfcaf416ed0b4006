"""Image the measured tank, ask what the images depend on, and let the data correct that.

A pair is for the inputs fixed, and then uncertain. The correlation is with a truth of −1, 0 or +1,
over the pixels within the disc. In the water z should be 0. The effects are those of one standard
deviation on z, as a root mean square over the water. docs/tank.md has the drifts.

    target   correlation    median z in water   χ²     effect: drift   gains   widths   contact
    1        0.906, 0.906   0.006, −0.002       0.30           0.058   0.053   0.039    0.008
    2        0.901, 0.900   −0.002, −0.001      0.25           0.056   0.035   0.034    0.007
    3        0.895, 0.894   0.026, 0.003        0.22           0.054   0.049   0.019    0.004
    4        0.762, 0.763   0.083, 0.008        0.13           0.053   0.018   0.024    0.005

The drift's standard deviation is mostly the prior's. For target 4, --cells 16 gives a drift of
−8.5 ± 1.0%, and --peak gives −8.0 ± 1.2%. A target takes about 75 s on one AMD EPYC core.
"""

from __future__ import annotations

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
from logbook import panels, shrink, study
from matplotlib.figure import Figure
from scipy.io import loadmat

from hdsa_problems.common import sample
from hdsa_problems.electrodes import RADIUS
from hdsa_tape import analyze, build, invert, marginalize

_CENTRES = RADIUS * ((np.arange(256) + 0.5) / 128 - 1)
X, Y = np.meshgrid(_CENTRES, -_CENTRES)
INSIDE = np.hypot(X, Y) < RADIUS


@dataclass(frozen=True)
class Outcome:
    """The images of a target on the pixels within the disc, and what was found on the way."""

    truth: np.ndarray
    fixed: np.ndarray
    marginal: np.ndarray
    ranking: dict[str, float]
    drift: float
    drift_deviation: float
    chi_squared: float
    seconds: float


def pixels(*images: fd.Function) -> np.ndarray:
    """Return the values at the pixels within the disc, a row for each image."""
    return sample(images, np.column_stack([X[INSIDE], Y[INSIDE]]))


def image(
    folder: Path, target: int, exact: bool = False, peak: bool = False, **options: float
) -> Outcome:
    """Invert, rank and marginalise. Only the score sees the truth."""
    started = time.process_time()
    problem = build("tank", folder=folder, target=target, **options)
    invert(problem)
    result = analyze(problem)
    marginal = marginalize(result, exact=exact, peak=peak)
    seconds = time.process_time() - started
    print(marginal, flush=True)
    classes = loadmat(folder / f"true{target}.mat")["truth"].astype(int)
    return Outcome(
        np.choose(classes, [0.0, -1.0, 1.0])[INSIDE],
        *pixels(result.estimate, marginal.estimate),
        dict(result.ranking),
        float(marginal.theta["drift"][0]),
        float(marginal.theta_deviation["drift"][0]),
        result.fit.chi_squared,
        seconds,
    )


def scores(outcome: Outcome) -> list[str]:
    """Return a row of the table of images."""
    images, water = (outcome.fixed, outcome.marginal), outcome.truth == 0
    return [
        *(f"{np.corrcoef(z, outcome.truth)[0, 1]:.3f}" for z in images),
        *(f"{np.median(z[water]):+.3f}" for z in images),
        f"{100 * outcome.drift:+.1f} ± {100 * outcome.drift_deviation:.1f}",
        f"{outcome.chi_squared:.2f}",
        f"{outcome.seconds:.0f}",
    ]


def draw(outcomes: dict[int, Outcome]) -> Figure:
    """Draw a column for each target: its two estimates, under the outline of the true objects."""
    figure, grid = panels(2, len(outcomes), size=(2.0, 1.95))
    grid = np.reshape(grid, (2, -1))
    limit = max(np.abs([found.fixed, found.marginal]).max() for found in outcomes.values())
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "extent": (-1, 1, -1, 1)}
    for column, (target, found) in zip(grid.T, outcomes.items(), strict=True):
        objects = np.zeros(X.shape)
        objects[INSIDE] = np.abs(found.truth)
        for ax, values in zip(column, (found.fixed, found.marginal), strict=True):
            canvas = np.full(X.shape, np.nan)
            canvas[INSIDE] = values
            shown = ax.imshow(canvas, **style)
            ax.contour(
                objects, [0.5], colors="k", linewidths=0.7, origin="upper", extent=style["extent"]
            )
            turn = np.linspace(0, 2 * np.pi, 200)
            ax.plot(np.cos(turn), np.sin(turn), color="0.4", linewidth=1)
            ax.set(xticks=[], yticks=[], frame_on=False, xlim=(-1.02, 1.02), ylim=(-1.02, 1.02))
        column[0].set_title(f"Target {target}")
        drift = f"drift {found.drift:.1%} ± {found.drift_deviation:.1%}"
        column[1].set_xlabel(drift.replace("-", "−"))
    for ax, name in zip(grid[:, 0], ("Inputs fixed", "Inputs uncertain"), strict=True):
        ax.set_ylabel(name, fontsize=12)
    figure.colorbar(shown, ax=grid, shrink=0.9, label="change of the log conductivity")
    return figure


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    options.add_argument("folder", type=Path, help="holds ref.mat, dataK.mat and trueK.mat")
    options.add_argument("--targets", type=int, nargs="+", default=[1, 2, 3, 4])
    options.add_argument("--cells", type=int, default=32, help="cells across the tank")
    options.add_argument("--margin", type=float, default=0.01, help="metres free of objects")
    options.add_argument("--exact", action="store_true", help="pass exact=True to marginalize")
    options.add_argument("--peak", action="store_true", help="pass peak=True to marginalize")
    options.add_argument("--out", type=Path, default=Path("results/tank"), help="output folder")
    given = options.parse_args()
    with study(given.out) as log:
        outcomes = {
            k: image(
                given.folder, k, given.exact, given.peak, cells=given.cells, margin=given.margin
            )
            for k in given.targets
        }
        header = ["target", "correlation, fixed", "marginalised", "median in the water, fixed"]
        header += ["marginalised", "drift, %", "χ² a datum", "CPU seconds"]
        log.table("images", header, [[k, *scores(found)] for k, found in outcomes.items()])
        names = list(next(iter(outcomes.values())).ranking)
        rows = [[k, *(found.ranking[name] for name in names)] for k, found in outcomes.items()]
        log.table("ranking", ["target", *names], rows)
        log.figure("tank", draw(outcomes))
        shrink(given.out / "tank.png")


if __name__ == "__main__":
    main()
