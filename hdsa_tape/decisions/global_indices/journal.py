"""The samples of the global indices so far, kept in the folder of their result."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from hdsa_tape.aliases import Comm, Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.global_indices.draw import Sample
from hdsa_tape.json_values import Count, Finite, Measured, from_json
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.ranks import on_root
from hdsa_tape.storage.attachments import read_attachment, require_home, result_id, write_attachment
from hdsa_tape.storage.containers import reading
from hdsa_tape.storage.document import result_folder


class _Entry(TypedDict):
    """A stored `Sample`."""

    number: Count
    actions: Count
    failure: str | None
    indices: Any
    set_indices: Any
    values: Any
    rank: Any
    effects: NotRequired[list[Measured] | None]


class _Success(TypedDict):
    """What a sample holds that did not fail."""

    indices: list[Finite]
    set_indices: list[Finite]
    values: list[Measured]
    rank: Count


class _Journal(TypedDict):
    quantities: NotRequired[list[Measured]]
    samples: list[_Entry]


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
            found = self._find(result_folder(directory), len(result.solution.model.quantities))
            self._stored = {entry["number"]: entry for entry in found}
            self._write()  # a folder that cannot be written is refused before the work
            return self._stored

        self._stored = on_root(everyone, read)

    def _find(self, folder: Path, quantities: int) -> list[Record]:
        """Return the stored samples. The name moves on past files that are for other quantities."""
        while (file := folder / f"{self._name}.json").exists():
            content = read_attachment(file, result_id(folder))
            with reading(file):
                stored = from_json(_Journal, content)
                if self._fits(stored):
                    self._require_whole(stored["samples"], quantities)
                    return list(stored["samples"])
            self._name = f"samples-{hashlib.sha256(self._name.encode()).hexdigest()[:10]}"
        return []

    def _require_whole(self, samples: list[Record], quantities: int) -> None:
        names = len(self._space.parts)
        sizes = {"indices": self._space.size, "set_indices": names, "values": quantities}
        for i, entry in enumerate(samples):
            if unknown := entry.keys() - _Entry.__annotations__.keys():
                raise ValueError(f"its samples[{i}] has the unknown key {min(unknown)!r}")
            if entry["failure"] is not None:
                continue
            from_json(_Success, entry, key=f"samples[{i}]")
            wanted = sizes if entry.get("effects") is None else sizes | {"effects": names}
            for key, size in wanted.items():
                if len(entry[key]) != size:
                    raise ValueError(f"its samples[{i}].{key} does not have {size} numbers")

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
