"""Measure the `Impact` of each parameter on a result that still has its model.

The effect on a field is √(tr(W P D Σ DᵀPᵀ)/∫w), where w is the region's weight and W the mass
matrix with that weight. Its whole effect has D in place of P D. That takes a solve with H for each
entry of a parameter that has up to 12. A larger one gets its four leading patterns and eight draws
of the rest, corrected by their error in the informed part. What is not informed then stays
uncertain by about a tenth, and at a point by too much for a map.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis import standard_errors
from hdsa_tape.analysis.derivative import is_minimizer
from hdsa_tape.analysis.expansion import square_root
from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.parameter_error import ParameterError
from hdsa_tape.analysis.recurrence import Recurrence
from hdsa_tape.analysis.responses import Response
from hdsa_tape.analysis.result import Result
from hdsa_tape.curvature.protocol import Factors
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.problem.inverse_problem import internals
from hdsa_tape.problem.pieces import Piece

WHOLE = 3e-3
"""The relative error of a solve for the whole effect on a field."""

_MOST_SOLVES = 96  # for those, which go to the parameters in the order of their rank


class Effects:
    """The effects at a result's estimate. Each parameter's is that of its own block of Σ.

    A number moves by D θ, and a field is counted as moving by P D θ.

    Parameters
    ----------
    sigma
        By default the problem's.
    modes
        P D by its modes, from which the effects at other ranks follow too. Without, `rank` stands
        for all of the result's P D. A result without eigenpairs has `responses` in their place.
    sensors
        The places of the data, if they are known.
    """

    def __init__(
        self,
        result: Result,
        sigma: Covariance | None = None,
        *,
        modes: Factors | None = None,
        sensors: Array | None = None,
    ) -> None:
        solution = result.solution
        self.result = result
        self.sensors = sensors
        self.sigma = sigma or solution.covariance()
        self.curvature = result.curvature
        self.errors = [ParameterError(self.sigma, name) for name in solution.parameters.parts]
        self.measure = solution.measure.in_present_region()
        self._pieces = self.measure.pieces
        self._space = solution.controls
        self.rank = result.rank
        self.responses: list[Response] = []
        self._recurrence = (
            None if result.has_eigenpairs else cast("Recurrence[Result]", result.analysed)
        )
        self._errors_of_controls, self._scales = self._standard_errors()
        self._slopes = self._whole_slopes()
        if self._recurrence is not None:
            modes = self._respond(self._recurrence)
        elif modes is None:
            inverse = self.curvature.informed() if result.settings["projected"] else self.curvature
            modes = inverse.factors()
            self.rank = modes.left.shape[1]
        self._vectors = modes.left
        self._couplings = modes.right
        self.impact = self._impact()
        self.impact = replace(self.impact, find_largest=self._largest).at(self.rank)

    def _standard_errors(self) -> tuple[dict[Piece, float], list[float] | None]:
        """Return those that are known, and what divides an effect if a ranking goes by control."""
        solution = self.result.solution
        errors = {}
        if self.result.diagnostics["positive_definite"]:
            errors = standard_errors.standard_errors(solution, self.curvature)
        if self.measure.ranks_by_norm:
            return errors, None
        if len(self._pieces) == 1:
            return errors, [1.0]
        return errors, standard_errors.scales(solution, self.curvature, errors)

    def _respond(self, recurrence: Recurrence[Result]) -> Factors:
        """Find the response to each parameter, and return them side by side."""
        # A large parameter is sketched, and the sketch must serve each size that is read off it.
        pieces = [piece for piece in self._pieces if piece not in self._slopes]
        weights = [self.measure.mean_square(piece) for piece in pieces or self._pieces]
        if self.measure.ranks_by_norm:
            weights.append(self.measure.weight)
        self.responses = [recurrence.responses.to_error(e, weights) for e in self.errors]
        changes = [np.zeros((self._space.local_size, 0))]
        duals = [np.zeros((self.sigma.space.local_size, 0))]
        changes += [response.changes[0] for response in self.responses]
        duals += [response.duals for response in self.responses]
        return Factors(np.hstack(changes), np.hstack(duals))

    def _factors(self, vectors: Array) -> tuple[list[Array], list[Array]]:
        """Return the `sizes` and the `measures` of an Impact with these vectors."""
        sizes = [self.measure.rms_factor(piece, vectors[piece.rows]) for piece in self._pieces]
        if self._scales is None:
            return sizes, [self.measure.norm_factor(vectors)]
        return sizes, [size / scale for size, scale in zip(sizes, self._scales, strict=True)]

    def impact_of(self, changes: list[Array]) -> Impact:
        """Return the impact if each response had these changes of the estimate."""
        sizes, measures = self._factors(np.hstack(changes))
        return replace(self.impact, sizes=sizes, measures=measures)

    @property
    def _can_solve(self) -> bool:
        diagnostics = self.result.diagnostics
        return diagnostics["positive_definite"] and not diagnostics["limit_reached"]

    def _whole_slopes(self) -> dict[Piece, Array]:
        """Return Dᵀe of each number, if that can be found and the modes do not hold it."""
        numbers = self.measure.numbers
        if numbers and self.errors and self._can_solve and self.result.settings["projected"]:
            with suppress(AnalysisError):
                slopes = self.curvature.adjoint(self.measure.units())
                return dict(zip(numbers, slopes.T, strict=True))
        return {}

    def _impact(self) -> Impact:
        solution = self.result.solution
        pieces = self._pieces
        sizes, measures = self._factors(self._vectors)
        scales: Sequence[float | None] = self._scales or [None] * len(pieces)
        whole = np.full((len(self.errors), len(pieces)), np.nan)
        for piece, slope in self._slopes.items():
            whole[:, pieces.index(piece)] = [error.effect(slope) for error in self.errors]
        return Impact(
            controls=[
                self._control(piece, self._errors_of_controls.get(piece), scale)
                for piece, scale in zip(pieces, scales, strict=True)
            ],
            parameters=list(map(self._parameter, self.errors)),
            loads=list(map(self._load, range(len(self.errors)))),
            sizes=sizes,
            measures=measures,
            rank=-1,
            largest=np.zeros((0, 0)),
            whole=whole,
            mesh_unit=solution.problem.mesh_unit,
            crs=solution.problem.crs,
            by_mode=self._recurrence is None,
            vectors=self._vectors,
        )

    def _control(self, piece: Piece, error: float | None, scale: float | None) -> Record:
        record = self.measure.described(piece)
        record |= {"number": piece.is_number, "standard_error": error, "scale": scale}
        if piece.is_number:
            value = float(self._space.sum(self.result.solution.z[piece.rows].sum()))
            return record | {"value": value, "whole": piece in self._slopes}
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

    def _parameter(self, error: ParameterError) -> Record:
        name = error.name
        part = self.sigma.space.parts[name]
        record = internals(self.result.solution.problem).described("parameter", name)
        record |= {"entries": part.size, "field": part.is_field, "modes": part.modes}
        record |= {"stated": error.is_stated, "ranked": error.is_ranked}
        if error.is_stated:
            record["extent"] = self.sigma.extent(name)._asdict()
        if error.is_single:
            size = error.step if error.is_stated else 1.0
            step, share = part.unit_step()
            record |= {"size": size, "step": step and size * step, "share": share and size * share}
        return record

    def _load(self, p: int) -> Array:
        """Return L, for which the change of the estimate is V L ξ."""
        space = self.sigma.space
        error = self.errors[p]
        name = error.name
        if self.responses:
            widths = [response.errors.shape[1] for response in self.responses]
            return np.eye(sum(widths), widths[p], -sum(widths[:p]))
        if error.is_single:
            return error.step * space.inner(self._couplings, space.unit(name, 0))[:, None]
        return square_root(error.gram(self._couplings)).T[:, -space.parts[name].size :]

    def change(self, c: int, p: int, rank: int) -> Array:
        """Return control c's change from parameter p, with a column for each part of its error."""
        return self.impact.change(c, p, rank, self._pieces[c].rows)

    def _largest(self, rank: int) -> Array:
        found = np.full((len(self.errors), len(self._pieces)), np.nan)
        for p, c in np.ndindex(found.shape):
            if self._pieces[c].inside is not None:
                found[p, c] = _peak(self._pieces[c], self.change(c, p, rank))
        return np.max(self._space.comm.allgather(found), axis=0)

    def _loads(self, p: int) -> Array:
        """Return G, for which ‖Gᵀθ‖ is the score of an error θ on the control that p moves most."""
        rank = self.rank
        c = self.impact.leading_control(p, rank)
        if self.impact.is_whole(c):
            return self._slopes[self._pieces[c]][:, None]
        kept = self.impact.columns(rank)
        return self._couplings[:, kept] @ self.impact.strongest(p, rank)[:, kept].T

    def typical_error(self, p: int) -> Array:
        """Return one error of parameter p whose effect is the one that it is ranked by."""
        return self.errors[p].typical(self._loads(p))

    def projected(self, theta: Array) -> Array:
        """Return P D θ, as the indices have it."""
        if self._recurrence is not None:
            changes = self._recurrence.responses.derivative(np.column_stack([theta]))
            return changes[:, 0] if theta.ndim == 1 else changes
        along = self.sigma.space.inner(self._couplings[:, : self.rank], theta)
        return self._vectors[:, : self.rank] @ along

    def predicted(self, theta: Array) -> Array:
        """Return the change of the estimate for an error, as the effects count it."""
        change = self.projected(theta)
        for piece, slope in self._slopes.items():
            change[piece.rows] = self.sigma.space.inner(slope, theta)
        return change

    def counted(self, change: Array) -> Array:
        """Return what an effect counts of a change: all of a number's, and P of a field's."""
        if not self.result.settings["projected"]:
            return change
        counted = self.curvature.informed().project(change)
        for piece in self._slopes:
            counted[piece.rows] = change[piece.rows]
        return counted

    def add_map_sizes(self) -> None:
        """Record the rms of each effect's map that is a standard deviation, for `map_gap`."""
        for p, parameter in enumerate(self.impact.parameters):
            if self.measure.fields and self.impact.is_spread(p):
                sizes = [self._map_rms(c, p) for c in range(len(self._pieces))]
                parameter["maps"] = {"rank": self.rank, "rms": sizes}

    def _map_rms(self, c: int, p: int) -> float | None:
        change = self.impact.mapped_change(c, p, self.rank, self._pieces[c].rows)
        deviations = np.linalg.norm(change, axis=1)
        return self.measure.map_rms(self._pieces[c], deviations)

    def add_whole_effects(self) -> None:
        """Find how far the leading parameters move each field if nothing is left out."""
        impact = self.impact
        assert impact.whole is not None
        if not self.result.settings["projected"]:
            for p, c in np.ndindex(impact.whole.shape):
                impact.whole[p, c] = impact.effect(c, p, self.rank)
            return
        if not (self.measure.fields and self._can_solve):
            return
        blocks: dict[int, Array] = {}
        is_cheap = self.result.settings["eigensolver"] == "factor"
        for p in impact.order(self.rank):
            if is_cheap and self.errors[p].is_stated:
                block = self.responses[p].errors
            else:
                block = self.errors[p].covering(self._loads(p))
            count = sum(b.shape[1] for b in blocks.values()) + block.shape[1]
            if count > _MOST_SOLVES and not is_cheap:
                break
            blocks[p] = block
        widths = [block.shape[1] for block in blocks.values()]
        if not sum(widths):
            return
        curvature = self.curvature
        try:
            loads = -curvature.point.mixed(np.hstack(list(blocks.values())))
            changes = curvature.solve(loads) if is_cheap else curvature.solve_to(loads, WHOLE)
        except AnalysisError:
            return
        for p, block in zip(blocks, np.hsplit(changes, np.cumsum(widths)[:-1]), strict=True):
            excess = np.zeros(len(self._pieces))
            if not is_cheap and self.errors[p].is_sampled:
                excess = self._excess(p, blocks[p])
            elif is_minimizer(self.result):  # elsewhere D is that of the updated problem
                self._keep_for_maps(p, block)
            for c, size in enumerate(self.measure.sizes(block)):
                if size.is_field:
                    impact.whole[p, c] = np.sqrt(max(size.rms**2 - excess[c], size.rms**2 / 4))

    def _keep_for_maps(self, p: int, changes: Array) -> None:
        """Make a parameter's whole changes the maps of its effects."""
        impact = self.impact
        fields = [c for c, piece in enumerate(self._pieces) if not piece.is_number]
        if not (self.errors[p].is_stated or self.errors[p].is_single):
            # The worst error is that for one control. Its sign is free, so it follows the index's.
            c = impact.leading_control(p, self.rank)
            fields = [c] if c in fields else []
            overlap = np.sum(changes[self._pieces[c].rows] * self.change(c, p, self.rank))
            changes = changes if self._space.sum(overlap) >= 0 else -changes
        peaks: dict[str, float | None] = {}
        for c in fields:
            piece = self._pieces[c]
            peak = None
            if piece.inside is not None:
                peak = max(self._space.comm.allgather(_peak(piece, changes[piece.rows])))
            peaks[impact.controls[c]["name"]] = peak
        impact.parameters[p]["whole_maps"] = peaks
        impact.whole_changes[p] = changes

    def _excess(self, p: int, errors: Array) -> Array:
        """Return by how much some random errors overstate the square of each informed effect.

        They overstate the whole one by about as much, and that is then known far better.
        """
        sizes = self.measure.sizes(self.projected(errors))
        known = [self.impact.effect(c, p, self.rank) for c in range(len(sizes))]
        return np.array([size.rms for size in sizes]) ** 2 - np.square(known)


def _peak(piece: Piece, change: Array) -> float:
    """Return the largest length of a change at this rank's nodes in the region."""
    squares = np.sum(change**2, axis=1).reshape(-1, piece.components).sum(axis=1)
    return float(np.sqrt(squares[piece.inside].max(initial=0)))


def size_of(result: Result, change: Array) -> float:
    """Return the size of a change of the estimate, as the ranking measures effects.

    That is its rms; of several controls, the largest rms in multiples of their standard errors.
    """
    if result.measure.ranks_by_norm:
        return float(np.sqrt(np.trace(result.measure.gram(np.column_stack([change])))))
    return max(_scores(result, change))


def most_moved(result: Result, change: Array) -> int:
    """Return the control on which a change is largest, in that measure."""
    return int(np.argmax(_scores(result, change)))


def _scores(result: Result, change: Array) -> list[float]:
    assert result.impact is not None
    pairs = zip(result.measure.sizes(change), result.impact.controls, strict=True)
    return [size.rms / (control["scale"] or 1.0) for size, control in pairs]
