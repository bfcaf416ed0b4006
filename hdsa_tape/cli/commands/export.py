"""`hdsa-tape export`."""

from __future__ import annotations

import argparse
from pathlib import Path

from hdsa_tape.cli import flags


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("directory", type=flags.path, metavar="DIR", help="the folder of a run")
    parser.add_argument(
        "file", type=flags.path, metavar="FILE", help="ending in .nc (NetCDF) or .tif (GeoTIFF)"
    )
    parser.add_argument(
        "--maps",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="such as estimate, effect, effect_NAME, sensitivity or posterior (default: all)",
    )
    parser.add_argument(
        "--grid",
        type=_grid,
        help="a spacing in the mesh's unit, one for each axis as in 500,500,10, or a file whose "
        "grid to match (default: a spacing that suits the mesh)",
    )
    parser.add_argument(
        "--crs", help="the mesh's coordinate system, such as EPSG:3031, if the run has none"
    )
    parser.add_argument(
        "--mesh-unit", metavar="UNIT", help="that of its coordinates, such as km, likewise"
    )
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def _grid(text: str) -> float | list[float] | Path:
    words = text.split(",")
    try:
        list(map(float, words))
    except ValueError:
        return flags.path(text)
    steps = list(map(flags.positive, words))
    return steps if len(steps) > 1 else steps[0]


def execute(arguments: argparse.Namespace) -> int:
    """Write the maps of a stored result and of its answers, with no solve."""
    from hdsa_tape.report.exporting import Export
    from hdsa_tape.storage.document import load

    options = arguments.grid, arguments.maps, arguments.crs, arguments.mesh_unit
    dataset = Export(load(arguments.directory), *options).write(arguments.file, arguments.force)
    if dataset is None:
        return 0
    size = " × ".join(f"{dataset.sizes[axis]:,}" for axis in "xyz" if axis in dataset.sizes)
    system = "with no coordinate system"
    if "crs" in dataset.coords:
        system = "with its coordinate system"
    print(f"Wrote {arguments.file}, on {size} points, {system}:")
    for name, variable in dataset.data_vars.items():
        print(f"  {name}: {variable.attrs['long_name']}")
    return 0
