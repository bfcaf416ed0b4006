"""The command line. Nothing slow is imported until a command runs."""

from __future__ import annotations

import argparse
import atexit
import faulthandler
import gc
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from hdsa_tape.cli.decision_table import DECISIONS
from hdsa_tape.cli.job import UsageError, supervise, world

# Each has `configure(parser)` and `execute(arguments)`, in its row of DECISIONS or else in its
# module of hdsa_tape.cli.commands.
COMMANDS = {
    "list": "show the registered problems and their options",
    "run": "invert a problem, analyse the estimate and write the results",
    "check": "test a problem's derivatives and its tape",
    "report": "write a stored result's report again",
    "export": "write a stored result's maps as NetCDF or GeoTIFF",
    **{name: command.summary for name, command in DECISIONS.items()},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> NoReturn:  # type: ignore[override]
        from hdsa_tape.storage.provenance import version

        print(f"hdsa-tape {version('hdsa-tape')}")
        parser.exit()


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(
        prog="hdsa-tape",
        description="Find the parameters to which the solution of an inverse problem is sensitive.",
        epilog="For example: hdsa-tape run tracer --out results/tracer",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        action: Any = DECISIONS.get(name) or import_module(f"hdsa_tape.cli.commands.{name}")
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
        )
        action.configure(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
        command.set_defaults(execute=action.execute)
    return parser


def main(words: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    if words is None:
        # PETSc would take the arguments for its own, and threads only get in each other's way.
        words = sys.argv[1:]
        sys.argv[1:] = []
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        os.environ.setdefault("MPLBACKEND", "Agg")
        # PETSc's handlers report a closed pipe as a crash, and undo nohup.
        os.environ["PETSC_OPTIONS"] = f"{os.getenv('PETSC_OPTIONS', '')} -no_signal_handler"
        faulthandler.enable()
        # A shell starts a job in the background with Ctrl-C ignored, also from `kill -INT`.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        # UFL makes millions of small objects, which the collector would visit often and at exit.
        gc.set_threshold(100_000)
        if world() is None:
            atexit.register(gc.freeze)
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)

    def work() -> int:
        arguments = make_parser().parse_args(words)
        return int(arguments.execute(arguments))

    return supervise(work, tracebacks="--traceback" in words)
