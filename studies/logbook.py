"""What the studies of the paper share: their options, and a folder that takes their output."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's colours, which readers with any kind of colour vision tell apart.
COLOURS = {"inflow": "#0072b2", "outflow": "#e69f00", "source": "#009e73", "diffusion": "#cc79a7"}


class _Help(argparse.ArgumentDefaultsHelpFormatter, argparse.RawDescriptionHelpFormatter):
    """Shows the defaults, and keeps the tables of a study's docstring as they are."""


def parser(description: str | None, out: str, *, steps: bool = True) -> argparse.ArgumentParser:
    """Return the options that every study has."""
    options = argparse.ArgumentParser(description=description, formatter_class=_Help)
    if steps:
        options.add_argument("--steps", type=int, default=75, help="time steps")
    options.add_argument("--out", type=Path, default=Path("results", out), help="output folder")
    return options


def panels(rows: int, columns: int, *, size: tuple[float, float] = (3.8, 3.1)) -> Any:
    """Return a figure and its grid of axes, each of `size` inches."""
    figure = Figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
    return figure, figure.subplots(rows, columns)


def shrink(file: Path) -> None:
    """Store a picture with a palette, which takes a third of the room."""
    # The default method spends few colours on a colour bar's ends, which then show bands.
    small = Image.open(file).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(file, optimize=True)


class Logbook:
    """The folder of a study: its figures as PNG, and its tables, also printed, as Markdown."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def figure(self, name: str, figure: Figure) -> None:
        """Store a figure."""
        figure.savefig(self.folder / f"{name}.png", dpi=130)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Print and store a table."""
        cells = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
        lines = [header, ["---"] * len(header), *cells]
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"\n{text}", flush=True)


@contextmanager
def study(folder: Path) -> Iterator[Logbook]:
    """Open a study's folder, and say in the end how long the work took."""
    wall, cpu = time.perf_counter(), time.process_time()
    yield Logbook(folder)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"Wrote {folder} in {wall:.0f} s of wall time and {cpu:.0f} s of CPU time.")
