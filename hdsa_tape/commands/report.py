"""`hdsa-tape report`."""

from __future__ import annotations

import argparse

from hdsa_tape.commands import shared
from hdsa_tape.commands.job import world


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("directory", type=shared.path, metavar="DIR", help="the folder of a run")


def execute(arguments: argparse.Namespace) -> int:
    """Write DIR/report.html from the stored files, with no solve."""
    from hdsa_tape.io.document import result_folder
    from hdsa_tape.io.ranks import on_root
    from hdsa_tape.io.store import REPORT, write_page

    folder = result_folder(arguments.directory)
    on_root(world(), lambda: write_page(folder))
    print(f"Wrote {folder / REPORT}")
    return 0
