"""All that results and decisions reach through `hdsa_tape.presenter`."""

from __future__ import annotations

from hdsa_tape.report.dataframe import effects, estimates, to_df
from hdsa_tape.report.decision_sections import decision_html
from hdsa_tape.report.decision_text import decision_text
from hdsa_tape.report.plots import plot, plot_decision
from hdsa_tape.report.saving import save, save_decision
from hdsa_tape.report.summary import summary, summary_html
from hdsa_tape.storage.sample_journal import SampleJournal

__all__ = [
    "SampleJournal",
    "decision_html",
    "decision_text",
    "effects",
    "estimates",
    "plot",
    "plot_decision",
    "save",
    "save_decision",
    "summary",
    "summary_html",
    "to_df",
]
