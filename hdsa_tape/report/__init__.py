"""Summaries, tables, figures and the report page. None of it needs Firedrake."""

from hdsa_tape.report.page import write_report

__all__ = ["write_report"]
