"""`hdsa-tape sample`."""

from __future__ import annotations

import argparse

from hdsa_tape.cli import flags, stored_run


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    stored_run.add_folder(parser)
    stored_run.add_deviations(parser)
    add = parser.add_argument
    add("--samples", type=flags.whole(2), default=32, metavar="N", help="how many (default: 32)")
    add("--seed", type=flags.whole(0), default=0, metavar="N", help="of the draws (default: 0)")


def execute(arguments: argparse.Namespace) -> int:
    """Print and store the global indices, going on from any samples that the folder holds."""
    deviations = stored_run.read_deviations(arguments)
    result, ensemble = stored_run.reopen(arguments)

    from hdsa_tape import global_indices

    try:
        indices = global_indices(
            result,
            arguments.samples,
            deviations=deviations,
            seed=arguments.seed,
            ensemble=ensemble,
            directory=arguments.directory,
        )
    except KeyboardInterrupt:
        raise KeyboardInterrupt("the same command goes on from the stored samples") from None
    stored_run.publish(indices, arguments)
    return 0
