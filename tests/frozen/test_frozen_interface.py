"""The interface of the release. Later code may add to it, and may take nothing away."""

import pytest

import hdsa_tape as ht
from frozen import interface
from frozen.comparison import read
from frozen.problems import SETUPS, analysed, inverted

NAMES = read("names")["hdsa_tape"]
MEMBERS = read("members")
COMMANDS = read("commands")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

# What the release took through `**keywords`, with the default that each had there.
KEYWORDS = {
    "from_function": {
        "observations": "None",
        "data": "None",
        "deviations": "None",
        "memory_budget": "None",
        "bounds": "None",
        "region": "None",
        "labels": "None",
        "units": "None",
    },
    "save": {"force": "False"},
    "plot": {"kind": "'indices'", "count": "15"},
}

# The one default that has changed. At a small rank it is still Lanczos, to the last digit.
NEW_DEFAULTS = {("analyze", "eigensolver"): "'auto'", ("hdsa-tape run", "--eigensolver"): "auto"}


def assert_still_takes(name, old, new):
    """Check that every call which the old arguments allowed means the same with the new ones."""
    places = {argument: i for i, (argument, _, _) in enumerate(new)}
    kinds = [kind for _, kind, _ in new]
    for place, (argument, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD" and kind not in kinds:
            assert name in KEYWORDS, f"{name} no longer takes **{argument}"
            for keyword, value in KEYWORDS[name].items():
                assert keyword in places, f"{name} no longer takes {keyword}="
                assert new[places[keyword]][2] == value, f"the default of {keyword}"
        if kind == "VAR_KEYWORD":
            continue
        assert argument in places, f"{name} no longer takes {argument}"
        default = NEW_DEFAULTS.get((name, argument), default)
        assert new[places[argument]] == [argument, kind, default], name
        if kind in POSITIONAL:
            assert places[argument] == place, f"{argument} of {name} has moved"
    known = [argument for argument, _, _ in old]
    for argument, kind, default in new:
        optional = default is not None or kind.startswith("VAR_")
        assert argument in known or optional, f"{name} now needs {argument}"


@pytest.mark.parametrize("name", NAMES)
def test_name(name):
    assert name in ht.__all__
    value = getattr(ht, name)
    if NAMES[name] is not None:
        assert_still_takes(name, NAMES[name], interface.arguments(value))


@pytest.mark.parametrize("owner", MEMBERS)
def test_members(owner):
    instance = interface.instances()[owner]
    for name, old in MEMBERS[owner].items():
        new = interface.member(instance, name)
        assert (new is None) == (old is None), f"{name} was a method and is none, or the reverse"
        if old is not None:
            assert_still_takes(name, old, new)


def test_classes():
    instances = interface.instances()
    assert isinstance(instances["analyze()"], ht.Result)
    assert isinstance(instances["refine()"].result, ht.Result)
    assert isinstance(instances["invert()"], ht.Inversion)
    assert isinstance(instances["place_sensors()"].sensors, ht.Observations)
    assert issubclass(ht.InputError, ht.HDSAError)
    assert issubclass(ht.HDSAError, Exception)


def test_from_function_takes_its_keywords():
    def model(z, theta):
        return (z * theta["gain"] - 1) ** 2, 0.1 * z**2

    keywords = {
        "observations": ht.Observations("level", [[0.0]], 1.0),
        "data": None,
        "deviations": {"gain": 0.1},
        "memory_budget": "1GB",
        "bounds": (0.0, 3.0),
        "region": None,
        "labels": "the load",
        "units": "N",
    }
    assert keywords.keys() == KEYWORDS["from_function"].keys()
    problem = ht.InverseProblem.from_function(model, 1.0, {"gain": 2.0}, **keywords)
    for name in "deviations", "memory_budget", "bounds", "labels", "units":
        assert getattr(problem, name) == keywords[name]
    assert problem.observations is keywords["observations"]


def test_save_and_plot_take_their_keywords(tmp_path):
    from matplotlib.figure import Figure

    result = analysed(SETUPS["unregularized"])
    assert result.problem is inverted(SETUPS["unregularized"])
    result.save(tmp_path / "result")
    result.save(tmp_path / "result", force=True)
    for kind in "indices", "effects", "set_indices", "spectrum":
        ax = Figure().subplots()
        assert result.plot(ax, kind=kind, count=2) is ax


@pytest.mark.parametrize("command", COMMANDS)
def test_command(command):
    words = command.split()[1:]
    assert set(words) <= set(interface.commands())
    flags = interface.flags(*words)
    for flag, old in COMMANDS[command].items():
        assert flag in flags, f"{command} no longer takes {flag}"
        assert flags[flag]["default"] == NEW_DEFAULTS.get((command, flag), old["default"]), flag
        if old["takes"].startswith("{"):
            choices = flags[flag]["takes"].strip("{}").split(",")
            assert set(old["takes"].strip("{}").split(",")) <= set(choices), flag
        else:
            assert flags[flag]["takes"] == old["takes"], flag
