"""The versions of Firedrake and pyadjoint whose private parts we know, and refusals of others.

A name that upstream has dropped must stop the work, as a check that is skipped for want of it
would let a wrong number through.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from types import ModuleType

from hdsa_tape.errors import HDSAError
from hdsa_tape.progress import say

TESTED = "2026.10"
_DISTRIBUTIONS = ("firedrake", "pyadjoint-ad")
_PACKAGES = ("firedrake", "pyadjoint", "pyop2", "ufl", "finat", "tsfc")


def _installed() -> dict[str, str]:
    found = dict.fromkeys(_DISTRIBUTIONS, "of an unknown version")
    for name in _DISTRIBUTIONS:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def _versions() -> str:
    have = " and ".join(map(" ".join, _installed().items()))
    return f"hdsa-tape is tested with Firedrake and pyadjoint {TESTED}, and this is {have}."


@cache
def note_versions() -> None:
    """Say, once, that upstream is not the version that was tested."""
    # A branch or a development build has a longer version than a release.
    if not all(re.fullmatch(rf"{re.escape(TESTED)}(\.\d+)?", v) for v in _installed().values()):
        say(f"{_versions()} It reads their private parts, so run check() on your model.")


def is_upstream(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _PACKAGES


def changed(what: str) -> HDSAError:
    """Return the refusal for something that the tested version does not have, or has."""
    return HDSAError(f"{what}. {_versions()} Install the tested versions.")


def require(owner: type, *names: str) -> None:
    """Refuse to go on unless a class has the methods that a subclass means to override."""
    missing = [name for name in names if name not in dir(owner)]
    if missing:
        raise changed(f"{owner.__module__}.{owner.__name__} has no {missing[0]}")


@contextmanager
def guarded() -> Iterator[None]:
    """Turn the absence of one of upstream's modules, classes or attributes into a refusal."""
    try:
        yield
    except ImportError as error:
        if not is_upstream(error.name) or error.name in _PACKAGES and error.path is None:
            raise  # not installed at all, which Python says well enough
        raise changed(str(error)) from error
    except AttributeError as error:
        owner = error.obj
        home = owner.__name__ if isinstance(owner, ModuleType) else type(owner).__module__
        if not is_upstream(home):
            raise
        raise changed(str(error)) from error
