"""What the sentences of decisions call the quantities and the parameters."""

from __future__ import annotations

from dataclasses import replace

from hdsa_tape.analysis.phrases import called
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.projections import subject_of, times_of
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.problem.inverse_problem import internals


def of_quantities(result: Result, wanted: Quantities) -> dict[str, Estimated]:
    """Return the label and the unit of each quantity, by its name. A series' label has a time."""
    found = {}
    for name in wanted.names:
        moment = wanted.catalogue.moment(name)
        if moment is None:
            found[name] = subject_of(result, name)
            continue
        whole = subject_of(result, moment.timeline.name)
        time = times_of(result, moment.timeline).spoken[moment.position]
        found[name] = replace(whole, label=f"{whole.label} at {time}")
    return found


def of_parameters(result: Result) -> dict[str, str]:
    """Return what the headline calls each parameter, by its name."""
    known = internals(result.solution.problem)
    names = result.solution.parameters.parts
    return {name: called(known.described("parameter", name)) for name in names}
