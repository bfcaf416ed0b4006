"""H⁻¹C as the product of two blocks: whole if either side is small, else by random loads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdsa_tape.curvature.protocol import Factors, Inverse
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.sketched_root import extended, in_blocks, is_small
from hdsa_tape.linalg.space import Array, Operator, Space, identity
from hdsa_tape.objective.protocol import Linearization

_WIDTH = 16


@dataclass(frozen=True)
class _Loads:
    """C and Cᵀ. `draw` gives standard normal inputs for a width and a seed, `units` all inputs."""

    apply: Operator
    transpose: Operator
    count: int
    draw: Callable[[int, int], Array]
    units: Callable[[], Array]


@dataclass(frozen=True)
class RangeFinder:
    """Gives `Inverse.factors` and `Inverse.response` from the solves of a symmetric inverse.

    Attributes
    ----------
    most
        The most columns that random loads may give. Each takes two solves, so a map with up to
        twice as many inputs or outputs is computed whole.
    tolerance
        The share of the answer to a random input that may be missed.
    """

    inverse: Inverse
    most: int = 256
    tolerance: float = 1e-6

    def factors(self, other: tuple[Linearization, Space] | None = None) -> Factors:
        point, parameters = other or (self.inverse.point, self.inverse.parameters)
        loads = _Loads(
            apply=lambda block: -point.mixed(block),
            transpose=lambda block: -point.action(block)[1],
            count=parameters.size,
            draw=parameters.random,
            units=lambda: identity(parameters),
        )
        return self._find(loads)

    def response(self, loads: Operator, transpose: Operator, count: int) -> Factors:
        def draw(width: int, seed: int) -> Array:
            return np.random.default_rng(seed).standard_normal((count, width))

        return self._find(_Loads(loads, transpose, count, draw, lambda: np.eye(count)))

    def _find(self, loads: _Loads) -> Factors:
        space = self.inverse.controls
        if not loads.count:
            return Factors(np.zeros((space.local_size, 0)), loads.units())
        fewer = min(loads.count, space.size)
        is_whole = fewer <= 2 * self.most or is_small(loads.count, space.size)
        if is_whole and loads.count <= space.size:
            units = loads.units()
            return Factors(in_blocks(lambda x: self.inverse.solve(loads.apply(x)), units), units)

        def transposed(block: Array) -> Array:
            return loads.transpose(self.inverse.solve(block))

        if is_whole:
            units = identity(space)
            return Factors(units, in_blocks(transposed, units))
        basis, scales, missed = self._range(loads)
        if not basis.shape[1]:
            return Factors(basis, loads.draw(0, 0))
        return Factors(scales * basis, in_blocks(transposed, basis / scales), missed)

    def _range(self, loads: _Loads) -> tuple[Array, Array, float]:
        """Return an orthonormal Q for the range of S⁻¹H⁻¹C, the scales S, and the share missed.

        That share is the one of the last block, before it was added.
        """
        space = self.inverse.controls
        basis = np.zeros((space.local_size, 0))
        scales = np.ones((space.local_size, 1))
        missed = 1.0
        for seed in range(self.most // _WIDTH):
            stop_if_interrupted()
            answers = self.inverse.solve(loads.apply(loads.draw(_WIDTH, seed)))
            if not seed:  # each field counts alike, whatever its unit
                sizes = space.sizes(answers)
                scales = space.spread(np.where(sizes > 0, sizes, 1.0))[:, None]
            basis, missed = extended(space, basis, answers / scales)
            if missed <= self.tolerance:
                break
        return basis, scales, missed
