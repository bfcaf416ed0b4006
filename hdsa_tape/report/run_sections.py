"""The sections of the report on the run itself: its estimate, its history and its options."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hdsa_tape.analysis.phrases import called, counted
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import Series
from hdsa_tape.report import amounts, wording
from hdsa_tape.report.field_maps import described, field_map, is_drawn
from hdsa_tape.report.figures import chart
from hdsa_tape.report.markup import Html, Section, bullets, element, heading, paragraph, table, text
from hdsa_tape.storage.pictures import Picture

_MOST_FIELDS = 6


def at_a_glance(result: Result, pictures: Sequence[Picture]) -> list[Html]:
    """Show the numbers that were estimated, and the first field beside its leading change."""
    lines = amounts.estimates(result) or _numbers(pictures)
    blocks = list(_maps(result, [p for p in pictures if is_drawn(p)][:1]))
    if lines:
        errors = ", with standard errors" if _has_standard_errors(result) else ""
        blocks += [heading(f"The estimate{errors}"), bullets(lines)]
    return blocks if pictures else [*blocks, paragraph("It was saved without its fields.")]


def other_fields(result: Result, pictures: Sequence[Picture]) -> Section:
    """Show the fields after the first."""
    drawn = [p for p in pictures if is_drawn(p)]
    blocks = list(_maps(result, drawn[1:_MOST_FIELDS]))
    if len(drawn) > _MOST_FIELDS:
        rest = wording.listed([picture.name for picture in drawn[_MOST_FIELDS:]])
        blocks.append(paragraph(f"Not drawn, but stored in the run's folder: {rest}."))
    return Section("The other fields of the estimate", blocks)


def _has_standard_errors(result: Result) -> bool:
    controls = result.impact.controls if result.impact else []
    return any(control["number"] and control["standard_error"] for control in controls)


def _numbers(pictures: Sequence[Picture]) -> list[str]:
    """Write the values of the controls that are not drawn."""
    lines = []
    for picture in pictures:
        if is_drawn(picture):
            continue
        for i, value in enumerate(picture.values):
            label = f"{picture.name}[{i}]" if len(picture.values) > 1 else picture.name
            lines.append(f"{label} = {value:.8g}")
    return lines


def _maps(result: Result, pictures: Sequence[Picture]) -> Iterator[Html]:
    for picture in pictures:
        name = called(described(result, picture.name))
        yield field_map(result, f"The estimate of {name}", picture, picture.values)
        if picture.change is not None and result.impact and picture.change.any():
            leader = next(iter(wording.parameters(result).values()))
            spread = result.impact.is_spread(result.impact.parameters.index(leader))
            cause = amounts.cause(leader, result.impact.mesh_unit)
            title = f"{cause} {'spreads' if spread else 'changes'} it by"
            yield field_map(result, title, picture, picture.change, signed=not spread)


def convergence(result: Result) -> Section:
    """Show how the optimiser reached the estimate."""
    history = result.history
    objective = f"J = {result.objective:.8g}"
    gradient = f"‖g‖₂ = {result.gradient_norm:.2e}"
    meaning = "‖g‖₂ is the length of the gradient of J, which is zero at a minimum."
    if len(history) < 2:
        given = "The estimate was analysed as it was given, so there are no iterations to show."
        return Section(
            "Convergence",
            [paragraph(f"{meaning} {given} It has {objective} and {gradient}.")],
            True,
        )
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
    return Section("Convergence", blocks, folded=True)


def reproduction(result: Result) -> Section:
    """List the command, the options and the versions."""
    origin = result.provenance
    if origin.get("command"):
        blocks = [text("pre", str(origin["command"]))]
    else:
        blocks = [paragraph("This result was computed from Python, with the options below.")]
    problem = {key: origin.get(key) for key in ("problem", "data", "estimate")}
    costs = {
        stage: f"{counted(count, 'Hessian action')}, {result.seconds[stage]:.3g} s"
        for stage, count in result.hessian_actions.items()
    }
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
    return Section("Reproducing this run", [*blocks, element("div", *tables, kind="pair")], True)


def _flat(entries: Any, prefix: str = "", *, unset: bool = False) -> Iterator[tuple[str, str]]:
    """Yield nested options as rows, with all their digits."""
    for key, value in (entries or {}).items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key} ", unset=unset)
        elif value is not None or unset:
            yield f"{prefix}{key}", str(value)
