"""Effects and estimates in the user's own units, as sentences and as rows."""

from __future__ import annotations

import math
import re

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import called, counted, figure, in_unit, listed, percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.tables import Cell, Table

_MOST_ROWS = 30
_LEAST_SHARE = 0.0095
_WORTH_SAYING = 0.1  # of an effect, for what it leaves out


def _has_shares(record: Record) -> bool:
    """A share of a logarithm means nothing."""
    return not re.search(r"(?<![a-z])(ln|log)(?![a-z])|logarithm", called(record).lower())


def _error(parameter: Record) -> tuple[str | None, str | None]:
    """Return the error of a single number as a share and as an amount, where those are known."""
    step = parameter.get("step")
    share = parameter.get("share")
    # A tiny share is that of a level, such as a height above the sea, whose zero is arbitrary.
    plausible = share and _LEAST_SHARE <= share <= 1 and (parameter["stated"] or step != 1)
    relative = percent(share) if plausible and _has_shares(parameter) else None
    if not step:
        return relative, None
    sign = "+" if step > 0 else ""
    return relative, sign + in_unit(step, parameter, 3)


def _extent(parameter: Record, mesh_unit: str | None) -> str | None:
    """Write the standard deviation of a parameter that is no single number, in its unit."""
    extent = parameter.get("extent")
    if not extent or not extent["most"]:
        return None
    size = in_unit(extent["most"], parameter)
    if parameter["entries"] == 1:
        return f"{size} at its peak" if extent["shaped"] else size
    if figure(extent["least"], 2) != figure(extent["most"], 2):
        size = f"{figure(extent['least'], 2)} to {size}"
    if extent["length"]:
        return f"{size} over {_correlation_lengths(extent, mesh_unit)}"
    if parameter["field"]:
        where = f"at each of {counted(parameter['entries'], 'node')}"
    elif len(parameter.get("modes") or ()) in (2, 3, 4):
        where = f"in each of {listed(parameter['modes'])}"
    else:
        where = f"in each of {parameter['entries']:,} {'modes' if extent['shaped'] else 'parts'}"
    return f"{size} {where}, correlated" if extent["correlated"] else f"{size} {where}"


def _correlation_lengths(extent: Record, unit: str | None) -> str:
    lengths = _length(extent.get("least_length") or extent["length"], extent["length"], unit)
    if extent.get("most_along"):
        along = _length(extent["least_along"], extent["most_along"], unit)
        lengths = f"{along} along its direction and {lengths} across"
    return f"a length of {lengths}" if unit is None else lengths


def _length(least: float, most: float, unit: str | None) -> str:
    if unit == "m" and most >= 1000:
        return _length(least / 1000, most / 1000, "km")
    ends = " to ".join(dict.fromkeys([figure(least, 2), figure(most, 2)]))
    return f"{ends} {unit}" if unit else ends


def cause(parameter: Record, mesh_unit: str | None = None) -> str:
    """Name the error that a parameter's effect is for."""
    share, amount = _error(parameter)
    name = called(parameter)
    aside = f" ({amount})" if amount else ""
    if share:
        article = "An" if re.match("8|1[18]%", share) else "A"
        return f"{article} {share} error in {name}{aside}"
    if parameter["stated"]:
        size = amount or _extent(parameter, mesh_unit)
        return f"An error in {name} of {size}" if size else f"One standard deviation of {name}"
    if parameter["entries"] > 1:
        return f"The worst change of size 1 in {name}"
    return f"A change of {amount or '+1'} in {name}"


def _outcome(control: Record, row: Record, signed: bool) -> tuple[str, str, str]:
    """Return the verb, the amount and what follows it."""
    errors = abs(row["standard_errors"])
    in_errors = ""
    if math.isfinite(errors):
        count = figure(errors, 2)
        noun = "standard error" if count == "1" else "standard errors"
        in_errors = f", which is {count} {noun}"
    if not control["number"]:
        amount = in_unit(row["rms"], control, rms=True)
        if control.get("confined"):
            amount += " in the region"
        if _differs(row):
            return (
                "moves",
                amount,
                f" where the data inform it, and by {_whole(control, row)} in all",
            )
        if in_errors or not math.isfinite(row["largest"]):
            return "moves", amount, in_errors
        return "moves", amount, f", and by at most {in_unit(row['largest'], control)}"
    verb = "moves"
    if signed:
        verb = "raises" if row["change"] > 0 else "lowers"
    amount = in_unit(row["rms"], control)
    if control["value"] > 0 and _has_shares(control) and 0 < abs(row["relative"]) <= 1:
        amount = f"{percent(abs(row['relative']))} ({amount})"
    return verb, amount, in_errors


def _differs(row: Record) -> bool:
    """Say whether the whole effect is known, and is worth its own words."""
    return abs(row["whole"] - row["rms"]) > _WORTH_SAYING * row["rms"]


def _whole(control: Record, row: Record) -> str:
    return in_unit(row["whole"], control)


def _strongest(result: Result, name: str) -> tuple[Record, Record]:
    impact = result.impact
    assert impact is not None
    c = impact.leading_control(impact.number_of(name), result.rank)
    return impact.controls[c], impact.rows(name, result.rank)[c]


def effect(result: Result, parameter: Record) -> str:
    """Say by how much a parameter moves the control that it moves most."""
    name = parameter["name"]
    if result.impact is None:
        return f"A unit change of {name} can move the estimate by {result.set_indices[name]:.3g}."
    control, row = _strongest(result, name)
    verb, amount, more = _outcome(control, row, parameter["entries"] == 1)
    return (
        f"{cause(parameter, result.impact.mesh_unit)} {verb} {called(control)} by {amount}{more}."
    )


def effects_table(result: Result) -> Table | None:
    """Return a row for each parameter, with the control that it moves most."""
    impact = result.impact
    if impact is None or not impact.parameters:
        return None
    rows: list[list[Cell]] = []
    for name, score in list(result.ranking.items())[:_MOST_ROWS]:
        parameter = impact.parameters[impact.number_of(name)]
        control, row = _strongest(result, name)
        sizes = (*_error(parameter), _extent(parameter, impact.mesh_unit))
        error = next(filter(None, sizes), _unknown_size(parameter))
        verb, amount, _ = _outcome(control, row, parameter["entries"] == 1)
        words = f"{verb} {called(control)} by {amount.removesuffix(' in the region')}"
        if not control["number"] and math.isfinite(row["whole"]) and result.settings["projected"]:
            words += f" ({figure(row['whole'], 2)} in all)"
        rows.append([called(parameter), error, words, score if parameter["ranked"] else None])
    measure = "In standard errors" if len(impact.measures) > 1 else "Size"
    count = len(impact.parameters)
    cut = f": the first {_MOST_ROWS} of {count}" if count > _MOST_ROWS else ""
    return Table(f"Effects{cut}", ["Parameter", "Error", "Effect", measure], rows, bars=3)


def _unknown_size(parameter: Record) -> str:
    if not parameter["stated"]:
        return "1"
    return "0" if parameter.get("extent") else "1 deviation"  # an earlier release stored no size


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
    line = f"{control['name']} = {in_unit(value, control, min(max(digits, 3), 10))}"
    if error:
        line += f" ± {figure(error, 2)}"
    elif error == 0:
        line += ", on its bound"
    if control["label"]:
        line += f" ({control['label']})"
    return line
