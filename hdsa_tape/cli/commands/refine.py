"""`hdsa-tape refine`."""

from __future__ import annotations

import argparse

from hdsa_tape.cli import flags, stored_run
from hdsa_tape.cli.job import UsageError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    stored_run.add_folder(parser)
    flags.add_changes(parser, "an option of the problem that makes it finer, such as cells=96")


def execute(arguments: argparse.Namespace) -> int:
    """Print and store how far the indices move."""
    if not arguments.set:
        raise UsageError("say what to make finer, as in --set cells=96 (see hdsa-tape list)")
    result, ensemble = stored_run.reopen(arguments)

    from hdsa_tape.plugins.refinement import refined

    stored_run.publish(refined(result, dict(arguments.set), ensemble, True), arguments)
    return 0
