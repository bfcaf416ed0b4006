"""The estimate, an effect, a sensitivity or an answer's map, where it lives."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.error_phrases import cause
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.progress import say
from hdsa_tape.report import wording
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.field_maps import OVERSHOOT
from hdsa_tape.report.figures import has_both_signs, length_unit, varying_axes, with_unit
from hdsa_tape.report.plotting.colours import Scale
from hdsa_tape.report.plotting.lettering import short_name
from hdsa_tape.report.plotting.maps import Look, plot_positions, plot_sheet
from hdsa_tape.report.sheets import (
    Sheet,
    indices_at_places,
    is_magnitude,
    on_boundary,
    sensitivity_map,
    sheet_of,
    view_of,
)
from hdsa_tape.storage.field_map import Map
from hdsa_tape.storage.map_wording import INFORMED, described, is_part, per_measure, which_part
from hdsa_tape.storage.maps import folder_of, informed_maps, result_maps, why_missing
from hdsa_tape.storage.pictures import Picture, load_pictures


@dataclass(frozen=True)
class Panel:
    """The user's axes, `scale`, and `levels` of a slice by axis."""

    ax: Axes
    backdrop: Backdrop
    scale: Scale
    levels: Mapping[int, float]

    @property
    def result(self) -> Result:
        """What is drawn."""
        return self.backdrop.result

    def require_no_slice(self) -> None:
        """Refuse a slice of what is no field."""
        if self.levels:
            raise InputError("slice= needs a field on a mesh, and this figure shows none.")

    def require_plain(self, *, limits: bool = False) -> None:
        """Refuse what only a map takes. With `limits`, the figure has an axis for those."""
        self.require_no_slice()
        refused = ["cmap"] if limits else ["cmap", "vmin", "vmax"]
        for key in refused:
            if getattr(self.scale, key) is not None:
                raise InputError(f"{key}= is for a map, and this figure is none.")

    def look(self, title: str, label: str, dimension: int, control: Record) -> Look:
        """Return the look of values on a control's mesh, which marks the data if they are few."""
        marks = [at for _, at in self.backdrop.marks(dimension)]
        view = np.array(control["view"], dtype=float) if control.get("view") else None
        if view is not None and (view.shape[1] != dimension or not np.ptp(view, axis=0).any()):
            view = None
        sites = np.array(marks) if marks else None
        return Look(title, label, self.scale, unit=self.backdrop.mesh_unit, view=view, sites=sites)


def plot_estimate(panel: Panel, control: Record) -> None:
    """Draw a control that is a field, or an array of many numbers."""
    field = _of_control(panel.result, control["name"], None, "estimate")
    plot_field(panel, field, "The estimate", short_name(control), control.get("unit"), signed=None)


def plot_effect(panel: Panel, control: Record, parameter: Record, kind: str) -> None:
    """Draw what a parameter's error does to such a control, or the informed part of that."""
    impact = panel.result.impact
    field = _of_control(panel.result, control["name"], parameter["name"], kind)
    is_spread = impact is not None and impact.is_spread(impact.number_of(parameter["name"]))
    what = "standard deviation of" if is_spread else "change in"
    name = f"{what} {short_name(control)}"
    title = effect_title(panel.result, parameter)
    title += which_part(panel.result, control["name"], parameter["name"], kind)
    plot_field(panel, field, title, name, control.get("unit"), signed=not is_spread)


def effect_title(result: Result, parameter: Record) -> str:
    """Name the error that an effect is for."""
    if result.impact is None:
        return f"Effect of {parameter['name']}"
    plain = parameter | {"name": parameter["label"] or parameter["name"], "label": None}
    error = cause(plain, result.impact.mesh_unit)
    is_signed = not result.impact.is_spread(result.impact.number_of(parameter["name"]))
    if is_signed and "+" not in error:  # or the map's sign could not be read
        error += " (a rise)"
    return f"Effect of {error[0].lower()}{error[1:]}"


def _of_control(result: Result, control: str, parameter: str | None, kind: str) -> Map | Picture:
    """Return the estimate or an effect. An array, or an older folder, has only its picture."""
    for field in informed_maps(result) if kind == INFORMED else result_maps(result):
        if (field.kind, field.control, field.parameter) == (kind, control, parameter):
            return field
    for picture in pictures_of(result, changes=parameter is not None):
        if picture.name == control and parameter is None:
            return picture
        if picture.name != control or parameter not in picture.changes:
            continue
        if kind != INFORMED or is_part(result, control, parameter):
            return replace(picture, values=picture.changes[parameter])
    raise InputError(f"This result holds no map of that {kind}. {why_missing(result)}")


def pictures_of(result: Result, *, changes: bool = False) -> list[Picture]:
    """Return the report's pictures of the controls. On several ranks, call it on all."""
    if result.subspace is None:
        return load_pictures(folder_of(result), result.rank, next(iter(result.ranking), None))
    from hdsa_tape.storage.fields import live_pictures  # loads Firedrake

    return live_pictures(result, changes=changes)


