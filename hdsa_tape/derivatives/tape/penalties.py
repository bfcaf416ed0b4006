"""A block for a function of values that are picked from several fields, as a misfit of readings is.

It has pyadjoint's own methods too, so a stock ReducedFunctional replays and differentiates it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape, no_annotations

from hdsa_tape.derivatives.equations.penalty import (
    Expansion,
    PenaltyFunction,
    RankPositions,
    Selection,
)
from hdsa_tape.linalg.space import Array


def _picked(spread: RankPositions, picks: Sequence[Selection], fields: Sequence[Any]) -> Array:
    """Return the whole of x. pyadjoint has None for a tangent that is zero."""
    local = np.zeros(len(spread.positions))
    for pick, field in zip(picks, fields, strict=True):
        if field is not None:
            local[pick.entries] += pick.factors * field.dat.data_ro[pick.points]
    return spread.whole(local)


class PenaltyBlock(Block):
    """See `penalty`. Its dependencies are the fields, in the order of its picks."""

    def __init__(
        self, function: PenaltyFunction, spread: RankPositions, picks: Sequence[Selection]
    ) -> None:
        super().__init__()
        self.function = function
        self.spread = spread
        self.picks = picks
        self._latest: tuple[Array, Expansion] | None = None

    def __str__(self) -> str:
        return f"misfit of {self.spread.size} readings"

    def _at(self, fields: Sequence[fd.Function]) -> Expansion:
        x = _picked(self.spread, self.picks, fields)
        if self._latest is None or not np.array_equal(x, self._latest[0]):
            self._latest = x, self.function.at(x)
        return self._latest[1]

    def _tangent(self) -> Array:
        return _picked(self.spread, self.picks, [v.tlm_value for v in self.get_dependencies()])

    @no_annotations
    def _load(self, field: fd.Function, index: int, local: Array) -> fd.Cofunction:
        pick = self.picks[index]
        load = fd.Cofunction(field.function_space().dual())
        load.dat.data[pick.points] = pick.factors * local[pick.entries]
        return load

    def recompute_component(self, inputs: Any, *_: Any) -> AdjFloat:
        return AdjFloat(self._at(inputs).value)

    def evaluate_tlm_component(self, inputs: Any, *_: Any) -> float:
        return float(self._at(inputs).slope @ self._tangent())

    def prepare_evaluate_adj(self, inputs: Any, adjoints: Any, *_: Any) -> Array:
        return float(adjoints[0]) * self._at(inputs).slope[self.spread.positions]

    def evaluate_adj_component(
        self, inputs: Any, adjoints: Any, variable: Any, index: int, prepared: Array
    ) -> fd.Cofunction:
        return self._load(inputs[index], index, prepared)

    def prepare_evaluate_hessian(self, inputs: Any, seconds: Any, adjoints: Any, *_: Any) -> Array:
        here = self._at(inputs)
        bend = here.curvature()(self._tangent()[:, None])[:, 0]
        whole = float(seconds[0] or 0.0) * here.slope + float(adjoints[0] or 0.0) * bend
        return whole[self.spread.positions]

    def evaluate_hessian_component(
        self, inputs: Any, seconds: Any, adjoints: Any, variable: Any, index: int, *rest: Any
    ) -> fd.Cofunction:
        return self._load(inputs[index], index, rest[-1])


def penalty(
    function: PenaltyFunction, spread: RankPositions, terms: Sequence[tuple[fd.Function, Selection]]
) -> AdjFloat:
    """Return f(x), taped, where x is the sum of what is picked from each field."""
    fields, picks = zip(*terms, strict=True)
    value = AdjFloat(function.at(_picked(spread, picks, fields)).value)
    if annotate_tape():
        block = PenaltyBlock(function, spread, picks)
        for field in fields:
            block.add_dependency(field)
        get_working_tape().add_block(block)
        block.add_output(value.block_variable)
    return value
