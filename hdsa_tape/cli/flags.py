"""Arguments that several commands take."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hdsa_tape.aliases import Ensemble
from hdsa_tape.cli.job import UsageError, world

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


def add_problem(parser: argparse.ArgumentParser) -> None:
    """Add what says which problem to build, and which engine differentiates it."""
    add = parser.add_argument
    add("problem", metavar="PROBLEM", help="a registered name, or a Python file")
    add(
        "--set",
        action="append",
        default=[],
        type=_assignment,
        metavar="KEY=VALUE",
        help="set an option of the problem; `hdsa-tape list` shows them",
    )
    add("--data", type=path, metavar="FILE", help="point observations: CSV, TSV or xlsx")
    add("--data-sheet", metavar="NAME", help="the sheet to read, if several hold observations")
    add("--data-encoding", metavar="NAME", help="the code page, if it is not Windows-1252")
    add(
        "--engine",
        choices=("auto", "frozen", "replay"),
        default="auto",
        help="what takes the derivatives (default: auto)",
    )


def read_problem(
    arguments: argparse.Namespace,
) -> tuple[Recipe, dict[str, Any], Observations | None]:
    """Return the recipe, all its options and the data, each checked, with nothing built yet."""
    from hdsa_tape.plugins.registry import find

    if arguments.data is None and (arguments.data_sheet or arguments.data_encoding):
        raise UsageError("--data-sheet and --data-encoding need --data")
    recipe = find(arguments.problem)
    options = recipe.settings(dict(arguments.set))
    if arguments.data is None:
        return recipe, options, None
    if not recipe.takes("data"):
        raise UsageError(f"problem {recipe.name} takes no --data: it has no keyword `data`")
    from hdsa_tape.observations.reader import read_observations

    data = read_observations(
        arguments.data, encoding=arguments.data_encoding, sheet=arguments.data_sheet
    )
    return recipe, options, data


def add_ensemble(parser: argparse._ActionsContainer) -> None:
    """Add --ensemble."""
    parser.add_argument(
        "--ensemble",
        type=whole(1),
        default=1,
        metavar="K",
        help="under mpiexec, share the work among K groups of ranks, each with the whole mesh",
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
