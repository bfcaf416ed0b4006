"""The answers in a result's folder, with those of releases that stored their numbers alone."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.answers.custom import BUILT_IN, is_free_kind
from hdsa_tape.answers.summary import Display, MapPictures, Summary
from hdsa_tape.decisions.budget.summary import BudgetSummary
from hdsa_tape.decisions.discrepancy.summary import DiscrepancySummary
from hdsa_tape.decisions.earlier_tables import EARLIER
from hdsa_tape.decisions.forecast.summary import ForecastSummary
from hdsa_tape.decisions.global_indices.summary import GlobalIndicesSummary
from hdsa_tape.decisions.influence.summary import InfluenceSummary
from hdsa_tape.decisions.marginal.methods import EARLIER_PEAK
from hdsa_tape.decisions.marginal.summary import MarginalSummary
from hdsa_tape.decisions.placement.summary import PlacementSummary
from hdsa_tape.decisions.posterior.summary import PosteriorSummary, as_untested
from hdsa_tape.decisions.prediction.summary import PredictionSummary
from hdsa_tape.decisions.refine.summary import RefineSummary
from hdsa_tape.decisions.verify.summary import VerifySummary
from hdsa_tape.decisions.weight.summary import WeightSummary
from hdsa_tape.errors import InputError
from hdsa_tape.json_values import from_json, to_json
from hdsa_tape.notes import Note
from hdsa_tape.storage.attachments import read_attachment, result_id
from hdsa_tape.storage.containers import reading
from hdsa_tape.storage.document import result_folder
from hdsa_tape.storage.ownership import bears_mark, mark_of, opens_as_answer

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
_DEVIATION = re.compile("The (standard deviation|spread)")


def read_answers(
    directory: str | os.PathLike[str], on_damage: Callable[[InputError], object] | None = None
) -> dict[str, Display]:
    """Return by kind what is shown of each stored answer, in the order of the report.

    A damaged file is refused. With `on_damage`, that gets the refusal and the file is left out.
    """
    folder = result_folder(directory)
    owner = result_id(folder)
    found = {}
    for file in filter(_is_answer, sorted(folder.glob("*.json"))):
        try:
            found[file.stem] = _read(file, owner)
        except InputError as error:
            if on_damage is None:
                raise
            on_damage(error)
    return dict(sorted(found.items(), key=lambda entry: entry[1].order))


def _is_answer(file: Path) -> bool:
    """Say whether a file holds an answer, or did before it was damaged."""
    if file.stem in BUILT_IN:
        return True
    if not is_free_kind(file.stem):
        return False
    name = mark_of(file).get("as")
    if isinstance(name, str) and name.endswith(".json"):
        return name == file.name  # a renamed copy is the user's
    return opens_as_answer(file) or bears_mark(file)


def _read(file: Path, owner: str) -> Display:
    content = read_attachment(file, owner)
    with reading(file):
        if "notes" in content or file.stem not in SUMMARIES:
            answer: Display = from_json(Display, content)
        else:
            # Its tables are made from numbers that may be missing, so they are checked as well.
            answer = from_json(Display, to_json(migrated(file.stem, content)))
        if not answer.findings:
            raise ValueError("its notes have no finding")
        if "deviations" not in content:
            answer = _with_guessed_flags(answer)
    if file.stem == MarginalSummary.kind and "peak" not in content:
        return replace(answer, notes=[*answer.notes, EARLIER_PEAK])
    if file.stem == PosteriorSummary.kind and "verdict" not in content:
        return as_untested(answer)
    return answer


def _with_guessed_flags(answer: Display) -> Display:
    """Tell from their titles what the maps are, in a file that does not say."""
    titles = list(answer.pictures[0].values) if answer.pictures else []

    def has_signs(title: str) -> bool:
        return any(np.any(np.array(own.values[title], dtype=float) < 0) for own in answer.pictures)

    deviations = [title for title in titles if _DEVIATION.match(title) and not has_signs(title)]
    units = {title: "1" for title in titles if title.startswith("The resolution")}
    changes = [title for title in answer.changes if title not in deviations]
    return replace(answer, changes=changes, deviations=deviations, units=units)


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
