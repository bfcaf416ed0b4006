"""Files of decisions that hold their numbers alone, and those that also say how to show them."""

import json
import shutil

import pytest

from hdsa_tape import InputError
from hdsa_tape.answers.custom import BUILT_IN
from hdsa_tape.answers.summary import Display, stored_form
from hdsa_tape.decisions.sampling.summary import SamplingSummary
from hdsa_tape.decisions.stored import SUMMARIES, migrated, read_answers
from hdsa_tape.json_values import from_json, to_json
from hdsa_tape.report.answer_text import answer_text
from hdsa_tape.storage.attachments import read_attachments
from support.folders import CHECKOUT

RELEASED = CHECKOUT / "tests/fixtures/format_1_decisions"


def test_no_user_can_take_a_built_in_kind_and_each_has_its_own_place():
    summaries = [*SUMMARIES.values(), SamplingSummary]
    assert {summary.kind for summary in summaries} == BUILT_IN
    assert len({summary.order for summary in summaries}) == len(summaries)


def holds(new, old):
    """Whether all that is in the old plain data is in the new, which may have further keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize("kind", SUMMARIES)
def test_a_released_file_is_typed_in_full_and_written_again_with_all_its_values(kind):
    released = read_attachments(RELEASED)[kind]
    shown = migrated(kind, released)
    summary = from_json(SUMMARIES[kind], released, partial=True)
    written = json.loads(json.dumps(stored_form(summary, shown)))
    released.pop("files", None)
    assert holds(written, released)
    read = from_json(Display, written)
    assert to_json(read) == to_json(shown)
    assert answer_text(read) == answer_text(shown)


@pytest.mark.parametrize(
    "damage", [{"spreads": 1}, {"findings": []}, {"notes": [{"text": "It lacks a title."}]}]
)
def test_a_damaged_answer_is_named(tmp_path, damage):
    folder = shutil.copytree(RELEASED, tmp_path / "copy")
    file = folder / "budget.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | damage))
    with pytest.raises(InputError, match="budget.json is damaged"):
        read_answers(folder)
