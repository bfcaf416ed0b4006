"""Everything public answers a wrong argument with an HDSAError that names it, before any work."""

import inspect
import re
import traceback
from itertools import chain

import firedrake as fd
import numpy as np
import pandas as pd
import pytest

import hdsa_tape as ht
from support.public_calls import CALLS, RUNS, TABLE, Study
from support.reference_script import reference
from support.wrong_values import odd_values

SEED = 23
OPERATORS = ("__call__", "__getitem__", "__add__")


def arguments_of(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def public_interface():
    """Return the names of the arguments of each public function, class and method that has any."""
    found = {}
    for owner in chain(*reference.sections().values()):
        if reference.is_called_by_users(owner):
            found[owner.__name__] = arguments_of(owner)
        if not inspect.isclass(owner):
            continue
        picked = reference.MEMBERS.get(owner.__name__, "").split()
        for name in picked or vars(owner):
            member = getattr(owner, name, None)
            is_public = name in OPERATORS or not name.startswith("_")
            if is_public and (inspect.isfunction(member) or inspect.ismethod(member)):
                found[f"{owner.__name__}.{name}"] = arguments_of(member)
    return {name: arguments for name, arguments in found.items() if arguments}


INTERFACE = public_interface()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("study"))


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    """A word is a path, and is written to if it is taken for one."""
    monkeypatch.chdir(tmp_path)


def cases_of(call, study):
    values = odd_values(study, SEED)
    for argument, kind in call.kinds.items():
        if kind is not None:  # None is for what is only quoted in a message
            for case in kind.cases(values):
                yield argument, *case


def mentions(message, words):
    """Say whether a message has one of the words, in the singular or the plural."""
    text = message.lower().replace("_", " ")
    stems = (word.lower().replace("_", " ").removesuffix("s") for word in words)
    return any(re.search(rf"(?<![a-z]){stem}s?\b", text) for stem in stems)


def fault_of(call, study, argument, value, words):
    """Return what is amiss with the answer to a wrong value, or None."""
    actions = study.result.solution.point.actions
    runs = len(RUNS)
    try:
        call.function(**{argument: value})
    except ht.HDSAError as error:
        if not mentions(str(error), [argument, *words]):
            return f"unnamed: {error}"
        # What must fit the model's spaces can be judged only after it has been taped, once.
        if study.result.solution.point.actions > actions or len(RUNS) > runs + 1:
            return f"late: {error}"
        return None
    except Exception as error:
        return f"raw: {error!r:.200}"
    return "accepted"


def is_the_models_own(error):
    """Say whether an error arose in a user's function. It must then reach the user as it is."""
    frames = traceback.extract_tb(error.__traceback__)
    return any(frame.name in ("model", "parabola", "line") for frame in frames)


def prepared(name, study):
    assert name in CALLS, "list it in support/public_calls.py"
    call = CALLS[name](study)
    call.function()  # so that only the one wrong argument can be the cause of a refusal
    return call


def test_nothing_is_listed_that_is_not_public():
    assert set(CALLS) <= set(INTERFACE)


@pytest.mark.parametrize("name", INTERFACE)
def test_wrong_arguments_are_refused(name, study):
    call = prepared(name, study)
    faults = []
    for argument, label, value, is_sensible, words in cases_of(call, study):
        fault = None if is_sensible else fault_of(call, study, argument, value, words)
        if fault:
            faults.append(f"{name}({argument}={label}): {fault}")
    assert not faults, "\n".join(faults)
    assert set(call.kinds) == set(INTERFACE[name]), "list its arguments in support/public_calls.py"


@pytest.mark.slow
@pytest.mark.parametrize("name", INTERFACE)
def test_odd_arguments_that_may_be_right_work_or_are_refused(name, study):
    call = prepared(name, study)
    for argument, label, value, is_sensible, _ in cases_of(call, study):
        is_long = label.startswith("whole")  # as a number of samples, cells or runs
        if is_long or not is_sensible:
            continue
        try:
            call.function(**{argument: value})
        except ht.HDSAError:
            continue
        except Exception as error:
            assert is_the_models_own(error), f"{argument}={label}"


def line_of(cells):
    return ht.build("wrong-arguments", cells=cells)


