"""What the maps of a result are called, as keywords of `Map`."""

from __future__ import annotations

from dataclasses import replace

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.error_phrases import cause
from hdsa_tape.analysis.phrases import called, figure
from hdsa_tape.analysis.result import Result
from hdsa_tape.storage.field_map import MEASURES, Map

INFORMED = "informed_effect"
"""The kind of a map that is the part of an effect which the ranking counts."""


def described(result: Result, name: str) -> Record:
    """Return what is known of a control: at least its name."""
    controls = result.impact.controls if result.impact else []
    return next((own for own in controls if own["name"] == name), {"name": name})


def of_estimate(control: Record) -> Record:
    """Describe the estimate of a field that has this `name`, `label` and `unit`."""
    label = called(control)
    about = {"kind": "estimate", "title": f"The estimate of {label}"}
    return about | {"control": control["name"], "label": label, "unit": control.get("unit")}


def is_part(result: Result, control: str, name: str, kind: str = "effect") -> bool:
    """Say whether a figure of a parameter's effect on a control has the informed part alone."""
    impact = result.impact
    record = described(result, control)
    if impact is None or record not in impact.controls or not result.settings["projected"]:
        return bool(result.settings["projected"])
    c = impact.controls.index(record)
    is_whole = impact.is_whole(c) or impact.has_whole_map(c, impact.number_of(name))
    return kind == INFORMED or not is_whole


def which_part(result: Result, control: str, name: str, kind: str = "effect") -> str:
    """End the title of that figure, if it shows less or more than one would take it to."""
    if is_part(result, control, name, kind):
        return ": the part in the informed directions"
    impact = result.impact
    if impact is None or not result.settings["projected"]:
        return ""
    row = impact.rows(name, result.rank)[impact.controls.index(described(result, control))]
    whole, counted = figure(row["whole"], 2), figure(row["rms"], 2)
    if whole == counted:
        return ""
    return f": {whole} rms in all (the ranking counts {counted})"


def of_effect(result: Result, control: Record, name: str, kind: str = "effect") -> Record:
    """Describe the effect of a parameter on that field, or with INFORMED the part that counts."""
    impact = result.impact
    assert impact is not None
    p = impact.number_of(name)
    error = cause(impact.parameters[p], impact.mesh_unit)
    is_spread = impact.is_spread(p)
    what = "The standard deviation of" if is_spread else "The change in"
    title = f"{what} {called(control)} from {error[0].lower()}{error[1:]}"
    shows_part = is_part(result, control["name"], name, kind)
    return of_estimate(control) | {
        "kind": kind,
        "title": title + which_part(result, control["name"], name, kind),
        "parameter": name,
        "signed": not is_spread,
        "deviation": is_spread,
        "scope": scope(result) if shows_part else "It is the whole change, to first order.",
    }


def per_measure(words: str, dimension: int, unit: str | None) -> str:
    """Add to some words what a density on cells of this dimension is for: "index per m²"."""
    measure, power = MEASURES[dimension]
    return f"{words} per {unit}{power}" if unit else f"{words} per unit of {measure}"


def of_density(subject: str, density: str, dimension: int, mesh_unit: str | None) -> Record:
    """Describe a density, whose title starts with `subject`."""
    title = per_measure(f"{subject},", dimension, mesh_unit)
    return {"title": title, "unit": per_measure(density, dimension, mesh_unit), "density": density}


def subject_of(entry: Map) -> str:
    """Return a map's title, without what `of_density` adds."""
    return entry.title.rpartition(", per ")[0] if entry.density else entry.title


def in_mesh_unit(entry: Map, unit: str, taken: str | None) -> Map:
    """Reword a map whose mesh is in `unit`, though the problem had `taken` another, or none."""
    if entry.density:
        dimension = entry.domain.cell_dimension
        return replace(entry, **of_density(subject_of(entry), entry.density, dimension, unit))
    if taken and entry.kind in ("effect", INFORMED) and " over " in entry.title:
        caveat = f"The length in its name is wrong, as the problem had the mesh in {taken}."
        return replace(entry, caveat=" ".join(filter(None, [entry.caveat, caveat])))
    return entry


def scope(result: Result) -> str:
    """Say which part of a change the effects and the indices count."""
    if not result.settings["projected"]:
        return "It is of first order."
    return (
        "It is of first order, and counts only the patterns that the data inform "
        f"(rank {result.rank}, lambda_min {result.lambda_min:.3g})."
    )
