"""The work of `hdsa-tape run`: from the checks, through inversion and analysis, to the folder."""

from __future__ import annotations

import argparse
import inspect
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hdsa_tape
from hdsa_tape.analysis.result import Result
from hdsa_tape.cli import flags
from hdsa_tape.cli.job import world
from hdsa_tape.errors import HDSAError, InputError, LoneError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.inversion.records import Inversion, State
from hdsa_tape.json_values import plain
from hdsa_tape.ranks import on_root
from hdsa_tape.report.saving import for_later_commands, store
from hdsa_tape.storage.document import checksum, load
from hdsa_tape.storage.estimates import locate, read_estimate
from hdsa_tape.storage.folder import RESULT, STATE, WORK, Folder
from hdsa_tape.storage.rows import RowFile
from hdsa_tape.storage.run_journal import RunJournal, require_objective
from hdsa_tape.storage.staging import REPORT

if TYPE_CHECKING:
    from hdsa_tape.problem.inverse_problem import InverseProblem


class Study:
    """One run.

    Parameters
    ----------
    inversion, analysis
        Keywords for `invert` and `analyze`.
    command
        The command line to record.
    """

    def __init__(
        self,
        arguments: argparse.Namespace,
        inversion: dict[str, Any],
        analysis: dict[str, Any],
        command: list[str],
    ) -> None:
        self.arguments = arguments
        self.inversion = inversion
        self.analysis = analysis
        self.world = world()
        launcher = ["mpiexec", "-n", str(self.world.size)] if self.world else []
        self.command = shlex.join(launcher + command)
        self.folder = Folder(arguments.out)
        self.under_way = False

    def run(self) -> None:
        """Refuse whatever can be refused early, then do the work."""
        try:
            on_root(self.world, self.folder.open)
            self._prepare()
            task = on_root(
                self.world,
                lambda: self.journal.claim(
                    resume=self.arguments.resume, force=self.arguments.force
                ),
            )
            if task == "nothing":
                print(f"The run in {self.arguments.out} is already finished.")
                print(on_root(self.world, lambda: load(self.folder.path).summary()))
                return
            with self._resumable():
                result = self._compute(resume=task == "resume")
            print(result.summary())
            print(f"\nWrote {self.arguments.out / RESULT} and {self.arguments.out / REPORT}")
        finally:
            self.folder.close()

    def _prepare(self) -> None:
        arguments = self.arguments
        self.estimate = arguments.estimate and locate(arguments.estimate)
        self.start = arguments.start and locate(arguments.start, "start")
        if arguments.memory_budget is not None:
            from hdsa_tape.derivatives.graph.memory_budget import parse_budget

            parse_budget(arguments.memory_budget)
        self.ensemble = flags.make_ensemble(arguments.ensemble)
        self.recipe, self.options, self.data = flags.read_problem(arguments)
        request = self.recipe.origin(self.options, self.data) | {
            "estimate": self.estimate and _file(arguments.estimate, self.estimate),
            "inversion": _changed(hdsa_tape.invert, self.inversion | {"engine": arguments.engine}),
            "analysis": _changed(hdsa_tape.analyze, self.analysis),
        }
        if self.start:
            request["start"] = _file(arguments.start, self.start)
        self.journal = RunJournal(self.folder, plain(request))

    def _tape(self) -> InverseProblem:
        print(f"Taping {self.arguments.problem}")
        return self.recipe.build_for(
            self.options,
            data=self.data,
            ensemble=self.ensemble,
            memory_budget=self.arguments.memory_budget,
        )

    def _compute(self, *, resume: bool) -> Result:
        problem = self._tape()
        # Every group of an ensemble, and every rank of a problem without a mesh, has a copy.
        writes = self.world is None or problem.comm.bcast(self.world.rank) == 0
        inversion = self._invert(problem, resume=resume, writes=writes)
        result = hdsa_tape.analyze(
            problem, engine=self.arguments.engine, ensemble=self.ensemble, **self.analysis
        )
        outcome = {"converged": inversion.converged, "message": inversion.message}
        provenance = self.journal.request | outcome | {"command": self.command}
        provenance["ranks"] = self.world.size if self.world else 1
        result = replace(result, provenance=provenance)
        kept = for_later_commands(result)
        if writes:
            store(result, self.folder, problem.comm, kept)
        return result

    def _invert(self, problem: InverseProblem, *, resume: bool, writes: bool) -> Inversion:
        from hdsa_tape.inversion.invert import must_start_again
        from hdsa_tape.inversion.start import first_guess
        from hdsa_tape.problem.bounds import bounds_of
        from hdsa_tape.problem.inverse_problem import model_of

        model = model_of(problem, self.arguments.engine)
        rows = RowFile(model.controls)
        if self.estimate:
            model.commit(model.at(read_estimate(self.estimate, model)))
        start = first_guess(model, self.start)
        state = None
        if resume:
            state, header = self.journal.recall(rows)
            if must_start_again(model, bounds_of(problem, model.controls), state, start):
                print("Starting again, as the model's own solver does not find the stored iterate")
                state = None
            else:
                require_objective(model, state.z, header, self.folder.path)
                print(f"Resuming after iteration {state.iteration}")
        if self.world:
            self.world.Barrier()  # all have read the state before it is next written
        self.under_way = True

        def record(state: State) -> None:
            if writes:
                self.journal.record(rows, state)

        keywords: dict[str, Any] = self.inversion | {"start": start if self.start else None}
        return hdsa_tape.invert(
            problem, engine=self.arguments.engine, callback=record, resume=state, **keywords
        )

    @contextmanager
    def _resumable(self) -> Iterator[None]:
        """Say with Ctrl-C, and with any error, how to go on from what is stored."""
        try:
            with interrupts_held():
                yield
        except KeyboardInterrupt as error:
            raise KeyboardInterrupt("the same command with --resume goes on") from error
        except BaseException as error:
            if not self.journal.has_state:
                self.journal.withdraw()
            elif self.under_way and isinstance(error, HDSAError):
                remedy = "the same command with --resume goes on"
                if not isinstance(error, InputError | LoneError):  # It would fail again.
                    state = shlex.quote(str(self.arguments.out / WORK / STATE))
                    remedy = f"--estimate {state} --force takes it up with other options"
                text = f"{str(error).rstrip('.')}. The last iteration is kept: {remedy}"
                raise HDSAError(text) from error
            raise


def _file(given: Path, file: Path) -> dict[str, str]:
    return {"path": str(given), "sha256": checksum(file)}


def _changed(function: Callable[..., object], keywords: dict[str, Any]) -> dict[str, Any]:
    """Drop the keywords that restate a default, as they make no other run."""
    defaults = inspect.signature(function).parameters
    return {key: value for key, value in keywords.items() if value != defaults[key].default}
