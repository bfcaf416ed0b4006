"""Sources go through their matrix in blocks, and an action holds the tangents of a few."""

from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from hdsa_tape import InverseProblem
from hdsa_tape.derivatives.equations import many_sources
from hdsa_tape.derivatives.equations.forms import Family
from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.point import MatrixRecipe
from hdsa_tape.derivatives.graph.schedule import Shots, groups
from hdsa_tape.derivatives.graph.script import Script
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.linalg.sparse.layout import Layout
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


def random_graph(rng):
    """A head, then branches in any interleaving with a running sum. A few read one another."""
    field, number = Layout(MPI.COMM_SELF, rows=100), Layout(MPI.COMM_SELF)
    inverses = [None, None, MatrixRecipe.constant(1), MatrixRecipe.constant(2)]
    nodes = []

    def add(inputs, layout, inverse=None):
        y = Variable(layout)
        kind = rng.integers(2)
        nodes.append(SimpleNamespace(inputs=inputs, hints=(), outputs=(y,), kind=kind))
        nodes[-1].inverse = inverse
        return y

    head = add((add((), field),), field)
    latest, total = [head] * 6, add((head,), number)
    for branch in rng.integers(6, size=40):
        other = latest[rng.integers(6)] if rng.random() < 0.04 else head
        latest[branch] = add((latest[branch], other), field, inverses[rng.integers(4)])
        total = add((total, add((latest[branch],), number)), number)
    return nodes


def test_schedules_of_random_graphs_keep_every_node_after_those_that_it_reads():
    parted = grouped = 0
    for seed in range(50):
        nodes = random_graph(np.random.default_rng(seed))
        made = set()
        for group in groups(nodes, 3):
            assert len(group) <= 3
            assert len({node.inverse for node in group}) == 1
            assert made.issuperset(x for node in group for x in node.inputs)
            made.update(node.outputs[0] for node in group)
            grouped += len(group) > 1
        assert len(made) == len(nodes)
        parts = Shots(nodes)
        shared = {node.outputs[0] for node in parts.head}
        for shot in (parts.head, *parts.shots):
            own = shared | {node.outputs[0] for node in shot}
            assert own.issuperset(x for node in shot for x in node.inputs)
        assert sum(map(len, (parts.head, *parts.shots, parts.tail))) == len(nodes)
        parted += len(parts.shots) > 1
    assert parted > 25
    assert grouped > 250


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
