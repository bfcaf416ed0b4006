"""All that results, answers and `invert` reach through `hdsa_tape.presenter`."""

from __future__ import annotations

from hdsa_tape.report.answer_text import answer_text
from hdsa_tape.report.dataframe import effects, estimates, to_df
from hdsa_tape.report.exporting import Export
from hdsa_tape.report.notebook import answer_html, result_html
from hdsa_tape.report.plots import axes, plot, plot_answer
from hdsa_tape.report.saving import save, save_answer
from hdsa_tape.report.summary import summary
from hdsa_tape.storage.estimates import locate, read_estimate

__all__ = [
    "Export",
    "answer_html",
    "answer_text",
    "axes",
    "effects",
    "estimates",
    "locate",
    "plot",
    "plot_answer",
    "read_estimate",
    "result_html",
    "save",
    "save_answer",
    "summary",
    "to_df",
]
