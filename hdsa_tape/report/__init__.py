"""Summaries, tables, figures and the report page. None of it needs Firedrake."""

from __future__ import annotations

import os


def write_report(directory: str | os.PathLike[str]) -> None:
    """Write report.html from the stored files of a result, on one rank."""
    # Imported late: the page rests on layers that use this package's small modules.
    from hdsa_tape.report.page import write

    write(directory)
