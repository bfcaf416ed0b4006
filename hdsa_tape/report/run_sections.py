"""The sections of the report on the run itself: its estimate, its history and its options."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.phrases import called, counted, listed
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import Series
from hdsa_tape.report import amounts
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.field_maps import (
    field_map,
    is_drawn,
    number_names,
)
from hdsa_tape.report.figures import chart, switched
from hdsa_tape.report.markup import Html, Section, bullets, element, heading, paragraph, table, text
from hdsa_tape.report.stops import analysed_only
from hdsa_tape.storage.map_wording import described, which_part
from hdsa_tape.storage.pictures import Picture

_MOST_FIELDS = 6


def at_a_glance(backdrop: Backdrop, pictures: Sequence[Picture]) -> list[Html]:
    """Show the numbers that were estimated, and the first field beside the effects on it."""
    result = backdrop.result
    lines = amounts.estimates(result) or _numbers(pictures)
    blocks = list(_maps(backdrop, [p for p in pictures if is_drawn(p)][:1]))
    if lines:
        errors = (
            ", with standard errors for exact parameters" if _has_standard_errors(result) else ""
        )
        blocks += [heading(f"The estimate{errors}"), bullets(lines)]
    return blocks if pictures else [*blocks, paragraph("It was saved without its fields.")]


def other_fields(backdrop: Backdrop, pictures: Sequence[Picture]) -> Section:
    """Show the fields after the first."""
    drawn = [p for p in pictures if is_drawn(p)]
    blocks = list(_maps(backdrop, drawn[1:_MOST_FIELDS]))
    if len(drawn) > _MOST_FIELDS:
        rest = listed([picture.name for picture in drawn[_MOST_FIELDS:]])
        blocks.append(paragraph(f"Not drawn, but stored in the run's folder: {rest}."))
    return Section("fields", "The other fields of the estimate", blocks)


def _has_standard_errors(result: Result) -> bool:
    controls = result.impact.controls if result.impact else []
    return any(control["number"] and control["standard_error"] for control in controls)


def _numbers(pictures: Sequence[Picture]) -> list[str]:
    """Write the values of the controls that are not drawn."""
    lines = []
    for picture in pictures:
        if is_drawn(picture):
            continue
        for name, value in zip(number_names(picture), picture.values, strict=True):
            lines.append(f"{name} = {value:.8g}")
    return lines


def _maps(backdrop: Backdrop, pictures: Sequence[Picture]) -> Iterator[Html]:
    result = backdrop.result
    for picture in pictures:
        name = called(described(result, picture.name))
        yield field_map(backdrop, f"The estimate of {name}", picture, picture.values)
        if result.impact is None or not any(change.any() for change in picture.changes.values()):
            continue
        yield _effects_map(backdrop, result.impact, picture)
        if len(picture.changes) < len(result.ranking):
            count = f"{len(picture.changes)} of the {len(result.ranking)} parameters"
            yield paragraph(f"The run's folder holds a map of the effect for the leading {count}.")


def _effects_map(backdrop: Backdrop, impact: Impact, picture: Picture) -> Html:
    """Draw the effect on a field of the parameter that the reader chooses."""
    maps = {}
    for name, change in picture.changes.items():
        p = impact.number_of(name)
        parameter = impact.parameters[p]
        signed = not impact.is_spread(p)
        amount = "this much" if signed else "about this much, up or down"
        title = f"{amounts.cause(parameter, impact.mesh_unit)} changes it by {amount}"
        title += which_part(backdrop.result, picture.name, name)
        maps[called(parameter)] = field_map(backdrop, title, picture, change, signed=signed)
    return switched(maps, label="The effect of", notice=analysed_only(backdrop.result, "This map"))


def convergence(result: Result) -> Section:
    """Show how the optimiser reached the estimate."""
    history = result.history
    objective = f"J = {result.objective:.8g}"
    gradient = f"‖g‖₂ = {result.gradient_norm:.2e}"
    meaning = "‖g‖₂ is the length of the gradient of J, which is zero at a minimum."
    if len(history) < 2:
        given = "The estimate was analysed as it was given, so there are no iterations to show."
        blocks = [paragraph(f"{meaning} {given} It has {objective} and {gradient}.")]
        return Section("convergence", "Convergence", blocks, folded=True)
    rejected = sum(entry.get("accepted") is False for entry in history)
    steps = counted(len(history) - 1, "iteration")
    outcome = result.provenance.get("message") or f"After {steps}, {gradient}."
    refusals = f", and rejected {counted(rejected, 'trial step')}" if rejected else ""
    blocks = [paragraph(f"{meaning} {outcome} The optimiser reached {objective}{refusals}.")]
    for title, key, symbol in (
        ("Objective", "objective", "J"),
        ("Gradient", "gradient_norm", "‖g‖₂"),
    ):
        values = np.array([entry[key] for entry in history], dtype=float)
        series = Series(np.arange(len(values)), values, style="both")
        log = bool(values.min() >= 0 and values.max() > 10 * values.min())
        blocks.append(chart(title, [series], xlabel="iteration", ylabel=symbol, logy=log))
    return Section("convergence", "Convergence", blocks, folded=True)


def reproduction(result: Result) -> Section:
    """List the command, the options and the versions."""
    origin = result.provenance
    if origin.get("command"):
        blocks = [text("pre", str(origin["command"]))]
    else:
        blocks = [paragraph("This result was computed from Python, with the options below.")]
    problem = {key: origin.get(key) for key in ("problem", "data", "estimate", "start")}
    costs = {
        stage: f"{counted(count, 'Hessian action')}, {result.seconds[stage]:.3g} s"
        for stage, count in result.hessian_actions.items()
    }
    if more := result.diagnostics.get("effect_actions"):
        costs["analysis"] += f", with {more:,} more actions for the effects"
    analysis = result.settings | {"lambda_min": result.lambda_min, "alpha": result.alpha}
    groups = {
        "Problem": [*_flat(problem), *_flat(origin.get("options"), unset=True)],
        "Inversion": [*_flat(origin.get("inversion"))],
        "Analysis": [*_flat(analysis)],
        "Cost": [*_flat({"engine": result.engine, "ranks": origin.get("ranks")} | costs)],
        "Versions": [*_flat(origin.get("versions"))],
    }
    tables = [
        element("div", heading(title), table(["Name", "Value"], rows))
        for title, rows in groups.items()
        if rows
    ]
    blocks.append(element("div", *tables, kind="pair"))
    return Section("reproduction", "Reproducing this run", blocks, folded=True)


def _flat(entries: Any, prefix: str = "", *, unset: bool = False) -> Iterator[tuple[str, str]]:
    """Yield nested options as rows, with all their digits."""
    for key, value in (entries or {}).items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key} ", unset=unset)
        elif value is not None or unset:
            yield f"{prefix}{key}", str(value)
