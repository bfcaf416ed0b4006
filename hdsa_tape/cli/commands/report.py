"""`hdsa-tape report`."""

from __future__ import annotations

import argparse

from hdsa_tape.cli import flags
from hdsa_tape.cli.job import world


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("directory", type=flags.path, metavar="DIR", help="the folder of a run")


def execute(arguments: argparse.Namespace) -> int:
    """Write DIR/report.html from the stored files, with no solve."""
    from hdsa_tape.ranks import on_root
    from hdsa_tape.report.page import write_report
    from hdsa_tape.storage.document import result_folder
    from hdsa_tape.storage.staging import REPORT

    folder = result_folder(arguments.directory)
    on_root(world(), lambda: write_report(folder))
    print(f"Wrote {folder / REPORT}")
    return 0
