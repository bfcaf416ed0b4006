"""`verify`: the indices against inverting again."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.decision import Decision
from hdsa_tape.analysis.derivative import informed_rank, require_live
from hdsa_tape.analysis.phrases import percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.progress import Progress
from hdsa_tape.robustness.continuation import Continuation, Lost

ACCURACY = 0.1
"""The relative error up to which the linear prediction is said to hold."""

_SHRINK = 4
_MOST_STEPS = 10
_MOST_FAILURES = 6
_FIRST_CHANGE = 0.05  # of the estimate's scale, for a parameter with no standard deviation
_NOISE = 1e-6  # a relative error that the solvers' tolerances may cause


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Decision):
    """The outcome of `verify`.

    Attributes
    ----------
    parameters
        A dictionary for each that was perturbed, as in verify.json.
    passed
        Whether each prediction held at some step.
    updated
        Whether it is the updated problem that was inverted again.
    """

    kind = "verify"
    parameters: list[Record]
    passed: bool
    updated: bool


def verify(
    result: Result, count: int = 5, *, step: float | None = None, progress: bool = True
) -> Verification:
    """Perturb the leading parameters, invert again, and compare P Δz with h P D eᵢ.

    Each is raised by h and by h/4, and by less again until the prediction is within 10%.

    Parameters
    ----------
    result
        What `analyze` returned. If its estimate is no minimiser, the updated problem is inverted.
    count
        How many of the largest indices to verify.
    step
        The first h. By default it is the problem's standard deviation of that parameter, or else
        what should move the estimate by 5% of its scale.
    progress
        Whether to show the progress on stderr.
    """
    space = require_live(result).live.model.parameters
    count = validation.whole("count", count, 1)
    step = None if step is None else validation.positive("step", step)
    indices = entries.local_indices(result)
    places = entries.largest(space, indices, count)
    columns = {"index": indices, "deviation": np.sqrt(Covariance(result).diagonal)}
    rows = entries.describe(result, places, columns)
    # An index at the level of rounding has no digits to compare.
    rows = [row for row in rows if row["index"] > 1e-10 * rows[0]["index"]]
    if not rows:
        raise InputError("There is nothing to verify: no index is above zero.")
    before = result.live.point.actions
    continuation = Continuation(result, stationary=True)
    prepared = result.live.point.actions - before
    scale = result.evidence["newton"]["scale"]
    if result.live.pencil.free is not None:  # a held field may be in far larger units
        scale = min(scale, result.live.norm(result.live.pencil.free * result.live.point.z) or scale)
    with Progress("Verification", enabled=progress) as bar:
        for number, row in enumerate(rows):
            bar.update(number / len(rows), row["label"])
            deviation = row.pop("deviation")
            first = step or deviation or float(f"{_FIRST_CHANGE * scale / row['index']:.1g}")
            unit = entries.indicator(space, [places[number]])
            row["steps"] = _steps(result, continuation, unit, first)
            row.update(_range(row["steps"]))
    passed = all(row["valid_up_to"] for row in rows)
    record = {
        **_words(result, continuation, rows),
        "passed": passed,
        "updated": continuation.updated,
        "accuracy": ACCURACY,
        "hessian_actions": prepared + continuation.actions,
        "parameters": rows,
    }
    return Verification(record, result, rows, passed, continuation.updated)


def _steps(result: Result, continuation: Continuation, unit: Array, first: float) -> list[Record]:
    """Invert again at falling steps, until the prediction holds and two have been measured."""
    live = result.live
    projected = result.settings["projected"]
    predicted = live.derivative(unit[:, None], result.rank)[:, 0]
    steps: list[Record] = []
    tangent = None
    h = first * _SHRINK
    failures = 0
    while len(steps) < _MOST_STEPS and failures < _MOST_FAILURES:
        h /= _SHRINK**2 if steps and steps[-1]["failure"] else _SHRINK
        size = h * live.norm(predicted)
        entry: Record = {"step": float(h), "predicted": float(size), "failure": None}
        try:
            tangent = continuation.tangent(unit) if tangent is None else tangent
            change = continuation.nearby(unit, tangent, h)
        except Lost as error:
            steps.append(entry | dict.fromkeys(("actual", "error", "outside")))
            steps[-1]["failure"] = error.cause
            failures = _MOST_FAILURES if tangent is None else failures + 1
            continue
        informed = live.project(change, informed_rank(result))
        actual = informed if projected else change
        entry["actual"] = live.norm(actual)
        entry["error"] = float(live.norm(actual - h * predicted) / size)
        outside = live.norm(change - informed) / (live.norm(change) or 1.0)
        entry["outside"] = outside if live.pencil.regularized else 0.0
        steps.append(entry)
        if len(steps) > 1 and not steps[-2]["failure"]:
            # An error that no longer falls is the derivative's own, as with Gauss–Newton.
            stuck = abs(entry["error"] / (steps[-2]["error"] or 1.0) - 1) < 0.02
            if entry["error"] <= ACCURACY or stuck:
                break
    return steps


def _range(steps: list[Record]) -> Record:
    """Return the step up to which the error is within ACCURACY, and the order of the error."""
    holding = 0
    while holding < len(steps) and _holds(steps[-1 - holding]):
        holding += 1
    order = limit = None
    if len(steps) > 1 and min(steps[-1]["error"] or 0, steps[-2]["error"] or 0) > _NOISE:
        order = 1 + math.log(steps[-2]["error"] / steps[-1]["error"], _SHRINK)
    at_least = bool(holding) and (holding == len(steps) or bool(steps[-1 - holding]["failure"]))
    if holding:
        limit = steps[-holding]["step"]
    if holding and not at_least:
        inside = max(steps[-holding]["error"], _NOISE)
        beyond = steps[-1 - holding]["error"]
        limit *= _SHRINK ** (math.log(ACCURACY / inside) / math.log(beyond / inside))
    guess = None
    if holding == len(steps) and order and abs(order - 2) < 0.3:
        guess = steps[0]["step"] * ACCURACY / steps[0]["error"]
    return {"valid_up_to": limit, "at_least": at_least, "extrapolated": guess, "order": order}


def _holds(step: Record) -> bool:
    return not step["failure"] and step["error"] <= ACCURACY


def _words(result: Result, continuation: Continuation, rows: list[Record]) -> dict[str, list[str]]:
    held = [row for row in rows if row["valid_up_to"]]
    findings = [f"Inverting again confirms {len(held)} of the {len(rows)} leading indices."]
    warnings = []
    if held:
        first = min(held, key=lambda row: (row["valid_up_to"], row["at_least"]))
        bound = "at least " * first["at_least"] + f"{first['valid_up_to']:.3g}"
        findings.append(
            f"Their linear predictions hold to {percent(ACCURACY)} for an increase of {bound}"
            + f" ({first['label']} has the shortest range)" * (not first["at_least"])
            + "."
        )
        outside = percent(max(row["steps"][-1]["outside"] for row in held))
        if result.live.pencil.regularized:
            unseen = ", which the indices leave out" * result.settings["projected"]
            findings.append(
                f"Up to {outside} of a small change lies outside the informed subspace{unseen}."
            )
    if not result.settings["projected"]:
        findings.append("The indices are unprojected, so the whole change is compared.")
    if continuation.updated:
        warnings.append(
            f"The estimate does not minimise J, so this verifies {continuation.finding()}. "
            "Inverting J itself further would move the estimate by more."
        )
    for row in rows:
        last = row["steps"][-1]
        if last["failure"]:
            warnings.append(
                f"No nearby minimiser was found for {row['label']}, even at a step of "
                f"{last['step']:.2g}: {last['failure']}."
            )
        elif not row["valid_up_to"]:
            cause = " The Gauss–Newton derivative is only an approximation."
            warnings.append(
                f"The prediction for {row['label']} is off by {percent(last['error'])} even at a "
                f"step of {last['step']:.2g}.{cause * result.settings['gauss_newton']}"
            )
    return {"findings": findings, "warnings": warnings}
