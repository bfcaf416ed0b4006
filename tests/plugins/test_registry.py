import sys
from pathlib import Path
from typing import Literal

import pyadjoint
import pytest

from hdsa_tape import HDSAError, InverseProblem, build, register
from hdsa_tape.plugins import registry
from hdsa_tape.plugins.options import read_options
from support.folders import DECAY, document, refusal
from support.processes import main

SCRIPT = """
from pyadjoint import AdjFloat, Control, ReducedFunctional, continue_annotation
from hdsa_tape import InverseProblem

continue_annotation()
z, theta = AdjFloat(1.0), AdjFloat(3.0)
R = z**2 / 4
Jhat = ReducedFunctional((z - theta) ** 2 + R, Control(z))
problem = InverseProblem(Jhat, regularization=R, parameters={"theta": Control(theta)})
if __name__ == "__main__":
    raise SystemExit("this is not for hdsa-tape to run")
"""


@pytest.fixture(autouse=True)
def only_bundled_names(monkeypatch, own_names):
    """Hide the problems of other test files, whichever of them ran in this process before."""
    for name, function in list(registry._functions.items()):
        if not function.__module__.startswith("hdsa_problems"):
            monkeypatch.delitem(registry._functions, name)


def typed(
    *,
    cells: int = 4,
    noise: "float | None" = None,
    fast: bool = False,
    truth: Path | None = None,
    dimension: Literal[2, 3] = 2,
    untyped=1.5,
    data: "NotImportedHere" = None,  # noqa: F821
):
    """A summary.

    Parameters
    ----------
    cells, dimension : int
        The size of
        the mesh.

    noise
        Its level.

    Notes
    -----
    fast
        Not a description.
    """


@pytest.mark.parametrize(
    ("name", "given", "value"),
    [
        ("cells", " 12", 12),
        ("noise", "1e-3", 1e-3),
        ("noise", 1, 1.0),
        ("noise", "None", None),
        ("fast", "Yes", True),
        ("fast", "false", False),
        ("truth", "a b.txt", Path("a b.txt")),
        ("dimension", "3", 3),
        ("untyped", "2", 2.0),
    ],
)
def test_options_take_their_types(name, given, value):
    converted = read_options(typed)[name].convert(given)
    assert converted == value and type(converted) is type(value)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        *[("cells", bad) for bad in ("2.5", "", "many", 2.5, True, None)],
        *[("noise", bad) for bad in ("nan", "inf", "0,1")],
        ("fast", "maybe"),
        ("dimension", "4"),
    ],
)
def test_a_bad_value_names_its_option(name, given):
    with pytest.raises(HDSAError, match=f"option {name} must be"):
        read_options(typed)[name].convert(given)


def test_options_are_described_by_the_docstring():
    described = {name: option.description for name, option in read_options(typed).items()}
    assert described == {
        "cells": "The size of the mesh.",
        "dimension": "The size of the mesh.",
        "noise": "Its level.",
        "fast": "",
        "truth": "",
        "untyped": "",
    }


@pytest.mark.parametrize("annotating", [False, True])
def test_build_leaves_the_tape_alone_even_after_an_error(annotating):
    if annotating:
        pyadjoint.continue_annotation()
    tape = pyadjoint.get_working_tape()
    assert isinstance(build(DECAY, weight=0.5), InverseProblem)
    with pytest.raises(ZeroDivisionError):
        build(DECAY, fault="0")
    assert pyadjoint.get_working_tape() is tape and not tape.get_blocks()
    assert pyadjoint.annotate_tape() is annotating


def test_the_decorator_registers_a_name_once():
    register("mine")(lambda size=1: f"size {size}")
    with pytest.raises(HDSAError, match="must return an InverseProblem, not str"):
        build("mine", size=2)
    with pytest.raises(HDSAError, match="already registered"):
        register("mine")(typed)
    with pytest.raises(HDSAError, match="needs the name"):
        register(typed)


def test_an_ordinary_script_is_a_problem(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    main("run", tmp_path / "script.py", "--out", tmp_path / "run")
    # z* = 4θ/5
    assert document(tmp_path / "run")["indices"]["theta"] == pytest.approx([0.8], rel=1e-10)
    recipe = registry.find(tmp_path / "script.py")
    assert recipe.build({}) is not recipe.build({})
    assert not pyadjoint.annotate_tape()


def test_one_of_several_problems_in_a_file_is_chosen_by_name(tmp_path):
    file = tmp_path / "two.py"
    file.write_text(DECAY.read_text() + "\nother = register('other')(lambda: decay(weight=2.0))\n")
    assert "several problems (decay, other)" in refusal("list", file)
    assert isinstance(build(f"{file}:other"), InverseProblem)
    assert "nothing called 'third'" in refusal("list", f"{file}:third")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("x = 1", "defines no problem"),
        ("def f(:", "SyntaxError"),
        ("\nimport no_such_library", "No module named 'no_such_library' (bad.py, line 2)"),
        ("raise SystemExit(0)", "SystemExit"),
        ("def problem(*, size: int): pass", "needs a value for its option size"),
        ("def problem():\n    1 / 0", "ZeroDivisionError: division by zero (bad.py, line 2)"),
    ],
)
def test_a_broken_file_gets_one_line(tmp_path, source, cause):
    (tmp_path / "bad.py").write_text(source)
    assert cause in refusal("run", tmp_path / "bad.py", "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_broken_entry_points_are_named_and_harmless(tmp_path, monkeypatch):
    (tmp_path / "sound_plugin.py").write_text(DECAY.read_text())
    (tmp_path / "broken_plugin.py").write_text("raise RuntimeError('no licence')")
    (tmp_path / "quitting_plugin.py").write_text("raise SystemExit(3)")
    info = tmp_path / "plugins-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plugins\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[hdsa_tape.problems]\nbroken = broken_plugin:f\nquits = quitting_plugin\n"
        "collection = sound_plugin\ntracer = sound_plugin:decay\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    try:
        assert isinstance(build("decay"), InverseProblem)
        listed = main("list")
        assert "no licence" in refusal("run", "broken", "--out", tmp_path / "run")
    finally:
        sys.modules.pop("sound_plugin", None)
    assert "decay: Fit" in listed.stdout and "tracer: Log" in listed.stdout
    assert "broken (broken_plugin:f) is broken: RuntimeError: no licence" in listed.stderr
    assert "quits" in listed.stderr
    assert "'tracer' is already registered by hdsa_problems.tracer" in listed.stderr
