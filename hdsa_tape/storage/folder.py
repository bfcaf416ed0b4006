"""The folder of a run, which goes from one whole result to the next without losing either.

New files are written into `.unfinished/writing`. Renaming that to `.unfinished/ready` is the moment
at which the new result counts; moving its files into place can then be repeated after a kill.
"""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Collection
from contextlib import suppress
from itertools import count
from pathlib import Path, PurePosixPath

from hdsa_tape.errors import InputError
from hdsa_tape.storage import lock
from hdsa_tape.storage.atomic import flush, writing
from hdsa_tape.storage.ownership import attachment_owner, peek

RESULT = "result.json"
WORK = ".unfinished"
STATE = "state.npz"
PARAVIEW = "paraview"
NAMES = (
    *(RESULT, "arrays.npz", "indices.csv", "observations.csv", "report.html"),
    *("estimate.npz", "pictures.npz", "curvature.npz", "checkpoint.h5", PARAVIEW),
)
_JOURNAL_OR_MAPS = re.compile(r"samples-[0-9a-f]+\.npz|[\w-]+\.maps\.npz")


class Folder:
    """A run's folder, which one process holds from `open` to `close`."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.path = Path(directory).expanduser().absolute()
        self.work = self.path / WORK
        self.staging = self.work / "writing"
        self._ready = self.work / "ready"
        self._previous = self.work / "previous.json"
        self._lock_file = self.work / "lock"
        self._created: list[Path] = []
        self._lock: int | None = None

    def open(self, *, wait: bool = False) -> None:
        """Create and lock the folder, prove that it can be written, and end a cut-off move."""
        with writing(self.path):
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"cannot write {self.path}: it is a file, not a folder")
            self._created = [p for p in (self.path, *self.path.parents) if not p.exists()]
            try:
                self._lock = lock.acquire(self._lock_file, wait=wait)
            except BlockingIOError:
                raise InputError(f"another run is writing to {self.path}") from None
            self._move_into_place()
            self.begin()
            (self.staging / "probe").write_bytes(bytes(4096))
            shutil.rmtree(self.staging)

    def close(self) -> None:
        """Release the folder. If nothing was stored in a new one, remove it again."""
        if self._lock is None:
            return
        shutil.rmtree(self.staging, ignore_errors=True)
        lock.release(self._lock_file, self._lock)
        self._lock = None
        with suppress(OSError):
            for empty in (self.work, *self._created):
                empty.rmdir()

    @property
    def finished(self) -> bool:
        """Whether it holds a result."""
        return (self.path / RESULT).exists()

    def require_vacant(self, remedy: str) -> None:
        """Refuse a folder in which a result, or a file of the user's, would be replaced."""
        if (self.work / STATE).exists():
            raise InputError(
                f"{self.path} holds an unfinished run: use --resume to go on with it, or {remedy} "
                "to replace it"
            )
        if self.finished:
            raise InputError(f"{self.path} already holds a result: use {remedy} to replace it")
        for name in NAMES:
            if os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name} is in the way: choose another folder, or use {remedy} "
                    "to have it renamed"
                )

    def begin(self) -> None:
        """Make an empty staging folder."""
        with writing(self.path):
            shutil.rmtree(self.staging, ignore_errors=True)
            self.staging.mkdir(parents=True)

    def publish(self) -> None:
        """Replace the folder's result, if it has one, by the staged one."""
        with writing(self.path):
            for name in files_in(self.staging):
                flush(self.staging / name)
            self.staging.rename(self._ready)
            self._move_into_place()

    def _move_into_place(self) -> None:
        if (self._ready / RESULT).exists():
            # With no result.json, nobody can take a mixture of old and new files for a result.
            if self.finished:
                (self.path / RESULT).replace(self._previous)
            if self._previous.exists():
                self._remove_previous()
            for name in files_in(self._ready):
                if name != RESULT:
                    self._move(name)
            self._move(RESULT)
        if self._ready.exists():
            # The resume state goes first: while `ready` stands, this is done again after a kill.
            for file in self.work.iterdir():
                if file.is_file() and file != self._lock_file:
                    file.unlink()
            shutil.rmtree(self._ready)

    def _remove_previous(self) -> None:
        """Remove the files that the old result lists, and those added to it. Nothing else."""
        listed = peek(self._previous).get("files")
        added = [file for file in self.path.glob("*.json") if attachment_owner(file) is not None]
        lists = [listed, *(peek(file).get("files") for file in added)]
        for own in lists:
            remove_listed(self.path, own)
        for file in added:
            file.unlink()
        if isinstance(listed, list):
            self._previous.unlink()
        else:
            self._previous.rename(self._spare_name(self.path / RESULT))

    def _move(self, name: str) -> None:
        target = self.path / name
        blocking = [p for p in target.parents if p.is_file()] + [target] * os.path.lexists(target)
        for foreign in blocking:
            foreign.rename(self._spare_name(foreign))
        target.parent.mkdir(parents=True, exist_ok=True)
        (self._ready / name).rename(target)

    @staticmethod
    def _spare_name(path: Path) -> Path:
        names = (path.with_name(f"{path.stem}.kept-{n}{path.suffix}") for n in count(1))
        return next(name for name in names if not os.path.lexists(name))


def files_in(folder: Path) -> list[str]:
    """List all files below a folder, by their relative paths."""
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def remove_listed(folder: Path, listed: object, kept: Collection[str] = ()) -> None:
    """Remove the `files` of a stored document, but for some, and the folders that this empties."""
    if not isinstance(listed, list):
        return
    for name in map(str, listed):
        if name not in kept and is_ours(name) and (folder / name).is_file():
            (folder / name).unlink()
            with suppress(OSError):
                for parent in PurePosixPath(name).parents[:-1]:
                    (folder / parent).rmdir()


def is_ours(name: str) -> bool:
    """Say whether a listed path is one that a result can have, so never outside its folder."""
    if _JOURNAL_OR_MAPS.fullmatch(name):
        return True
    parts = PurePosixPath(name).parts
    return bool(parts) and parts[0] in NAMES and ".." not in parts
