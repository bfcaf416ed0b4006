"""`hdsa-tape check`."""

from __future__ import annotations

import argparse
from functools import partial

from hdsa_tape.cli import flags


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    flags.add_problem(parser)


def execute(arguments: argparse.Namespace) -> int:
    """Print the table of checks, and fail if one of them does."""
    recipe, options, data = flags.read_problem(arguments)

    from hdsa_tape import check

    build = partial(recipe.build_for, options, data=data)
    table = check(build(), engine=arguments.engine, rebuild=build)
    print(table)
    return 0 if table.passed else 1
