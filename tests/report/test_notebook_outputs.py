"""What results, answers and progress show in a notebook."""

import base64
import io
import re
import runpy

import matplotlib
import nbformat
import pytest
from matplotlib import image, pyplot
from nbformat.v4 import new_code_cell, new_notebook

from hdsa_tape import Answer, Chart, Result, Series, load
from support.folders import CHECKOUT, PLATE
from support.made_results import made
from support.processes import python


@pytest.fixture(scope="module")
def result():
    return made({"a": 1, "b": 3})


def pictures(markup):
    found = re.findall(r'src="data:image/png;base64,([^"]*)"', markup)
    return [image.imread(io.BytesIO(base64.b64decode(picture))) for picture in found]


def test_a_result_has_one_picture_on_white_and_leaves_matplotlib_alone(result):
    figures = pyplot.get_fignums()
    with matplotlib.rc_context({"text.color": "white", "savefig.transparent": True}):
        settings = dict(matplotlib.rcParams)
        (picture,) = pictures(result._repr_html_())
        assert dict(matplotlib.rcParams) == settings
    assert pyplot.get_fignums() == figures
    assert picture[0, 0].tolist() == [1, 1, 1, 1]
    assert picture[..., :3].max(axis=-1).min() == 0  # the text is black


def test_one_parameter_is_not_ranked_but_has_its_effect_drawn():
    loaded = load(CHECKOUT / "tests/fixtures/format_1_decisions")
    assert 'alt="The effects"' in loaded._repr_html_()
    vars(loaded)["ranking"] = dict(list(loaded.ranking.items())[:1])
    assert 'alt="The effect"' in loaded._repr_html_()


def test_an_answer_has_its_first_figure_if_it_has_any(result):
    charts = [Chart(title, [Series([1, 2], [3, 4], "s")], "x", "y") for title in "AB"]
    drawn = Answer.of(result, "mine", title="Mine", notes=["So."], figures=charts)
    assert len(pictures(drawn._repr_html_())) == 1
    markup = Answer.of(result, "mine", title="Mine", notes=["So."])._repr_html_()
    assert "So." in markup and not pictures(markup) and "figure" not in markup


def test_the_words_are_shown_though_the_figure_fails(result, monkeypatch):
    monkeypatch.setattr(Result, "plot", lambda *_, **__: 1 / 0)
    markup = result._repr_html_()
    assert "depends most on" in markup and "could not be drawn: ZeroDivisionError" in markup


@pytest.mark.slow
def test_one_rank_of_two_can_show_a_result_and_an_answer():
    script = f"""
import hdsa_tape as ht
from mpi4py import MPI
problem = ht.build({str(PLATE)!r})
ht.invert(problem)
result = ht.analyze(problem)
answer = ht.Answer.of(result, "mine", title="Mine", notes=["So."], maps=dict(z=result.estimate))
if MPI.COMM_WORLD.rank == 0:
    print(result._repr_html_(), answer._repr_html_())
"""
    shown = python("-c", script, ranks=2, timeout=120).stdout
    assert "depends most on" in shown and shown.count("call plot on all ranks") == 2


@pytest.mark.slow
def test_a_kernel_shows_one_line_of_progress_and_keeps_none(tmp_path):
    work = """
import time
import hdsa_tape as ht
from hdsa_tape.progress import Progress

sent = []
get_ipython().display_pub.register_hook(lambda message: sent.append(message["content"]) or message)
for _ in range(2):
    with Progress("<Work>", delay=0) as outer:
        for step in range(1, 4):
            time.sleep(0.26)
            outer.update(step / 4)
"""
    lines = "print(*(content['data']['text/html'] for content in sent))"
    names = ["@ht.register('mine')\ndef first(): ...", "@ht.register('mine')\ndef renamed(): ..."]
    notebook = new_notebook(cells=[new_code_cell(code) for code in [work, lines, *names]])
    runpy.run_path(CHECKOUT / "scripts" / "notebooks.py")["execute"](notebook, tmp_path)
    (line,) = notebook.cells[0].outputs
    assert not any(line.data.values())
    assert (
        '<progress value="0.500"></progress> &lt;Work&gt; 50%' in notebook.cells[1].outputs[0].text
    )


def test_the_manuals_notebooks_are_stored_without_outputs():
    paths = sorted(CHECKOUT.glob("docs/notebooks/*.ipynb"))
    assert paths
    for path in paths:
        assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells), path
