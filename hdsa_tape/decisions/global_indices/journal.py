"""The samples of the global indices so far, kept in the folder of their result."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

import numpy as np

from hdsa_tape.aliases import Comm, Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.global_indices.draw import Sample
from hdsa_tape.decisions.journal import Journal, Work, words_of_draw
from hdsa_tape.json_values import Count, Finite, Measured, from_json
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.ranks import on_root
from hdsa_tape.storage.containers import reading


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
    samples: list[_Entry]


class SampleJournal:
    """The samples for one seed and covariance.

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
        self._everyone = everyone
        self._space = covariance.space
        self._seed = seed
        self._stored: dict[int, Record] = {}
        self._journal: Journal | None = None
        if directory is None:
            return
        model = result.solution.model
        forecasts = {name: result.solution.point.forecast(name) for name in model.quantities}
        work = Work.of(model, forecasts, words_of_draw(covariance, seed))
        journal = self._journal = Journal(directory, result, work)

        def read() -> dict[int, Record]:
            found = journal.read(_Journal) or {"samples": []}
            with reading(journal.file):
                self._require_whole(found["samples"], len(forecasts))
            self._stored = {entry["number"]: entry for entry in found["samples"]}
            self._write()  # a folder that cannot be written is refused before the work
            return self._stored

        self._stored = on_root(everyone, read)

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

    def samples(self) -> list[Sample]:
        """Return those that were stored."""
        own = slice(self._space.offset, self._space.offset + self._space.local_size)
        found = [Sample(**entry) for entry in self._stored.values()]
        return [s if s.failure else replace(s, indices=np.array(s.indices)[own]) for s in found]

    def add(self, samples: list[Sample]) -> None:
        """Store more. Call it on all ranks of all groups."""
        if self._journal is None:
            return
        for sample in samples:
            pieces: Any = self._space.comm.gather(sample.indices)
            if self._everyone.rank == 0:
                whole = None if sample.failure else np.concatenate(pieces)
                self._stored[sample.number] = vars(sample) | {"indices": whole}
        on_root(self._everyone, self._write)

    def _write(self) -> None:
        samples = [self._stored[number] for number in sorted(self._stored)]
        if self._journal is not None:
            self._journal.write({"seed": self._seed, "samples": samples})
