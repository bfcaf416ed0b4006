"""What the errors of a table's readings are, and so what their misfit is. It needs no mesh.

Every array has an entry, or a row, for each row of the table, and is whole on every rank. A
residual is y − d, modelled less observed, in the reading's own unit. Σ is the errors' covariance.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hdsa_tape.aliases import Indices, Mask
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.noise.correlation import Correlation
from hdsa_tape.observations.noise.dependence import Dense, Dependence, InSpace, InTime, Joined
from hdsa_tape.observations.noise.joint_misfit import JointMisfit, MisfitPoint
from hdsa_tape.observations.noise.kriging import distances, matern
from hdsa_tape.observations.noise.losses import NORMAL, Loss
from hdsa_tape.observations.noise.statement import Statement
from hdsa_tape.observations.table import Observations, codes, fold


class Noise:
    """The errors of the readings: their σ, their correlation and their loss ρ.

    With the normal loss, M = ½ (y − d)ᵀ Σ⁻¹ (y − d). joint_misfit.py has the general form. M is the
    sum of its `parts`, so for a J that leaves some out, set their residuals to zero.

    Parameters
    ----------
    table, deviations
        The readings, and the σ of each.
    steps, moments
        For each row, the step at which `misfit` takes it, and the time that it is compared at: that
        of its step, unless it is interpolated, and 0 if it is steady.
    dimension
        The mesh's, which sets the smoothness of a map's errors.

    Attributes
    ----------
    is_plain
        Whether all errors are independent and normal, so that M = ½ Σ ((y − d)/σ)².
    is_quadratic
        Whether all losses are the normal one.
    is_correlated, is_robust
        For each row, whether it has a correlation, and whether it has another loss.
    """

    def __init__(
        self,
        table: Observations,
        deviations: Array,
        statement: Statement,
        steps: Indices,
        moments: Array,
        dimension: int,
    ) -> None:
        self.table = table
        self.deviations = deviations
        self.statement = statement
        self._steps = steps
        self._moments = moments
        self._dimension = dimension
        self._maps: dict[tuple[Correlation, bytes], InSpace] = {}
        self.is_robust: Mask = np.isin(table.quantity, list(statement.losses))
        self.is_correlated: Mask = np.isin(table.quantity, list(statement.correlations))
        for rows, _ in statement.matrices:
            self.is_correlated[rows] = True
        self.is_quadratic = not self.is_robust.any()
        self.is_plain = self.is_quadratic and not self.is_correlated.any()

    def loss_of(self, quantity: str) -> Loss:
        """Return a quantity's loss. Its `expected_curvature` weighs a reading yet to be made."""
        return self.statement.losses.get(fold(quantity), NORMAL)

    def correlation_of(self, quantity: str) -> Correlation | None:
        """Return a quantity's Correlation; None if its errors are independent, or have a matrix."""
        return self.statement.correlations.get(fold(quantity))

    def at(self, residuals: Array) -> NoisePoint:
        """Return M, its slope and its curvature at some residuals."""
        return NoisePoint([part.at(residuals[part.rows]) for part in self.parts], len(residuals))

    def expected_curvature(self, block: Array) -> Array:
        """Apply ∂²M/∂y² with each ρ″ at its mean, to columns. For the normal loss it is Σ⁻¹."""
        return self._by_part(lambda part, x: part.expected_curvature(x), block)

    def whitened(self, residuals: Array) -> Array:
        """Return residuals that are independent and standard, if the noise is normal and as stated.

        Each is a reading's, less what the readings before it predict of it, over the deviation of
        that: earlier in a series, and earlier in the table for a matrix or a map. In a map of over
        500 readings, they are the 20 nearest in a random order, which leaves them nearly so.
        So χ² is the mean square of these, and they show any correlation that is not stated.
        """
        scaled = residuals / self.deviations
        return self._by_part(lambda part, e: part.dependence.innovations(e), scaled)

    def isolated(self, residuals: Array) -> Array:
        """Return residuals that are standard, though not independent, and show single outliers.

        Each is a reading's, less what its neighbours on all sides predict of it, over the deviation
        of that. An outlier does not make its neighbours stand out, as it does in `whitened`.
        """
        scaled = residuals / self.deviations
        return self._by_part(lambda part, e: part.dependence.isolated(e), scaled)

    def draw(self, count: int, seed: int | Sequence[int], *, normal: bool = False) -> Array:
        """Return errors in `count` columns. They are equal on all ranks, as are the first of more.

        Under a loss they have its heavy tails, and the density exp(−M). With `normal` they are
        normal instead, and their covariance is the inverse of `expected_curvature`.
        """
        random = np.random.default_rng(seed)
        errors = np.empty((len(self.table), count))
        for column in errors.T:
            for part in self.parts:
                column[part.rows] = part.draw(random, normal)
        return errors

    def correlations(self, new: Observations, others: Observations | None = None) -> Array:
        """Return the correlation of each new reading's error with that of each of the table's.

        With `others`, it is with each of those instead. Multiply by both σ for the covariance. The
        matrix is dense, so ask for a few new readings at a time. All readings are distinct:
        at one place and time they have the correlation `share`, so for `new` with itself, put ones
        on the diagonal. Whatever is known, a new error keeps the part 1 − share of its variance.

        A new reading without a station joins the series at its place, and one without an experiment
        joins the table's if that has only one. A matrix says nothing of new readings: they get 0.
        """
        times = self._moments if others is None else np.nan_to_num(others.time)
        others = self.table if others is None else others
        found = np.zeros((len(new), len(others)))
        only = self._only_experiment
        for name, correlation in self.statement.correlations.items():
            i = np.flatnonzero(new.quantity == name)
            j = np.flatnonzero(others.quantity == name)
            apart = distances(new.coordinates[i], others.coordinates[j])
            if correlation.length is not None:
                lag = np.abs(np.nan_to_num(new.time[i, None]) - times[j])
                is_same_map = lag <= 1e-12 * np.abs(times[j])
                c = is_same_map * matern(apart / correlation.length, self._dimension)
            else:
                ours = new.station[i, None]
                theirs = others.station[j]
                is_same_series = (apart == 0) & ((ours == theirs) | (ours == "") | (theirs == ""))
                lag = np.abs(new.time[i, None] - others.time[j])
                c = is_same_series * np.exp(-lag / correlation.time)
            first, second = (
                np.where(t.experiment == "", only, t.experiment) for t in (new, others)
            )
            found[np.ix_(i, j)] = correlation.share * c * (first[i, None] == second[j])
        return found

    @cached_property
    def _only_experiment(self) -> str:
        known = set(self.table.experiment)
        return str(known.pop()) if len(known) == 1 else ""

    @cached_property
    def description(self) -> list[str]:
        """All that was stated beside σ, as text that changes when that does. Empty if plain."""
        statement = self.statement
        texts = [f"{name}: {given!r}" for name, given in sorted(statement.correlations.items())]
        for rows, matrix in statement.matrices:
            digest = hashlib.sha256(rows.tobytes() + (matrix.round(6) + 0.0).tobytes()).hexdigest()
            texts.append(f"a correlation matrix of {len(rows)} rows: {digest[:16]}")
        return texts + [
            f"{name}: the loss {x.name}" for name, x in sorted(statement.losses.items())
        ]

    def cautions(self) -> Iterator[str]:
        """Say where the statement may not mean what the user thinks."""
        table = self.table
        for name, correlation in self.statement.correlations.items():
            rows = np.flatnonzero(table.quantity == name)
            shared = [self._moments[rows]]
            if correlation.time is not None:
                shared = [table.station[rows], *table.coordinates[rows].T]
            if len(rows) > 1 and codes(table.experiment[rows], *shared).max() == len(rows) - 1:
                what = "time" if correlation.length else "station and place"
                yield f"no two readings of {name!r} have one {what}, so none are correlated"

    @cached_property
    def parts(self) -> list[JointMisfit]:
        """The independent terms of M. Each row is in one, and the plain rows share the last."""
        is_plain = ~(self.is_correlated | self.is_robust)
        plain = np.flatnonzero(is_plain)
        return self.stated_parts + (
            [self._part(plain, Dependence(len(plain)))] if len(plain) else []
        )

    @cached_property
    def stated_parts(self) -> list[JointMisfit]:
        """The parts with a correlation or a loss. The rows of a call of `misfit` stay together."""
        if self.is_plain:
            return []
        table = self.table
        calls = codes(table.quantity, table.experiment, self._steps)
        parts = [part for given in self.statement.matrices for part in self._dense(calls, *given)]
        for name in table.quantities:
            rows = np.flatnonzero(table.quantity == name)
            correlation = self.correlation_of(name)
            if correlation is not None and correlation.time is not None:
                experiments = _split(rows, codes(table.experiment[rows]))
                parts += [self._loggers(some, correlation) for some in experiments]
            elif correlation is not None:
                parts += [self._map(some, correlation) for some in _split(rows, calls[rows])]
            elif self.is_robust[rows[0]] and not self.is_correlated[rows[0]]:
                parts += [self._part(x, Dependence(len(x))) for x in _split(rows, calls[rows])]
        return parts

    def _part(self, rows: Indices, dependence: Dependence) -> JointMisfit:
        quantity = self.table.quantity[rows]
        places = {name: np.flatnonzero(quantity == name) for name in self.table.quantities}
        losses = [(self.loss_of(name), where) for name, where in places.items() if len(where)]
        return JointMisfit(rows, self.deviations[rows], dependence, losses)

    def _loggers(self, rows: Indices, correlation: Correlation) -> JointMisfit:
        table = self.table
        series = codes(table.station[rows], *table.coordinates[rows].T)
        times = (table.time[rows] - table.time[rows[0]]) / correlation.time
        return self._part(rows, InTime(series, times, correlation.share))

    def _map(self, rows: Indices, correlation: Correlation) -> JointMisfit:
        """Return the maps of one step. Those with the same places share their matrices."""
        maps = _split(rows, self._moments[rows])
        pieces = []
        for some in maps:
            points = self.table.coordinates[some] / correlation.length
            key = (correlation, points.tobytes())
            if key not in self._maps:
                self._maps[key] = InSpace(points, self._dimension, correlation.share)
            pieces.append(self._maps[key])
        return self._part(np.concatenate(maps), Joined(pieces) if pieces[1:] else pieces[0])

    def _dense(self, calls: Indices, rows: Indices, matrix: Array) -> Iterator[JointMisfit]:
        """Yield a part for each set of calls that a matrix ties together."""
        if not len(rows):
            return
        positions = np.arange(len(rows))
        member = sparse.csr_array((np.ones(len(rows)), (calls[rows], positions)))
        _, group = connected_components(sparse.csr_array(member @ np.abs(matrix) @ member.T))
        for some in _split(positions, group[calls[rows]]):
            yield self._part(rows[some], Dense(matrix[np.ix_(some, some)]))

    def _by_part(self, apply: Callable[[JointMisfit, Array], Array], x: Array) -> Array:
        found = np.empty(x.shape)
        for part in self.parts:
            found[part.rows] = apply(part, x[part.rows])
        return found


def _split(rows: Indices, labels: Array | Indices) -> list[Indices]:
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)


class NoisePoint:
    """The misfit at some residuals.

    Attributes
    ----------
    value
        M, as `Sensors.misfit` sums it.
    slope
        ∂M/∂y, which is −∂M/∂d. For the normal loss it is Σ⁻¹ (y − d).
    """

    def __init__(self, points: Sequence[MisfitPoint], count: int) -> None:
        self._points = points
        self.value = sum(point.value for point in points)
        self.slope = np.empty(count)
        for point in points:
            self.slope[point.misfit.rows] = point.slope

    def curvature(self, block: Array, *, positive: bool = False) -> Array:
        """Apply ∂²M/∂y², with the true ρ″, to columns. For the normal loss it is Σ⁻¹.

        Student's ρ″ is negative beyond r = 2. With `positive` it counts as 0 there, which is the
        curvature that the Gauss–Newton Hessian takes.
        """
        found = np.empty(block.shape)
        for point in self._points:
            rows = point.misfit.rows
            found[rows] = point.curvature(positive)(block[rows])
        return found
