"""How the estimate responds to a parameter, from solves alone.

A parameter with few entries has a solve for each. For a large one, A = P D is sketched:

- Its stated errors are covered by leading patterns, and by draws of the rest (Hutch++).
- Its worst error comes from a block Krylov space of AᵀW A.
- Its indices follow from Sᵢ² = E (eᵢᵀAᵀW^½ ω)², for white ω.

`EFFORT` has the numbers of each. The spectrum has no gap at λ_min, so a recurrence for P converges
slowly, and stops when its norm has settled. The stated error is the change since half of the steps,
over the largest effect on the same control; of several controls, it is the worst.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsa_tape.analysis.parameter_error import ParameterError, Patterns
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.curvature.protocol import Projected, RecurrentCurvature
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array, Operator, column_inner, identity
from hdsa_tape.linalg.square_root import root_by_products

THRESHOLDS = {"analysed": 1.0, "half": 0.5, "twice": 2.0}
"""The multiples of λ_min at which a response is found, as one recurrence serves them all."""

_WIDTH = 64  # of a block of recurrences, which bounds their memory
_SMALL_REST = 0.02  # of the variance: the share that may be left to draws without more patterns
_KRYLOV_WIDTH = 4
_SETTLED = 2e-3  # the growth of the worst effect in one step, at which the search for it ends


class Effort(NamedTuple):
    """How many columns a method can afford.

    Attributes
    ----------
    entries
        A parameter with no more than these has a solve for each.
    draws, patterns
        For the stated errors of a larger one; the second is the most.
    probes, steps
        For its indices, and the most steps towards its worst error.
    """

    entries: int
    draws: int
    patterns: int
    probes: int
    steps: int


EFFORT = {"factor": Effort(128, 32, 128, 128, 12), "capped": Effort(32, 16, 16, 32, 5)}


class Response(NamedTuple):
    """Errors Θ of one parameter, and P D Θ at each of THRESHOLDS.

    Attributes
    ----------
    duals
        G, such that Θ Gᵀθ is the part of an error θ along the patterns. It is zero for a draw.
    rough
        The first of `changes`, from half of the recurrence's steps.
    draws
        How many of the last columns are random. They are right in the sum of their squares.
    """

    errors: Array
    duals: Array
    changes: list[Array]
    rough: Array
    draws: int = 0


class Responses:
    """Finds them for a solution, with this curvature."""

    def __init__(self, solution: Solution, curvature: RecurrentCurvature) -> None:
        self._solution = solution
        self._curvature = curvature
        self._controls = solution.controls
        self._parameters = solution.parameters
        self.effort = EFFORT[curvature.method]

    def has_few_entries(self, name: str) -> bool:
        """Whether each entry of a parameter has its own solve."""
        return self._parameters.parts[name].size <= self.effort.entries

    def _norm(self, block: Array) -> Array:
        """Return a size for each column that any field moves, whatever its unit."""
        measure = self._solution.measure
        weights = [measure.weight]
        if len(measure.pieces) > 1:
            weights += map(measure.mean_square, measure.fields)
        block = np.ascontiguousarray(block)
        squares = np.abs([column_inner(self._controls, block, w(block)) for w in weights])
        return np.exp(np.mean(np.log(squares + 1e-300), axis=0) / 2)

    def solve(self, loads: Array, *, everywhere: bool = False) -> Projected:
        """Return P H⁻¹V, or H⁻¹V if the analysis is unprojected; `everywhere` at all THRESHOLDS."""
        settings = self._solution.settings
        multiples = list(THRESHOLDS.values()) if everywhere and settings.projected else [1.0]
        thresholds = [multiple * settings.lambda_min for multiple in multiples]
        images = [np.zeros(loads.shape) for _ in thresholds]
        rough = np.zeros(loads.shape)
        for start in range(0, loads.shape[1], _WIDTH):
            stop_if_interrupted()
            columns = slice(start, start + _WIDTH)
            block = np.ascontiguousarray(loads[:, columns])
            if settings.projected:
                found = self._curvature.solve_projected(block, thresholds, self._norm)
            else:
                whole = self._curvature.solve(block)
                found = Projected([whole], [whole])
            for image, part in zip(images, found.images, strict=True):
                image[:, columns] = part
            rough[:, columns] = found.rough[0]
        return Projected(images, [rough])

    def _loads(self, errors: Array) -> Array:
        """Return −B Θ."""
        if not errors.shape[1]:
            return np.zeros((self._controls.local_size, 0))
        return -self._curvature.point.mixed(np.ascontiguousarray(errors))

    def derivative(self, errors: Array) -> Array:
        """Return P D Θ."""
        return self.solve(self._loads(errors)).images[0]

    def _transposed(self, loads: Array, solve: Operator | None = None) -> Array:
        """Return (P D)ᵀV, or the same with another `solve` in the place of P H⁻¹."""
        solved = self.solve(loads).images[0] if solve is None else solve(loads)
        return -self._curvature.point.action(solved)[1]

    def _response(self, errors: Array, duals: Array, draws: int = 0) -> Response:
        found = self.solve(self._loads(errors), everywhere=True)
        return Response(errors, duals, found.images, found.rough[0], draws)

    @cached_property
    def to_entries(self) -> dict[str, Response]:
        """The response to each entry of the parameters that have few. They share their blocks."""
        space = self._parameters
        units = {}
        for name in filter(self.has_few_entries, space.parts):
            inside = np.zeros(space.local_size)
            inside[space.rows[name]] = 1
            units[name] = identity(space, inside)
        together = np.hstack([np.zeros((space.local_size, 0)), *units.values()])
        whole = self._response(together, together)
        found = {}
        start = 0
        for name, own in units.items():
            columns = slice(start, start + own.shape[1])
            changes = [change[:, columns] for change in whole.changes]
            found[name] = Response(own, own, changes, whole.rough[:, columns])
            start = columns.stop
        return found

    def to_error(self, error: ParameterError, weights: list[Operator]) -> Response:
        """Return the response to errors that stand for all that a parameter may have.

        If its Σ is stated their effects add up in squares, and else they hold the worst error in
        each of the `weights`.
        """
        if self.has_few_entries(error.name):
            return self._combined(self.to_entries[error.name], error.all_patterns())
        if error.is_stated:
            return self._to_draws(error, weights)
        worst = np.hstack([self.worst(error, weight).duals for weight in weights])
        return self._response(*error.patterns(worst))

    def _combined(self, entries: Response, patterns: Patterns) -> Response:
        shares = self._parameters.inner(entries.errors, patterns.errors)
        changes = [change @ shares for change in entries.changes]
        return Response(*patterns, changes, entries.rough @ shares)

    def _sketch(self, loads: Array) -> Array:
        """Return H⁻¹V where that is far cheaper than its projection. It only picks the patterns."""
        if self._curvature.method == "factor":
            return self._curvature.solve_to(loads, 1e-4)
        return self.solve(loads).images[0]

    def _to_draws(self, error: ParameterError, weights: list[Operator]) -> Response:
        """Add patterns until draws of the rest show that it is small in each of the weights."""
        count = self.effort.draws
        empty = np.zeros((self._parameters.local_size, 0))
        known = Patterns(empty, empty)
        for seed in range(self.effort.patterns // count):
            changes = self._sketch(self._loads(error.draws_beside(known, count, seed)))
            images = [weight(changes) for weight in weights]
            rests = np.array([column_inner(self._controls, changes, x).sum() for x in images])
            if seed == 0:
                totals = np.where(rests > 0, rests, np.inf)
            if np.max(rests / totals) <= _SMALL_REST:
                break
            shares = np.tensordot(1 / totals, images, axes=1)
            known = error.more_patterns(known, self._transposed(shares, self._sketch))
        # These have had no part in choosing the patterns, or in deciding to stop.
        draws = error.draws_beside(known, count, self.effort.patterns)
        errors = np.hstack([known.errors, draws])
        return self._response(errors, np.hstack([known.duals, 0 * draws]), count)

    def worst(self, error: ParameterError, weight: Operator) -> Response:
        """Return the response to the error of size 1 that does most in the norm of a weight."""
        if self.has_few_entries(error.name):
            response = self._combined(self.to_entries[error.name], error.all_patterns())
            return self._strongest(response, weight)[1]
        empty = np.zeros((self._parameters.local_size, 0))
        known = Patterns(empty, empty)
        changes = np.zeros((self._controls.local_size, 0))
        loads = weight(self._controls.random(_KRYLOV_WIDTH, seed=0))
        size = 0.0
        for _ in range(self.effort.steps):
            count = known.errors.shape[1]
            known = error.more_patterns(known, self._transposed(loads))
            added = self.derivative(known.errors[:, count:])
            changes = np.hstack([changes, added])
            before = size
            size, best = self._strongest(Response(*known, [changes], changes), weight)
            if size <= (1 + _SETTLED) * before:
                break
            loads = weight(added)
        return best

    def _strongest(self, response: Response, weight: Operator) -> tuple[float, Response]:
        """Return the combination of length 1 whose change is largest, and the size of that."""
        changes = np.ascontiguousarray(response.changes[0])
        if not changes.shape[1]:
            return 0.0, response
        values, vectors = np.linalg.eigh(self._controls.inner(changes, weight(changes)))
        best = vectors[:, -1:]
        change = changes @ best
        combined = Response(response.errors @ best, response.duals @ best, [change], change)
        return float(np.sqrt(max(values[-1], 0.0))), combined

    def largest_index(self) -> tuple[float, float]:
        """Return the largest index and the largest error, of the parameters with few entries."""
        largest = 0.0
        error = 0.0
        for response in self.to_entries.values():
            sizes = self.sizes(response.changes[0])
            largest = max(largest, sizes.max(initial=0))
            error = max(error, np.abs(sizes - self.sizes(response.rough)).max(initial=0))
        return float(largest), float(error)

    def sizes(self, changes: Array) -> Array:
        """Return the norm W_z of each column."""
        changes = np.ascontiguousarray(changes)
        weighted = self._solution.measure.weight(changes)
        return np.sqrt(np.abs(column_inner(self._controls, changes, weighted)))

    def indices(self, name: str) -> Array:
        """Return Sᵢ for this rank's entries of a parameter."""
        rows = self._parameters.rows[name]
        if not self.has_few_entries(name):
            return np.sqrt(self._sampled_squares[rows])
        response = self.to_entries[name]
        return response.errors[rows] @ self.sizes(response.changes[0])

    @cached_property
    def _sampled_squares(self) -> Array:
        """Sᵢ² for all of θ, as the same probes serve every parameter."""
        space = self._controls
        white = space.random(self.effort.probes, self._solution.settings.seed + 2**39)
        loads = root_by_products(space, self._solution.measure.weight, white)
        return np.mean(self._transposed(loads) ** 2, axis=1)
