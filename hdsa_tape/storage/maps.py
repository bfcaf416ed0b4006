"""The whole maps of a result or of an answer, live or loaded. Loaded ones need no Firedrake.

A `Map` is cheap until its values are used. On several ranks, use live ones on all.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.answers.summary import Display
from hdsa_tape.errors import InputError
from hdsa_tape.storage.earlier_maps import earlier_answer_maps, earlier_result_maps
from hdsa_tape.storage.field_map import Map
from hdsa_tape.storage.folder import RESULT
from hdsa_tape.storage.map_file import maps_file, read_map_file
from hdsa_tape.storage.map_wording import INFORMED, is_part
from hdsa_tape.storage.ownership import peek
from hdsa_tape.storage.pictures import PICTURES, load_pictures
from hdsa_tape.storage.staging import stored_id

NO_FIELD = (
    "Only a field on a mesh has a map, and a parameter only if its entries are values at nodes."
)


def result_maps(result: Result) -> list[Map]:
    """Return the maps of the estimate, of the effects by rank, and of the sensitivities.

    There are none for controls and parameters that are no fields on cells. A folder holds the
    effects and the sensitivities for its own threshold alone: `why_missing` says so.
    """
    return [entry for entry in _all_maps(result) if entry.kind != INFORMED]


def informed_maps(result: Result) -> list[Map]:
    """Return the part of each effect that the ranking counts; none if that counts all."""
    maps = []
    for entry in _all_maps(result):
        is_effect = entry.kind == "effect"
        if entry.kind == INFORMED:
            maps.append(entry)
        elif is_effect and is_part(result, entry.control, entry.parameter or ""):
            maps.append(replace(entry, kind=INFORMED))
    return maps


def _all_maps(result: Result) -> list[Map]:
    if result.subspace is not None:
        from hdsa_tape.storage.live_maps import of_result  # loads Firedrake

        return of_result(result)
    folder = folder_of(result)
    if not _lists(folder / RESULT, maps_file()):
        return earlier_result_maps(result, folder)
    maps, rank = read_map_file(folder / maps_file())
    return [entry for entry in maps if entry.kind == "estimate" or rank == result.rank]


def answer_maps(result: Result, kind: str, given: Mapping[str, ControlMap]) -> list[Map]:
    """Return the maps of a live answer, by title and then by control."""
    if not given:
        return []
    from hdsa_tape.storage.live_maps import of_answer  # loads Firedrake

    return of_answer(result, kind, given)


def stored_answer_maps(result: Result, kind: str, shown: Display) -> list[Map]:
    """Return the maps of an answer in a loaded result's folder, as `read_answers` gave it."""
    return whole_answer_maps(result, kind) or earlier_answer_maps(
        result, folder_of(result), kind, shown
    )


def whole_answer_maps(result: Result, kind: str) -> list[Map]:
    """Return those of them that were stored whole, which an earlier release did not do."""
    folder = folder_of(result)
    if not _lists(folder / f"{kind}.json", maps_file(kind)):
        return []
    return read_map_file(folder / maps_file(kind))[0]


def why_missing(result: Result) -> str:
    """Say why a result may lack a map. That is `NO_FIELD` if it has all that it could."""
    if result.subspace is not None:
        return NO_FIELD
    folder = folder_of(result)
    has_whole = _lists(folder / RESULT, maps_file())
    maps, rank = read_map_file(folder / maps_file()) if has_whole else ([], result.rank)
    if rank != result.rank or not is_as_stored(result):
        return (
            "Maps are saved for the live result's own threshold alone, so at another there is only "
            "the estimate. For the others, call `at` on the live result."
        )
    count = len({entry.parameter for entry in maps if entry.kind == "effect"})
    if 0 < count < len(result.ranking):
        return (
            f"The folder holds the effects of the leading {count} of the {len(result.ranking)} "
            "parameters. The live result has all."
        )
    if has_whole:
        return NO_FIELD
    if not (folder / PICTURES).exists():
        return "It was saved without its fields."
    if any(picture.points is not None for picture in load_pictures(folder)):
        return (
            "An earlier release saved this result, without its sensitivities as maps, and perhaps "
            "without its effects. Analyse and save it again to have them all."
        )
    return NO_FIELD


def is_as_stored(result: Result) -> bool:
    """Say whether a loaded result still has the threshold of its folder."""
    return bool(peek(folder_of(result) / RESULT).get("rank") == result.rank)


def folder_of(result: Result) -> Path:
    """Return the folder of a loaded result, or refuse one that no longer holds it."""
    folder = result.provenance.get("folder")
    if folder is None:
        raise InputError("This result has neither its model nor a folder, and so no maps.")
    if stored_id(Path(folder)) != result.provenance.get("id"):
        raise InputError(f"{folder} no longer holds this result, whose maps were there.")
    return Path(folder)


def _lists(document: Path, name: str) -> bool:
    files = peek(document).get("files")
    return isinstance(files, list) and name in files
