"""Arguments that several commands take."""

from __future__ import annotations

import argparse
import math
import os
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hdsa_tape.aliases import Ensemble
from hdsa_tape.cli.job import UsageError, world
from hdsa_tape.errors import InputError

if TYPE_CHECKING:
    from hdsa_tape.observations.table import Observations
    from hdsa_tape.plugins.recipe import Recipe


def positive(text: str) -> float:
    """The type of an argument that is a positive number."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive, finite number, not {text!r}")


def whole(least: int) -> Callable[[str], int]:
    """Return the type of an argument that is a whole number of at least `least`."""

    def convert(text: str) -> int:
        if text.strip().isdecimal() and int(text) >= least:
            return int(text)
        raise argparse.ArgumentTypeError(f"must be a whole number from {least} up, not {text!r}")

    return convert


def path(text: str) -> Path:
    """The type of an argument that is a file or a folder."""
    if not text:
        raise argparse.ArgumentTypeError("must not be empty")
    return Path(text).expanduser()


def _assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise argparse.ArgumentTypeError(f"must have the form KEY=VALUE, not {text!r}")
    return key.strip(), value


_SEVERAL = {"nargs": "+", "action": "extend"}
READING: dict[str, tuple[str, str, str, dict[str, Any]]] = {
    "columns": (
        "--columns",
        "OURS=THEIRS",
        "the file's columns, by name or number from 0: x=east,value=head_m,time=date+clock,z=none",
        _SEVERAL,
    ),
    "quantity": ("--quantity", "NAME", "what was measured, or which rows to take", {}),
    "components": ("--components", "VX,VY", "a vector's columns, variables or bands", _SEVERAL),
    "along": ("--along", "AXES", "what the components lie along: east_north, file or mesh", {}),
    "crs": ("--mesh-crs", "CRS", "the mesh's coordinate system, such as EPSG:3031", {}),
    "file_crs": ("--data-crs", "CRS", "the file's coordinate system, if it states none", {}),
    "unit": ("--model-unit", "UNIT", "the model's unit, to which the values are converted", {}),
    "file_unit": ("--data-unit", "UNIT", "that of the values, if the file states none", {}),
    "mesh_unit": ("--mesh-unit", "UNIT", "that of the mesh's coordinates, such as km", {}),
    "every": ("--data-every", "N", "take every Nth cell of a grid, along x and y", {"type": int}),
    "position": ("--position", "X,Y", "where all the readings were taken", _SEVERAL),
    "stations": ("--stations", "FILE", "the names and coordinates of stations", {"type": path}),
    "missing": (
        "--missing",
        "MARK",
        "what marks a gap, such as -9999; none takes every number for a reading",
        _SEVERAL,
    ),
    "origin": ("--origin", "DATE", "the date of time 0, for a file with dates", {}),
    "time_unit": ("--time-unit", "UNIT", "the model's unit of time: s, min, h, d or year", {}),
    "time_zone": ("--time-zone", "ZONE", "that of the dates: UTC+1 or Europe/Paris", {}),
    "decimal": ("--decimal", "MARK", "the decimal mark, if the numbers leave it open", {}),
    "sheet": ("--data-sheet", "NAME", "the sheet to read, if several hold observations", {}),
    "encoding": ("--data-encoding", "NAME", "the code page, if it is not Windows-1252", {}),
}
"""For each keyword of `read_observations`: its flag, its placeholder, its help and its form."""


def add_reading(parser: argparse.ArgumentParser, *, omit: Collection[str] = ()) -> None:
    """Add the flags that say how to read a file of observations, but for the keywords in `omit`."""
    group = parser.add_argument_group("how to read the data")
    for keyword, (flag, placeholder, text, how) in READING.items():
        if keyword not in omit:
            group.add_argument(flag, dest=f"data_{keyword}", metavar=placeholder, help=text, **how)
    # Before Python 3.13, argparse takes -10,20 and -1e30 for flags.
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def _reading(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {keyword: getattr(arguments, f"data_{keyword}", None) for keyword in READING}
    return {keyword: value for keyword, value in given.items() if value is not None}


def reading_words(arguments: argparse.Namespace) -> list[str]:
    """Return the flags of `add_reading` that were given, as the words of a command."""
    words = []
    for keyword, given in _reading(arguments).items():
        for value in map(str, given if isinstance(given, list) else [given]):
            flag = READING[keyword][0]
            words += [f"{flag}={value}"] if value.startswith("-") else [flag, value]
    return words


def read_data(arguments: argparse.Namespace, file: Path, **defaults: Any) -> Observations:
    """Read a file as the flags of `add_reading` say, or else as the keywords here do."""
    options = _reading(arguments)
    if "columns" in options:
        # A comma inside a column's name is not followed by one of ours and "=".
        pairs = [p for text in options["columns"] for p in re.split(r",(?= *\w+ *=)", text)]
        if wrong := [pair for pair in pairs if "=" not in pair]:
            raise UsageError(f"--columns must have the form OURS=THEIRS, not {wrong[0]!r}")
        options["columns"] = defaults.get("columns", {}) | {
            ours.strip(): None if theirs.strip().lower() in ("", "none") else theirs
            for ours, _, theirs in (pair.partition("=") for pair in pairs)
        }
    if "components" in options:
        options["components"] = [name for text in options["components"] for name in text.split(",")]
        errors = options.get("columns", {}).get("standard_deviation")
        if errors and "+" in errors:
            options["columns"]["standard_deviation"] = errors.split("+")
    if "position" in options:
        text = " ".join(options["position"])
        try:
            options["position"] = [float(x) for x in re.split(r"\s*,\s*|\s+", text.strip())]
        except ValueError:
            raise UsageError(f"--position must be numbers, such as 10,20.5, not {text!r}") from None
    if "missing" in options:
        marks = [mark for text in options["missing"] for mark in text.split(",")]
        options["missing"] = [mark for mark in marks if mark.strip().lower() not in ("", "none")]
    from hdsa_tape.observations.reader import read_observations

    try:
        return read_observations(file, **defaults | options)
    except InputError as error:
        if not os.path.isfile(file):
            raise
        flags = [READING[key][0] for key in READING if hasattr(arguments, f"data_{key}")]
        raise InputError(
            f"{error}. (Here the reader's options are flags: {', '.join(flags)}; see --help.)"
        ) from None


def add_changes(parser: argparse._ActionsContainer, meaning: str) -> None:
    """Add --set."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_assignment,
        metavar="KEY=VALUE",
        help=meaning,
    )


