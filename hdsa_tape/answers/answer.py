"""What every decision returns: it prints, plots, and can be stored beside its result."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

from hdsa_tape.aliases import Comm, Estimate
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.custom import checked_maps, checked_summary
from hdsa_tape.answers.figures import ControlMap, Figure
from hdsa_tape.answers.summary import Summary
from hdsa_tape.errors import InputError
from hdsa_tape.notes import Note
from hdsa_tape.presenter import presenter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from pandas import DataFrame
    from xarray import Dataset


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """What all the answers below share, and what `Answer.of` makes of a decision of your own.

    Each prints. On several ranks, call `save` and `plot` on all.
    """

    _summary: Summary = field(repr=False)
    _result: Result = field(repr=False)
    # By title, with coefficients as their values.
    _maps: dict[str, ControlMap] = field(default_factory=dict, kw_only=True, repr=False)
    # All ranks that hold this answer, if those are more than the mesh's.
    _writers: Comm | None = field(default=None, kw_only=True, repr=False)

    @classmethod
    def of(
        cls,
        result: Result,
        kind: str,
        *,
        title: str,
        notes: Sequence[str | Note],
        tables: Mapping[str, DataFrame] | None = None,
        figures: Sequence[Figure] = (),
        maps: Mapping[str, ControlMap | Estimate] | None = None,
        hessian_actions: int = 0,
        **attributes: Any,
    ) -> Self:
        """Return an answer of your own, which prints, plots, saves and joins the report.

        On several ranks, call it on all, with the same arguments apart from the maps.

        Parameters
        ----------
        result
            The result that it is about. A loaded one will do if there are no maps.
        kind
            The name of its file, such as "worst_case". Saving replaces the last one of its kind.
        title
            The heading of its section in the report.
        notes
            Its sentences, as text or as a `Note`. The first that is no warning is the answer.
        tables
            DataFrames by title, of numbers, text and truth values. NaN is an empty cell. An index
            other than row numbers becomes the first column.
        figures
            Each a `Chart` or a `Located`.
        maps
            Values of the controls by title: of the kind of `Result.estimate`, or arrays of
            coefficients. Give a change as `ControlMap(values, change=True)`.
        hessian_actions
            What it cost.
        **attributes
            The further fields of a subclass, which must be a frozen dataclass. They are not stored.
        """
        if not isinstance(result, Result):
            raise InputError(f"result must be a Result, not a {type(result).__name__}.")
        _require_attributes(cls, attributes)
        summary = checked_summary(kind, title, notes, tables, figures, hessian_actions)
        return cls(summary, result, _maps=checked_maps(result, maps), **attributes)

    @property
    def kind(self) -> str:
        """The name of its file, without ".json"."""
        return self._summary.kind

    @property
    def title(self) -> str:
        """The heading of its section in the report."""
        return self._summary.title

    @property
    def notes(self) -> list[Note]:
        """The answer, how it was found, and then any warnings."""
        return sorted(self._summary.notes, key=lambda note: note.warns)

    @property
    def findings(self) -> list[str]:
        """The sentences of `notes`."""
        return [note.text for note in self.notes]

    @property
    def tables(self) -> dict[str, DataFrame]:
        """Its tables by title, also those that are empty, with numbers in place of their text.

        A share that prints as 25% is 0.25, and a range is a pair. A column headed (%) is in per
        cent, as it prints.
        """
        return {table.title: table.to_df() for table in self._summary.tables()}

    @property
    def hessian_actions(self) -> int:
        """The cost beyond that of the analysis."""
        return self._summary.hessian_actions

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Add this to the folder of its result, and to the report there."""
        presenter().save_answer(self._summary, self._result, self._maps, directory, self._writers)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        number: int = 0,
        title: str | None = None,
        cmap: str | Colormap | None = None,
        vmin: float | None = None,
        vmax: float | None = None,
        slice: Mapping[str, float] | None = None,
    ) -> Axes:
        """Draw one of the figures of its part of the report, and return the Matplotlib axes.

        Parameters
        ----------
        ax, cmap, vmin, vmax, slice
            As in `Result.plot`.
        number
            Forecasts in time come first, then its maps, its charts, and its tables as bars.
        title
            In place of the number: the figure's title, or a part that no other has. If there is
            no such figure, the error lists them all.
        """
        look = {"cmap": cmap, "vmin": vmin, "vmax": vmax, "slice": slice}
        about = self._summary, self._result, self._maps
        return presenter().plot_answer(*about, ax, number, title, **look)

    def to_xarray(
        self,
        grid: Any = None,
        *,
        maps: str | Sequence[str] | None = None,
        crs: Any = None,
        mesh_unit: str | None = None,
    ) -> Dataset:
        """Return its maps on a grid, as `Result.to_xarray` does."""
        answer = (self._summary, self._maps), self._writers
        return presenter().Export(self._result, grid, maps, crs, mesh_unit, *answer).to_xarray()

    def export(
        self,
        file: str | os.PathLike[str],
        *,
        grid: Any = None,
        maps: str | Sequence[str] | None = None,
        crs: Any = None,
        mesh_unit: str | None = None,
        force: bool = False,
    ) -> None:
        """Write its maps as NetCDF or GeoTIFF, as `Result.export` does."""
        answer = (self._summary, self._maps), self._writers
        presenter().Export(self._result, grid, maps, crs, mesh_unit, *answer).write(file, force)

    def __str__(self) -> str:
        return presenter().answer_text(self._summary.display())

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.findings[0]}>"

    def _repr_html_(self) -> str:
        return presenter().answer_html(self._summary.display(), self.plot)


def _require_attributes(cls: type[Answer], attributes: Mapping[str, Any]) -> None:
    """Refuse attributes that are not the fields which a subclass adds."""
    inherited = {entry.name for entry in fields(Answer)}
    added = {e.name: e for e in fields(cls) if e.init and e.name not in inherited}
    for name, entry in added.items():
        if hasattr(Answer, name):
            raise InputError(f"Every Answer has {name!r}: give that field another name.")
        required = entry.default is MISSING and entry.default_factory is MISSING
        if required and name not in attributes:
            raise InputError(f"{cls.__name__}.of needs {name}=.")
    unknown = [name for name in attributes if name not in added]
    if unknown:
        raise InputError(
            f"{cls.__name__} has no field {unknown[0]!r}. `of` takes title, notes, tables, figures "
            "and maps. For further attributes, make a subclass with @dataclass(frozen=True)."
        )
