"""What the commands that go on from a stored result have in common."""

from __future__ import annotations

import argparse
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hdsa_tape.aliases import Ensemble
from hdsa_tape.cli import flags
from hdsa_tape.cli.job import UsageError, world
from hdsa_tape.errors import InputError

if TYPE_CHECKING:
    from hdsa_tape.analysis.result import Result
    from hdsa_tape.answers.answer import Answer


def add_folder(parser: argparse.ArgumentParser) -> None:
    """Add DIR and --ensemble."""
    parser.add_argument("directory", type=flags.path, metavar="DIR", help="the folder of a run")
    flags.add_ensemble(parser)


def _deviation(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        if 0 <= float(value) < math.inf:
            return name, float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be X or NAME=X with a finite X ≥ 0, not {text!r}")


def add_deviations(parser: argparse.ArgumentParser) -> None:
    """Add --deviation."""
    parser.add_argument(
        "--deviation",
        action="append",
        default=[],
        type=_deviation,
        metavar="[NAME=]X",
        help="the standard deviation of one parameter, or of all (default: the problem's)",
    )


def add_tolerance(parser: argparse.ArgumentParser) -> None:
    """Add --tolerance."""
    parser.add_argument(
        "--tolerance",
        type=flags.positive,
        metavar="X",
        help="the relative error that a variance may have (default: 0.01, and less if cheap)",
    )


def read_deviations(arguments: argparse.Namespace) -> dict[str, float]:
    """Return them by name, checked against the stored result before any long work."""
    from hdsa_tape.storage.document import load

    names = list(load(arguments.directory).indices)
    given = dict(arguments.deviation)
    everything = dict.fromkeys(names, given.pop("")) if "" in given else {}
    unknown = [name for name in given if name not in names]
    if unknown:
        raise UsageError(
            f"--deviation names {unknown[0]!r}, but the parameters are {', '.join(names)}"
        )
    return everything | given


def reopen(arguments: argparse.Namespace) -> tuple[Result, Ensemble | None]:
    """Return the live result and its ensemble, if the folder can take what is to be added."""
    from hdsa_tape.cli.restore import restore
    from hdsa_tape.storage.document import result_folder

    folder = result_folder(arguments.directory)
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write to {folder}")
    ensemble = flags.make_ensemble(arguments.ensemble)
    return restore(folder, ensemble=ensemble), ensemble


def publish(answer: Answer, directory: Path) -> None:
    """Print an answer, and add it to the folder and its report."""
    from hdsa_tape.storage.document import result_folder

    folder = result_folder(directory)
    print(answer, end="\n\n")
    replace(answer, _writers=world()).save(folder)
    print(f"Wrote {folder / answer.kind}.json, and added it to the report", end="\n\n")
