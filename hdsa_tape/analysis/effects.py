"""Measure an `Impact` on a live result, and find what would make its ranking mislead."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis import hessian_inverse
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.expansion import square_root
from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.phrases import called, figure, percent
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import AnalysisError, InputError
from hdsa_tape.linalg.basis import column_inner
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.space import Array
from hdsa_tape.model import Remark
from hdsa_tape.problem.inverse_problem import InverseProblem, internals
from hdsa_tape.problem.pieces import Piece, pieces_of

_MAJOR = 0.25  # of the leading effect: a smaller one cannot mislead
_MOST_SOLVES = 16


class Effects:
    """The effects at a result's estimate. `sensors` are the places of the data, if known."""

    def __init__(self, result: Result, sensors: Array | None) -> None:
        self._result = result
        self._live = result.live
        self._sensors = sensors
        self._problem = cast(InverseProblem, result.problem)
        self._space = result.live.model.controls
        self._described = internals(self._problem).described
        self._pieces = pieces_of(self._problem, self._space)
        self._fault = None
        try:
            self._sigma = Covariance(result)
        except InputError as error:  # the analysis is done, and must not be lost to this
            self._sigma = Covariance(replace(result, problem=None))
            self._fault = error
        self._couplings = self._live.pencil.basis.couplings @ (
            self._live.ritz.coefficients[:, : self._live.size] * -result.expansion.weights
        )
        errors = self._standard_errors()
        controls = [self._control(piece, errors.get(piece)) for piece in self._pieces]
        parameters = list(map(self._parameter, result.indices))
        sizes = [self._factor(piece, self._live.vectors[piece.rows]) for piece in self._pieces]
        if result.settings["norm"] == "user" and self._problem.region is None:
            measures = [square_root(result.expansion.gram)]
        elif len(sizes) == 1:
            measures = sizes
        else:
            measures = [self._in_errors(piece, errors.get(piece)) for piece in self._pieces]
        loads = [self._load(own) for own in parameters]
        self.impact = Impact(controls, parameters, loads, sizes, measures, -1, np.zeros((0, 0)))
        self.impact = replace(self.impact, find_largest=self._largest).at(result.rank)

    def _factor(self, piece: Piece, block: Array) -> Array:
        """Return F with ‖F a‖ the rms of `block` a, and for a number its value."""
        if piece.is_number:
            return self._space.sum(block.sum(axis=0))[None, :]
        block = np.ascontiguousarray(block)
        gram = self._space.inner(block, piece.weight(block) if block.shape[1] else block)
        return square_root((gram + gram.T) / (2 * piece.volume))

    def _in_errors(self, piece: Piece, error: float | None) -> Array:
        """Measure a control by its own uncertainty, which units and logarithms leave alone."""
        vectors = self._live.vectors[piece.rows]
        spread = error or np.sqrt(vectors**2 @ np.abs(self._result.expansion.weights))[:, None]
        return self._factor(piece, vectors / np.where(spread > 0, spread, np.inf))

    def _standard_errors(self) -> dict[Piece, float]:
        """Return √Γᵢᵢ of each number, with Γ = H⁻¹; none if H is not positive definite."""
        live = self._live
        numbers = [piece for piece in self._pieces if piece.is_number]
        if numbers and self._result.diagnostics["positive_definite"]:
            units = np.zeros((self._space.local_size, len(numbers)))
            for j, piece in enumerate(numbers):
                units[piece.rows, j] = 1
            units *= 1.0 if live.pencil.free is None else live.pencil.free[:, None]
            pencil = hessian_inverse.private(live.pencil).without_update()
            with suppress(AnalysisError):
                solved = hessian_inverse.solve(pencil, units, live.limit)
                variances = column_inner(self._space, units, pencil.basis.vectors @ solved)
                return dict(zip(numbers, np.sqrt(variances.clip(0)).tolist(), strict=True))
        return {}

    def _control(self, piece: Piece, error: float | None) -> Record:
        record = self._described("control", piece.control, piece.suffix)
        record["number"] = piece.is_number
        if piece.is_number:
            value = float(self._space.sum(self._live.point.z[piece.rows].sum()))
            return record | {"value": value, "standard_error": error}
        view = None
        if piece.points is not None and piece.inside is not None and piece.confined:
            view = self._corners(piece.points[piece.inside])
        elif piece.points is not None and (reach := self._reach(piece)):
            low, high = self._corners(piece.points)
            first, last = self._corners(self._sensors)
            if np.max(np.subtract(high, low)) > 8 * reach:
                near = np.add([first, last], [[-reach], [reach]])
                view = near.clip(low, high).tolist()
        return record | {"confined": piece.confined, "view": view}

    def _corners(self, points: Array | None) -> list[list[float]]:
        ends = [self._space.extrema(axis) for axis in np.transpose(cast(Array, points))]
        return np.transpose(ends).tolist()

    def _reach(self, piece: Piece) -> float:
        """Return the distance from all sensors that counts as far: the radius of their network."""
        if self._sensors is None or piece.points is None:
            return 0.0
        alike = self._sensors.shape[1] == piece.points.shape[1]
        return float(np.linalg.norm(np.ptp(self._sensors, axis=0))) / 2 * alike

    def _parameter(self, name: str) -> Record:
        space = self._sigma.space
        unstated = self._sigma.unstated
        part = space.parts[name]
        stated = name not in unstated
        record = self._described("parameter", name)
        record |= {"entries": part.size, "field": part.is_field, "stated": stated}
        # Beside plausible errors, a change of 1 in the user's units means nothing.
        record["ranked"] = stated or len(unstated) == len(space.parts) or not part.fields
        if part.size == 1:
            unit = np.zeros((space.local_size, 1))
            unit[space.rows[name]] = 1
            size = np.sqrt(space.inner(unit, self._sigma.apply(unit)).item()) if stated else 1.0
            step, share = part.unit_step()
            size = record["size"] = float(size)
            record |= {"step": step and size * step, "share": share and size * share}
        return record

    def _weighed(self, own: Record, block: Array) -> Array:
        """Apply a parameter's Σ, or else its inverse mass matrix, to its rows of a block."""
        space = self._sigma.space
        rows = self._sigma.space.rows[own["name"]]
        alone = np.zeros(block.shape)
        alone[rows] = block[rows]
        if own["stated"]:
            return self._sigma.apply(alone)
        alone[rows] = space.parts[own["name"]].solve_mass(alone[rows])
        return alone

    def _load(self, own: Record) -> Array:
        expansion = self._result.expansion
        name = own["name"]
        if own["entries"] == 1 and not own["field"]:
            return -own["size"] * expansion.weights[:, None] * expansion.couplings[name]
        core = expansion.weights[:, None] * expansion.set_grams[name] * expansion.weights
        if own["stated"] and len(core):
            core = self._sigma.space.inner(self._couplings, self._weighed(own, self._couplings))
        return square_root((core + core.T) / 2).T[:, -own["entries"] :]

    def _change(self, c: int, p: int, rank: int) -> Array:
        """Return a control's change, with a column for each independent part of the error."""
        pattern = self.impact.pattern(self.impact.sizes[c], p, rank)
        return self._live.vectors[self._pieces[c].rows, :rank] @ pattern

    def _largest(self, rank: int) -> Array:
        found = np.full((len(self.impact.parameters), len(self._pieces)), np.nan)
        for p, c in np.ndindex(found.shape):
            if (piece := self._pieces[c]).inside is not None:
                squares = np.sum(self._change(c, p, rank) ** 2, axis=1)
                found[p, c] = (
                    squares.reshape(-1, piece.components).sum(1)[piece.inside].max(initial=0)
                )
        return np.sqrt(np.max(self._space.comm.allgather(found), axis=0))

    def remarks(self) -> Iterator[Remark]:
        """Say what the ranking rests on, and where it may mislead."""
        impact = self.impact
        result = self._result
        if self._fault is not None:
            yield Remark(f"The ranking ignores the deviations. {self._fault}", warns=True)
        names = [own["name"] for own in impact.parameters]
        scores = impact.scores(result.rank)
        order = [p for p in map(names.index, scores) if impact.parameters[p]["ranked"]]
        if not (order and result.rank):
            return
        best = scores[names[order[0]]]
        yield from self._far([p for p in order[:3] if scores[names[p]] >= best / 2 > 0])
        if result.settings["projected"]:
            yield from self._hidden(order[:_MOST_SOLVES])
            yield from self._at_other_thresholds(names[order[0]])

    def _far(self, leaders: list[int]) -> Iterator[Remark]:
        from scipy.spatial import KDTree

        for c, piece in enumerate(self._pieces):
            if not (reach := self._reach(piece)):
                continue
            far = KDTree(self._sensors).query(piece.points, distance_upper_bound=reach)[0] > reach
            far = np.repeat(far, piece.components)
            for p in leaders if self._space.sum(int(far.sum())) else ():
                change = np.ascontiguousarray(self._change(c, p, self._result.rank))
                squares = np.sum(change * piece.weight(change), axis=1)
                share = self._space.sum(squares[far].sum()) / (self._space.sum(squares.sum()) or 1)
                if share > 0.5:
                    yield Remark(
                        f"{percent(share)} of the effect of {called(self.impact.parameters[p])} on "
                        f"{called(self.impact.controls[c])} lies far from all data, over "
                        f"{figure(reach, 2)} from the nearest sensor. If that part of the mesh is "
                        "of no interest, say which is, with InverseProblem(region=...).",
                        warns=True,
                    )
                    break

    def _hidden(self, order: list[int]) -> Iterator[Remark]:
        """Compare P D θ with D θ."""
        impact = self.impact
        live = self._live
        rank = self._result.rank
        theta = np.hstack([self._typical_error(p) for p in order])
        whole = self._whole_change(theta)
        seen = live.derivative(theta, rank)
        worst = {}
        for c, piece in enumerate(self._pieces):
            full, kept = (
                np.linalg.norm(self._factor(piece, block[piece.rows]), axis=0)
                for block in (whole, seen)
            )
            best = max(impact.effect(impact.sizes[c], p, rank) for p in order)
            for j in np.flatnonzero((kept < full / 2) & (full > _MAJOR * best)):
                worst[full[j] / (best or full[j])] = order[j], c, kept[j], full[j]
        if worst:
            p, c, part, total = worst[max(worst)]
            others = len({entry[0] for entry in worst.values()}) - 1
            yield Remark(
                f"Most of the effect of {called(impact.parameters[p])} on "
                f"{called(impact.controls[c])} is not counted: it is about {figure(total, 2)} in "
                f"all, and {figure(part, 2)} in the directions that the data inform (λ ≥ "
                f"{self._result.lambda_min:g}). "
                + f"The same holds for {others} more. " * bool(others)
                + "To count it, lower lambda_min or pass projected=False.",
                warns=True,
            )

    def _whole_change(self, theta: Array) -> Array:
        """Return about D θ, with H_R for H beyond the basis. That part takes an action a column."""
        live = self._live
        basis = self._live.pencil.basis
        positive = int(np.sum(live.ritz.values > 0))
        inverse = hessian_inverse.LowRankInverse.of_leading(live.pencil, live.ritz, positive)
        spare = live.limit - self._result.hessian_actions["analysis"] >= theta.shape[1]
        if spare and not basis.complete and self._result.settings["eigensolver"] == "lanczos":
            return -inverse(live.point.mixed(theta, gauss_newton=live.gauss_newton))
        return -inverse(basis.duals @ self._sigma.space.inner(basis.couplings, theta))

    def _typical_error(self, p: int) -> Array:
        """Return the θ of one standard deviation, or of size 1, that has the largest effect."""
        impact = self.impact
        rank = self._result.rank
        space = self._sigma.space
        F = impact.strongest(p, rank)[:, :rank]
        along = F.T @ np.linalg.svd(impact.image(F, p, rank), full_matrices=False)[0][:, :1]
        for load in (self._couplings[:, :rank] @ along, np.ones((space.local_size, 1))):
            theta = self._weighed(impact.parameters[p], load)
            if (length := space.inner(load, theta).item()) > 0:
                return theta / np.sqrt(length)
        return theta

    def _at_other_thresholds(self, leader: str) -> Iterator[Remark]:
        result = self._result
        known = self._result.diagnostics["ranking"]
        for word, factor in (("half", 0.5), ("twice", 2.0)):
            threshold = factor * result.lambda_min
            if threshold >= result.settings["lambda_floor"] and known[word]["same_order_of_names"]:
                scores = self.impact.scores(count_above(result.eigenvalues, threshold))
                if scores[leader] < 0.9 * scores[first := next(iter(scores))]:
                    yield Remark(f"At λ_min = {threshold:g}, {first} leads instead.", warns=True)
