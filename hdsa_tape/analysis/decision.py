"""What every decision has in common: it prints, and it can be stored beside its result."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from hdsa_tape.aliases import Comm, Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.space import Array
from hdsa_tape.presenter import presenter

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """What all the answers below share. Each prints; on several ranks, call `save` on all."""

    kind: ClassVar[str]
    # Plain data, the same on every rank: what is stored, and what the tables are made of.
    _record: Record
    _result: Result
    _writers: Comm | None = field(default=None, kw_only=True)
    # Vectors of the controls' space by title, which are drawn and stored with it.
    _maps: dict[str, Array] = field(default_factory=dict, kw_only=True)

    @property
    def findings(self) -> list[str]:
        """The answer, and how it was found, as sentences."""
        return [*self._record["findings"], *self._record["warnings"]]

    @property
    def hessian_actions(self) -> int:
        """The cost beyond that of the analysis."""
        return self._record["hessian_actions"]

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Add this to the folder of its result, and to the report there."""
        comm = self._writers or self._result.live.model.controls.comm
        presenter().save_decision(
            self.kind, self._record, self._result, self._maps, directory, comm
        )

    def plot(self, ax: Axes | None = None, *, number: int = 0) -> Axes:
        """Draw one of the figures of its part of the report, and return the Matplotlib axes."""
        return presenter().plot_decision(
            self.kind, self._record, self._result, self._maps, ax, number
        )

    def __str__(self) -> str:
        return presenter().decision_text(self.kind, self._record)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._record['findings'][0]}>"

    def _repr_html_(self) -> str:
        return presenter().decision_html(self.kind, self._record)
