"""`hdsa-tape posterior`."""

from __future__ import annotations

import argparse

from hdsa_tape.cli import stored_run


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    stored_run.add_folder(parser)
    stored_run.add_deviations(parser)
    stored_run.add_tolerance(parser)
    parser.add_argument(
        "--no-sensitivities",
        dest="sensitivities",
        action="store_false",
        help="skip how θ changes the information gain and the variances, which runs the model",
    )


def execute(arguments: argparse.Namespace) -> int:
    """Print and store the standard deviations."""
    deviations = stored_run.read_deviations(arguments)
    result, _ = stored_run.reopen(arguments)

    from hdsa_tape import posterior

    options = {"sensitivities": arguments.sensitivities, "tolerance": arguments.tolerance}
    stored_run.publish(posterior(result, deviations, **options), arguments)
    return 0
