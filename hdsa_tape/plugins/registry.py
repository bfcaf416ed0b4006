"""Problems by name: the decorator, the bundled problems and the entry points."""

from __future__ import annotations

import inspect
import os
import pkgutil
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeVar

from hdsa_tape import validation
from hdsa_tape.errors import InputError
from hdsa_tape.jupyter import notebook_shell
from hdsa_tape.plugins.problem_file import MARK, MODULE_PREFIX, load_file, split_file
from hdsa_tape.plugins.recipe import Recipe, describe_failure, suggest
from hdsa_tape.plugins.taping import fresh_tape

if TYPE_CHECKING:
    from hdsa_tape.problem.inverse_problem import InverseProblem

GROUP = "hdsa_tape.problems"
_BUNDLED = "hdsa_problems"

Builder = TypeVar("Builder", bound=Callable[..., Any])

_functions: dict[str, Callable[..., Any]] = {}


def register(name: str) -> Callable[[Builder], Builder]:
    """Return a decorator that makes a function known to `build` and the command line.

    The function tapes a forward run and returns an `InverseProblem`. Its annotated keywords are the
    problem's options, and its docstring's "Parameters" section describes them. The keywords `data`
    and `comm`, if it has them, receive the user's observations and the communicator for its mesh.

    An option is an int, float, str, bool, Path or Literal, or one of those `| None`. With no
    annotation it has the type of its default, and with no default it must be set. A keyword of
    any other type is no option. Refuse a bad value by raising `InputError`.

    The function is called on an empty tape with annotation on. A package may instead name it, or a
    module of decorated functions, in the entry-point group `hdsa_tape.problems`. One that cannot be
    imported, or whose name is taken, is reported by `hdsa-tape list`, and harms no other.
    """
    if not isinstance(name, str) or not name.strip() or split_file(name):
        raise InputError('register needs the name of the problem, as in @register("glacier")')

    def decorate(function: Builder) -> Builder:
        if not callable(function) or inspect.ismethod(function) or inspect.isbuiltin(function):
            raise validation.refusal("What register decorates", "a plain function", function)
        setattr(function, MARK, name)
        # A problem file is found by its path, so it may well be an edited copy of a named one.
        if not function.__module__.startswith(MODULE_PREFIX):
            _add(name, function)
        return function

    return decorate


def build(problem: str | os.PathLike[str], /, **options: Any) -> InverseProblem:
    """Tape a problem afresh, leaving the working tape and the annotation state as they were.

    Parameters
    ----------
    problem
        A registered name, or a Python file (`model.py`, or `model.py:name` to choose in it).
    **options
        The problem's options, and `data` and `comm` if it takes them.
    """
    return find(problem).build(options)


def find(problem: str | os.PathLike[str]) -> Recipe:
    """Return the recipe for a name or a file, importing no more plug-ins than it must."""
    name = validation.path("problem", problem)
    if file := split_file(name):
        return load_file(*file)
    sources = _sources()
    # A plug-in is usually called as its problem is. The rest are tried only if that fails.
    for key, origin, load in sorted(sources, key=lambda source: source[0] != name):
        if name in _functions:
            break
        failure = _attempt(load)
        if failure and key == name:
            raise InputError(f"the plug-in {key} ({origin}) is broken: {failure}")
    if name in _functions:
        return _recipe(name)
    if os.path.isfile(name):
        raise InputError(f"{name} is not a Python file: its name must end in .py")
    known = suggest(name, sorted(_functions), "the problems are")
    raise InputError(f"unknown problem {name!r}; {known}")


def survey() -> tuple[list[Recipe], list[str]]:
    """Load every plug-in. Return the recipes, and a line for each plug-in that is broken."""
    recipes = []
    broken = []
    for key, origin, load in _sources():
        if failure := _attempt(load):
            broken.append(f"the plug-in {key} ({origin}) is broken: {failure}")
    for name in sorted(_functions):
        try:
            recipes.append(_recipe(name))
        except InputError as error:
            broken.append(str(error))
    return recipes, broken


def _recipe(name: str) -> Recipe:
    try:
        return Recipe(name, _functions[name])
    except Exception as error:
        raise InputError(f"the plug-in {name} is broken: {describe_failure(error)}") from error


def _add(name: str, function: Callable[..., object]) -> None:
    def home(f: Callable[..., Any]) -> str:
        return f"{f.__module__}.{getattr(f, '__qualname__', type(f).__name__)}"

    # The same definition may run twice. In a notebook, it may have been renamed in between.
    earlier = _functions.get(name, function)
    is_of_a_cell = earlier.__module__ == "__main__" and notebook_shell() is not None
    if home(earlier) != home(function) and not is_of_a_cell:
        raise InputError(f"the name {name!r} is already registered by {home(earlier)}")
    _functions[name] = function


def _sources() -> list[tuple[str, str, Callable[[], Any]]]:
    """List the name, origin and loader of each bundled module, then of each entry point."""
    sources: list[tuple[str, str, Callable[[], Any]]] = []
    bundled = find_spec(_BUNDLED)
    for module in pkgutil.iter_modules(bundled.submodule_search_locations if bundled else []):
        path = f"{_BUNDLED}.{module.name}"
        sources.append((module.name, path, partial(import_module, path)))
    for point in entry_points(group=GROUP):
        sources.append((point.name, point.value, partial(_load_entry_point, point)))
    return sources


def _load_entry_point(point: EntryPoint) -> None:
    target = point.load()
    if callable(target):
        _add(point.name, target)
    elif point.attr:
        raise InputError("it is neither a function nor a module")


def _attempt(load: Callable[[], Any]) -> str | None:
    """Load a plug-in, and return why that failed if it did."""
    try:
        with fresh_tape(annotate=False):
            load()
    except (Exception, SystemExit) as error:
        return describe_failure(error)
    return None
