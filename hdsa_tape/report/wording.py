"""The finding in plain words, the same for a terminal, a notebook and the report."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hdsa_tape.analysis.result import Result

_MINOR = 0.1  # of the largest set index
_TIE = 0.02


def counted(number: int, noun: str) -> str:
    """Return "1 direction" or "2 directions"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(names: Sequence[str], most: int = 4) -> str:
    """Return "a, b and c", cut short after `most` names."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def ranked(set_indices: dict[str, float]) -> list[tuple[str, float]]:
    """Return the names with their set indices, the largest first."""
    return sorted(set_indices.items(), key=lambda entry: -entry[1])


def entry_label(result: Result, name: str, position: int) -> str:
    """Name one entry of a parameter. A single number needs no position."""
    single = name not in result.expansion.fields and result.expansion.couplings[name].shape[1] == 1
    return name if single else f"{name}[{position}]"


def entry_place(result: Result, name: str, position: int) -> str | None:
    """Return an entry's coordinates, if they are known on every rank."""
    places = result.locations.get(name)
    comm = result.expansion.comm
    if places is None or (name in result.expansion.fields and comm is not None and comm.size > 1):
        return None
    point, places = places[position], places[np.isfinite(places).all(axis=1)]
    if not (point.size and np.isfinite(point).all()):
        return None
    # Enough digits to tell places apart far from the origin, as on a map grid.
    size, span = np.abs(places).max(), np.ptp(places, axis=0).max()
    digits = 4 + (int(np.log10(max(size / span, 1))) if span else 2)
    coordinates = np.where(np.abs(point) > 1e-12 * size, point, 0.0)
    return f"({', '.join(f'{c:.{digits}g}' for c in coordinates)})"


def subspace(result: Result) -> str:
    """Say in which directions the change of the estimate is measured."""
    if not result.settings["projected"]:
        return "The indices are unprojected."
    return f"The data inform {counted(result.rank, 'direction')} (λ ≥ {result.lambda_min:g})."


def headline(result: Result) -> str:
    """Say which parameter matters most."""
    sets = ranked(result.set_indices)
    if not sets:
        return "No parameters were named, so there are no indices."
    if sets[0][1] == 0:
        if result.rank == 0 and result.settings["projected"]:
            return "The data inform no direction at this threshold, so every index is zero."
        return "No parameter moves the estimate: every index is zero."
    if len(sets) == 1:
        return f"{sets[0][0]} moves the estimate by up to {sets[0][1]:.3g} for a unit change."
    first = [name for name, value in sets if value >= (1 - _TIE) * sets[0][1]]
    tie = ", about equally" * (len(first) > 1)
    return f"The estimate depends most on {listed(first)}{tie}."


def details(result: Result) -> list[str]:
    """Say by how much, which parameters come next, and which matter little."""
    sets = ranked(result.set_indices)
    if not sets or sets[0][1] == 0:
        return []
    (leader, largest), others = sets[0], sets[1:]
    sentences = []
    if others:
        sentences.append(f"A unit change of {leader} can move the estimate by {largest:.3g}.")
    major = [f"{name} ({value:.3g})" for name, value in others if value >= _MINOR * largest]
    if major:
        sentences.append(f"Next come{'s' * (len(major) == 1)} {listed(major)}.")
    minor = [name for name, value in others if value < _MINOR * largest]
    if minor:
        each = "each of " * (len(minor) > 1)
        sentences.append(f"Under a tenth of that effect comes from {each}{listed(minor)}.")
    name, position, value = result.leading(1)[0]
    if leader in result.expansion.fields:
        # Its entries shrink with the mesh, so they compete only among themselves.
        if place := entry_place(result, leader, int(np.argmax(result.indices[leader]))):
            sentences.append(f"The largest index of {leader} is at {place}.")
    elif (label := entry_label(result, name, position)) != leader:
        place = entry_place(result, name, position)
        where = f" at {place}" if place else ""
        sentences.append(f"The single entry that matters most is {label}{where}, with {value:.3g}.")
    return sentences


def verdict(result: Result) -> str:
    """Sum up the diagnostics: what was checked and held, or that there are warnings."""
    diagnostics = result.diagnostics
    if diagnostics["warnings"]:
        warnings = counted(len(diagnostics["warnings"]), "warning")
        return f"Read this with care: the checks gave {warnings}."
    held = ["the estimate is converged where the data inform it", "the solver's error is small"]
    ranking = {k: v for k, v in (diagnostics["ranking"] or {}).items() if v is not None}
    if ranking and diagnostics["largest_index"] > 0 and len(result.set_indices) > 1:
        held.append(f"the parameters keep their order at {listed(list(ranking))} the threshold")
    return f"The checks gave no warning: {', '.join(held[:-1])}, and {held[-1]}."
