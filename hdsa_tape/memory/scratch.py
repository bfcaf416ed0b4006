"""Where scratch files go, and how much they can take."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hdsa_tape.free_memory import address_room, ranks_here
from hdsa_tape.progress import say

_MOUNTS = Path("/proc/self/mounts")
_IN_MEMORY = {"tmpfs", "ramfs", "devtmpfs"}
_OTHER_FOLDERS = ("/var/tmp", os.curdir)


@dataclass(frozen=True)
class ScratchFolder:
    """The folder that is used, in place of the temporary folder `asked` if that is no disk."""

    path: str
    asked: str
    is_disk: bool

    def room(self) -> float:
        """Return the bytes that a rank can move out of memory.

        Half of a limited address space is left to what stays in memory.
        """
        if not self.is_disk:
            return 0.0
        return min(shutil.disk_usage(self.path).free / ranks_here(), address_room() / 2)

    def obstacle(self) -> str:
        """Say what limits `room`, and the remedy."""
        if not self.is_disk:
            return f"{self.path} is itself held in memory (a tmpfs); set TMPDIR to a disk"
        if self.room() >= address_room() / 2:
            return "scratch files count against ulimit -v too; raise that"
        return f"{self.path} is too full; set TMPDIR to a larger disk"


def scratch_folder() -> ScratchFolder:
    """Return the temporary folder, or a disk at hand if files there would take memory."""
    return _choose(tempfile.gettempdir(), _OTHER_FOLDERS, _MOUNTS)


@cache
def announce(folder: ScratchFolder) -> None:
    """Say once where the files go, if that is not what a user would expect."""
    if not folder.is_disk:
        say(f"Scratch files save no memory here: {folder.obstacle()}.")
    elif folder.path != folder.asked:
        say(
            f"{folder.asked} is held in memory (a tmpfs), so scratch files go to {folder.path}. "
            "Set TMPDIR to choose another disk."
        )


@cache
def _choose(asked: str, others: Sequence[str], mounts: Path) -> ScratchFolder:
    for path in (asked, *map(os.path.abspath, others)):
        if _file_system(path, mounts) not in _IN_MEMORY and os.access(path, os.W_OK | os.X_OK):
            return ScratchFolder(path, asked, is_disk=True)
    return ScratchFolder(asked, asked, is_disk=_file_system(asked, mounts) not in _IN_MEMORY)


def _file_system(path: str, mounts: Path) -> str | None:
    """Return the kind of file system that holds a path, if the system tells."""
    try:
        lines = os.fsdecode(mounts.read_bytes()).splitlines()
    except OSError:
        return None
    kinds = {}  # a later mount hides an earlier one at the same place
    for _, place, kind, *_ in (line.split(" ") for line in lines):
        unescaped = re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), place)
        kinds[Path(unescaped)] = kind
    real = Path(path).resolve()
    return next((kinds[place] for place in (real, *real.parents) if place in kinds), None)
