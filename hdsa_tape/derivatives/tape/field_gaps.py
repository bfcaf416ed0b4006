"""When two values of a field count as the same. No unit or offset of a field changes that."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hdsa_tape.derivatives.graph.node import Node, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import ripple, sizes, spreads

ROUNDING = 1e-9
"""Of a field's spread: what the order of floating-point operations may change."""
_LAST_BITS = (1e-13, -9e-14, 7e-14, -4e-14)


def gaps(variables: Sequence[Variable], a: Sequence[Array], b: Sequence[Array]) -> Array:
    """Return the largest difference in each field."""
    return sizes([x.layout for x in variables], [x - y for x, y in zip(a, b, strict=True)])


def allowance(variables: Sequence[Variable], values: Sequence[Array], share: float) -> Array:
    """Return share · spread + 1e-13 · size for each field. The latter is its last few bits."""
    layouts = [x.layout for x in variables]
    return share * spreads(layouts, values) + 1e-13 * sizes(layouts, values)


def relative(variables: Sequence[Variable], gap: Array, values: Sequence[Array]) -> float:
    """Return the largest gap as a share of its field's spread."""
    scale = np.maximum(allowance(variables, values, 1.0), gap)
    return float(np.max(gap / np.where(scale > 0, scale, 1.0), initial=0.0))


def shaken(variable: Variable, value: Array, amount: float) -> Array:
    """Return x + amount ‖x‖ r for an irregular r. Rounding leaves a zero as it is."""
    size = variable.layout.norm(value)
    if not size and amount > 1e-3:
        size = 1.0
    return value + amount * size * ripple(len(value))


def response(
    nodes: Sequence[Node], point: Point, inputs: Sequence[Variable], amount: float
) -> Point:
    """Evaluate nodes again, with some inputs shaken by a share of their size."""
    trial = point.scratch()
    trial.values.update({x: shaken(x, point[x], amount) for x in inputs})
    run(nodes, trial)
    return trial


def is_blind(
    nodes: Sequence[Node], outputs: Sequence[Variable], point: Point, inputs: Sequence[Variable]
) -> bool:
    """Whether the outputs stay as they are, but for rounding, when these inputs are shaken."""
    constants = {x: shaken(x, point[x], 0.1) for x in inputs if x.value is not None}
    varying = [x for x in inputs if x not in constants]
    try:
        there = response(nodes, point.with_constants(constants), varying, 0.1)
    except SolveError:
        return False
    values, moved = ([at[y] for y in outputs] for at in (point, there))
    return bool((gaps(outputs, values, moved) <= allowance(outputs, values, ROUNDING)).all())


def rounding(nodes: Sequence[Node], outputs: Sequence[Variable], point: Point) -> Array:
    """Return what rounding may do to each output. Where terms cancel, it is large beside them."""
    inner = {y for node in nodes for y in node.outputs}
    inputs = list(dict.fromkeys(x for node in nodes for x in node.inputs if x not in inner))
    # A field has many samples of its rounding. A number has one, which may be small by chance.
    samples = 1 if all(y.layout.is_field for y in outputs) else len(_LAST_BITS)
    largest = np.zeros(len(outputs))
    with suppress(SolveError):
        for amount in _LAST_BITS[:samples]:
            trial = response(nodes, point, inputs, amount)
            gap = gaps(outputs, [point[y] for y in outputs], [trial[y] for y in outputs])
            largest = np.maximum(largest, gap)
    return 10 * largest
