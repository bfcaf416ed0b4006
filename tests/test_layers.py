"""What the layout promises: one direction of imports, and clear refusals of another upstream."""

import re

import firedrake as fd
import pytest
from firedrake.adjoint_utils import blocks as stock

from hdsa_tape import HDSAError, InverseProblem, upstream
from hdsa_tape.storage.checkpoint import read_checkpoint
from support.folders import copy_checkout
from support.fresh_runs import tape
from support.processes import python
from support.taped_models import MODELS


@pytest.mark.parametrize(
    ("file", "line", "contract"),
    [
        (
            "linalg/space.py",
            "def f():\n    import hdsa_tape.objective",
            "Each layer imports",
        ),
        ("analysis/ranking.py", "import pyadjoint.block_variable", "Only the tape layer"),
        ("analysis/theorems.py", "import hdsa_tape.analysis.diagnostics", "No modules import"),
    ],
)
def test_an_import_that_runs_the_wrong_way_fails_the_lint(tmp_path, file, line, contract):
    copy = copy_checkout(tmp_path / "copy")
    with open(copy / "hdsa_tape" / file, "a") as source:
        source.write(f"\n{line}\n")
    lint = "from importlinter.cli import lint_imports_command as c; c(['--no-cache'])"
    done = python("-c", lint, cwd=copy, check=False)
    assert done.returncode == 1 and re.search(f"{contract}.* BROKEN", done.stdout)


def test_another_version_is_named_once(monkeypatch, caplog):
    monkeypatch.setattr(upstream, "TESTED", "2025.4")
    upstream.note_versions.cache_clear()
    for _ in range(2):
        InverseProblem(*tape(MODELS["no_mesh"]))
    assert caplog.text.count("tested with Firedrake and pyadjoint 2025.4") == 1


def test_a_new_kind_of_stock_block_is_refused():
    functional, R, parameters = tape(MODELS["real_dirichlet_value_in_a_solver"])
    (block,) = (b for b in functional.tape.get_blocks() if isinstance(b, stock.GenericSolveBlock))
    block.__class__ = type("CachedSolverBlock", (type(block),), {"__module__": block.__module__})
    with pytest.raises(HDSAError, match="CachedSolverBlock.*tested versions"):
        InverseProblem(functional, R, parameters)


@pytest.mark.parametrize("name", ["problem_J", "_ad_solvers"])
def test_a_private_name_that_is_gone_is_refused(name):
    functional, R, parameters = tape(MODELS["real_dirichlet_value_in_a_solver"])
    for block in functional.tape.get_blocks():
        vars(block).pop(name, None)
    with pytest.raises(HDSAError, match=f"{name}.*tested versions"):
        InverseProblem(functional, R, parameters)


def test_no_checkpoint_is_read_without_its_guard(monkeypatch, tmp_path):
    monkeypatch.delattr(fd.CheckpointFile, "_unpickle")
    with pytest.raises(HDSAError, match="CheckpointFile has no _unpickle"):
        read_checkpoint(tmp_path / "any.h5", None, None)
