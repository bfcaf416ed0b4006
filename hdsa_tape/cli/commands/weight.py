"""`hdsa-tape weight`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from hdsa_tape.cli import flags, stored_run
from hdsa_tape.cli.job import UsageError, world
from hdsa_tape.ranks import on_root


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.usage = "%(prog)s PROBLEM|DIR [options]"
    parser.epilog = "In place of PROBLEM, give the folder of a run to add the choice to its report."
    flags.add_problem(parser)
    add = parser.add_argument
    add("--rule", default="discrepancy", help="discrepancy (the default), lcurve or evidence")
    add(
        "--data-count",
        type=flags.whole(1),
        metavar="N",
        help="the number of data, for the discrepancy principle (default: the problem's)",
    )
    add(
        "--lambda-min",
        type=flags.positive,
        metavar="X",
        help="the threshold of the rankings (default: 1, or that of the run)",
    )
    add(
        "--out",
        type=flags.path,
        metavar="DIR",
        help="for a PROBLEM, write the result at its present weight there, with the choice",
    )
    add("--force", action="store_true", help="replace a result that is in the folder of --out")


def execute(arguments: argparse.Namespace) -> int:
    """Print the choice with its curve, and store it if there is a folder."""
    from hdsa_tape import analyze, choose_weight, invert
    from hdsa_tape.errors import InputError
    from hdsa_tape.robustness.weight import rule_named

    try:
        options: dict[str, Any] = {"rule": rule_named(arguments.rule)}
    except InputError as error:
        raise UsageError(f"--{error}") from None
    options |= {"data_count": arguments.data_count, "lambda_min": arguments.lambda_min}
    if _names_a_run(arguments.problem):
        if arguments.set or arguments.data or arguments.out or arguments.engine != "auto":
            raise UsageError("--set, --data, --engine and --out go with a PROBLEM, not with a DIR")
        arguments.directory = Path(arguments.problem).expanduser()
        arguments.ensemble = 1
        stored_run.publish(choose_weight(stored_run.reopen(arguments)[0], **options), arguments)
        return 0

    recipe, settings, data = flags.read_problem(arguments)
    if arguments.out is not None:
        on_root(world(), lambda: _require_vacant(arguments.out, arguments.force))
    problem = recipe.build_for(settings, data=data)
    if arguments.out is None:
        print(choose_weight(problem, engine=arguments.engine, **options))
        return 0
    invert(problem, engine=arguments.engine)
    result = analyze(problem, arguments.lambda_min or 1.0, engine=arguments.engine)
    choice = choose_weight(result, **options)
    arguments.directory = arguments.out
    result.save(arguments.out, force=arguments.force)
    stored_run.publish(choice, arguments)
    return 0


def _names_a_run(text: str) -> bool:
    """Say whether this is a folder or its result.json. A bare folder may share a problem's name."""
    from hdsa_tape.storage.folder import RESULT

    path = Path(text).expanduser()
    return path.name == RESULT or (path / RESULT).exists() or (path.is_dir() and "/" in text)


def _require_vacant(directory: Path, force: bool) -> None:
    from hdsa_tape.storage.folder import Folder

    folder = Folder(directory)
    try:
        folder.open()
        if not force:
            folder.require_vacant("--force")
    finally:
        folder.close()
