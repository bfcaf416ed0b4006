"""A result's problem, built again with other options and the same data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_tape.aliases import Estimate, Options
from hdsa_tape.analysis.derivative import solution_of
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.table import Observations
from hdsa_tape.plugins.options import spell
from hdsa_tape.plugins.registry import find
from hdsa_tape.problem.inverse_problem import InverseProblem, internals, model_of
from hdsa_tape.problem.probes import Probes
from hdsa_tape.problem.transfer import transfer


@dataclass(frozen=True)
class Variant:
    """The new problem, and the old and the new value of each option that differs.

    Attributes
    ----------
    same_data
        Whether it has the old problem's observations; None if neither names any.
    """

    problem: InverseProblem
    changes: dict[str, tuple[Any, Any]]
    same_data: bool | None

    @classmethod
    def of(cls, result: Result, options: Options) -> Variant:
        """Tape the problem with these options in place of its own."""
        old = solution_of(result).problem
        origin = internals(old).origin
        if not origin:
            raise InputError(
                "This problem was made in a script, so it cannot be built with other options. "
                "Make it in a function with @register, and get it from build(name or file)."
            )
        recipe = find(origin["problem"])
        if not options:
            known = ", ".join(f"{k}={spell(v)}" for k, v in origin["options"].items()) or "none"
            raise InputError(f"Give an option to change. Those of this problem are: {known}.")
        before = origin["options"]
        after = recipe.settings({**origin["options"], **options})
        stated = recipe.origin(after, None)["options"]
        changes = {key: (before.get(key), new) for key, new in stated.items()}
        changes = {key: pair for key, pair in changes.items() if pair[0] != pair[1]}
        if not changes:
            same = ", ".join(f"{key}={spell(before[key])}" for key in options)
            raise InputError(f"The result already has {same}, so nothing would change.")
        # A problem that sums experiments over an Ensemble splits the ranks for itself.
        shared = {
            "data": old.observations,
            "comm": None if internals(old).experiments else old.comm,
        }
        new = recipe.build(after | {k: v for k, v in shared.items() if recipe.takes(k)})
        new.optimizer = new.optimizer or old.optimizer
        return cls(new, changes, _same(old.observations, new.observations))

    def predictions(self, result: Result, estimate: Estimate) -> Array:
        """Run the new model forward at controls of the old, and return what its sensors read."""
        old = result.solution.controls
        table = solution_of(result).problem.observations
        model = model_of(self.problem)
        z = old.from_object(estimate)
        moved = transfer(old, z, model.controls, model.current())
        if moved is None or table is None:
            cause = "it names no observations" if table is None else "its controls are others"
            raise InputError(f"The problem with {self} cannot stand for a better model: {cause}.")
        return Probes(self.problem, model.at(moved), table).values

    def __str__(self) -> str:
        changes = []
        for key, (old, new) in self.changes.items():
            before = "its default" if old is None else spell(old)
            changes.append(f"{key}={spell(new)} in place of {before}")
        return " and ".join(changes)


def _same(old: Observations | None, new: Observations | None) -> bool | None:
    if old is None or new is None:
        return None if old is new else False
    if old.coordinates.shape != new.coordinates.shape:
        return False
    columns = ("coordinates", "time", "value", "standard_deviation")
    return np.array_equal(old.quantity, new.quantity) and all(
        np.allclose(getattr(old, name), getattr(new, name), rtol=1e-9, atol=0, equal_nan=True)
        for name in columns
    )
