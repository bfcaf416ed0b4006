"""The finding in plain words, the same for a terminal, a notebook and the report."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis import phrases
from hdsa_tape.analysis.effect_notes import trial_sentences
from hdsa_tape.analysis.phrases import called, counted, listed
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.tried import Trial
from hdsa_tape.answers.summary import Display
from hdsa_tape.json_values import from_json
from hdsa_tape.report.amounts import effect
from hdsa_tape.report.figures import COLOURS

_MINOR = 0.1  # of the largest effect
_TIE = 0.05
_SPELLED_OUT = 2


def ranked(set_indices: dict[str, float]) -> list[tuple[str, float]]:
    """Return the names with their set indices, the largest first."""
    return sorted(set_indices.items(), key=lambda entry: -entry[1])


def entry_label(result: Result, name: str, position: int) -> str:
    """Name one entry of a parameter."""
    size = 0 if name in result.expansion.fields else result.expansion.sizes[name]
    modes = None
    if result.impact is not None:
        modes = result.impact.parameters[result.impact.number_of(name)].get("modes")
    return phrases.entry_label(name, position, size, modes)


def entry_place(result: Result, name: str, position: int) -> str | None:
    """Return an entry's coordinates, if they are known. Call it on all ranks."""
    places = result.locations.get(name)
    if places is None:
        return None
    comm = result.expansion.comm if name in result.expansion.fields else None
    if comm is not None:
        position -= comm.exscan(len(places)) or 0
    point = places[position] if 0 <= position < len(places) else None
    places = places[np.isfinite(places).all(axis=1)]
    if comm is not None:
        point = next(own for own in comm.allgather(point) if own is not None)
        corners = [places.min(axis=0), places.max(axis=0)] if len(places) else []
        places = np.array([corner for own in comm.allgather(corners) for corner in own])
    assert point is not None
    if not (point.size and np.isfinite(point).all()):
        return None
    # Enough digits to tell places apart far from the origin, as on a map grid.
    size = np.abs(places).max()
    span = np.ptp(places, axis=0).max()
    digits = 4 + (int(np.log10(max(size / span, 1))) if span else 2)
    coordinates = np.where(np.abs(point) > 1e-12 * size, point, 0.0)
    return f"({', '.join(f'{c:.{digits}g}' for c in coordinates)})"


def subspace(result: Result) -> str:
    """Say in which directions the change of the estimate is measured."""
    if not result.settings["projected"]:
        return "The effects and the indices are unprojected: they count all of the change."
    directions = counted(result.rank, "direction")
    if result.evidence.get("recurrence", {}).get("rank_error"):
        directions = f"about {directions}"
    return f"The data inform {directions} (λ ≥ {result.lambda_min:g})."


def colours(result: Result) -> dict[str, str]:
    """Give each parameter the one colour that it has everywhere. The minor ones share grey."""
    return {name: COLOURS[min(i, len(COLOURS) - 1)] for i, name in enumerate(result.ranking)}


def parameters(result: Result) -> dict[str, Record]:
    """Return what is known of each parameter, in the order of the ranking."""
    known = {entry["name"]: entry for entry in result.impact.parameters} if result.impact else {}
    return {name: known.get(name, {"name": name, "ranked": True}) for name in result.ranking}


def _ranked(result: Result) -> list[tuple[Record, float]]:
    return [
        (entry, result.ranking[n]) for n, entry in parameters(result).items() if entry["ranked"]
    ]


def _failed_trial(result: Result) -> Trial | None:
    """Return the trial of the present leader, if it qualifies the headline."""
    trial = from_json(Trial | None, result.diagnostics.get("trial"))
    if trial is None or trial.holds or trial.parameter != next(iter(result.ranking)):
        return None
    if trial.release is None and not result.ranking[trial.parameter]:  # at another threshold
        return None
    return trial


def headline(result: Result) -> str:
    """Say which parameter matters most, and whether that holds only for small errors."""
    trial = _failed_trial(result)
    is_limited = trial is not None
    order = _ranked(result)
    if not order:
        return "No parameters were named, so there are no indices."
    if order[0][1] == 0:
        is_held = (result.diagnostics.get("bounds") or {}).get("share") == 1
        if result.rank == 0 and result.settings["projected"] and not is_held:
            return "The data inform no direction at this threshold, so every index is zero."
        if is_limited:
            return "No small error moves the estimate, but one of the full size does."
        if is_held:
            return "All of the estimate is on a bound, so no small error moves it."
        if any(result.set_indices.values()):
            return "No parameter moves the estimate, within the errors that are stated."
        return "No parameter moves the estimate."
    if len(order) == 1:
        return f"An error in {called(order[0][0])} moves the estimate."
    first = [called(entry) for entry, score in order if score >= (1 - _TIE) * order[0][1]]
    tie = ", about equally" if len(first) > 1 else ""
    scope = "For small errors, the" if is_limited else "The"
    if trial is not None and not trial.holds_up_to and order[0][0].get("stated"):
        scope = "By a derivative that did not hold when tried, the"
    return f"{scope} estimate depends most on {listed(first)}{tie}."


