"""The file in a result's folder from which long sampling goes on."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.json_values import Measured, from_json
from hdsa_tape.objective.protocol import Forecast, Objective
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.storage.attachments import read_attachment, require_home, result_id, write_attachment
from hdsa_tape.storage.containers import reading
from hdsa_tape.storage.document import result_folder


class _Signed(TypedDict):
    quantities: NotRequired[list[Measured]]


@dataclass(frozen=True)
class Work:
    """What decides the samples: a `key`, and a `signature` that may differ by rounding."""

    key: str
    signature: list[float]

    @staticmethod
    def of(
        model: Objective,
        forecasts: Mapping[str, Forecast],
        words: Sequence[str],
        numbers: Sequence[float] = (),
    ) -> Work:
        """Add the quantities. Their size, or that of their slopes, changes if one is redefined."""
        signature = []
        for forecast in forecasts.values():
            in_z = model.controls.norm(forecast.gradient)
            in_theta = model.parameters.norm(forecast.parameter_gradient)
            signature += [forecast.value, in_z, in_theta]
        return Work(" ".join([*words, *forecasts]), [*signature, *numbers])

    def is_signed(self, signature: Sequence[float]) -> bool:
        """Whether a signature is this one."""
        ours = self.signature
        return len(signature) == len(ours) and np.allclose(signature, ours, rtol=1e-6, atol=0)


def words_of_draw(covariance: Covariance, seed: int) -> list[str]:
    """Return a draw, which stands for the seed, Σ and the partition of any field at once."""
    draw = np.concatenate(covariance.space.comm.allgather(covariance.sample(seed, 0)))
    return [f"{x:.9g}" for x in draw + 0.0]


class Journal:
    """A file for each `Work`, so that none replaces or misleads another. Use it on one rank."""

    def __init__(self, directory: str | os.PathLike[str], result: Result, work: Work) -> None:
        self._directory = directory
        self._result = result
        self._work = work
        self._name = _name(work.key)

    @property
    def file(self) -> Path:
        """Where it is. That is settled by `read`."""
        return result_folder(self._directory) / f"{self._name}.json"

    def read(self, shape: Any) -> Record | None:
        """Return what is stored, if anything. The name moves on past files of other signatures."""
        require_home(self._result, self._directory)
        while (file := self.file).exists():
            content = read_attachment(file, result_id(file.parent))
            with reading(file):
                stored: Record = from_json(shape, content)
                if self._work.is_signed(from_json(_Signed, content).get("quantities", [])):
                    return stored
            self._name = _name(self._name)
        return None

    def write(self, content: Record) -> None:
        """Store this in place of what was there. Any `files` of it go when the result does."""
        signed = {"quantities": self._work.signature, **content}
        write_attachment(self._directory, self._name, signed)


def _name(text: str) -> str:
    return f"samples-{hashlib.sha256(text.encode()).hexdigest()[:10]}"
