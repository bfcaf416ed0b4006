"""Small problem files, and ways to compare the folders that their runs write."""

import json
import shutil
from pathlib import Path

from support.processes import main

CHECKOUT = Path(__file__).resolve().parents[2]
DECAY = Path(__file__).with_name("decay.py")
PLATE = Path(__file__).with_name("plate.py")


def copy_checkout(target):
    """Copy what it takes to build and set up the project."""
    for name in ("hdsa_tape", "problems", "scripts"):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(CHECKOUT / name, target / name, ignore=ignored)
    for file in filter(Path.is_file, CHECKOUT.iterdir()):
        if file.name != ".git":  # a file in a worktree
            shutil.copy(file, target)
    return target


def document(folder):
    return json.loads((folder / "result.json").read_text())


def numbers(folder):
    """Return what two runs of one request must share to the last bit."""
    keys = ("objective", "gradient_norm", "rank", "eigenvalues", "indices", "set_indices")
    stored = document(folder)
    return {key: stored[key] for key in (*keys, "history", "hessian_actions")}


def contents(folder):
    """Return the bytes of every file, by its relative path."""
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def refusal(*arguments):
    """Return the one line with which the command line refuses these arguments."""
    done = main(*arguments, check=False)
    assert done.returncode in (1, 2), done.stdout
    assert "Traceback" not in done.stderr
    errors = [line for line in done.stderr.splitlines() if line.startswith("hdsa-tape: error: ")]
    assert errors == done.stderr.splitlines()[-1:]
    assert "--traceback" not in errors[0]
    return errors[0]