def timed_misfit(study, step=1, **options):
    table = TABLE.replace(time=1.0, standard_deviation=np.nan)
    options = {"quantities": {"u": [0, 1]}, "standard_deviation": {"u": 0.5}} | options
    return ht.Sensors(table, study.mesh, **options).misfit("u", fd.Constant(1.0), step)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"step": 1.0},
        {"step": np.int32(1)},
        {"step": np.round(np.float32(0.9))},
        {"quantities": {"u": range(2)}},
        {"quantities": pd.DataFrame({"u": [0.0, 1.0]})},
        {"standard_deviation": pd.Series({"u": 0.5})},
        {"standard_deviation": {"u": np.array(0.5), "of other sensors": 2}},
        {"tolerance": None, "interpolate": 0, "skip_outside": np.True_},
        {"tolerance": 0, "interpolate": 1, "as_weights": ("u",)},
    ],
    ids=lambda options: ", ".join(options),
)
def test_sensors_take_other_spellings(study, options):
    expected = np.sum(((TABLE.value - 1) / 0.5) ** 2) / 2
    assert timed_misfit(study, **options) == pytest.approx(expected)


def test_a_state_may_be_an_interpolation(study):
    state = fd.interpolate(fd.Function(study.space).assign(2.0) ** 2, study.space)
    misfit = ht.Sensors(TABLE, study.mesh, {"u": None}).misfit("u", state)
    assert misfit == pytest.approx(np.sum(((TABLE.value - 4) / 0.1) ** 2) / 2)


def test_a_study_takes_other_spellings(study):
    result = study.result
    options = {"seed": np.int64(0), "gauss_newton": 0, "projected": 1, "progress": None}
    again = ht.analyze(study.problem, np.float32(1), **options)
    assert again.ranking == pytest.approx(result.ranking)
    assert ht.Observations("u", [[0.5]], skipped=1.0).skipped == 1
    scaled = [ht.budget(result, 0.5, residual_variance=True, data_count=n) for n in (30, 3e1)]
    assert scaled[0].estimate.total == scaled[1].estimate.total
    assert result.leading(None) == result.leading(np.int8(100))
    plain = ht.budget(result, {"gain": 0.5, "shift": 1.0}).estimate.total
    for gain, shift in [(fd.Constant(0.5), fd.Constant(1.0)), ((0.5,), study.z > 0)]:
        other = ht.budget(result, {"gain": gain, "shift": shift}, measurement_error=0)
        assert other.estimate.total == pytest.approx(plain)


@pytest.mark.parametrize("bad", [float("nan"), -0.1, float("inf"), "wide", None, True, 1j])
def test_a_bad_deviation_is_refused_before_the_model_runs(study, bad):
    make = CALLS["InverseProblem.from_function"](study).function
    runs = len(RUNS)
    with pytest.raises(ht.InputError, match=r"deviations\['shift'\] must"):
        make(deviations={"gain": 0.5, "shift": bad})
    assert len(RUNS) == runs


def test_a_deviation_that_is_spoilt_later_is_refused_and_not_dropped(study, monkeypatch):
    monkeypatch.setitem(study.problem.deviations, "shift", -0.1)
    with pytest.raises(ht.InputError, match=r"deviations\['shift'\] must not be negative"):
        ht.analyze(study.problem, progress=False)


@pytest.mark.parametrize(
    ("words", "wrong"),
    [
        ("norm must be real", lambda s: ht.analyze(s.problem, norm=-np.eye(len(s.z)))),
        ("norm must be real", lambda s: ht.analyze(s.problem, norm=[0.0])),
        ("rebuild must", lambda s: ht.check(s.problem, rebuild=lambda: line_of(cells=3))),
        ("VertexOnlyMesh", lambda s: ht.Sensors(TABLE, fd.VertexOnlyMesh(s.mesh, [[0.5]]), {})),
        ("not known", lambda s: s.result.save("~no such user/result")),
        ("unknown problem", lambda s: ht.build("x" * 5000)),
        ("plain function", lambda s: ht.register("unused")(s.result.summary)),
    ],
)
def test_what_is_of_the_right_kind_may_still_be_refused(study, words, wrong):
    with pytest.raises(ht.InputError, match=words):
        wrong(study)


def test_a_field_is_no_value_of_a_number(study):
    problem = ht.InverseProblem.from_function(lambda z, theta: ((z - 1) ** 2, z**2), 0.0)
    with pytest.raises(ht.InputError, match="it is a field"):
        ht.analyze(problem, at=fd.Function(study.space))


def test_an_error_of_the_users_own_is_not_hidden():
    with pytest.raises(KeyError, match="gian"):
        ht.InverseProblem.from_function(lambda z, theta: theta["gian"], 1.0, {"gain": 1.0})