def plot_field(
    panel: Panel,
    field: Map | Picture,
    title: str,
    name: str,
    unit: str | None,
    *,
    signed: bool | None,
) -> None:
    """Draw a value of one control. If `signed` is None, it is so if it has much of both signs."""
    is_length = is_magnitude(field) if isinstance(field, Map) else field.is_magnitude
    label = with_unit(f"{name}, magnitude" if is_length else name, unit)
    if isinstance(field, Map):
        look = panel.look(
            title, label, field.domain.dimension, described(panel.result, field.control)
        )
        if field.parameter is not None and field.kind not in ("effect", INFORMED):
            look = replace(look, view=view_of(panel.result, field))
        sheet = sheet_of(field, panel.levels, look.view)
        if field.caveat:
            say(f"{title}: {field.caveat}")
    else:
        panel.require_no_slice()
        if field.points is None:
            plot_positions(panel.ax, field.values, Look(title, label, panel.scale, bool(signed)))
            return
        look = panel.look(title, label, field.points.shape[1], described(panel.result, field.name))
        sheet = Sheet(field.points, field.values, field.cells)
    if signed is None:
        signed = has_both_signs(sheet.values, OVERSHOOT)
    plot_sheet(panel.ax, sheet, replace(look, signed=signed and not is_length))


def plot_sensitivity(panel: Panel, name: str) -> None:
    """Draw where in a parameter an error matters: a field's density, or else each entry's index."""
    result = panel.result
    parameter = wording.parameters(result)[name]
    title = f"Sensitivity to {parameter.get('label') or name}"
    field = sensitivity_map(result, name)
    if field is None:
        places, values = indices_at_places(result, name)
        label = "index of each node" if name in result.expansion.fields else "index"
        plot_points(
            replace(panel, scale=_from_zero(panel.scale)), places, values, Look(title, label)
        )
        return
    plot_density(panel, field, title)


def plot_parameter_map(panel: Panel, field: Map, title: str) -> None:
    """Draw an answer's map on the mesh of a parameter."""
    if field.density:
        plot_density(panel, field, title)
        return
    name = short_name(wording.parameters(panel.result)[field.parameter or ""])
    what = "change in" if field.signed else "standard deviation of"
    plot_field(panel, field, title, f"{what} {name}", field.unit, signed=field.signed)


def plot_density(panel: Panel, field: Map, title: str) -> None:
    """Draw a density in the unit of the axes: on the boundary, if nothing else acts."""
    domain = field.domain
    look = replace(panel.look(title, "", domain.dimension, {}), view=view_of(panel.result, field))
    sheet = None if panel.levels else on_boundary(field)
    dimension = domain.cell_dimension
    if sheet is None:
        sheet = sheet_of(field, panel.levels, look.view)
    else:
        dimension -= 1
        look = replace(look, title=f"{title} on the boundary", view=None, sites=None)
    factor, unit = length_unit(look.unit, sheet.corners, look.view)
    label = per_measure(field.density or "", dimension, unit)
    if is_magnitude(field):
        label += ", magnitude"
    sheet = replace(sheet, values=sheet.values / factor**dimension)
    signed = field.signed and not is_magnitude(field)
    scale = look.scale
    if scale.vmin is None and scale.vmax is None:
        scale = replace(scale, vmax=sheet.below_peaks())
    scale = scale if signed else _from_zero(scale)
    plot_sheet(panel.ax, sheet, replace(look, label=label, scale=scale, signed=signed))


def _from_zero(scale: Scale) -> Scale:
    if scale.vmin is None and (scale.vmax is None or scale.vmax > 0):
        return replace(scale, vmin=0.0)
    return scale


def plot_points(panel: Panel, places: Array | None, values: Array, look: Look) -> None:
    """Draw values at separate places, within the outline of the mesh if they lie on it."""
    panel.require_no_slice()
    look = replace(look, scale=panel.scale)
    known = np.zeros(0, dtype=bool) if places is None else np.isfinite(places).all(axis=1)
    if places is None or not known.any():
        plot_positions(panel.ax, values, look)
        return
    sheet = Sheet(places[known, :3], values[known])
    look = replace(look, unit=panel.backdrop.unit_of(places))
    field = _ground(panel.result, sheet)
    if field is not None:
        sheet = replace(sheet, outline=field.tessellation().outline)
        view = described(panel.result, field.control).get("view")
        if view:
            seen = np.vstack([view, sheet.points])
            margin = 0.03 * np.ptp(seen, axis=0)
            look = replace(look, view=np.array([seen.min(0) - margin, seen.max(0) + margin]))
    plot_sheet(panel.ax, sheet, look)


def _ground(result: Result, sheet: Sheet) -> Map | None:
    """Return a plane field of the estimate on whose mesh some points are spread."""
    if sheet.points.shape[1] != 2 or len(varying_axes(sheet.points)) < 2:
        return None
    with suppress(InputError):  # its folder is gone, and the points alone will do
        for field in result_maps(result):
            if field.kind != "estimate" or field.domain.bounds.shape != (2, 2):
                continue
            low, high = field.domain.bounds
            slack = 0.1 * (high - low)
            is_within = np.all((low - slack <= sheet.points) & (sheet.points <= high + slack))
            if is_within and field.domain.cell_dimension == 2:
                return field
    return None
