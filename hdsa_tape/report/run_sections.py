"""The sections of the report on the run itself: its estimate, its history and its options."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hdsa_tape.analysis.result import Result
from hdsa_tape.report import wording
from hdsa_tape.report.figures import Series, by_position, chart, located
from hdsa_tape.report.markup import Html, Section, element, heading, paragraph, table, text
from hdsa_tape.storage.pictures import Picture

_MOST_FIELDS, _MOST_NUMBERS = 6, 40


def estimate(pictures: Sequence[Picture]) -> Section:
    """Show each control: a field where it lives, and a few numbers as a table."""
    blocks: list[Html] = []
    numbers: list[tuple[str, str]] = []
    drawn = [p for p in pictures if p.points is not None or len(p.values) > _MOST_NUMBERS]
    for picture in pictures:
        name, values = picture.name, picture.values
        if picture not in drawn:
            labels = [name] if len(values) == 1 else [f"{name}[{i}]" for i in range(len(values))]
            numbers += [(label, f"{v:.8g}") for label, v in zip(labels, values, strict=True)]
        elif picture not in drawn[:_MOST_FIELDS]:
            continue
        elif picture.points is None:
            blocks.append(by_position(name, values, label="value"))
        else:
            blocks.append(
                located(
                    name, picture.points, values, label="value", field=True, cells=picture.cells
                )
            )
    if numbers:
        blocks.append(table(["Control", "Value"], numbers))
    if len(drawn) > _MOST_FIELDS:
        rest = wording.listed([picture.name for picture in drawn[_MOST_FIELDS:]])
        blocks.append(paragraph(f"Not drawn, but stored in the run's folder: {rest}."))
    if not pictures:
        blocks.append(paragraph("This result was saved without its estimate."))
    return Section("The estimate", blocks)


def convergence(result: Result) -> Section:
    """Show how the optimiser reached the estimate."""
    history = result.history
    objective, gradient = f"J = {result.objective:.8g}", f"‖g‖₂ = {result.gradient_norm:.2e}"
    if len(history) < 2:
        given = "The estimate was analysed as it was given, so there are no iterations to show."
        return Section("Convergence", [paragraph(f"{given} It has {objective} and {gradient}.")])
    rejected = sum(entry.get("accepted") is False for entry in history)
    steps = wording.counted(len(history) - 1, "iteration")
    outcome = result.provenance.get("message") or f"After {steps}, {gradient}."
    refusals = f", and rejected {wording.counted(rejected, 'trial step')}" * (rejected > 0)
    blocks = [paragraph(f"{outcome} The optimiser reached {objective}{refusals}.")]
    for title, key, symbol in (
        ("Objective", "objective", "J"),
        ("Gradient", "gradient_norm", "‖g‖₂"),
    ):
        values = np.array([entry[key] for entry in history], dtype=float)
        series = Series(np.arange(len(values)), values, style="both")
        log = bool(values.min() >= 0 and values.max() > 10 * values.min())
        blocks.append(chart(title, [series], xlabel="iteration", ylabel=symbol, logy=log))
    return Section("Convergence", blocks)


def reproduction(result: Result) -> Section:
    """List the command, the options and the versions."""
    origin = result.provenance
    if origin.get("command"):
        blocks = [text("pre", str(origin["command"]))]
    else:
        blocks = [paragraph("This result was computed from Python, with the options below.")]
    problem = {key: origin.get(key) for key in ("problem", "data", "estimate")}
    costs = {
        stage: f"{wording.counted(count, 'Hessian action')}, {result.seconds[stage]:.3g} s"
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
    return Section("Reproducing this run", [*blocks, element("div", *tables, kind="pair")])


def _flat(entries: Any, prefix: str = "", *, unset: bool = False) -> Iterator[tuple[str, str]]:
    """Yield nested options as rows, with all their digits."""
    for key, value in (entries or {}).items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key} ", unset=unset)
        elif value is not None or unset:
            yield f"{prefix}{key}", str(value)
