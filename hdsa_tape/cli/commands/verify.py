"""`hdsa-tape verify`."""

from __future__ import annotations

import argparse

from hdsa_tape.cli import flags, stored_run


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    stored_run.add_folder(parser)
    parser.add_argument(
        "--count",
        type=flags.whole(1),
        default=5,
        metavar="N",
        help="how many of the largest indices to verify (default: 5)",
    )
    parser.add_argument(
        "--step",
        type=flags.positive,
        metavar="H",
        help="the first step (default: the parameter's standard deviation, if the problem has one)",
    )


def execute(arguments: argparse.Namespace) -> int:
    """Print and store the table, and fail if a prediction holds at no step."""
    result, _ = stored_run.reopen(arguments)

    from hdsa_tape import verify

    verification = verify(result, arguments.count, step=arguments.step)
    stored_run.publish(verification, arguments)
    return 0 if verification.passed else 1
