"""Long set-up work in a shared folder: locked, logged and resumable."""

from __future__ import annotations

import fcntl
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # An older Python must get as far as the message that it is too old.
    from typing import Self


class SetupError(Exception):
    """The set-up cannot go on. The message says what to do."""


def cache_folder() -> Path:
    """Return the folder that all checkouts share."""
    if chosen := os.environ.get("HDSA_TAPE_CACHE"):
        return Path(chosen).expanduser().resolve()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "hdsa-tape"


def say(text: str) -> None:
    """Print at once, also into a pipe."""
    print(text, flush=True)


def run_script(work: Callable[[], object]) -> None:
    """Run a script's work, and end without a traceback if it is stopped or fails as foreseen."""
    try:
        work()
    except KeyboardInterrupt:
        say("\nInterrupted. The same command goes on from here.")
        sys.exit(130)
    except (SetupError, OSError) as error:
        sys.exit(f"error: {error}")


class Workshop:
    """A folder in which one process at a time runs commands. Use it in a `with`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.log = folder / "setup.log"

    def __enter__(self) -> Self:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = (self.folder / "lock").open("w")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say(f"Waiting for another set-up that is working in {self.folder}")
            fcntl.flock(self._lock, fcntl.LOCK_EX)
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def run(
        self, *command: object, cwd: Path | None = None, env: Mapping[str, str] | None = None
    ) -> None:
        """Run a command with its output in the log, whose end is shown if it fails."""
        words = [str(word) for word in command]
        with self.log.open("a") as log:
            print(f"$ {shlex.join(words)}", file=log, flush=True)
            # The child shares the lock, so a compiler that outlives a killed parent still holds it.
            status = subprocess.call(
                words,
                cwd=cwd,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[self._lock.fileno()],
            )
        if status in (-2, 130):
            raise KeyboardInterrupt
        if status:
            end = "\n".join(self.log.read_text(errors="replace").splitlines()[-25:])
            raise SetupError(f"`{shlex.join(words)}` failed. The end of {self.log}:\n{end}")

    def stamp(self, name: str) -> Path:
        """Return the file whose presence says that a step is finished."""
        return self.folder / f"{name}.done"

    def work_through(self, steps: Sequence[tuple[Callable[[], None], str]]) -> None:
        """Run, in order, those steps that have not been finished before."""
        for number, (step, title) in enumerate(steps, 1):
            heading = f"[{number}/{len(steps)}] {title}"
            if self.stamp(step.__name__).exists():
                say(f"{heading}: done earlier")
                continue
            say(heading)
            start = time.monotonic()
            step()
            self.stamp(step.__name__).touch()
            say(f"      took {time.monotonic() - start:.0f} s")
