"""What all figures of a result share: the parameters' colours, the unit of length, the data."""

from __future__ import annotations

import csv
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from hdsa_tape.analysis.phrases import called
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.space import Array
from hdsa_tape.report import wording
from hdsa_tape.report.figures import AXES
from hdsa_tape.storage.containers import reading
from hdsa_tape.storage.staging import OBSERVATIONS

_MOST_MARKS = 400
_BOXES = {1: 150, 2: 45, 3: 14}  # along each side of the grid that thins dense data, by dimension

Sites = dict[tuple[float, ...], str]
"""The distinct places of the data, each with its station's name or with ""."""


@dataclass(frozen=True, eq=False)
class Backdrop:
    """The setting of a result's figures."""

    result: Result

    @cached_property
    def colours(self) -> dict[str, str]:
        """The colour of each parameter, under its name and under its label."""
        by_name = wording.colours(self.result)
        known = wording.parameters(self.result)
        return {called(known[name]): colour for name, colour in by_name.items()} | by_name

    def without_names(self, words: str) -> str:
        """Drop the names that follow the controls' labels, where those tell the controls apart."""
        controls = self.result.impact.controls if self.result.impact else []
        labels = [control["label"] for control in controls]
        for control, label in zip(controls, labels, strict=True):
            if label and labels.count(label) == 1:
                words = words.replace(called(control), label)
        return words

    @property
    def mesh_unit(self) -> str | None:
        """That of the coordinates, if it is known."""
        return self.result.impact.mesh_unit if self.result.impact else None

    def unit_of(self, points: Array) -> str | None:
        """Return the unit of given places: the mesh's, unless they clearly lie in another space."""
        is_elsewhere = self._sites and not self._has_sites(points.shape[1])
        return None if is_elsewhere else self.mesh_unit

    def marks(self, dimension: int) -> list[tuple[str, tuple[float, ...]]]:
        """Return the named places of the data, if they are few enough to mark each."""
        if not self._has_sites(dimension) or len(self._sites) > _MOST_MARKS:
            return []
        return [(name, point) for point, name in self._sites.items()]

    def dots(self, dimension: int) -> Array | None:
        """Return the places of the data, thinned so that gaps and lone readings still show."""
        return self._dots if self._has_sites(dimension) else None

    def are_sites(self, points: Array) -> bool:
        """Say whether all of these points are places of the data."""
        return all(tuple(point) in self._sites for point in points.tolist())

    def _has_sites(self, dimension: int) -> bool:
        return bool(self._sites) and len(next(iter(self._sites))) == dimension

    @cached_property
    def _dots(self) -> Array:
        points = np.array(list(self._sites))
        if len(points) <= _MOST_MARKS:
            return points
        spans = np.ptp(points, axis=0)
        sides = spans.clip(spans.max() / 5) / _BOXES[points.shape[1]]  # a thin map is stretched
        boxes = np.floor((points - points.min(axis=0)) / sides)
        return points[np.unique(boxes, axis=0, return_index=True)[1]]

    @cached_property
    def _sites(self) -> Sites:
        found = _fitted_sites(self.result) or _observed_sites(self.result)
        return {point: name for point, name in found.items() if point and np.isfinite(sum(point))}


def _fitted_sites(result: Result) -> Sites:
    columns = result.fit.columns if result.fit else {}
    axes = [columns[axis].tolist() for axis in AXES if axis in columns]
    return dict(zip(zip(*axes, strict=True), columns["station"], strict=True)) if axes else {}


def _observed_sites(result: Result) -> Sites:
    """Return the places of a problem that has observations, but makes its misfit itself."""
    if result.problem is not None and result.problem.observations is not None:
        return dict.fromkeys(map(tuple, result.problem.observations.coordinates.tolist()), "")
    folder = result.provenance.get("folder")
    if folder is None or not (Path(folder) / OBSERVATIONS).exists():
        return {}
    path = Path(folder) / OBSERVATIONS
    with reading(path), path.open(encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file)
        axes = [axis for axis in AXES if axis in (rows.fieldnames or ())]
        return {
            tuple(float(row[axis] or "nan") for axis in axes): row.get("station", "")
            for row in rows
        }
