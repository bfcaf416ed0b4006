"""`hdsa-tape sample`."""

from __future__ import annotations

import argparse

from hdsa_tape.commands import shared, stored


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    stored.add_folder(parser)
    stored.add_deviations(parser)
    add = parser.add_argument
    add("--samples", type=shared.whole(2), default=32, metavar="N", help="how many (default: 32)")
    add("--seed", type=shared.whole(0), default=0, metavar="N", help="of the draws (default: 0)")


def execute(arguments: argparse.Namespace) -> int:
    """Print and store the global indices, going on from any samples that the folder holds."""
    deviations = stored.read_deviations(arguments)
    result, ensemble = stored.reopen(arguments)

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
    stored.publish(indices, arguments)
    return 0
