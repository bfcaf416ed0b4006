"""The chains so far, kept in the folder of their result."""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path
from time import monotonic
from typing import Any, TypedDict

import numpy as np

from hdsa_tape.aliases import Comm
from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.journal import Journal, Work
from hdsa_tape.json_values import Count, from_json
from hdsa_tape.linalg.space import Space
from hdsa_tape.ranks import on_each, on_root
from hdsa_tape.storage.containers import open_archive
from hdsa_tape.storage.rows import read_header, write_pieces
from hdsa_tape.uncertainty.chain import ChainState
from hdsa_tape.uncertainty.chain_record import ChainRecord, Thinned

_PAUSE = 2.0  # the fewest seconds between two writings
_PAUSE_OVER_WRITING = 20


class _Listing(TypedDict):
    files: list[str]


class _Counts(TypedDict):
    """What the header holds of a `ChainRecord`. Each `Thinned` has its `most` and its `stride`."""

    rounds: Count
    runs: Count
    warm_up_runs: Count
    endings: dict[str, Count]
    traces: list[Count]
    fields: list[Count]


class ChainJournal:
    """An archive with the whole `ChainRecord`, beside the `Journal` that owns it.

    Call it on `everyone`, which is all ranks of all groups. They hold the same record.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str],
        result: Result,
        work: Work,
        space: Space,
        everyone: Comm,
    ) -> None:
        self._space = space
        self._everyone = everyone
        self._writes = space.comm.bcast(everyone.rank) == 0
        self._due = 0.0

        def claim() -> Path:
            journal = Journal(directory, result, work)
            journal.read(_Listing)
            archive = journal.file.with_suffix(".npz")
            journal.write({"files": [archive.name]})  # a folder that cannot be written is refused
            return archive

        self.file = on_root(everyone, claim)

    def read(self) -> ChainRecord | None:
        """Return the stored record, if there is one."""
        if not on_root(self._everyone, self.file.exists):
            return None
        return on_each(self._everyone, self._read)

    def _read(self) -> ChainRecord:
        header = read_header(self.file)
        rank = self._space.comm.rank
        with open_archive(self.file) as archive:
            counts = from_json(_Counts, header)
            rows = [archive[f"z_{rank}"], archive["objectives"], archive[f"gradients_{rank}"]]
            return ChainRecord(
                states=[ChainState(*row) for row in zip(*rows, archive["values"], strict=True)],
                levels=archive["levels"].tolist(),
                runs=counts["runs"],
                warm_up_runs=counts["warm_up_runs"],
                traces=_thinned(counts["traces"], archive["traces"]),
                fields=_thinned(counts["fields"], archive[f"fields_{rank}"]),
                mean=archive[f"mean_{rank}"],
                squares=archive[f"squares_{rank}"],
                rounds=counts["rounds"],
                endings=Counter(counts["endings"]),
            )

    def offer(self, record: ChainRecord) -> None:
        """Write it, unless that would take more than a twentieth of the time."""
        if self._everyone.bcast(monotonic() >= self._due):
            self.write(record)

    def write(self, record: ChainRecord) -> None:
        """Store it in place of the last, whole or not at all."""
        started = monotonic()
        on_each(self._everyone, lambda: self._write(record) if self._writes else None)
        now = monotonic()
        self._due = now + max(_PAUSE, _PAUSE_OVER_WRITING * (now - started))

    def _write(self, record: ChainRecord) -> None:
        counts = {
            "rounds": record.rounds,
            "runs": record.runs,
            "warm_up_runs": record.warm_up_runs,
            "endings": dict(record.endings),
            "traces": [record.traces.most, record.traces.stride],
            "fields": [record.fields.most, record.fields.stride],
        }
        own = {
            "z": np.array([state.z for state in record.states]),
            "gradients": np.array([state.gradient for state in record.states]),
            "fields": np.array(record.fields.draws),
            "mean": record.mean,
            "squares": record.squares,
        }
        whole = {
            "objectives": np.array([state.objective for state in record.states]),
            "values": np.array([state.values for state in record.states]),
            "levels": np.array(record.levels),
            "traces": np.array(record.traces.draws),
        }
        header = {"sizes": [self._space.size], **counts}
        write_pieces(self._space.comm, self.file, header, own, whole)


def _thinned(counts: list[int], draws: Any) -> Thinned:
    most, stride = counts
    return Thinned(most, stride, list(draws))
