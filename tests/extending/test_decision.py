"""A researcher's own decision, written with public names alone."""

import json
import shutil
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hdsa_tape as ht
from hdsa_tape import Answer, Chart, ControlMap, InputError, Located, Note, Series
from support.folders import PLATE
from support.processes import cli

MARKUP = "<img src=x> & $a$"


@dataclass(frozen=True)
class WorstCase(Answer):
    """The parameter whose unit change moves the estimate most, and that change."""

    parameter: str
    theta: np.ndarray


def worst_case(result):
    name = max(result.set_indices, key=result.set_indices.get)
    theta, change = result.worst(name)
    sizes = pd.Series(result.set_indices, name="Change").rename_axis("Parameter").to_frame()
    steps = np.linspace(0, 1, 5)
    return WorstCase.of(
        result,
        "worst_case",
        title="The worst case",
        notes=[Note("It is linear in θ.", warns=True, code="linear"), f"The worst is {name}."],
        tables={"The worst of each": sizes},
        figures=[
            Chart("Along the step", [Series(steps, steps * result.set_indices[name])], "step"),
            Located("At the corners", [[0, 0], [1, 0], [0, 1]], [1, 2, 3]),
        ],
        maps={"Its change": ControlMap(change, change=True), "As it is": result.estimate},
        hessian_actions=1,
        parameter=name,
        theta=theta,
    )


@pytest.fixture(scope="module")
def result():
    problem = ht.build(PLATE)
    ht.invert(problem, progress=False)
    return ht.analyze(problem, 0.1, progress=False)


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("worst") / "run"
    result.save(folder)
    return folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "run")


