"""The answers in a result's folder, with those of releases that stored their numbers alone."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

from hdsa_tape.aliases import Record
from hdsa_tape.answers.summary import Display, MapPictures, Summary
from hdsa_tape.decisions.budget.summary import BudgetSummary
from hdsa_tape.decisions.discrepancy.summary import DiscrepancySummary
from hdsa_tape.decisions.earlier_tables import EARLIER
from hdsa_tape.decisions.forecast.summary import ForecastSummary
from hdsa_tape.decisions.global_indices.summary import GlobalIndicesSummary
from hdsa_tape.decisions.influence.summary import InfluenceSummary
from hdsa_tape.decisions.marginal.summary import MarginalSummary
from hdsa_tape.decisions.placement.summary import PlacementSummary
from hdsa_tape.decisions.posterior.summary import PosteriorSummary
from hdsa_tape.decisions.prediction.summary import PredictionSummary
from hdsa_tape.decisions.refine.summary import RefineSummary
from hdsa_tape.decisions.verify.summary import VerifySummary
from hdsa_tape.decisions.weight.summary import WeightSummary
from hdsa_tape.json_values import from_json
from hdsa_tape.notes import Note
from hdsa_tape.storage.attachments import read_attachments
from hdsa_tape.storage.containers import reading

SUMMARIES: dict[str, type[Summary]] = {
    summary.kind: summary
    for summary in (
        RefineSummary,
        VerifySummary,
        WeightSummary,
        PredictionSummary,
        ForecastSummary,
        BudgetSummary,
        PosteriorSummary,
        MarginalSummary,
        PlacementSummary,
        DiscrepancySummary,
        InfluenceSummary,
        GlobalIndicesSummary,
    )
}
"""The kinds whose files may lack their tables and figures."""

_EARLIER_TITLES = {
    "verify": "The indices against inverting again",
    "global_indices": "Global indices",
}
_ESTIMATE = re.compile(r"The (\w+ )?estimate")  # how such a file's map of one is titled


def read_answers(directory: str | os.PathLike[str]) -> dict[str, Display]:
    """Return by kind what is shown of each stored answer, in the order of the report."""
    found = {}
    for kind, content in read_attachments(directory).items():
        with reading(Path(f"{kind}.json")):
            if "notes" in content:
                found[kind] = from_json(Display, content)
            elif kind in SUMMARIES:
                found[kind] = migrated(kind, content)
            else:
                continue  # no answer, as a journal of samples
            if not (found[kind].findings and isinstance(found[kind].order, int)):
                raise ValueError("it has no finding, or no place in the report")
    return dict(sorted(found.items(), key=lambda entry: entry[1].order))


def migrated(kind: str, content: Record) -> Display:
    """Make the notes, the tables and the figures of a file that has none from its numbers."""
    notes = [Note(text) for text in content["findings"]]
    notes += [Note(text, warns=True) for text in content["warnings"]]
    summary = from_json(SUMMARIES[kind], content, partial=True)
    pictures = from_json(list[MapPictures], content.get("pictures", []))
    titles = pictures[0].values if pictures else {}
    changes = [title for title in titles if not _ESTIMATE.match(title)]
    if kind not in EARLIER:
        return replace(summary.display(), notes=notes, pictures=pictures, changes=changes)
    tables, figures = EARLIER[kind](summary)
    tables = [table for table in tables if table.rows]
    title = _EARLIER_TITLES.get(kind, summary.title)
    return Display(title, summary.order, summary.checks, notes, tables, figures, pictures, changes)
