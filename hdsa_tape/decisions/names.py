"""What the sentences of decisions call the quantities and the parameters."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime, timedelta

from hdsa_tape.analysis.phrases import called
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.decisions.in_time import Times
from hdsa_tape.objective.series import Timeline
from hdsa_tape.problem.inverse_problem import internals


def of_quantities(result: Result, wanted: Quantities) -> dict[str, Estimated]:
    """Return the label and the unit of each quantity, by its name. A series' label has a time."""
    found = {}
    for name in wanted.names:
        moment = wanted.catalogue.moment(name)
        if moment is None:
            found[name] = of_quantity(result, name)
            continue
        whole = of_quantity(result, moment.timeline.name)
        time = of_times(result, moment.timeline).spoken[moment.position]
        found[name] = replace(whole, label=f"{whole.label} at {time}")
    return found


def of_quantity(result: Result, name: str) -> Estimated:
    """Return the label and the unit of a scalar, or of a whole series."""
    own = internals(result.solution.problem).described("quantity", name)
    return Estimated(called(own), own["unit"], False)


def of_times(result: Result, timeline: Timeline) -> Times:
    """Return the times of a series in the user's words, as "10 yr", "year 2100" or "step 3"."""
    written = timeline.written
    if timeline.has_dates:
        days = [(time - datetime(1970, 1, 1)) / timedelta(days=1) for time in timeline.times]
        return Times("date", True, days, written, written)
    own = internals(result.solution.problem).described("time", "time")
    label = own["label"] or "time"
    unit = own["unit"]
    if timeline.are_steps:
        label = "step"
        unit = None
    heading = f"{label} ({unit})" if unit else label
    spoken = [f"{time} {unit}" if unit else f"{label} {time}" for time in written]
    return Times(heading, False, list(timeline.times), written, spoken)


def of_parameters(result: Result) -> dict[str, str]:
    """Return what the headline calls each parameter, by its name."""
    known = internals(result.solution.problem)
    names = result.solution.parameters.parts
    return {name: called(known.described("parameter", name)) for name in names}
