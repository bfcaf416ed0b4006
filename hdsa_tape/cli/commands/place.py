"""`hdsa-tape place`."""

from __future__ import annotations

import argparse

from hdsa_tape.cli import flags, stored_run
from hdsa_tape.errors import InputError

_OPTIONS = ("quantity", "criterion", "by_station", "sketch", "tolerance")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    stored_run.add_folder(parser)
    add = parser.add_argument
    add("candidates", type=flags.path, metavar="FILE", help="a table like the data, without values")
    add("--count", type=flags.whole(1), default=5, metavar="K", help="how many (default: 5)")
    add("--quantity", metavar="NAME", help="the forecast to improve (default: the estimate)")
    add(
        "--criterion",
        choices=("variance", "information"),
        default="variance",
        help="lower the variance (the default), or gain information on z and θ together",
    )
    add("--by-station", action="store_true", help="choose stations, each with all of its rows")
    add(
        "--sketch",
        type=flags.whole(1),
        default=256,
        metavar="N",
        help="the directions by which candidates are compared (default: 256)",
    )
    stored_run.add_deviations(parser)
    stored_run.add_tolerance(parser)


def execute(arguments: argparse.Namespace) -> int:
    """Print and store the picks."""
    deviations = stored_run.read_deviations(arguments)
    if not arguments.candidates.exists():
        raise InputError(f"the file of candidates {arguments.candidates} does not exist")
    result, _ = stored_run.reopen(arguments)

    from hdsa_tape import place_sensors

    options = {key: getattr(arguments, key) for key in _OPTIONS}
    found = place_sensors(
        result, arguments.candidates, arguments.count, deviations=deviations, **options
    )
    stored_run.publish(found, arguments)
    return 0
