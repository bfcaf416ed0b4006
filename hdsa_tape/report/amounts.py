"""Effects and estimates in the user's own units, as sentences and as rows."""

from __future__ import annotations

import math
import re

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import called, figure, percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.tables import Cell, Table

_MOST_ROWS = 30


def _amount(value: float, record: Record, digits: int = 2) -> str:
    return " ".join(filter(None, [figure(value, digits), record.get("unit")]))


def _has_shares(record: Record) -> bool:
    """A share of a logarithm means nothing."""
    return not re.search(r"(?<![a-z])(ln|log)(?![a-z])|logarithm", called(record).lower())


def _error(parameter: Record) -> tuple[str | None, str | None]:
    """Return the error of a single number as a share and as an amount, where those are known."""
    step = parameter.get("step")
    share = parameter.get("share")
    plausible = share and 0 < share <= 1 and (parameter["stated"] or step != 1)
    relative = percent(share) if plausible and _has_shares(parameter) else None
    if not step:
        return relative, None
    sign = "+" if step > 0 else ""
    return relative, sign + _amount(step, parameter, 3)


def cause(parameter: Record) -> str:
    """Name the error that a parameter's effect is for."""
    share, amount = _error(parameter)
    name = called(parameter)
    aside = f" ({amount})" if amount else ""
    if share:
        article = "An" if re.match("8|1[18]%", share) else "A"
        return f"{article} {share} error in {name}{aside}"
    if parameter["stated"]:
        return f"One standard deviation of {name}{aside}"
    if parameter["entries"] > 1:
        return f"The worst change of size 1 in {name}"
    return f"A change of {amount or '+1'} in {name}"


def _outcome(control: Record, row: Record, signed: bool) -> tuple[str, str, str]:
    """Return the verb, the amount and what follows it."""
    if not control["number"]:
        peak = row["largest"]
        where = " in the region" if control.get("confined") else ""
        more = f", and by at most {_amount(peak, control)}" if math.isfinite(peak) else ""
        return "moves", f"{_amount(row['rms'], control)} rms{where}", more
    verb = "moves"
    if signed:
        verb = "raises" if row["change"] > 0 else "lowers"
    amount = _amount(row["rms"], control)
    errors = abs(row["standard_errors"])
    if control["value"] > 0 and _has_shares(control) and abs(row["relative"]) <= 1:
        amount = f"{percent(abs(row['relative']))} ({amount})"
    if not math.isfinite(errors):
        return verb, amount, ""
    count = figure(errors, 2)
    noun = "standard error" if count == "1" else "standard errors"
    return verb, amount, f", which is {count} {noun}"


def _strongest(result: Result, name: str) -> tuple[Record, Record]:
    assert result.impact is not None
    pairs = zip(result.impact.controls, result.impact.rows(name, result.rank), strict=True)
    return max(pairs, key=lambda pair: (pair[1]["score"], pair[1]["rms"]))


def effect(result: Result, parameter: Record) -> str:
    """Say by how much a parameter moves the control that it moves most."""
    name = parameter["name"]
    if result.impact is None:
        return f"A unit change of {name} can move the estimate by {result.set_indices[name]:.3g}."
    control, row = _strongest(result, name)
    verb, amount, more = _outcome(control, row, parameter["entries"] == 1)
    return f"{cause(parameter)} {verb} {called(control)} by {amount}{more}."


def effects_table(result: Result) -> Table | None:
    """Return a row for each parameter, with the control that it moves most."""
    impact = result.impact
    if impact is None or not impact.parameters:
        return None
    known = {own["name"]: own for own in impact.parameters}
    rows: list[list[Cell]] = []
    for name, score in list(result.ranking.items())[:_MOST_ROWS]:
        parameter = known[name]
        control, row = _strongest(result, name)
        error = next(filter(None, _error(parameter)), "1 deviation" if parameter["stated"] else "1")
        verb, amount, _ = _outcome(control, row, parameter["entries"] == 1)
        words = f"{verb} {called(control)} by {amount.removesuffix(' in the region')}"
        rows.append([called(parameter), error, words, score if parameter["ranked"] else None])
    measure = "In standard errors" if len(impact.measures) > 1 else "Size"
    cut = f": the first {_MOST_ROWS} of {len(known)}" if len(known) > _MOST_ROWS else ""
    return Table(f"Effects{cut}", ["Parameter", "Error", "Effect", measure], rows, bars=3)


def estimates(result: Result) -> list[str]:
    """Write each control that is a number, with its standard error."""
    if not result.impact:
        return []
    return [_estimate(control) for control in result.impact.controls if control["number"]]


def _estimate(control: Record) -> str:
    value = control["value"]
    error = control["standard_error"]
    digits = 5
    if value and error:
        digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    line = f"{control['name']} = {_amount(value, control, min(max(digits, 3), 10))}"
    if error:
        line += f" ± {figure(error, 2)}"
    elif error == 0:
        line += ", on its bound"
    if control["label"]:
        line += f" ({control['label']})"
    return line
