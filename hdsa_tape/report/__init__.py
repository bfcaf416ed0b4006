"""Summaries, tables, figures and the report page. None of it needs Firedrake."""
