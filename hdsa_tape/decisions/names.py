"""What the sentences of decisions call the quantities and the parameters."""

from __future__ import annotations

from collections.abc import Iterable

from hdsa_tape.analysis.phrases import called
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.problem.inverse_problem import internals


def of_quantities(result: Result, names: Iterable[str]) -> dict[str, Estimated]:
    """Return the label and the unit of each quantity, by its name."""
    known = internals(result.solution.problem)
    records = {name: known.described("quantity", name) for name in names}
    return {name: Estimated(called(own), own["unit"], False) for name, own in records.items()}


def of_parameters(result: Result) -> dict[str, str]:
    """Return what the headline calls each parameter, by its name."""
    known = internals(result.solution.problem)
    names = result.solution.parameters.parts
    return {name: called(known.described("parameter", name)) for name in names}
