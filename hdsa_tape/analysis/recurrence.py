"""An analysis that keeps no eigenpairs: its curvature projects by short recurrences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Generic, TypeVar

import numpy as np

from hdsa_tape.aliases import Estimate, Record
from hdsa_tape.analysis.certificate import dual_norm, relative_lengths, scale_of
from hdsa_tape.analysis.index_table import IndexTable, OfParameter
from hdsa_tape.analysis.kept_responses import KeptResponses
from hdsa_tape.analysis.parameter_error import ParameterError
from hdsa_tape.analysis.responses import Response, Responses
from hdsa_tape.analysis.settings import Settings
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.analysis.subspace import Explored, require_parameter
from hdsa_tape.curvature.protocol import RecurrentCurvature
from hdsa_tape.errors import AnalysisError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.progress import Progress

Whole = TypeVar("Whole")  # the Result, which holds this

# Under this share of J's curvature, the first-order update is lost in the recurrence's error.
_SLIGHT_UPDATE = 1e-4
_TRIED_CHANGES = 4
LEADING_CHANGES = 10
"""How many of the largest indices are saved with their changes of the estimate."""


@dataclass(frozen=True, eq=False)
class Recurrence(Generic[Whole]):
    """What stands in the place of a `Subspace`.

    Attributes
    ----------
    explored
        What Lanczos had found when it was given up.
    analyze_again
        Gives the whole result at the same point for other settings.
    progress
        Whether to show the progress of what is found on demand.
    """

    solution: Solution
    recurrent: RecurrentCurvature
    explored: Explored
    analyze_again: Callable[[Settings], Whole]
    progress: bool = False

    def curvature(self, lambda_min: float, rank: int) -> RecurrentCurvature:
        """Return the curvature, which serves the analysed threshold alone."""
        return self.recurrent

    @cached_property
    def responses(self) -> KeptResponses:
        return KeptResponses(self.solution, self.recurrent)

    @cached_property
    def by_eigenpairs(self) -> Whole:
        """The same analysis by Lanczos, for what only eigenpairs can answer."""
        settings = self.solution.settings
        if settings.eigensolver == "capped":  # its limit was on the vectors to keep
            settings = replace(settings, max_actions=None)
        return self.analyze_again(replace(settings, eigensolver="lanczos"))

    def at(self, lambda_min: float) -> Whole:
        """Return the result for another threshold."""
        settings = replace(self.solution.settings, lambda_min=lambda_min, lambda_floor=None)
        return self.analyze_again(settings)

    @cached_property
    def fitted(self) -> float:
        """Σ λ/(1 + λ): how many unknowns the data fix."""
        if self.recurrent.is_definite:
            return self.recurrent.gaussian().fitted
        return self.recurrent.count(1.0).value

    @cached_property
    def table(self) -> IndexTable:
        """The indices, of which a parameter's are found when they are first asked for."""
        space = self.solution.parameters
        return IndexTable(
            self.explored.values,
            {name: p.local_size if p.is_field else p.size for name, p in space.parts.items()},
            cache(self._of_parameter),
            tuple(name for name, part in space.parts.items() if part.is_field),
            space.comm if space.comm.size > 1 else None,
        )

    def _of_parameter(self, name: str) -> OfParameter:
        with interrupts_held(), Progress("Indices", enabled=self.progress) as bar:
            bar.update(None, name)
            change = self._worst(name).changes[0].sum(axis=1)
            indices = self.responses.indices(name)
            space = self.solution.parameters
            if not space.parts[name].is_field:  # its rows are rank 0's, and all ranks read them
                indices = space.comm.bcast(indices)
            return OfParameter(indices, self.solution.measure.norm(change))

    @cached_property
    def _worst(self) -> Callable[[str], Response]:
        unstated = Covariance(self.solution.parameters, {}, {})

        def find(name: str) -> Response:
            error = ParameterError(unstated, name)
            return self.responses.worst(error, self.solution.measure.weight)

        return cache(find)

    def change(self, name: str, position: int, rank: int) -> Array:
        """Return P D eᵢ."""
        require_parameter(self.solution, name)
        unit = self.solution.parameters.unit(name, position)
        if self.responses.has_few_entries(name):
            known = self.responses.to_entries[name]
            return known.changes[0] @ self.solution.parameters.inner(known.errors, unit)
        return self.responses.derivative(unit[:, None])[:, 0]

    @cached_property
    def kept_change(self) -> Callable[[str, int], Array]:
        """`change`, for the few entries that are saved with a result. It finds each once."""
        return cache(partial(self.change, rank=0))

    def worst(self, name: str, rank: int) -> tuple[Array, Estimate]:
        """Return the leading right singular vector of a parameter's P D, and its image."""
        require_parameter(self.solution, name)
        parameters = self.solution.parameters
        response = self._worst(name)
        direction = response.errors.sum(axis=1)
        sign = -1.0 if sum(parameters.extrema(direction)) < 0 else 1.0
        part = parameters.parts[name]
        values = parameters.split(sign * direction)[name]
        effect = self.solution.controls.to_object(sign * response.changes[0].sum(axis=1))
        return part.to_object(values) if part.is_field else values, effect

    def newton_step(self, scales: Array) -> Record:
        """Return what `certificate.newton_step` does, for the whole informed subspace at once."""
        solution = self.solution
        space = solution.controls
        gradient = solution.point.gradient[:, None]
        length = space.norm(gradient[:, 0])
        step = -self.responses.solve(gradient).images[0]
        descent = None
        if self.recurrent.is_definite:
            solved = self.recurrent.without_update().solve_to(gradient, 1e-2)
            descent = space.inner(gradient, solved).item() / (length or 1)
            step *= 1 + descent / solution.alpha
        weight = solution.measure.weight
        return {
            "length": solution.measure.norm(step[:, 0]),
            "share": float(relative_lengths(solution, step, scales)[0]),
            "decrease": -space.inner(gradient, step).item() / 2,
            "descent": descent,
            "dual_norm": dual_norm(space, weight, gradient[:, 0] / length) if length else 0.0,
            "scale": scale_of(solution, scales),
            "objective": float(solution.point.objective),
        }

    def effect_of_alpha(self, descent: float | None) -> Record:
        """Measure how some changes of the estimate move for α/2, 2α and no update.

        `update` is uᵀH⁻¹u = sᵀn/α, the largest share that the update adds to J's curvature.
        """
        solution = self.solution
        update = solution.first_order_update().factor
        share = None if descent is None else descent / solution.alpha
        parameters = solution.parameters
        if (share is not None and share <= _SLIGHT_UPDATE) or not parameters.size:
            return {"update": share, "changes": None}
        errors = parameters.random(min(_TRIED_CHANGES, parameters.size), seed=0)

        def sizes(curvature: RecurrentCurvature) -> Array:
            return self.responses.sizes(Responses(solution, curvature).derivative(errors))

        own = sizes(self.recurrent)
        changes = {}
        for label, factor in (("half", np.sqrt(2)), ("twice", np.sqrt(0.5)), ("none", 0.0)):
            try:
                other = sizes(self.recurrent.with_update(factor * update))
            except AnalysisError:  # without the update, H may be indefinite
                return {"update": share, "changes": None}
            changes[label] = float(np.abs(other - own).max() / (own.max() or 1.0))
        return {"update": share, "changes": changes}
