"""A block for what a script writes into part of a Function, unseen by stock pyadjoint."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
from pyadjoint import Block

from hdsa_tape.aliases import Field, Indices
from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.tape.objects import from_arrays
from hdsa_tape.linalg.space import Array


class OverwriteBlock(Block):
    """y = x, but for the entries that were overwritten with data, and those under `bcs`.

    Its own pyadjoint methods take all of those entries for data.

    Parameters
    ----------
    written
        For each of the Function's arrays, where it was overwritten.
    """

    def __init__(
        self, function: Field, written: Sequence[Indices], bcs: Sequence[fd.DirichletBC]
    ) -> None:
        super().__init__()
        self.written = written
        self.bcs = bcs
        self.values = to_arrays(function)
        self.add_dependency(function)

    def _merged(self, x: Field, values: Sequence[Array]) -> Field:
        arrays = to_arrays(x)
        for array, where, new in zip(arrays, self.written, values, strict=True):
            array[where] = new[where]
        return from_arrays(x, arrays)

    def _masked(self, x: Field) -> Field:
        return self._merged(x, [0 * array for array in self.values])

    def recompute_component(self, inputs: Sequence[Field], *_: object) -> Field:
        return self._merged(inputs[0], self.values)

    def evaluate_adj_component(self, _: object, seeds: Sequence[Field], *rest: object) -> Field:
        return self._masked(seeds[0])

    evaluate_tlm_component = evaluate_hessian_component = evaluate_adj_component