def page(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def test_it_prints_and_keeps_its_numbers(result):
    answer = worst_case(result)
    assert answer.findings == [f"The worst is {answer.parameter}.", "It is linear in θ."]
    assert [note.code for note in answer.notes if note.warns] == ["linear"]
    assert (answer.kind, answer.hessian_actions) == ("worst_case", 1)
    table = answer.tables["The worst of each"]
    assert dict(zip(table["Parameter"], table["Change"], strict=True)) == result.set_indices
    assert str(answer).startswith(answer.findings[0])
    assert str(answer).endswith("Warning: It is linear in θ.")
    assert f"{result.set_indices['heat']:.4g}" in answer._repr_html_()


def test_it_plots_its_maps_its_figures_and_then_its_tables(result):
    answer = worst_case(result)
    titles = ["Its change", "As it is", "Along the step", "At the corners", "The worst of each"]
    for number, title in enumerate(titles):
        ax = answer.plot(Figure().subplots(), number=number)
        assert ax.has_data() and ax.get_title().startswith(title)


def test_it_joins_the_report_of_a_process_that_never_saw_its_code(result, folder):
    worst_case(result).save(folder)
    ht.budget(result, 0.1).save(folder)
    first = page(folder)
    assert first.index("The uncertainty budget") < first.index("<h2>The worst case</h2>")
    assert all(title in first for title in ("Its change", "Along the step", "The worst of each"))
    assert (folder / "paraview" / "worst_case.pvd").exists()
    (folder / "report.html").unlink()
    cli("report", folder)
    assert page(folder) == first

    result.save(folder, force=True)
    assert not list(folder.rglob("worst_case*"))


@pytest.mark.parametrize("change", [False, True])
def test_a_map_says_whether_it_is_a_change_whatever_its_title(result, folder, change):
    values = np.linspace(-1, 2, result.estimate.function_space().dim())
    maps = {"The estimate": ControlMap(values, change=change)}
    Answer.of(result, "mine", title="Mine", notes=["So."], maps=maps).save(folder)
    section = page(folder).partition("<h2>Mine</h2>")[2]
    assert f'"signed":{json.dumps(change)}' in section


def test_text_stays_text_and_a_loaded_result_will_do(folder):
    table = pd.DataFrame({MARKUP: [MARKUP, None], "n": [1.5, np.nan], "ok": [True, False]})
    answer = Answer.of(
        ht.load(folder),
        "mine",
        title=MARKUP,
        notes=[MARKUP, Note(MARKUP, warns=True)],
        tables={MARKUP: table.convert_dtypes()},
        figures=[Chart(MARKUP, [Series([1, 2], [3, 4], MARKUP)], MARKUP, MARKUP)],
    )
    answer.save(folder)
    assert "<img src" not in page(folder) + answer._repr_html_()
    assert "<h2>&lt;img src=x&gt; &amp; $a$</h2>" in page(folder)
    assert "  –                  –    no" in str(answer)
    assert answer.plot(Figure().subplots()).get_title() == MARKUP


def test_any_table_of_numbers_plots_and_like_titles_stay_apart(result, folder):
    tables = {
        "Counts": pd.DataFrame({"a": ["x", "y"], "n": [1, 2]}),
        "With a gap": pd.DataFrame({"a": ["x", "y"], "n": [np.nan, 2.5]}).convert_dtypes(),
        "Empty": pd.DataFrame({"a": []}),
    }
    maps = {"θ high": result.estimate, "σ high": result.estimate}
    answer = Answer.of(result, "mine", title="Mine", notes=["So."], tables=tables, maps=maps)
    assert list(answer.tables) == list(tables)
    drawn = [answer.plot(Figure().subplots(), number=n) for n in (2, 3)]
    assert [[bar.get_width() for bar in ax.patches] for ax in drawn] == [[1, 2], [2.5]]
    answer.save(folder)
    written = next((folder / "paraview" / "mine").glob("*.vtu")).read_bytes()
    assert b'Name="__high"' in written and b'Name="__high_2"' in written


def chart(*arguments, **keywords):
    return {"figures": [Chart("c", [Series(*arguments, **keywords)])]}


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        *(({"kind": kind}, "names the answer's file") for kind in ("../up", "a.b", "", "a\n", 3)),
        *(({"kind": kind}, "overwrite") for kind in ("result", "Budget", "modes", "samples-1")),
        ({"title": " "}, "title must not be empty"),
        ({"notes": []}, "needs a sentence"),
        ({"notes": [Note("Mind.", warns=True)]}, "needs a sentence"),
        ({"notes": "So."}, "must be a list"),
        ({"notes": [1.0]}, "must be text"),
        ({"tables": [pd.DataFrame()]}, "dictionary by title"),
        ({"tables": {"t": [[1]]}}, "must be a DataFrame"),
        ({"tables": {"t": pd.DataFrame({"a": [[1, 2]]})}}, "'a' of the table 't' holds a list"),
        ({"tables": {"t": pd.DataFrame({"a": [1j]})}}, "holds a complex"),
        ({"tables": {"t": pd.DataFrame({"a": [np.inf]})}}, "holds inf"),
        ({"figures": [Figure()]}, "must be a Chart"),
        ({"figures": [Chart("c", [])]}, "no Series"),
        ({"figures": [Located("l", [[0, 0]], [1, 2])]}, "a row for each"),
        (chart([1, 2], [1]), "has 1 numbers, and x has 2"),
        (chart([1], [np.nan]), "must be finite"),
        (chart(["a"], [1]), "real numbers"),
        (chart([1], [1], style="bars"), "style"),
        (chart([1], [1], low=[0]), "both low and high"),
        (chart([1], [1], colour="C0"), "colour"),
        ({"maps": {"m": np.zeros(3)}}, "does not fit the controls"),
        ({"maps": {"m": np.full(25, np.nan)}}, "not finite"),
        ({"hessian_actions": -1}, "whole number"),
        ({"loss": 1.0}, "no field 'loss'"),
    ],
)
def test_what_cannot_be_shown_is_refused(result, wrong, message):
    with pytest.raises(InputError, match=message):
        Answer.of(result, **{"kind": "mine", "title": "Mine", "notes": ["So."], **wrong})


def test_a_subclass_needs_its_attributes(result):
    with pytest.raises(InputError, match="needs theta="):
        WorstCase.of(result, "mine", title="Mine", notes=["So."], parameter="heat")


def test_a_built_in_answer_is_one_too_and_its_tables_hold_numbers(result):
    answer = ht.verify(result, 1, step=0.1, progress=False)
    assert isinstance(answer, ht.Verification) and isinstance(answer, Answer)
    assert all(note.code for note in answer.notes)
    errors = answer.tables["The change of the estimate, as the effects count it"]["Error"]
    assert errors.tolist() == [step["error"] for step in answer.parameters[0]["steps"]]


def test_the_tables_of_the_package_can_be_shown_again(result):
    tables = {"Effects": result.effects, "Ranges": pd.DataFrame({"a": [(1.0, 2.5)]})}
    answer = Answer.of(result, "mine", title="Mine", notes=["So."], tables=tables)
    assert answer.tables["Effects"]["rms"].tolist() == result.effects["rms"].tolist()
    assert "1 to 2.5" in str(answer)
