"""The samples of the global indices so far, kept in the folder of their result."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from typing import Any

import numpy as np

from hdsa_tape.aliases import Comm, Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.global_indices.draw import Sample
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.ranks import on_root
from hdsa_tape.storage.attachments import read_attachments, require_home, write_attachment
from hdsa_tape.storage.containers import reading
from hdsa_tape.storage.document import result_folder


class SampleJournal:
    """A file for each seed and covariance, so that none ever replaces or misleads another.

    Parameters
    ----------
    directory
        The result's folder, or None to keep nothing.
    everyone
        All ranks of all groups. The first must be the first of its group.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str] | None,
        result: Result,
        covariance: Covariance,
        seed: int,
        everyone: Comm,
    ) -> None:
        self._directory = directory
        self._everyone = everyone
        self._space = covariance.space
        self._stored: dict[int, Record] = {}
        if directory is None:
            return
        # A draw stands for the seed, the covariance and the partition of any field at once.
        draw = np.concatenate(self._space.comm.allgather(covariance.sample(seed, 0)))
        text = " ".join([*(f"{x:.9g}" for x in draw + 0.0), *result.solution.model.quantities])
        self._name = f"samples-{hashlib.sha256(text.encode()).hexdigest()[:10]}"
        self._seed = seed
        self._signature = _signature(result)

        def read() -> dict[int, Record]:
            require_home(result, directory)
            with reading(result_folder(directory) / f"{self._name}.json"):
                stored = read_attachments(directory)
                while self._name in stored and not self._fits(stored[self._name]):
                    self._name = f"samples-{hashlib.sha256(self._name.encode()).hexdigest()[:10]}"
                found = stored.get(self._name, {"samples": []})["samples"]
                for entry in found:
                    Sample(**entry)
                    if entry["failure"] is None:
                        np.array(entry["indices"], dtype=float).reshape(self._space.size)
            self._stored = {entry["number"]: entry for entry in found}
            self._write()  # a folder that cannot be written is refused before the work
            return self._stored

        self._stored = on_root(everyone, read)

    def _fits(self, stored: Record) -> bool:
        """Whether stored samples hold the values of the quantities as they are defined now."""
        theirs = stored.get("quantities", [])
        ours = self._signature
        return len(theirs) == len(ours) and np.allclose(theirs, ours, rtol=1e-6, atol=0)

    def samples(self) -> list[Sample]:
        """Return those that were stored."""
        own = slice(self._space.offset, self._space.offset + self._space.local_size)
        found = [Sample(**entry) for entry in self._stored.values()]
        return [s if s.failure else replace(s, indices=np.array(s.indices)[own]) for s in found]

    def add(self, samples: list[Sample]) -> None:
        """Store more. Call it on all ranks of all groups."""
        if self._directory is None:
            return
        for sample in samples:
            pieces: Any = self._space.comm.gather(sample.indices)
            if self._everyone.rank == 0:
                whole = None if sample.failure else np.concatenate(pieces)
                self._stored[sample.number] = vars(sample) | {"indices": whole}
        on_root(self._everyone, self._write)

    def _write(self) -> None:
        samples = [self._stored[number] for number in sorted(self._stored)]
        if self._directory is not None:
            write_attachment(
                self._directory,
                self._name,
                {"seed": self._seed, "quantities": self._signature, "samples": samples},
            )


def _signature(result: Result) -> list[float]:
    """Return numbers that change if a quantity is redefined: its size, and that of its slopes."""
    model = result.solution.model
    point = result.solution.point
    found = []
    for forecast in map(point.forecast, model.quantities):
        slopes = (
            model.controls.norm(forecast.gradient),
            model.parameters.norm(forecast.parameter_gradient),
        )
        found += [forecast.value, *slopes]
    return found
