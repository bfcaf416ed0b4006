"""`hdsa-tape marginalize`."""

from __future__ import annotations

import argparse

from hdsa_tape.cli import stored_run


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    stored_run.add_folder(parser)
    stored_run.add_deviations(parser)
    stored_run.add_tolerance(parser)
    parser.add_argument(
        "--exact", action="store_true", help="iterate to the joint minimiser, and not one step"
    )


def execute(arguments: argparse.Namespace) -> int:
    """Print and store the estimate with θ uncertain."""
    deviations = stored_run.read_deviations(arguments)
    result, _ = stored_run.reopen(arguments)

    from hdsa_tape import marginalize

    found = marginalize(result, deviations, exact=arguments.exact, tolerance=arguments.tolerance)
    stored_run.publish(found, arguments)
    return 0
