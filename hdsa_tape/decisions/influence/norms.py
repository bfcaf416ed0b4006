"""‖D eᵢ‖ for each datum, in the norm of the indices and as the root mean square of a field."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_tape.aliases import Mask
from hdsa_tape.analysis.measure import Measure
from hdsa_tape.answers.tables import SHOWN
from hdsa_tape.curvature.protocol import Factors, Inverse
from hdsa_tape.decisions.influence.errors import SensorErrors
from hdsa_tape.linalg.sketched_root import is_small
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner
from hdsa_tape.linalg.square_root import root_by_products
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.problem.pieces import Piece
from hdsa_tape.progress import UNASKED, Progress

_WIDTH = 32


@dataclass(frozen=True, eq=False)
class FactorNorms:
    """Reads them from all of D."""

    factors: Factors
    measure: Measure
    error = 0.0

    @property
    def in_norm(self) -> Array:
        root = self.measure.norm_factor(self.factors.left)
        return np.linalg.norm(self.factors.right @ root.T, axis=1)

    def of_field(self, piece: Piece) -> Array:
        root = self.measure.rms_factor(piece, self.factors.left[piece.rows])
        return np.linalg.norm(self.factors.right @ root.T, axis=1)


@dataclass(frozen=True, eq=False)
class SolvedNorms:
    """Finds them for the `data` of a `point`, where each column of D takes solves of its own.

    With many data they follow from ‖D eᵢ‖² = E (eᵢᵀDᵀW^½ ω)², for white ω. The largest of many
    sampled numbers is too large, so those that lead when times `sigma` are then computed singly.
    D stands for D T, with the T of the `errors`.
    """

    inverse: Inverse
    point: Linearization
    data: Space
    measure: Measure
    sigma: Array | float
    probes: int
    errors: SensorErrors

    @property
    def error(self) -> float:
        """The relative error of a norm that is sampled, or 0 if none is."""
        count = self.data.size
        if count <= 3 * self.probes or is_small(count, self.inverse.controls.size):
            return 0.0
        return (2 * self.probes) ** -0.5

    @cached_property
    def in_norm(self) -> Array:
        return self._of(self.measure.weight)

    def of_field(self, piece: Piece) -> Array:
        measure = self.measure
        if len(measure.pieces) == 1 and not (measure.is_users or measure.has_region):
            return self.in_norm / np.sqrt(piece.volume)
        return self._of(measure.mean_square(piece))

    def _of(self, weight: Operator) -> Array:
        """Return the norms in a weight W, for this rank's data."""
        norms = self._sampled(weight) if self.error else np.ones(self.data.local_size)
        is_known = np.zeros(self.data.local_size, dtype=bool)
        most = 2 * self.probes if self.error else self.data.size
        with Progress("Each datum", delay=UNASKED) as bar:
            for done in range(0, most, _WIDTH):
                bar.update(None if self.error else done / most)
                scores = self.sigma * norms
                leading = self.data.indicator(self.data.largest(scores, SHOWN)) > 0
                if self.error and not self.data.any(leading & ~is_known):
                    break
                wanted = self.data.largest(np.where(is_known, -1, scores), min(_WIDTH, most - done))
                units = np.column_stack([self.data.indicator([address]) for address in wanted])
                changes = self.inverse.solve(self.point.mixed(self.errors.apply(units)))
                squares = column_inner(self.inverse.controls, changes, weight(changes))
                is_new = units.any(axis=1)
                norms[is_new] = units[is_new] @ np.sqrt(np.abs(squares))
                is_known |= is_new
        return self._behind_known(norms, is_known) if self.error else norms

    def _behind_known(self, norms: Array, is_known: Mask) -> Array:
        """Lower any sampled norm that still leads. Among many alike, it does so by its error."""
        scores = self.sigma * norms
        last = self.data.largest(np.where(is_known, scores, -1), SHOWN)[-1]
        least = float(self.data.inner(self.data.indicator([last]), scores))
        is_ahead = ~is_known & (scores > least)
        return norms * np.divide(least, scores, out=np.ones_like(norms), where=is_ahead)

    def _sampled(self, weight: Operator) -> Array:
        controls = self.inverse.controls
        loads = root_by_products(controls, weight, controls.random(self.probes, seed=0))
        squares = np.zeros(self.data.local_size)
        with Progress("All data, by sampling", delay=UNASKED) as bar:
            for start in range(0, self.probes, _WIDTH):
                bar.update(start / self.probes)
                solved = self.inverse.solve(np.ascontiguousarray(loads[:, start : start + _WIDTH]))
                couplings = self.errors.apply(self.point.action(solved)[1], transpose=True)
                squares += np.sum(couplings**2, axis=1)
        return np.sqrt(squares / self.probes)
