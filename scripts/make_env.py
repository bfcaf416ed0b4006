"""Give this checkout a thin .venv over two shared layers.

The lowest layer has Firedrake: the user's own environment, which is never changed, or one built in
the cache. The next, also in the cache, has the other dependencies and the compiled kernels.
The cache is $HDSA_TAPE_CACHE, or hdsa-tape in $XDG_CACHE_HOME. Remove it to build again.
"""

from __future__ import annotations

import configparser
import hashlib
import inspect
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import install_firedrake
from steps import SetupError, Workshop, cache_folder, run_script, say

CHECKOUT = Path(__file__).resolve().parents[1]
VENV = CHECKOUT / ".venv"
RECORD = "layers.json"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def ask(python: Path, code: str, *flags: str) -> str | None:
    """Return the last line that some code prints, or None if it fails."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    # Away from the checkout, so that nothing is found merely by lying in the working folder.
    done = subprocess.run(
        [python, *flags, "-c", code], capture_output=True, text=True, env=environment, cwd="/"
    )
    return None if done.returncode else done.stdout.splitlines()[-1]


def read_record(venv: Path) -> dict[str, str]:
    try:
        return dict(json.loads((venv / RECORD).read_text()))
    except (OSError, ValueError):
        return {}


def find_firedrake() -> Path:
    """Return an interpreter that has Firedrake, and build it if this one has none."""
    # If a thin .venv is active, look beneath it: one checkout must not rest on another.
    python = Path(read_record(Path(sys.prefix)).get("base", sys.executable))
    version = "import firedrake, importlib.metadata as m; print(m.version('firedrake'))"
    if found := python.exists() and ask(python, version):
        say(f"Using Firedrake {found} of {python}")
        if found != install_firedrake.FIREDRAKE:
            say(f"Note: hdsa-tape is tested with Firedrake {install_firedrake.FIREDRAKE}")
        return python
    return install_firedrake.install()


def stack(shop: Workshop, venv: Path, below: Path, first: Path | None = None) -> Path:
    """Make an environment that sees `first`, and all that the interpreter `below` sees."""
    for link in venv.glob("bin/python*"):
        link.unlink()
    shop.run(below, "-m", "venv", "--without-pip", venv)
    python = venv / "bin/python"
    # Not the standard library's folders: pip's build isolation drops whatever a .pth file adds.
    path = "import json, sys; print(json.dumps(sys.path))"
    seen, standard = (json.loads(ask(below, path, "-E", *flag) or "[]") for flag in ([], ["-S"]))
    folders = [folder for folder in seen if folder not in standard]
    # addsitedir also follows the .pth files there, on which editable installs depend.
    lines = [str(first)] if first else []
    lines += [f"import site; site.addsitedir({path!r})" for path in folders if os.path.isdir(path)]
    packages = Path(str(ask(python, "import sysconfig; print(sysconfig.get_path('purelib'))")))
    (packages / "layers.pth").write_text("\n".join(lines) + "\n")
    return python


def requirements() -> list[str]:
    """List setup.cfg's dependencies, but for the two that the lowest layer settles."""
    setup = configparser.ConfigParser()
    setup.read(CHECKOUT / "setup.cfg", encoding="utf-8")
    extras = setup["options.extras_require"].values()
    text = "\n".join([setup["options"]["install_requires"], *extras])
    lines = filter(None, text.splitlines())
    return [line for line in lines if not line.startswith(("firedrake", "pyadjoint", "#"))]


def dependency_layer(base: Path) -> Path:
    """Return the shared environment that adds the other dependencies to `base`."""
    with Workshop(cache_folder() / f"dependencies-{digest(base, base.resolve())}") as shop:
        venv, stamp = (
            shop.folder / "venv",
            shop.stamp(digest(requirements(), inspect.getsource(stack))),
        )
        if not stamp.exists():
            say(f"Installing the other dependencies in {shop.folder} (a minute or two)")
            python = stack(shop, venv, base)
            if ask(python, "import pip; print()") is None:
                shop.run(python, "-m", "ensurepip")
            shop.run(python, "-m", "pip", "install", *requirements())
            stamp.touch()
    return venv


def thin_layer(shop: Workshop, shared: Path) -> None:
    """Fill .venv, in which the checkout's code comes before any other copy of it."""
    own = VENV / "checkout"
    shutil.rmtree(own, ignore_errors=True)
    own.mkdir()
    (own / "hdsa_tape").symlink_to(CHECKOUT / "hdsa_tape")
    (own / "hdsa_problems").symlink_to(CHECKOUT / "problems")
    python = stack(shop, VENV, shared / "bin/python", first=own)
    shop.run(python, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "-e", CHECKOUT)
    tools = {tool: f"-m {tool}" for tool in ("mypy", "pip", "pytest")}
    tools["lint-imports"] = "-c 'from importlinter.cli import lint_imports_command as c; c()'"
    for tool, words in tools.items():
        launcher = VENV / "bin" / tool
        launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(str(python))} {words} "$@"\n')
        launcher.chmod(0o755)
    # ruff is a binary, and `python -m ruff` would only start such a launcher again.
    ruff = ask(shared / "bin/python", "import ruff.__main__ as r; print(r.find_ruff_bin())")
    (VENV / "bin/ruff").unlink(missing_ok=True)
    if ruff:
        (VENV / "bin/ruff").symlink_to(os.path.realpath(ruff))
    # Firedrake keeps its compiled kernels in the active environment's .cache.
    (shared / ".cache").mkdir(exist_ok=True)
    (VENV / ".cache").unlink(missing_ok=True)
    (VENV / ".cache").symlink_to(shared / ".cache")


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        raise SetupError("Python 3.11 or newer is needed: make env PYTHON=/path/to/python3.11")
    if (VENV / "pyvenv.cfg").exists() and not (VENV / "setup.log").exists():
        raise SetupError(f"{VENV} was not made by `make env`: move it away first")
    sources = [CHECKOUT / "setup.cfg", *sorted((CHECKOUT / "scripts").glob("*.py"))]
    wanted = digest(CHECKOUT, cache_folder(), [file.read_bytes() for file in sources])
    with Workshop(VENV) as shop:
        record = read_record(VENV)
        if record.get("digest") == wanted and all(
            path.exists() for path in (Path(record["base"]), VENV / ".cache", VENV / "bin/python")
        ):
            return
        # An environment that still works stays on its Firedrake, active or not.
        earlier = Path(record.get("base", VENV / "none"))
        base = earlier if earlier.exists() else find_firedrake()
        (VENV / RECORD).write_text(json.dumps({"base": str(base)}))
        thin_layer(shop, dependency_layer(base))
        (VENV / RECORD).write_text(json.dumps({"base": str(base), "digest": wanted}))
    say(f"Ready. To use it: . {os.path.relpath(VENV)}/bin/activate")


if __name__ == "__main__":
    run_script(main)
