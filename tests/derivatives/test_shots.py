"""Sources go through their matrix in blocks, and an action holds the tangents of a few."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest

from hdsa_tape import InverseProblem
from hdsa_tape.derivatives.equations import many_sources
from hdsa_tape.derivatives.equations.forms import Family
from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.script import Script
from hdsa_tape.linalg.sparse.panels import PanelFactors
from hdsa_tape.problem.inverse_problem import model_of
from support.fresh_runs import assert_matches_fresh_runs, problem_of
from support.processes import python
from support.surveys import SURVEYS, electrodes, insulated, plumes


@pytest.fixture(autouse=True)
def products_on_small_meshes(monkeypatch):
    monkeypatch.setattr(many_sources, "_WORTH_COMPILING", 0)


def recorded(monkeypatch, owner, name, measure):
    """Return a list that gains a figure at each call of a method."""
    figures, method = [], getattr(owner, name)

    def recording(self, *arguments):
        figures.append(measure(*arguments))
        return method(self, *arguments)

    monkeypatch.setattr(owner, name, recording)
    return figures


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name == "plumes" else pytest.mark.slow) for name in SURVEYS],
)
def test_surveys_match_fresh_runs_at_any_width_and_budget(name):
    problem = assert_matches_fresh_runs(SURVEYS[name])
    tight = InverseProblem(problem.functional, None, problem.parameters, memory_budget=100)
    model = model_of(problem)
    block = model.controls.random(8, 0)
    point = model.at(model.current())
    whole = np.vstack(point.action(block))
    for at in (point, model_of(tight).at(model.current())):
        for columns in ([0], [1, 2], [3], [4, 5, 6], [0, 7, 1, 2]):
            found = np.vstack(at.action(block[:, columns]))
            np.testing.assert_allclose(found, whole[:, columns], atol=1e-11 * abs(whole).max())


def test_sources_share_their_solves_and_their_assemblies(monkeypatch):
    model = model_of(problem_of(electrodes))
    widths = recorded(monkeypatch, PanelFactors, "bind", lambda x, *_: x.shape[1])
    families = recorded(monkeypatch, Family, "evaluate", lambda binding, _: len(binding))
    point = model.at(0.9 * model.current())
    assert widths[-1] == 10
    assert len(families) == 10 + 1  # the misfits, and one residual
    widths.clear()
    assert point.gradient.any()
    assert widths == [2, 8]
    widths.clear()
    point.misfit_hessian(model.controls.random(1, 0))
    assert widths == [8, 8, 2, 2]


@pytest.mark.slow
def test_singular_solves_into_one_function_share_their_solves(monkeypatch):
    model = model_of(problem_of(insulated))
    widths = recorded(monkeypatch, PanelFactors, "bind", lambda x, *_: x.shape[1])
    point = model.at(0.9 * model.current())
    assert widths[-1] == 3
    widths.clear()
    point.misfit_hessian(model.controls.random(1, 0))
    assert widths == [3, 3, 3]  # the gradient's sweep, and the action's two


@pytest.mark.parametrize("total", [lambda M: M, lambda M: M**0.5], ids=["sum", "root"])
def test_an_action_holds_the_tangents_of_one_shot(monkeypatch, total):
    monkeypatch.setattr(Functional, "_has_room", lambda *_: False)
    fields = recorded(monkeypatch, Script, "block", lambda x: x.layout.size == 16)
    held = []
    for sources in (2, 4):
        model = model_of(problem_of(partial(plumes, sources=sources, steps=6, total=total)))
        point = model.at(model.current())
        assert point.gradient.any()
        fields.clear()
        point.misfit_hessian(model.controls.random(8, 0))
        held.append(sum(fields))
    assert 6 <= held[0] == held[1] < 12


@pytest.mark.slow
def test_shots_on_an_ensemble_and_sources_on_a_split_mesh():
    assert python(Path(__file__).with_name("run_shots.py"), ranks=2).stdout == "matched\n"
