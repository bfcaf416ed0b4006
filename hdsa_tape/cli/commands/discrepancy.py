"""`hdsa-tape discrepancy`."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

from hdsa_tape.cli import flags, stored_run
from hdsa_tape.cli.job import UsageError

_PRIOR = {
    "size": "the error's standard deviation, in multiples of σ (default: the first run's, or 1)",
    "length": "how far the error stays alike (default: half the span of the sensors)",
    "duration": "how long it stays alike (default: half the span of the times)",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    stored_run.add_folder(parser)
    better = parser.add_mutually_exclusive_group()
    flags.add_changes(better, "the better model is the problem with this option, such as cells=128")
    better.add_argument(
        "--predictions",
        type=flags.path,
        metavar="FILE",
        help="what a better model predicts at the estimate, in a table like the observations",
    )
    add = parser.add_argument
    add("--count", type=flags.whole(1), metavar="N", help="runs of the --set model (default: 3)")
    for name, meaning in _PRIOR.items():
        add(f"--{name}", type=flags.positive, metavar="X", help=meaning)


def execute(arguments: argparse.Namespace) -> int:
    """Print and store what model error does to the estimate."""
    if arguments.count and not arguments.set:
        raise UsageError("--count needs --set")

    from hdsa_tape import discrepancy, read_observations
    from hdsa_tape.plugins.variant import Variant

    table = arguments.predictions and read_observations(arguments.predictions)
    result, _ = stored_run.reopen(arguments)
    runs: Any = None if table is None else [(result.estimate, table)]
    if arguments.set:
        runs = partial(Variant.of(result, dict(arguments.set)).predictions, result)
    prior = {name: getattr(arguments, name) for name in _PRIOR}
    stored_run.publish(discrepancy(result, runs, count=arguments.count or 3, **prior), arguments)
    return 0