def add_problem(parser: argparse.ArgumentParser) -> None:
    """Add what says which problem to build, and which engine differentiates it."""
    add = parser.add_argument
    add("problem", metavar="PROBLEM", help="a registered name, or a Python file")
    add_changes(parser, "set an option of the problem; `hdsa-tape list` shows them")
    add("--data", type=path, metavar="FILE", help="observations: a text table, xlsx or a grid")
    add(
        "--engine",
        choices=("auto", "frozen", "replay"),
        default="auto",
        help="what takes the derivatives (default: auto)",
    )
    add_reading(parser)


def read_problem(
    arguments: argparse.Namespace,
) -> tuple[Recipe, dict[str, Any], Observations | None]:
    """Return the recipe, all its options and the data, each checked, with nothing built yet."""
    from hdsa_tape.plugins.registry import find

    if arguments.data is None and (words := reading_words(arguments)):
        raise UsageError(f"{words[0].partition('=')[0]} and the other flags of a file need --data")
    recipe = find(arguments.problem)
    options = recipe.settings(dict(arguments.set))
    if arguments.data is None:
        return recipe, options, None
    if not recipe.takes("data"):
        raise UsageError(f"problem {recipe.name} takes no --data: it has no keyword `data`")
    return recipe, options, read_data(arguments, arguments.data)


def add_ensemble(parser: argparse._ActionsContainer) -> None:
    """Add --ensemble."""
    parser.add_argument(
        "--ensemble",
        type=whole(1),
        default=1,
        metavar="K",
        help="under mpiexec, share the work among K groups of ranks, each with the whole mesh",
    )


def add_memory_budget(parser: argparse._ActionsContainer) -> None:
    """Add --memory-budget."""
    parser.add_argument(
        "--memory-budget",
        metavar="SIZE",
        help="for the study on each rank, such as 2GB (default: half of what is free)",
    )


def make_ensemble(groups: int) -> Ensemble | None:
    """Return Firedrake's Ensemble of so many groups, or None for one. Keep a reference to it."""
    if groups == 1:
        return None
    everyone = world()
    ranks = everyone.size if everyone else 1
    if ranks % groups:
        raise UsageError(
            f"--ensemble {groups} needs a multiple of {groups} ranks, but there "
            f"{'is one' if ranks == 1 else f'are {ranks}'}: use mpiexec -n {groups}"
        )
    from firedrake import Ensemble

    return Ensemble(everyone, ranks // groups)
