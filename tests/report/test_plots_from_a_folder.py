"""What a study that was saved once can still draw: its answers, its units and its whole effects."""

import firedrake as fd
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import hdsa_tape as ht


def axes():
    return Figure(figsize=(4, 3), dpi=50).subplots()


def pixels(ax):
    return hash(bytes(FigureCanvasAgg(ax.figure).print_to_buffer()[0]))


def analysed(described=lambda table: {}, mean=0.0):
    """A field that is read at three places in cm, and whose prior's mean is uncertain."""
    mesh = fd.UnitSquareMesh(3, 3)
    V = fd.FunctionSpace(mesh, "P", 1)
    frame = pd.DataFrame({"x": [0.2, 0.5, 0.8], "y": [0.3, 0.8, 0.4], "head (cm)": [10, 30, 20]})
    table = ht.read_observations(frame, quantity="head", unit="m", standard_deviation=0.1)
    sensors = ht.Sensors(table, mesh, {"head": None})

    def model(z, theta):
        R = fd.assemble((z - theta["mean"]) ** 2 * fd.dx)
        return sensors.misfit("head", z + theta["datum"]), R

    parameters = {"mean": fd.Constant(mean), "datum": fd.Constant(0.0)}
    problem = ht.InverseProblem.from_function(
        model,
        fd.Function(V),
        parameters,
        deviations=dict.fromkeys(parameters, 0.1),
        **described(table),
    )
    ht.invert(problem, progress=False)
    return ht.analyze(problem, progress=False)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    result = analysed()
    answers = {"posterior": ht.posterior(result, sensitivities=False), "budget": ht.budget(result)}
    for found in (result, *answers.values()):
        found.save(folder)
    return result, answers, ht.load(folder)


@pytest.mark.parametrize(
    ("kind", "title"), [("posterior", None), ("posterior", "resolution"), ("budget", "Shares")]
)
def test_a_stored_answer_is_drawn_as_the_live_one(study, kind, title):
    _, answers, loaded = study
    stored = loaded.plot(axes(), kind=kind, title=title)
    assert stored.has_data()
    assert pixels(stored) == pixels(answers[kind].plot(axes(), title=title))


def test_an_answer_that_is_not_there_is_refused(study):
    result, _, loaded = study
    with pytest.raises(ht.InputError, match="'budget' or 'posterior', not 'verify'"):
        loaded.plot(axes(), kind="verify")
    with pytest.raises(ht.InputError, match="not 'posterior'"):
        result.plot(axes(), kind="posterior")
    with pytest.raises(ht.InputError, match="title= does not apply.*an answer in the folder"):
        loaded.plot(axes(), kind="estimate", title="Mine")


def test_the_fit_has_the_unit_of_the_readings(study):
    assert study[2].plot(axes(), kind="fit").get_ylabel() == "measured head (m)"
    stated = analysed(lambda table: {"observations": table, "units": {"head": "m a.s.l."}})
    assert stated.fit.units == {"head": "m a.s.l."}


def test_an_effect_that_the_bar_understates_is_marked(study):
    result, _, loaded = study
    ax = loaded.plot(axes(), kind="effects")
    names = [label.get_text() for label in ax.get_yticklabels()]
    (marks,) = ax.lines
    marked = {names[row]: size for size, row in zip(*marks.get_data(), strict=True)}
    moved = analysed(mean=0.1).estimate  # the model is linear
    moved.dat.data[:] -= result.estimate.dat.data_ro
    assert marked["mean"] == pytest.approx(fd.norm(moved), rel=0.02)
    assert len(ax.get_legend().get_texts()) == 1
