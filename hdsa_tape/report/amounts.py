"""Effects and estimates in the user's own units, as sentences and as rows."""

from __future__ import annotations

import math

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.error_phrases import cause, extent_of, has_shares, single_error
from hdsa_tape.analysis.phrases import called, figure, in_unit, percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.tables import Cell, Table

_MOST_ROWS = 30
_WORTH_SAYING = 0.1  # of an effect, for what it leaves out


def _outcome(result: Result, parameter: Record) -> tuple[str, str, str]:
    """Return the verb, the amount and what follows it."""
    control, row = _strongest(result, parameter["name"])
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
        if differs(row):
            return "moves", amount, _in_all(control, row)
        return "moves", amount, in_errors or _peak(result, parameter, control, row)
    verb = "moves"
    if parameter["entries"] == 1:
        verb = "raises" if row["change"] > 0 else "lowers"
    amount = in_unit(row["rms"], control)
    if control["value"] > 0 and has_shares(control) and 0 < abs(row["relative"]) <= 1:
        amount = f"{percent(abs(row['relative']))} ({amount})"
    return verb, amount, in_errors


def _peak(result: Result, parameter: Record, control: Record, row: Record) -> str:
    """Give the peak of the effect's map. That of a standard deviation is no limit."""
    impact = result.impact
    assert impact is not None
    is_whole = math.isfinite(row["whole_largest"])
    peak = row["whole_largest"] if is_whole else row["largest"]
    if not math.isfinite(peak):
        return ""
    amount = in_unit(peak, control)
    if result.settings["projected"] and not is_whole:
        amount += " in the informed directions"
    # The peak of the whole change follows its own rms, unless that is as good as the counted one.
    is_apart = is_whole and differs(row, _WORTH_SAYING / 2)
    in_all = _in_all(control, row) if is_apart else ""
    if impact.is_spread(impact.number_of(parameter["name"])):
        return f"{in_all}, as a standard deviation that peaks at {amount}"
    return f"{in_all}, with a peak of {amount}" if is_apart else f", and by at most {amount}"


def differs(row: Record, share: float = _WORTH_SAYING) -> bool:
    """Say whether the whole effect is known, and is worth its own words."""
    return abs(row["whole"] - row["rms"]) > share * row["rms"]


def _in_all(control: Record, row: Record) -> str:
    return f" where the data inform it, and by {in_unit(row['whole'], control)} in all"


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
    control, _ = _strongest(result, name)
    verb, amount, more = _outcome(result, parameter)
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
        error = error_size(parameter, impact.mesh_unit)
        verb, amount, _ = _outcome(result, parameter)
        words = f"{verb} {called(control)} by {amount.removesuffix(' in the region')}"
        if not control["number"] and math.isfinite(row["whole"]) and result.settings["projected"]:
            words += f" ({figure(row['whole'], 2)} in all)"
        rows.append([called(parameter), error, words, score if parameter["ranked"] else None])
    measure = "In standard errors" if len(impact.measures) > 1 else "Size"
    count = len(impact.parameters)
    cut = f": the first {_MOST_ROWS} of {count}" if count > _MOST_ROWS else ""
    return Table(f"Effects{cut}", ["Parameter", "Error", "Effect", measure], rows, bars=3)


def error_size(parameter: Record, mesh_unit: str | None) -> str:
    """Write the error that a parameter's effects are for."""
    sizes = (*single_error(parameter), extent_of(parameter, mesh_unit))
    return next(filter(None, sizes), _unknown_size(parameter))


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
