"""Problems given as a Python file."""

from __future__ import annotations

import inspect
import os
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interruptible
from hdsa_tape.plugins.recipe import Recipe, describe_failure
from hdsa_tape.plugins.taping import fresh_tape

MODULE_PREFIX = "_hdsa_file_"
MARK = "_hdsa_problem_name"


def split_file(problem: str) -> tuple[Path, str] | None:
    """Read `model.py` or `model.py:name`; return None for anything else."""
    path, colon, name = problem.rpartition(":")
    if colon and path.endswith(".py"):
        return Path(path).expanduser(), name
    return (Path(problem).expanduser(), "") if problem.endswith(".py") else None


def load_file(path: Path, name: str = "") -> Recipe:
    """Run a file and find its problem: a function that builds one, or one that it has built."""
    if not os.path.isfile(path):
        raise InputError(f"the problem file {path} does not exist")
    path = path.resolve()
    found = _candidates(vars(_execute(path)), name)
    if not found:
        wanted = f"nothing called {name!r}" if name else "no problem"
        raise InputError(
            f"{path} defines {wanted}: decorate a function with @register, or leave an "
            "InverseProblem in a global variable"
        )
    if len(found) > 1:
        raise InputError(
            f"{path} defines several problems ({', '.join(found)}): choose one, as in "
            f"{path.name}:{next(iter(found))}"
        )
    ((key, value),) = found.items()
    function = value if callable(value) else _rerun(path, key, value)
    return Recipe(f"{path}:{name}" if name else str(path), function, path)


def _execute(path: Path) -> types.ModuleType:
    """Run a file as `python FILE` would, but not as __main__."""
    module = types.ModuleType(f"{MODULE_PREFIX}{zlib.crc32(bytes(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # Last, so that the user's neighbouring files cannot hide a library. It stays, because the
    # problem's function may import them later.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    arguments = sys.argv
    sys.argv = [str(path)]
    try:
        with fresh_tape(annotate=False):
            code = compile(path.read_bytes(), str(path), "exec", dont_inherit=True)
            interruptible(exec, code, vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {path}: {describe_failure(error, path)}") from error
    finally:
        sys.argv = arguments
    return module


def _candidates(namespace: dict[str, Any], name: str) -> dict[str, Any]:
    from hdsa_tape.problem.inverse_problem import InverseProblem

    functions = {k: v for k, v in namespace.items() if inspect.isfunction(v)}
    own = {k: v for k, v in functions.items() if v.__module__ == namespace["__name__"]}
    registered = {getattr(v, MARK): v for v in own.values() if hasattr(v, MARK)}
    built = {k: v for k, v in namespace.items() if isinstance(v, InverseProblem)}
    if name:
        return {k: v for k, v in (functions | built | registered).items() if k == name}
    return registered or built or {k: v for k, v in own.items() if k == "problem"}


def _rerun(path: Path, key: str, first: Any) -> Callable[[], Any]:
    """Hand out the problem that a script has built, and run the script again for each further."""
    unused = [first]
    return lambda: unused.pop() if unused else getattr(_execute(path), key)
