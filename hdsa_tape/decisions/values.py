"""What every decision has in common: it prints, and it can be stored beside its result."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from typing import Any, ClassVar

from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.tables import as_text, tables_of
from hdsa_tape.errors import InputError
from hdsa_tape.io.document import load, result_folder
from hdsa_tape.io.extras import write_extra
from hdsa_tape.io.ranks import on_root
from hdsa_tape.io.store import write_page


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """An answer in words and tables. On several ranks, call `save` on all of them."""

    kind: ClassVar[str]
    # Plain data, the same on every rank: what is stored, and what the tables are made of.
    _record: dict[str, Any]
    _result: Result
    _writers: Any = field(default=None, kw_only=True)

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

        def write() -> None:
            require_home(self._result, directory)
            write_extra(directory, self.kind, self._record)
            write_page(result_folder(directory))

        on_root(self._writers or self._result.live.model.controls.comm, write)

    def __str__(self) -> str:
        return as_text(self._record, tables_of(self.kind, self._record))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._record['findings'][0]}>"

    def _repr_html_(self) -> str:
        from hdsa_tape.report.decisions import notebook_html

        return notebook_html(self.kind, self._record)


def require_home(result: Result, directory: str | os.PathLike[str]) -> None:
    """Refuse a folder that holds another result. One restored from it differs by rounding."""
    stored = load(directory)
    ours, theirs = result.set_indices, stored.set_indices
    slack = 1e-4 * max(ours.values(), default=0.0)
    if not (
        (stored.rank, list(theirs)) == (result.rank, list(ours))
        and math.isclose(stored.objective, result.objective, rel_tol=1e-6, abs_tol=1e-20)
        and all(abs(ours[name] - theirs[name]) <= slack for name in ours)
    ):
        raise InputError(
            f"{directory} holds another result than the one that this was derived from. "
            "Save that one first, with result.save(directory)."
        )
