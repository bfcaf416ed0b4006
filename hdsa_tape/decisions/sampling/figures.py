"""The figures of the draws: each forecast's distribution, and the chains to judge them by."""

from __future__ import annotations

import numpy as np

from hdsa_tape.answers.figures import Chart, Series
from hdsa_tape.decisions.sampling.summary import SampledRow
from hdsa_tape.linalg.space import Array

_POINTS = 250  # of each chain
_BINS = 24


def of_chains(draws: Array, stride: int, label: str) -> Chart:
    """Show a number along each chain, from every `stride`-th draw with the axes (chain, draw)."""
    step = -(-draws.shape[1] // _POINTS)
    numbers = stride * np.arange(0, draws.shape[1], step)
    series = [Series(numbers, row[::step], f"chain {i}") for i, row in enumerate(draws, start=1)]
    title = f"The chains of {label}, which should overlap and not drift"
    return Chart(title, series, "draw", label)


def of_distribution(draws: Array, row: SampledRow, beside: str) -> Chart:
    """Show the density of a forecast's draws, and the normal one that they are set `beside`."""
    counts, edges = np.histogram(draws, _BINS, tuple(np.quantile(draws, [0.002, 0.998])))
    density = counts / (draws.size * np.diff(edges))
    series = [Series(np.repeat(edges, 2), np.pad(np.repeat(density, 2), 1), "the draws")]
    if deviation := row.laplace_deviation:
        scaled = np.linspace(-3.5, 3.5, 71)
        normal = np.exp(-(scaled**2) / 2) / (np.sqrt(2 * np.pi) * deviation)
        series.append(Series(row.estimate + deviation * scaled, normal, beside))
    return Chart(f"The posterior of {row.label}", series, row.heading, "density", zero=True)
