"""The figures of the paper, each from a result or an estimate of the tracer test."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from logbook import COLOURS, panels
from matplotlib.figure import Figure

from hdsa_problems import tracer
from hdsa_problems.common import nodes
from hdsa_tape import Inversion, Result

THRESHOLDS = (10.0, 1.0, 0.1)
NOISE = 0.01


def sensors() -> Figure:
    """The domain, with its sensors and wells."""
    figure, ax = panels(1, 1, size=(5.4, 5.4))
    ax.plot(*tracer.CONCENTRATION_SENSORS.T, "k.", label="concentration sensor")
    ax.plot(*tracer.PRESSURE_SENSORS.T, "o", mfc="none", ms=9, label="pressure sensor")
    ax.plot(*tracer.WELLS.T, "D", color=COLOURS["source"], label="well")
    for x, side in ((-0.06, "outflow, $p = p_2$"), (1.06, "inflow, $p = p_1$")):
        ax.text(x, 0.5, side, rotation=90, ha="center", va="center")
    for y in (-0.06, 1.06):
        ax.text(0.5, y, "no flow", ha="center", va="center")
    ax.set(xlabel="$x$", ylabel="$y$", aspect="equal", xlim=(-0.12, 1.12), ylim=(-0.12, 1.12))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def history(inversions: dict[str, Inversion]) -> Figure:
    """The objective and the gradient under each trust region."""
    figure, axes = panels(1, 2)
    for ax, key, label in zip(axes, ("objective", "gradient_norm"), "Jg", strict=True):
        for name, inversion in inversions.items():
            ax.semilogy([entry[key] for entry in inversion.history], label=name)
        ax.set(xlabel="iteration", ylabel="$J$" if label == "J" else r"$\|g\|_2$")
    axes[0].legend(title="trust region")
    return figure


def fields(estimate: fd.Function) -> Figure:
    """The initial, estimated and true log permeability, on one scale."""
    space = estimate.function_space()
    shown = {
        "initial": _grid(tracer.initial_log_permeability(space)),
        "estimated": _grid(estimate),
        "true": _grid(tracer.true_log_permeability(space)),
    }
    figure, axes = panels(1, 3)
    _images(figure, axes, shown, r"log permeability $\kappa$")
    return figure


def states(estimate: fd.Function, steps: int) -> Figure:
    """Concentrations and the pressure: from the estimate above, and the noisy truth below."""
    space = estimate.function_space()
    moments = [max(1, round(steps * third / 3)) for third in (1, 2, 3)]
    predicted = _snapshots(estimate, steps, moments)
    # The truth is simulated as the data are, twice as finely in space and time.
    fine = tracer.function_space(2 * (len(predicted[0]) - 1), space.comm)
    true = _snapshots(tracer.true_log_permeability(fine), 2 * steps, [2 * m for m in moments])
    generator = np.random.default_rng(0)
    data = [u[::2, ::2] * (1 + NOISE * generator.standard_normal(u[::2, ::2].shape)) for u in true]

    titles = [f"$t$ = {tracer.FINAL_TIME * m / steps:.3f}" for m in moments] + ["pressure"]
    labels = ["concentration $c$"] * len(moments) + ["pressure $p$"]
    figure, axes = panels(2, 4, size=(3.3, 3.5))
    for column, title, label, above, below in zip(
        axes.T, titles, labels, predicted, data, strict=True
    ):
        pair = {f"estimate, {title}": above, f"noisy truth, {title}": below}
        _images(figure, column, pair, label, location="bottom")
    return figure


def spectrum(result: Result) -> Figure:
    """The generalised eigenvalues, with the ranks of three thresholds."""
    figure, ax = panels(1, 1, size=(5.2, 3.6))
    ax.semilogy(np.arange(1, len(result.eigenvalues) + 1), result.eigenvalues, "o", ms=3)
    ax.set(xlabel="mode $j$", ylabel=r"eigenvalue $\lambda_j$")
    _thresholds(ax, result)
    return figure


def indices_by_rank(result: Result) -> Figure:
    """Every index against the dimension of the subspace, and the small ones enlarged."""
    figure, axes = panels(1, 2, size=(5.2, 3.8))
    by_rank = result.indices_by_rank()
    for ax in axes:
        for name, curves in by_rank.items():
            lines = ax.plot(curves, color=COLOURS[name], lw=1.8 if name == "diffusion" else 0.7)
            lines[0].set_label(name)
        ax.set(xlabel="dimension $r$ of the informed subspace", ylabel="index $S_i$")
        ax.set_ylim(bottom=0)
        _thresholds(ax, result)
    axes[1].set_ylim(top=1.3 * by_rank["source"].max())
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def indices(result: Result) -> Figure:
    """The indices along both boundaries and at the wells."""
    figure, (left, right, wells) = panels(1, 3)
    for ax, name, x in ((left, "outflow", 0), (right, "inflow", 1)):
        ax.plot(result.locations[name][:, 1], result.indices[name], "o-", ms=4, color=COLOURS[name])
        ax.set(xlabel="$y$", ylabel="index $S_i$", title=f"{name}, $x$ = {x}", ylim=(0, None))
    dots = wells.scatter(
        *result.locations["source"].T, c=result.indices["source"], marker="s", s=55, vmin=0
    )
    wells.set(xlabel="$x$", ylabel="$y$", title="source", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(dots, label="index $S_i$")
    return figure


def _thresholds(ax: Any, result: Result) -> None:
    ranks = [result.at(threshold).rank for threshold in THRESHOLDS]
    for rank in ranks:
        ax.axvline(rank, color="0.5", ls="--", lw=0.8)
    above = ax.secondary_xaxis("top")
    above.set_xticks(ranks, [f"{threshold:g}" for threshold in THRESHOLDS])
    above.set_xlabel(r"threshold $\lambda_{\min}$")


def _grid(field: fd.Function) -> Any:
    """Return the nodal values of a bilinear field as rows of constant y."""
    points = nodes(field.function_space())
    cells = round(np.sqrt(len(points))) - 1
    column, row = np.rint(points * cells).astype(int).T
    values = np.empty((cells + 1, cells + 1))
    values[row, column] = field.dat.data_ro
    return values


def _snapshots(kappa: fd.Function, steps: int, moments: list[int]) -> list[Any]:
    inputs = tracer.nominal_inputs(kappa.function_space())
    p = tracer.solve_pressure(kappa, inputs)
    run = enumerate(tracer.transport(kappa, p, inputs, steps), start=1)
    kept = {step: _grid(c) for step, c in run if step in moments}
    return [*(kept[moment] for moment in moments), _grid(p)]


def _images(figure: Figure, axes: Any, grids: dict[str, Any], label: str, **bar: Any) -> None:
    low, high = min(g.min() for g in grids.values()), max(g.max() for g in grids.values())
    for ax, (title, values) in zip(axes, grids.items(), strict=True):
        ticks = np.linspace(0, 1, len(values))
        image = ax.pcolormesh(ticks, ticks, values, shading="gouraud", vmin=low, vmax=high)
        ax.set(xlabel="$x$", ylabel="$y$", title=title, aspect="equal")
    figure.colorbar(image, ax=axes, label=label, **bar)
