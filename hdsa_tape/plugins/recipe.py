"""A function that builds a problem, with what is known about it before it runs."""

from __future__ import annotations

import hashlib
import inspect
import traceback
from collections.abc import Callable, Iterable
from dataclasses import asdict
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hdsa_tape import validation
from hdsa_tape.aliases import Ensemble, Options, Record
from hdsa_tape.errors import HDSAError, InputError
from hdsa_tape.interrupts import interruptible
from hdsa_tape.plugins.options import REQUIRED, RESERVED, read_options
from hdsa_tape.plugins.taping import fresh_tape
from hdsa_tape.problem.imposed_budget import imposed_budget

if TYPE_CHECKING:
    from hdsa_tape.observations.table import Observations
    from hdsa_tape.problem.inverse_problem import InverseProblem


class Recipe:
    """How to build a problem.

    Attributes
    ----------
    name
        What `build` takes to find it again: the registered name, or a file's absolute path.
    file
        The user's Python file, if it was given as one.
    summary
        The first line of the function's docstring.
    options
        Its options by name.
    """

    def __init__(
        self, name: str, function: Callable[..., object], file: Path | None = None
    ) -> None:
        self.name = name
        self.function = function
        self.file = file
        self.summary = (inspect.getdoc(function) or "").partition("\n")[0]
        self.options = read_options(function)

    def takes(self, reserved: str) -> bool:
        """Say whether the function has the keyword `data` or `comm`."""
        return reserved in inspect.signature(self.function).parameters

    def settings(self, given: Options) -> dict[str, Any]:
        """Return the value of every option, checked and converted."""
        for key in given:
            if key not in self.options:
                known = suggest(key, self.options, "its options are")
                raise InputError(f"problem {self.name} has no option {key!r}; {known}")
        for key, option in self.options.items():
            if key not in given and option.default is REQUIRED:
                raise InputError(f"problem {self.name} needs a value for its option {key}")
        values = {key: given.get(key, option.default) for key, option in self.options.items()}
        return {
            key: value if value is self.options[key].default else self.options[key].convert(value)
            for key, value in values.items()
        }

    def build(self, given: Options, memory_budget: str | None = None) -> InverseProblem:
        """Call the function on a fresh, annotating tape. A budget replaces the problem's own."""
        from hdsa_tape.problem.inverse_problem import InverseProblem, internals

        keywords = self.settings({k: v for k, v in given.items() if k not in RESERVED})
        for key in RESERVED:
            if given.get(key) is not None:
                if not self.takes(key):
                    raise InputError(f"problem {self.name} takes no `{key}`")
                keywords[key] = _reserved(key, given[key])
        with fresh_tape(annotate=True), imposed_budget(memory_budget):
            problem = interruptible(self.function, **keywords)
        if not isinstance(problem, InverseProblem):
            kind = type(problem).__name__
            raise InputError(f"problem {self.name} must return an InverseProblem, not {kind}")
        if memory_budget is not None:  # the function may return a problem that it made earlier
            problem.memory_budget = memory_budget
        options = {key: keywords[key] for key in self.options}
        internals(problem).origin = self.origin(options, keywords.get("data"))
        return problem

    def build_for(
        self,
        options: Options,
        *,
        data: Observations | None = None,
        ensemble: Ensemble | None = None,
        memory_budget: str | None = None,
    ) -> InverseProblem:
        """Build for a command: on an ensemble's group, and with any failure as a refusal."""
        comm = ensemble.comm if ensemble is not None and self.takes("comm") else None
        try:
            problem = self.build({**options, "data": data, "comm": comm}, memory_budget)
        except HDSAError:
            raise
        except (Exception, SystemExit) as error:
            code = getattr(inspect.unwrap(self.function), "__code__", None)
            cause = describe_failure(error, self.file or getattr(code, "co_filename", None))
            raise InputError(f"problem {self.name} failed: {cause}") from error
        if ensemble is not None and problem.comm.size > ensemble.comm.size:
            raise InputError(
                f"problem {self.name} cannot run on an ensemble: its function must take the "
                "keyword `comm` and build its mesh on that"
            )
        return problem

    def origin(self, options: Options, data: Observations | None) -> Record:
        """Return what must be stored to build the same problem again, from any folder."""
        stored = None
        if data is not None:
            digest = hashlib.sha256(data.to_csv().encode()).hexdigest()
            stored = {
                "path": data.source,
                "sha256": digest,
                "conventions": asdict(data._conventions),
            }
        return {
            "problem": self.name,
            "options": {k: v.resolve() if isinstance(v, Path) else v for k, v in options.items()},
            "data": stored,
        }


def _reserved(key: str, given: object) -> object:
    """Return what was given as `data` or as `comm`, or refuse it."""
    from mpi4py import MPI

    from hdsa_tape.observations.table import Observations

    if key == "comm":
        return validation.instance(key, given, MPI.Comm, "an MPI communicator")
    remedy = "Read a file with read_observations."
    return validation.instance(key, given, Observations, "Observations", remedy)


def suggest(word: str, known: Iterable[str], introduction: str) -> str:
    """Name what could have been meant."""
    names = list(known)
    close = get_close_matches(word, names, n=1)
    listing = f"{introduction}: {', '.join(names) or '(none)'}"
    return f"did you mean {close[0]}? ({listing})" if close else listing


def describe_failure(error: BaseException, file: Path | str | None = None) -> str:
    """Put an exception on one line, with the last line of `file` that it passed through."""
    text = " ".join(str(error).split())
    if not isinstance(error, HDSAError):
        text = f"{type(error).__name__}: {text}".rstrip(": ")
    lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)]
    return f"{text} ({Path(str(file)).name}, line {lines[-1]})" if lines else text