def details(result: Result) -> list[str]:
    """Say by how much the leading parameters move the estimate, and which matter little."""
    order = _ranked(result)
    trial = _failed_trial(result)
    limits = [] if trial is None or result.impact is None else trial_sentences(result.impact, trial)
    if not order or order[0][1] == 0:
        return list(limits)
    major = [entry for entry, score in order if score >= _MINOR * order[0][1]]
    sentences = [effect(result, entry) for entry in major[:_SPELLED_OUT]]
    sentences[1:1] = limits
    if later := [called(entry) for entry in major[_SPELLED_OUT:]]:
        verb = "comes" if len(later) == 1 else "come"
        sentences.append(f"Next {verb} {listed(later)}.")
    idle = [entry for entry, score in order if not score and not result.set_indices[entry["name"]]]
    if minor := [called(entry) for entry, _ in order[len(major) :] if entry not in idle]:
        each = "each of " if len(minor) > 1 else ""
        sentences.append(f"Under a tenth of the largest effect comes from {each}{listed(minor)}.")
    if idle:
        names = listed([called(entry) for entry in idle])
        sentences.append(f"No effect comes from {names}, which may still change a forecast.")
    return sentences


def basis(result: Result) -> list[str]:
    """Say what the ranking and the standard errors rest on, where the reader could be misled."""
    known = parameters(result).values()
    sentences = []
    if unranked := [called(entry) for entry in known if not entry["ranked"]]:
        sentences.append(f"Not ranked, for lack of a standard deviation: {listed(unranked)}.")
    elif len(known) > 1 and not any(entry.get("stated") for entry in known):
        sentences.append(
            "No standard deviations are stated, so the ranking compares a change of 1 in each "
            "parameter, or in each of its modes. That is fair only if those are equally plausible."
        )
    controls = result.impact.controls if result.impact else []
    if any(entry.get("standard_error") for entry in controls):
        proper = result.fit.proper_misfit if result.fit else "½ Σ (residual/noise)²"
        condition = f"Standard errors hold if the misfit is {proper}."
        if caveat := result.fit and result.fit.caveat():
            sentences.append(f"{condition} {caveat.text}.")
        elif not (result.fit and result.fit.columns) or result.fit.own:
            sentences.append(condition)
    return sentences


def mesh_error(result: Result, answers: Iterable[Display]) -> list[str]:
    """Say what a check of the mesh found, or that there is none. A model in NumPy may have none."""
    for answer in answers:
        if answer.checks == "mesh":
            return answer.findings[:1]
    if result.engine == "arrays":
        return []
    return [
        "The error of the mesh and of the time step is unknown, and may be far larger than the "
        "solver's. To measure it, solve again on a finer mesh with refine."
    ]


def verdict(result: Result) -> str:
    """Sum up the diagnostics: what was checked and held, or that there are warnings."""
    diagnostics = result.diagnostics
    if diagnostics["warnings"]:
        warnings = counted(len(diagnostics["warnings"]), "warning")
        return f"Read this with care: the checks gave {warnings}."
    passed = ["the estimate is converged where the data inform it", "the solver's error is small"]
    if result.fit and result.fit.columns:
        has_some = len(result.fit.outlying) > 0
        passed.insert(
            0, "the outliers are down-weighted" if has_some else "no reading is an outlier"
        )
    trial = from_json(Trial | None, diagnostics.get("trial"))
    if trial is not None and trial.attempts and trial.holds:
        passed.insert(0, "the leading effect holds at its size")
    ranking = {k: v for k, v in (diagnostics["ranking"] or {}).items() if v is not None}
    has_effect = diagnostics["largest_index"] > 0 or any(result.ranking.values())
    if ranking and has_effect and len(result.ranking) > 1:
        passed.append(f"the ranking holds at {listed(list(ranking))} the threshold")
    return f"The checks gave no warning: {', '.join(passed[:-1])}, and {passed[-1]}."
