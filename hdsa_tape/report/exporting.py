"""`to_xarray` and `export`, of a result or of an answer."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from hdsa_tape import validation
from hdsa_tape.aliases import Comm
from hdsa_tape.analysis.phrases import listed
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.answers.summary import Display, Summary
from hdsa_tape.decisions.stored import read_answers
from hdsa_tape.errors import InputError
from hdsa_tape.extras import require
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.observations.systems import checked_system
from hdsa_tape.progress import reported, say
from hdsa_tape.ranks import is_root, on_each, on_root
from hdsa_tape.storage import export_files
from hdsa_tape.storage.export_grid import ExportGrid, MeshSystem, export_grid
from hdsa_tape.storage.export_names import Layer, checked_names, chosen, layers_of
from hdsa_tape.storage.field_map import Map
from hdsa_tape.storage.map_wording import in_mesh_unit
from hdsa_tape.storage.maps import (
    NO_FIELD,
    answer_maps,
    folder_of,
    informed_maps,
    is_as_stored,
    result_maps,
    stored_answer_maps,
    why_missing,
)

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True)
class Export:
    """The maps of a result, or of a live answer to it, and the options of `Result.to_xarray`.

    Attributes
    ----------
    answer
        Its summary and its maps.
    writers
        All ranks that hold that answer, if those are more than the mesh's.
    """

    result: Result
    grid: Any
    maps: Any
    crs: Any
    mesh_unit: str | None
    answer: tuple[Summary, dict[str, ControlMap]] | None = None
    writers: Comm | None = None

    @interrupts_held()
    @reported("Exporting")
    def to_xarray(self) -> Dataset:
        """Return the maps on the grid, on every rank."""
        require("xarray", "grids", "to_xarray")
        return self._dataset(*self._planned())

    @interrupts_held()
    @reported("Exporting")
    def write(self, file: Any, force: bool) -> Dataset | None:
        """Write the maps to a file. Return them, on the ranks that took part."""
        name = validation.path("file", file)
        check = partial(export_files.checked_file, name, validation.flag("force", force))
        comm, members = self._ranks()
        if comm is None and not is_root():  # every rank has loaded the same result
            return None
        # The members of an Ensemble hold the same maps, and the first writes them.
        path = on_root(members, lambda: on_root(comm, check))
        layers, grid = self._planned()
        if export_files.is_geotiff(path):
            export_files.require_raster(grid, len(layers))
        dataset = self._dataset(layers, grid)
        on_root(members, lambda: on_root(comm, lambda: export_files.write_dataset(dataset, path)))
        return dataset

    def _dataset(self, layers: list[Layer], grid: ExportGrid) -> Dataset:
        dataset = export_files.dataset_of(layers, grid)
        if lines := self._warnings({layer.map.kind for layer in layers}):
            dataset.attrs["comment"] = "\n".join(lines)  # a file is read without its report
        return dataset

    def _warnings(self, kinds: set[str]) -> list[str]:
        """Return those of the analysis and of the answers of these kinds, under headings."""
        by_source = {"The analysis": self.result.diagnostics["warnings"]}
        for kind, shown in self._answers.items():
            if kind in kinds:
                by_source[f"The answer {kind}"] = shown.warnings
        lines = []
        for source, warnings in by_source.items():
            if warnings:
                lines += [f"{source} warned:", *warnings]
        return lines

    @cached_property
    def _answers(self) -> dict[str, Display]:
        """The live answer, or those in the folder of a loaded result, by kind."""
        if self.answer is not None:
            summary = self.answer[0]
            return {summary.kind: summary.display()}
        if self.result.subspace is None and is_as_stored(self.result):
            return read_answers(folder_of(self.result), _leave_out)
        return {}

    def _ranks(self) -> tuple[Comm | None, Comm | None]:
        """Return the ranks that export together, and those between an Ensemble's members."""
        if self.writers is not None or self.result.subspace is None:
            return self.writers, None
        from hdsa_tape.problem.inverse_problem import internals  # loads Firedrake

        solution = self.result.solution
        return solution.controls.comm, internals(solution.problem).members

    def _planned(self) -> tuple[list[Layer], ExportGrid]:
        system = self._mesh_system()
        layers = self._layers(system.unit)
        for caveat in dict.fromkeys(layer.map.caveat for layer in layers if layer.map.caveat):
            names = [layer.name for layer in layers if layer.map.caveat == caveat]
            say(f"{listed(names)}: {caveat}")
        domains = list(dict.fromkeys(layer.map.domain for layer in layers))
        extents = [(domain.bounds, domain.spacing) for domain in domains]
        plan = partial(export_grid, self.grid, extents, system, len(layers))
        return layers, on_each(self._ranks()[0], plan)

    def _mesh_system(self) -> MeshSystem:
        known = self.result.problem or self.result.impact
        crs = checked_system("crs", self.crs)
        stated = checked_system("crs", known and known.crs)
        if crs and stated and not crs.equals(stated, ignore_axis_order=True):
            raise InputError(
                f"crs= names the mesh's coordinate system, which the problem gives as "
                f"{stated.name}. For maps in another, give grid= a file that is in it."
            )
        unit = validation.optional(validation.text, "mesh_unit", self.mesh_unit)
        return MeshSystem(crs or stated, unit or self._problems_unit(), is_stated=bool(unit))

    def _problems_unit(self) -> str | None:
        known = self.result.problem or self.result.impact
        return known.mesh_unit if known else None

    def _all_maps(self) -> list[Map]:
        result = self.result
        if self.answer is not None:
            summary, of_answer = self.answer
            return answer_maps(result, summary.kind, of_answer)
        maps = result_maps(result)
        for kind, shown in self._answers.items():
            try:
                maps += stored_answer_maps(result, kind, shown)
            except InputError as error:
                _leave_out(error)
        return maps

    def _layers(self, unit: str | None) -> list[Layer]:
        names = checked_names(self.maps)
        maps = self._all_maps()
        if self.answer is None and any(name.startswith("informed") for name in names or ()):
            maps += informed_maps(self.result)
        if unit and unit != (taken := self._problems_unit()):
            maps = [in_mesh_unit(entry, unit, taken) for entry in maps]
        layers = layers_of(maps)
        missing = why_missing(self.result) if self.answer is None else NO_FIELD
        if not layers and self.answer is not None:
            raise InputError("This answer has no map of a field. `tables` has its numbers.")
        if not layers:
            raise InputError(f"This result has no map to put on a grid. {missing}")
        if names is not None:
            layers = chosen(layers, names, missing)
        elif missing != NO_FIELD:
            say(missing)
        return _on_one_grid(layers, may_leave_out=names is None)


def _leave_out(error: InputError) -> None:
    say(f"Left out: {error}")


def _on_one_grid(layers: list[Layer], *, may_leave_out: bool) -> list[Layer]:
    """Return those whose meshes fill a space of the same dimension as the first that does."""
    domains = [layer.map.domain for layer in layers]
    filling = [domain for domain in domains if domain.cell_dimension == domain.dimension]
    if not filling:
        raise InputError(
            "These maps lie on a surface or a curve in space, which no grid fits. A saved result "
            "has them for ParaView."
        )
    dimension = filling[0].dimension
    fits = [domain.cell_dimension == domain.dimension == dimension for domain in domains]
    others = [layer.name for layer, own in zip(layers, fits, strict=True) if not own]
    if others:
        cause = f"A grid of {dimension} dimensions cannot hold {listed(others)}"
        if not may_leave_out:
            raise InputError(f"{cause}. Ask for the maps of each mesh apart.")
        say(f"{cause}, whose mesh is of another kind. Ask for those apart, with maps=.")
    return [layer for layer, own in zip(layers, fits, strict=True) if own]
