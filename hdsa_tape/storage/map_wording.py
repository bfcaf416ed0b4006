"""What the maps of a result are called, as keywords of `Map`."""

from __future__ import annotations

from dataclasses import replace

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.error_phrases import cause
from hdsa_tape.analysis.phrases import called
from hdsa_tape.analysis.result import Result
from hdsa_tape.storage.field_map import MEASURES, Map


def described(result: Result, name: str) -> Record:
    """Return what is known of a control: at least its name."""
    controls = result.impact.controls if result.impact else []
    return next((own for own in controls if own["name"] == name), {"name": name})


def of_estimate(control: Record) -> Record:
    """Describe the estimate of a field that has this `name`, `label` and `unit`."""
    label = called(control)
    about = {"kind": "estimate", "title": f"The estimate of {label}"}
    return about | {"control": control["name"], "label": label, "unit": control.get("unit")}


def of_effect(result: Result, control: Record, name: str) -> Record:
    """Describe the effect of a parameter on that field."""
    impact = result.impact
    assert impact is not None
    p = impact.number_of(name)
    error = cause(impact.parameters[p], impact.mesh_unit)
    is_spread = impact.is_spread(p)
    what = "The standard deviation of" if is_spread else "The change in"
    return of_estimate(control) | {
        "kind": "effect",
        "title": f"{what} {called(control)} from {error[0].lower()}{error[1:]}",
        "parameter": name,
        "signed": not is_spread,
        "deviation": is_spread,
        "scope": scope(result),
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
    if taken and entry.kind == "effect" and " over " in entry.title:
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
