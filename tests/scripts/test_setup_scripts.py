"""`make env`, on the Firedrake that the tests run on. The full build is too long for a test."""

import importlib
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from support.folders import CHECKOUT, copy_checkout
from support.processes import run


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(CHECKOUT / "scripts")
    return importlib.import_module


@pytest.mark.slow
def test_a_new_checkout_runs_its_own_code_and_shares_the_kernels(tmp_path):
    clone = copy_checkout(tmp_path / "a clone")
    env = {"HDSA_TAPE_CACHE": tmp_path / "cache", "PIP_NO_INDEX": 1, "PYTHONPATH": ""}
    # Under a thin .venv, the layer beneath stands for a user's environment that lacks nothing.
    prefix = Path(sys.prefix)
    if (prefix / "layers.json").exists():
        prefix = (prefix / ".cache").resolve().parent
    make = ["make", "-s", "env", f"PYTHON={prefix / 'bin/python3'}"]
    assert "Using Firedrake" in run(make, cwd=clone, env=env).stdout
    assert run(make, cwd=clone, env=env).stdout == ""

    code = "import hdsa_tape, hdsa_problems as p; print(hdsa_tape.__file__); print(*p.__path__)"
    homes = run([clone / ".venv/bin/python", "-c", code], cwd=tmp_path, env=env).stdout
    assert [line.startswith(str(clone)) for line in homes.splitlines()] == [True, True]
    assert "usage" in run([clone / ".venv/bin/hdsa-tape", "--help"], env=env).stdout
    for tool in ("mypy", "pip", "pytest", "ruff"):
        assert tool in run([clone / ".venv/bin" / tool, "--version"], env=env, timeout=60).stdout
    assert (clone / ".venv/.cache").resolve().is_relative_to(tmp_path / "cache")


def test_an_interrupted_build_goes_on_from_its_step(script, tmp_path):
    done = []

    def first():
        done.append("first")

    def second():
        done.append("second")
        if done.count("second") == 1:
            raise KeyboardInterrupt

    steps = [(first, "One"), (second, "Two")]
    with pytest.raises(KeyboardInterrupt), script("steps").Workshop(tmp_path) as shop:
        shop.work_through(steps)
    with script("steps").Workshop(tmp_path) as shop:
        shop.work_through(steps)
    assert done == ["first", "second", "second"]


def test_a_second_build_waits_for_the_first(script, tmp_path, monkeypatch):
    steps, waiting, order = script("steps"), threading.Event(), []
    monkeypatch.setattr(steps, "say", lambda _: waiting.set())

    def second():
        with steps.Workshop(tmp_path):
            order.append("second")

    with steps.Workshop(tmp_path):
        thread = threading.Thread(target=second)
        thread.start()
        assert waiting.wait(60)
        order.append("first")
    thread.join()
    assert order == ["first", "second"]


def test_a_failed_command_shows_the_end_of_its_log(script, tmp_path):
    steps = script("steps")
    with steps.Workshop(tmp_path) as shop, pytest.raises(steps.SetupError, match="\nno compiler"):
        shop.run("sh", "-c", "echo no compiler; exit 1")


def test_without_root_the_missing_packages_go_through_sudo(script, monkeypatch):
    packages, commands = script("system_packages"), []
    monkeypatch.setattr(packages, "_is_installed", lambda name: name == "bison")
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    monkeypatch.setattr(shutil, "which", lambda name: name)
    monkeypatch.setattr(subprocess, "call", lambda words, **_: commands.append(words))
    packages.install(["bison", "flex"])
    assert {words[0] for words in commands} == {"sudo"} and commands[-1][-2:] == ["install", "flex"]
    monkeypatch.setattr(shutil, "which", lambda name: name != "sudo")
    with pytest.raises(packages.SetupError, match="apt-get install flex$"):
        packages.install(["bison", "flex"])


def test_another_system_is_told_what_to_install(script, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with pytest.raises(script("steps").SetupError, match="(?s)MUMPS.*PETSc 3.26"):
        script("install_firedrake").install()
