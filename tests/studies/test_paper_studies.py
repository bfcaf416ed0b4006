"""The paper's three studies run to their end, on meshes far too coarse to mean anything."""

from importlib import import_module
from pathlib import Path

import pytest

from hdsa_tape import build, invert

STUDIES = Path(__file__).resolve().parents[2] / "studies"


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(STUDIES)

    def run(name, options, table):
        import_module(name).main([*options.split(), "--steps", "1", "--out", str(tmp_path)])
        lines = (tmp_path / f"{table}.md").read_text("utf-8").splitlines()[2:]
        return [line.strip("| ").split(" | ") for line in lines]

    return run


@pytest.mark.slow
def test_the_paper_has_all_its_figures_and_one_unbroken_euclidean_run(run, tmp_path):
    rows = run("paper", "--cells 4 --early 2 --last 5", "early_iterations")
    assert len(list(tmp_path.glob("*.png"))) == 12
    problem = build("tracer", cells=4, steps=1)
    unbroken = invert(problem, norm="euclidean", max_iterations=5, progress=False)
    assert [row[:2] for row in rows] == [
        [str(i), f"{unbroken.history[i]['objective']:.4g}"] for i in (0, 4, 5)
    ]


@pytest.mark.slow
def test_refinement_compares_with_the_finest_mesh(run):
    coarse, fine = run("refinement", "--cells 4 3 --data-cells 4", "refinement")
    assert (coarse[1], fine[1], fine[5]) == ("16", "25", "0.0%") and coarse[5] != "0.0%"


def test_both_eigensolvers_are_exact_once_they_span_the_space(run):
    rows = run("eigensolvers", "--cells 4 --seeds 1 --max-iterations 3", "eigensolvers")
    errors = [float(row[5]) for row in rows if row[1] == "own rule"]
    assert len(errors) == 2 and max(errors) < 1e-6
