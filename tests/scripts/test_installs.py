"""The distribution, installed away from the checkout over this environment's dependencies."""

import shutil
import sys
from importlib import metadata
from pathlib import Path

import pytest
import setuptools
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from support.folders import CHECKOUT, DECAY, copy_checkout, document
from support.processes import python, run

OFFLINE = ("--quiet", "--no-index", "--no-deps", "--no-build-isolation")


@pytest.fixture
def source(tmp_path):
    """A repository of the files that git would take from the working tree."""
    copy = copy_checkout(tmp_path / "source")
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        run(git + words, cwd=copy)
    return copy


def install(target, requirement):
    python("-m", "pip", "install", *OFFLINE, "--no-compile", "--target", target, requirement)


def hide_what_is_not_required(site):
    """Make all packages unimportable that installing this one, with no extra, would not bring."""
    (ours,) = metadata.distributions(name="hdsa-tape", path=[str(site)])
    required, waiting = {"hdsa-tape"}, list(ours.requires)
    while waiting:
        wanted = Requirement(waiting.pop())
        name = canonicalize_name(wanted.name)
        if name not in required and (not wanted.marker or wanted.marker.evaluate({"extra": ""})):
            required.add(name)
            waiting += metadata.requires(name) or []
    hidden = [
        package
        for package, owners in metadata.packages_distributions().items()
        if required.isdisjoint(map(canonicalize_name, owners))
    ]
    assert {"vtkmodules", "xarray", "arviz", "IPython"} <= set(hidden)
    code = f"import sys\nfor name in {hidden}: sys.modules.setdefault(name, None)\n"
    (site / "sitecustomize.py").write_text(code)


@pytest.mark.parametrize("kind", ["wheel", "git"])
@pytest.mark.slow
def test_an_install_with_no_extra_runs_the_tracer_and_writes_its_report(source, tmp_path, kind):
    requirement = f"git+{source.as_uri()}"
    if kind == "wheel":
        python("-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        (requirement,) = tmp_path.glob("hdsa_tape-*.whl")
    site = tmp_path / "site"
    install(site, requirement)
    for package, folder in (("hdsa_tape", "hdsa_tape"), ("hdsa_problems", "problems")):
        files = [p.relative_to(source / folder) for p in (source / folder).rglob("*.*")]
        assert [file for file in files if not (site / package / file).exists()] == []
    shutil.rmtree(source)
    hide_what_is_not_required(site)

    options = ["--set=cells=24", "--set=steps=3", "--max-iterations=0", "--out=run"]
    command = [sys.executable, "-v", site / "bin/hdsa-tape", "run", "tracer", *options]
    done = run(command, cwd=tmp_path, env={"PYTHONPATH": site})
    assert str(site / "hdsa_problems") in done.stderr
    assert str(CHECKOUT / "hdsa_tape") not in done.stderr and "checkout/hdsa_" not in done.stderr
    assert sum(map(len, document(tmp_path / "run")["indices"].values())) == 187
    assert "outflow" in (tmp_path / "run/report.html").read_text()
    assert (tmp_path / "run/paraview/estimate/estimate_0.vtu").exists()


def test_pip_builds_from_source_in_isolation(source, tmp_path):
    """Isolation drops what .pth files add, so the standard library must not be among that."""
    (source / "pyproject.toml").write_text(
        '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
    )
    # With no index to fetch setuptools from, the backend takes this environment's.
    home = Path(setuptools.__file__).parents[1]
    (source / "backend.py").write_text(
        f"import json, sys\nsys.path.append({str(home)!r})\nfrom setuptools.build_meta import *\n"
    )
    python("-m", "pip", "install", *OFFLINE[:-1], "--target", tmp_path / "site", source)
    assert (tmp_path / "site/hdsa_tape/errors.py").exists()


@pytest.mark.slow
def test_a_plugin_in_a_separate_package_is_listed_and_runs(tmp_path, decay_run):
    package = tmp_path / "package"
    package.mkdir()
    undecorated = DECAY.read_text().replace('@register("decay")\n', "")
    (package / "isotopes.py").write_text(undecorated)
    (package / "pyproject.toml").write_text(
        '[project]\nname = "isotopes"\nversion = "1"\n'
        '[project.entry-points."hdsa_tape.problems"]\ncarbon = "isotopes:decay"\n'
    )
    install(tmp_path / "site", package)
    shutil.rmtree(package)
    code = (
        "import sys; sys.path.append('site'); from hdsa_tape.cli import main\n"
        "sys.exit(main(['list']) or main(['run', 'carbon', '--out', 'run']))"
    )
    done = python("-c", code, cwd=tmp_path)
    assert "carbon: Fit" in done.stdout and "Of the regularisation." in done.stdout
    assert document(tmp_path / "run")["indices"] == document(decay_run)["indices"]
