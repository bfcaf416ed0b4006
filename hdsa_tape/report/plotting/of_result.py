"""Which figure of a result the arguments of `Result.plot` ask for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import listed
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.summary import Display
from hdsa_tape.decisions.stored import read_answers
from hdsa_tape.errors import InputError
from hdsa_tape.progress import say
from hdsa_tape.report import wording
from hdsa_tape.report.field_maps import is_drawn, number_names
from hdsa_tape.report.plotting import bars, charts, fields, fit
from hdsa_tape.report.plotting.fields import Panel
from hdsa_tape.report.plotting.of_answer import chosen_stored
from hdsa_tape.storage.map_wording import INFORMED
from hdsa_tape.storage.maps import folder_of, is_as_stored

_OF_MAPS = ("cmap", "vmin", "vmax", "slice")
_TAKES = {
    "indices": (),
    "set_indices": (),
    "effects": ("control",),
    "spectrum": (),
    "estimate": ("control", *_OF_MAPS),
    "effect": ("parameter", "control", *_OF_MAPS),
    INFORMED: ("parameter", "control", *_OF_MAPS),
    "sensitivity": ("parameter", *_OF_MAPS),
    "fit": ("quantity",),
    "residuals": ("quantity", "cmap", "vmin", "vmax"),
}
_MOST_NAMED = 12


def chosen(
    result: Result, kind: str, count: int, names: Mapping[str, Any], look: Mapping[str, Any]
) -> Callable[[Panel], None]:
    """Return what draws it, or refuse an argument that this kind would ignore."""
    is_own = isinstance(kind, str) and kind in _TAKES
    answers = {} if is_own else _stored_answers(result)
    known = _TAKES | dict.fromkeys(answers, ("title", *_OF_MAPS))
    validation.choice("kind", kind, tuple(known))
    for key, value in {**names, **look}.items():
        if value is not None and key not in known[kind]:
            kinds = ", ".join(repr(other) for other, takes in _TAKES.items() if key in takes)
            kinds = kinds or "an answer in the folder of a loaded result"
            raise InputError(f"{key}= does not apply to kind={kind!r}. It is for {kinds}.")
    parameter, control, quantity, title = (
        validation.optional(validation.text, key, names[key])
        for key in ("parameter", "control", "quantity", "title")
    )
    if kind in answers:
        return chosen_stored(kind, result, answers[kind], title)
    if kind == "spectrum":
        return lambda panel: charts.plot_spectrum(panel.ax, result)
    if kind == "indices":
        return lambda panel: bars.plot_indices(panel.ax, panel.backdrop, count)
    if kind == "set_indices":
        return lambda panel: bars.plot_set_indices(panel.ax, panel.backdrop, count)
    if kind == "effects":
        one = None if control is None else _one_control(result, control)
        return lambda panel: bars.plot_effects(panel.ax, panel.backdrop, count, one)
    if kind == "estimate":
        return partial(_estimate, _controls(result, control), count)
    if kind == "effect":
        return partial(_effect, _controls(result, control), _parameter(result, parameter), count)
    if kind == INFORMED:
        first = _controls(result, control)[0]
        if first["number"] or not result.settings["projected"]:
            raise InputError('The ranking counts all of this effect, which kind="effect" draws.')
        cause = _parameter(result, parameter)
        return partial(fields.plot_effect, control=first, parameter=cause, kind=kind)
    if kind == "sensitivity":
        return partial(fields.plot_sensitivity, name=_spread_parameter(result, parameter))
    readings, rows = fit.readings(result, quantity)
    if kind == "fit":
        return lambda panel: fit.plot_fit(panel.ax, readings, rows)
    parts = fit.most_read(rows) if quantity is None else rows
    return lambda panel: fit.plot_residuals(panel, readings, parts)


def _stored_answers(result: Result) -> dict[str, Display]:
    """Return by kind the answers in the folder of a loaded result, if they are about it."""
    if result.subspace is not None or "folder" not in result.provenance or not is_as_stored(result):
        return {}
    return read_answers(folder_of(result), lambda error: say(f"Left out: {error}"))


def _named(records: Sequence[Record], what: str, name: str) -> list[Record]:
    """Return the record with this name, or else this label, or else all parts of that name."""
    found = (
        [own for own in records if own["name"] == name]
        or [own for own in records if own.get("label") == name]
        or [own for own in records if own["name"].startswith(f"{name}[")]
    )
    if not found:
        known = listed([repr(own["name"]) for own in records], _MOST_NAMED) or "none"
        raise InputError(f"There is no {what} {name!r}: this result has {known}.")
    return found


def _parameter(result: Result, name: str | None) -> Record:
    """Return the one that is named, or the leader."""
    known = list(wording.parameters(result).values())
    if name is not None:
        return _named(known, "parameter", name)[0]
    if not known:
        raise InputError("This result has no parameter, and so no effect or sensitivity to draw.")
    return known[0]


def _spread_parameter(result: Result, name: str | None) -> str:
    """Return the one that is named, or the leading field, or else the leader of several entries."""
    spread = [own for own in result.ranking if own in result.expansion.fields]
    spread += [own for own in result.ranking if result.expansion.sizes[own] > 1]
    name = spread[0] if name is None and spread else _parameter(result, name)["name"]
    if name not in spread:
        raise InputError(
            f"The parameter {name!r} is one number, so its sensitivity has no map. "
            'kind="effect" draws what it does to the estimate.'
        )
    return name


def _all_controls(result: Result) -> list[Record]:
    if result.impact is not None:
        return result.impact.controls
    found: list[Record] = []  # stored by the first release, which had only their pictures
    for picture in fields.pictures_of(result):
        if is_drawn(picture):
            found.append({"name": picture.name, "number": False})
        else:
            named = zip(number_names(picture), picture.values, strict=True)
            found += [{"name": name, "number": True, "value": value} for name, value in named]
    if not found:
        raise InputError("This result was saved without its estimate.")
    return found


def _controls(result: Result, name: str | None) -> list[Record]:
    """Return the first field among those that are named, or else all those numbers."""
    known = _all_controls(result)
    if name is not None:
        known = _named(known, "control", name)
    return [own for own in known if not own["number"]][:1] or known


def _one_control(result: Result, name: str) -> Record:
    found = _named(result.impact.controls if result.impact else [], "control", name)
    if len(found) > 1:
        parts = listed([repr(own["name"]) for own in found])
        raise InputError(f"The control {name!r} has several parts. Name one of {parts}.")
    return found[0]


def _estimate(controls: list[Record], count: int, panel: Panel) -> None:
    if controls[0]["number"]:
        panel.require_plain()
        bars.plot_numbers(panel.ax, controls, count)
    else:
        fields.plot_estimate(panel, controls[0])


def _effect(controls: list[Record], parameter: Record, count: int, panel: Panel) -> None:
    if not controls[0]["number"]:
        fields.plot_effect(panel, controls[0], parameter, "effect")
        return
    if panel.result.impact is None:
        raise InputError("This result was stored without its effects. Analyse it again.")
    panel.require_plain()
    title = fields.effect_title(panel.result, parameter)
    bars.plot_number_effects(panel.ax, panel.backdrop, controls, parameter["name"], title, count)
