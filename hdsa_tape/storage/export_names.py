"""The names of exported maps, and the choice among them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdsa_tape import validation
from hdsa_tape.errors import InputError
from hdsa_tape.storage.field_map import Map
from hdsa_tape.storage.map_wording import INFORMED

_LONGEST = 120  # characters of a name; NetCDF allows 256
_TAKES = 'a name or a list of names, such as "estimate" or "effect"'
# Titles that lean on the words around them in the report. Stored answers have them as keys.
_IN_FULL = {
    ("discrepancy", "The corrected estimate"): "The estimate corrected for model error",
    ("discrepancy", "The correction"): "The correction for model error",
    ("discrepancy", "The leading mode of that"): (
        "The leading mode of the effect of model error, at one standard deviation"
    ),
    ("refine", "How far the estimate moves"): "The change in the estimate on refining",
}


@dataclass(frozen=True, eq=False)
class Layer:
    """One component of a map: a variable of a Dataset, or a band of a GeoTIFF.

    Attributes
    ----------
    name
        Such as `estimate`, `effect_thickness` or `posterior_resolution`. The field's name follows
        if there are several, and then the component.
    groups
        The shorter names that choose it too, with others.
    """

    name: str
    long_name: str
    groups: tuple[str, ...]
    map: Map
    component: int


def layers_of(maps: Sequence[Map]) -> list[Layer]:
    """Split maps into their components, and give each a name of its own that CF allows."""
    layers = []
    taken = {"x", "y", "z", "crs"}
    for entry in maps:
        stem = _stem(entry, maps)
        has_siblings = any(
            (other.kind, other.parameter) == (entry.kind, entry.parameter)
            and other.control != entry.control
            for other in maps
        )
        whole = _word(f"{stem}_{entry.control}") if has_siblings else stem
        title = entry.title if _is_of_result(entry) else f"{_title(entry)}: {entry.label}"
        for component, axis in enumerate(_components(entry)):
            name = f"{whole}_{axis}" if axis else whole
            while name in taken:
                name += "_"
            taken.add(name)
            long_name = f"{title}, component {axis}" if axis else title
            layers.append(Layer(name, long_name, (entry.kind, stem, whole), entry, component))
    return layers


def _is_of_result(entry: Map) -> bool:
    """Say whether it is no answer's. A user's answer may have the kind "sensitivity"."""
    return entry.kind == "estimate" or (
        entry.kind in ("effect", INFORMED, "sensitivity") and entry.parameter is not None
    )


def _title(entry: Map) -> str:
    return _IN_FULL.get((entry.kind, entry.title), entry.title)


def _stem(entry: Map, maps: Sequence[Map]) -> str:
    if _is_of_result(entry):
        return _word(f"{entry.kind}_{entry.parameter or ''}")
    opening = _title(entry).split(",")[0]
    alike = {m.title for m in maps if m.kind == entry.kind and _title(m).split(",")[0] == opening}
    words = (opening if len(alike) == 1 else _title(entry)).lower().removeprefix("the ")
    return _word(f"{entry.kind}_{words}")


def _word(text: str) -> str:
    """Keep letters, digits and underscores, and spell out a letter such as θ."""
    letters = []
    for letter in unicodedata.normalize("NFKD", text):
        is_foreign = letter.isalpha() and not letter.isascii()
        letters.append(unicodedata.name(letter, "_").split()[-1].lower() if is_foreign else letter)
    word = "_".join(re.findall("[A-Za-z0-9]+", "".join(letters)))[:_LONGEST]
    return word if word[:1].isalpha() else f"map_{word}"


def _components(entry: Map) -> list[str]:
    """Name them by the mesh's axes, if there is one for each, or else by their numbers."""
    by_axes = bool(entry.shape) and set(entry.shape) == {entry.domain.dimension}
    names = "xyz" if by_axes else [str(i) for i in range(max(entry.shape, default=0))]
    return ["".join(names[i] for i in index) for index in np.ndindex(entry.shape)]


def checked_names(names: object) -> list[str] | None:
    """Return what `maps=` asks for."""
    listed = [names] if isinstance(names, str) else names
    if listed is None:
        return None
    if not isinstance(listed, list | tuple) or not listed:
        raise validation.refusal("maps", _TAKES, names)
    return [validation.text("A name in maps", name) for name in listed]


def chosen(layers: Sequence[Layer], names: Sequence[str], why_missing: str) -> list[Layer]:
    """Return the layers that have these names or groups, in the order of the names."""
    found = []
    for name in names:
        named = [layer for layer in layers if name == layer.name or name in layer.groups]
        # A parameter may be asked for as the problem spells it, as in "effect_melt rate".
        named = named or [layer for layer in layers if _word(name) in layer.groups]
        if not named:
            known = ", ".join(layer.name for layer in layers)
            raise InputError(f"There is no map {name!r}, but there are: {known}. {why_missing}")
        found += named
    return list(dict.fromkeys(found))
