"""Arrays that live in scratch files, for a run whose values do not fit the memory budget.

They are mapped into memory, so they stay NumPy arrays at fixed addresses, and the sweeps need not
know. A thread hands their pages back to the system, which reads them again when they are touched.
The files have no name, so none outlives the process, however that ends.
"""

from __future__ import annotations

import errno
import math
import mmap
import os
import tempfile
import threading
from time import sleep
from typing import IO
from weakref import WeakSet, finalize

import numpy as np
import psutil
from numpy.typing import NDArray

from hdsa_tape.errors import HDSAError
from hdsa_tape.free_memory import address_room, describe
from hdsa_tape.memory.scratch import announce, scratch_folder

Array = NDArray[np.float64]

_SMALLEST = 1024  # bytes; a smaller array is little more than its Python object
_FIRST_FILE = 1 << 22
_GROWTH = 32e6  # of the process, before pages are handed back
_PAUSE = 0.005  # seconds, in which a sweep touches about as much again


class _Pages:
    """The mapped files of this process, and the thread that watches them while there are any."""

    def __init__(self) -> None:
        self._maps: WeakSet[mmap.mmap] = WeakSet()
        self._lock = threading.Lock()
        self._watched = False

    def add(self, mapped: mmap.mmap) -> None:
        with self._lock:
            self._maps.add(mapped)
            if not self._watched:
                self._watched = True
                threading.Thread(target=self._watch, name="hdsa-tape spill", daemon=True).start()

    def _watch(self) -> None:
        process = psutil.Process()
        least = 0
        while True:
            sleep(_PAUSE)
            least = min(least, now := process.memory_info().rss)
            with self._lock:
                if not self._maps:
                    self._watched = False
                    return
                if now - least > _GROWTH:
                    self._release()
                    least = process.memory_info().rss

    def _release(self) -> None:
        for mapped in self._maps:
            mapped.madvise(mmap.MADV_DONTNEED)  # loses nothing of a shared file


_PAGES = _Pages()


class Spill:
    """Leaves the first `room` bytes of arrays in memory, and puts the rest on disk.

    A file is given back when the last array in it is dropped.

    Attributes
    ----------
    in_memory
        The bytes that it has left in memory.
    """

    def __init__(self, room: float = math.inf) -> None:
        self.room = room
        self.in_memory = 0
        self._file: IO[bytes] | None = None
        self._map: mmap.mmap | None = None
        self._used = 0
        self._sizes: list[int] = []

    def takes(self, nbytes: int) -> bool:
        """Whether an array of this size goes to disk. If not, it counts against the room."""
        if nbytes < _SMALLEST:
            return False
        self.room -= nbytes
        if self.room < 0:
            return True
        self.in_memory += nbytes
        return False

    def keep(self, array: Array) -> Array:
        """Return an array, or its copy on disk."""
        if not self.takes(array.nbytes):
            return array
        copy = self.empty(array.shape)
        assert self._file is not None
        # Several times as fast as writing through the map, which faults on each page.
        data = np.ascontiguousarray(array, dtype=float).data.cast("B")
        start = self._used
        try:
            while data:
                data = data[os.pwrite(self._file.fileno(), data, start - len(data)) :]
        except OSError as error:
            raise self._full(error, array.nbytes) from error
        return copy

    def empty(self, shape: tuple[int, ...]) -> Array:
        """Return a new array on disk, aligned to a cache line."""
        count = math.prod(shape)
        start = self._used + -self._used % 64
        if self._map is None or start + 8 * count > len(self._map):
            # Files grow with the whole, as each holds a descriptor open.
            self._map = self._open(max(8 * count, _FIRST_FILE, sum(self._sizes) // 16))
            start = 0
        self._used = start + 8 * count
        return np.frombuffer(self._map, float, count, start).reshape(shape)

    def _open(self, size: int) -> mmap.mmap:
        folder = scratch_folder()
        announce(folder)
        try:
            file = tempfile.TemporaryFile(buffering=0, dir=folder.path)  # noqa: SIM115
            try:
                _reserve(file, size)
                mapped = mmap.mmap(file.fileno(), size)
            except OSError:
                file.close()
                raise
        except OSError as error:
            raise self._full(error, size) from error
        if self._file is not None:
            self._file.close()
        self._file = file
        self._sizes.append(size)
        finalize(mapped, _forget, file, self._sizes, size)
        _PAGES.add(mapped)
        return mapped

    def _full(self, error: OSError, size: int) -> HDSAError:
        remedy = "Set TMPDIR to a larger disk, or raise memory_budget."
        if error.errno == errno.ENOMEM and address_room() < math.inf:
            remedy = "Scratch files count against ulimit -v, as memory does: raise that."
        return HDSAError(
            f"the values of this run exceed the memory budget, and {scratch_folder().path} cannot "
            f"take {describe(size)} more of them after {describe(sum(self._sizes))}: "
            f"{error.strerror}. {remedy}"
        )


def _reserve(file: IO[bytes], size: int) -> None:
    """Take the space now: on a full disk, a write through the map would kill the process."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
    else:
        for start in range(0, size, _FIRST_FILE):
            file.write(bytes(min(_FIRST_FILE, size - start)))


def _forget(file: IO[bytes], sizes: list[int], size: int) -> None:
    file.close()
    sizes.remove(size)
