"""A folder of the release, with every decision in it. Never write it again: add a new one."""

import shutil

import pytest

from frozen.comparison import ROUNDING, SOLVERS, differences, plain, read
from frozen.corrected import uncorrected
from frozen.stored import COMMANDS, FOLDER, KINDS, decision_file, report_sections
from hdsa_tape import load
from hdsa_tape.decisions.marginal.methods import EARLIER_PEAK
from hdsa_tape.decisions.marginal.summary import MarginalSummary
from support.folders import CHECKOUT, document
from support.processes import main

SECTIONS = read("report")
# Costs may change, and the identity of a result is a checksum of its last bits.
_NOT_COMPARED = ("hessian_actions", "model_runs", "solves", "belongs_to", "format_version")


def assert_same(expected, actual, tolerance, path, case=""):
    found = uncorrected(case, differences(expected, actual, tolerance, path))
    if found:
        pytest.fail("\n".join(found), pytrace=False)


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    folder = shutil.copytree(FOLDER, tmp_path_factory.mktemp("stored") / "copy")
    main("report", folder)
    return folder


def test_it_loads():
    result = load(FOLDER)
    stored = document(FOLDER)
    assert result.rank == stored["rank"]
    assert result.objective == stored["objective"]
    assert result.eigenvalues.tolist() == stored["eigenvalues"]
    assert_same(plain(stored["indices"]), plain(result.indices), ROUNDING, "indices")
    assert_same(plain(stored["set_indices"]), plain(result.set_indices), ROUNDING, "set_indices")
    assert result.fit.chi_squared == pytest.approx(stored["fit"]["chi_squared"], rel=1e-12)
    assert result.diagnostics["warnings"] == stored["diagnostics"]["warnings"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_report_states_a_decision_and_leaves_its_file(reported, kind):
    stored = decision_file(FOLDER, kind)
    assert decision_file(reported, kind) == stored
    sentences = {*stored["findings"], *stored["warnings"]}
    assert any(sentences <= set(part["lines"]) for part in report_sections(reported).values())


@pytest.mark.parametrize("title", SECTIONS)
def test_a_section_of_the_report_is_as_it_was(reported, title):
    section = report_sections(reported)[title]
    # The key to the sensors has moved from a map's title to its legend.
    recorded = [line.replace(" (◇ sensors)", "") for line in SECTIONS[title]["lines"]]
    # That table holds the changes.
    recorded = [line.replace("The new θ", "The change of θ") for line in recorded]
    if title == MarginalSummary.title:  # it says that it is no marginal
        section["lines"].remove(EARLIER_PEAK.text)
        recorded = [x.replace("What the data say of θ", "θ at the joint peak") for x in recorded]
    if title == "How uncertain the estimate is":
        assert "was not tested" in section["lines"].pop(1)
    assert section["lines"] == recorded
    assert_same(SECTIONS[title]["figures"], section["figures"], ROUNDING, "figures")


def test_the_sections_keep_their_order(reported):
    assert [title for title in report_sections(reported) if title in SECTIONS] == list(SECTIONS)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_writes_again_what_it_wrote(command, tmp_path, monkeypatch):
    words, kinds = COMMANDS[command]
    folder = shutil.copytree(FOLDER, tmp_path / "copy")
    for kind in kinds:
        (folder / f"{kind}.json").unlink()
    monkeypatch.chdir(CHECKOUT)  # the folder names its problem's file from there
    main(command, folder, *words)
    for kind in kinds:
        stored = decision_file(FOLDER, kind)
        expected = {key: value for key, value in stored.items() if key not in _NOT_COMPARED}
        written = decision_file(folder, kind)
        if "files" in written:
            written["files"].remove(f"{kind}.maps.npz")  # the release had no such file
        assert_same(plain(expected), plain(written), SOLVERS, f"{kind}.json", f"stored-{command}")
        assert written["findings"][0] in report_sections(folder)[written["title"]]["lines"]
