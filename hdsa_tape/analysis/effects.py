"""Measure the `Impact` of each parameter on a result that still has its model."""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.expansion import square_root
from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.inverse_problem import internals
from hdsa_tape.problem.pieces import Piece


class Effects:
    """The effects at a result's estimate. `sensors` are the places of the data, if known.

    Each parameter's effect is that of its own block of Σ.
    """

    def __init__(self, result: Result, sensors: Array | None) -> None:
        self.result = result
        self.sensors = sensors
        self.sigma = result.solution.covariance()
        result.measure.pieces  # noqa: B018
        self._measure = copy(result.measure)  # the effects keep their region
        self._space = result.solution.controls
        pairs = result.eigenpairs
        self._vectors = pairs.vectors
        self._couplings = -pairs.couplings * result.expansion.weights  # D = V times its transpose
        pieces = self._measure.pieces
        errors = self._standard_errors()
        controls = [self._control(piece, errors.get(piece)) for piece in pieces]
        parameters = [self._parameter(name) for name in result.indices]
        sizes = [self._measure.rms_factor(piece, self._vectors[piece.rows]) for piece in pieces]
        if self._measure.ranks_by_norm:
            measures = [square_root(result.expansion.gram)]
        elif len(sizes) == 1:
            measures = sizes
        else:
            measures = [self._in_errors(piece, errors.get(piece)) for piece in pieces]
        loads = [self._load(parameter) for parameter in parameters]
        self.impact = Impact(controls, parameters, loads, sizes, measures, -1, np.zeros((0, 0)))
        self.impact = replace(self.impact, find_largest=self._largest).at(result.rank)

    def _in_errors(self, piece: Piece, error: float | None) -> Array:
        """Measure a control by its own uncertainty, which units and logarithms leave alone."""
        vectors = self._vectors[piece.rows]
        deviation = error or np.sqrt(vectors**2 @ np.abs(self.result.expansion.weights))[:, None]
        return self._measure.rms_factor(piece, vectors / np.where(deviation > 0, deviation, np.inf))

    def _standard_errors(self) -> dict[Piece, float]:
        """Return √Γᵢᵢ of each number, with Γ = H⁻¹; none if H is not positive definite."""
        numbers = [piece for piece in self._measure.pieces if piece.is_number]
        if not (numbers and self.result.diagnostics["positive_definite"]):
            return {}
        units = np.zeros((self._space.local_size, len(numbers)))
        for j, piece in enumerate(numbers):
            units[piece.rows, j] = 1
        with suppress(AnalysisError):
            variances = self.result.curvature.without_update().variances(units).total
            return dict(zip(numbers, np.sqrt(variances.clip(0)).tolist(), strict=True))
        return {}

    def _control(self, piece: Piece, error: float | None) -> Record:
        record = self._measure.described(piece) | {"number": piece.is_number}
        if piece.is_number:
            value = float(self._space.sum(self.result.solution.z[piece.rows].sum()))
            return record | {"value": value, "standard_error": error}
        return record | {"confined": piece.confined, "view": self._view(piece)}

    def _view(self, piece: Piece) -> list[list[float]] | None:
        """Return the corners of the region, or of the sensors' surroundings in a large mesh."""
        if piece.points is None:
            return None
        if piece.inside is not None and piece.confined:
            return self._corners(piece.points[piece.inside])
        reach = self.reach(piece)
        if self.sensors is None or not reach:
            return None
        low, high = self._corners(piece.points)
        around = np.add(self._corners(self.sensors), [[-reach], [reach]])
        if np.max(np.subtract(high, low)) <= 8 * reach:
            return None
        return around.clip(low, high).tolist()

    def _corners(self, points: Array) -> list[list[float]]:
        return np.transpose([self._space.extrema(axis) for axis in points.T]).tolist()

    def reach(self, piece: Piece) -> float:
        """Return the distance from all sensors that counts as far: the radius of their network."""
        if self.sensors is None or piece.points is None:
            return 0.0
        if self.sensors.shape[1] != piece.points.shape[1]:
            return 0.0
        return float(np.linalg.norm(np.ptp(self.sensors, axis=0))) / 2

    def _parameter(self, name: str) -> Record:
        space = self.sigma.space
        part = space.parts[name]
        stated = name not in self.sigma.unstated
        none_stated = len(self.sigma.unstated) == len(space.parts)
        record = internals(self.result.solution.problem).described("parameter", name)
        record |= {"entries": part.size, "field": part.is_field, "stated": stated}
        # Beside plausible errors, a change of 1 in the user's units means nothing.
        record["ranked"] = stated or none_stated or not part.fields
        if part.size == 1:
            unit = space.unit(name, 0)
            size = float(np.sqrt(space.inner(unit, self.sigma.apply(unit)))) if stated else 1.0
            step, share = part.unit_step()
            record |= {"size": size, "step": step and size * step, "share": share and size * share}
        return record

    def _weighed(self, parameter: Record, block: Array) -> Array:
        """Apply a parameter's Σ, or else its inverse mass matrix, to its rows of a block."""
        name = parameter["name"]
        if parameter["stated"]:
            return self.sigma.marginal(name, block)
        space = self.sigma.space
        rows = space.rows[name]
        weighed = np.zeros(block.shape)
        weighed[rows] = space.parts[name].solve_mass(np.ascontiguousarray(block[rows]))
        return weighed

    def _load(self, parameter: Record) -> Array:
        """Return L, for which the change of the estimate is V L ξ."""
        expansion = self.result.expansion
        name = parameter["name"]
        if parameter["entries"] == 1 and not parameter["field"]:
            return -parameter["size"] * expansion.weights[:, None] * expansion.couplings[name]
        core = expansion.weights[:, None] * expansion.set_grams[name] * expansion.weights
        if parameter["stated"] and len(core):
            core = self.sigma.space.inner(
                self._couplings, self._weighed(parameter, self._couplings)
            )
        return square_root((core + core.T) / 2).T[:, -parameter["entries"] :]

    def change(self, c: int, p: int, rank: int) -> Array:
        """Return control c's change from parameter p, with a column for each part of its error."""
        pattern = self.impact.pattern(self.impact.sizes[c], p, rank)
        return self._vectors[self._measure.pieces[c].rows, :rank] @ pattern

    def _largest(self, rank: int) -> Array:
        found = np.full((len(self.impact.parameters), len(self._measure.pieces)), np.nan)
        for p, c in np.ndindex(found.shape):
            piece = self._measure.pieces[c]
            if piece.inside is not None:
                squares = np.sum(self.change(c, p, rank) ** 2, axis=1)
                at_nodes = squares.reshape(-1, piece.components).sum(axis=1)
                found[p, c] = at_nodes[piece.inside].max(initial=0)
        return np.sqrt(np.max(self._space.comm.allgather(found), axis=0))

    def typical_error(self, p: int) -> Array:
        """Return the θ of one standard deviation, or of size 1, that has the largest effect."""
        impact = self.impact
        rank = self.result.rank
        space = self.sigma.space
        F = impact.strongest(p, rank)[:, :rank]
        along = F.T @ np.linalg.svd(impact.image(F, p, rank), full_matrices=False)[0][:, :1]
        for load in (self._couplings[:, :rank] @ along, np.ones((space.local_size, 1))):
            theta = self._weighed(impact.parameters[p], load)
            if (length := space.inner(load, theta).item()) > 0:
                return theta / np.sqrt(length)
        return theta
