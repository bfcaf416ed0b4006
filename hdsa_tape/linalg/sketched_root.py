"""A few columns Z with Z Zᵀ ≈ A Aᵀ: exact in the leading directions, and sampled in the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.aliases import Mask
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner, identity

_WIDTH = 16
_PROBES = 32
_MOST = 256  # leading directions, and as many probes
_SMALL = 1e5  # entries
_ROUNDING = 1e-14  # of a squared length


@dataclass(frozen=True, eq=False)
class SketchedRoot:
    """Z, of which the last `probes` columns are right only on average.

    `error` is the relative error that this leaves in a typical entry of diag(Z Zᵀ), if it is known.
    """

    columns: Array
    probes: int = 0
    error: float = 0.0


def is_small(inputs: int, outputs: int) -> bool:
    """Say whether a map of this shape is better computed whole, a column at a time."""
    return inputs <= 4 * _PROBES or inputs * outputs <= _SMALL


def sketched_root(
    inputs: Space,
    outputs: Space,
    apply: Operator,
    transpose: Operator,
    *,
    tolerance: float,
    used: Mask | None = None,
) -> SketchedRoot:
    """Return A Ξ, where Ξ Ξᵀ = I on average, with columns added until the error is `tolerance`.

    A leading direction takes a product with A and one with Aᵀ, and a probe one with A. If given,
    `used` marks the inputs on which A does not vanish. A few of them take a column each.
    """
    count = inputs.size if used is None else inputs.count(used)
    if not count:
        return SketchedRoot(np.zeros((outputs.local_size, 0)))
    if is_small(count, outputs.size):
        return SketchedRoot(in_blocks(apply, identity(inputs, used)))
    probes = inputs.random(_PROBES, seed=0)
    answers = apply(probes)
    # Each output counts by its own size, whatever its unit.
    sizes = np.sqrt(np.mean(answers**2, axis=1, keepdims=True))
    weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    leading = np.zeros((inputs.local_size, 0))
    exact = np.zeros((outputs.local_size, 0))
    seed = 0
    while True:
        stop_if_interrupted()
        seed += 1
        rest = (answers - exact @ inputs.inner(leading, probes)) / np.sqrt(probes.shape[1])
        error = _sampling_error(outputs, exact, rest)
        if error <= tolerance or probes.shape[1] >= _MOST:
            return SketchedRoot(np.hstack([exact, rest]), probes.shape[1], error)
        known = leading.shape[1]
        if known < _MOST:
            leading, _ = extended(
                inputs, leading, transpose(weights * outputs.random(_WIDTH, seed))
            )
        if leading.shape[1] > known:
            exact = np.hstack([exact, apply(np.ascontiguousarray(leading[:, known:]))])
        else:
            further = inputs.random(_PROBES, seed)
            probes = np.hstack([probes, further])
            answers = np.hstack([answers, apply(further)])


def _sampling_error(space: Space, exact: Array, sampled: Array) -> float:
    """Return the root mean square, over the rows, of the relative error of their squared length."""
    part = np.sum(sampled**2, axis=1)
    whole = part + np.sum(exact**2, axis=1)
    shares = part[whole > 0] / whole[whole > 0]
    mean_square = space.sum(np.sum(shares**2)) / (space.sum(len(shares)) or 1)
    return float(np.sqrt(2 * mean_square / sampled.shape[1]))


def extended(space: Space, basis: Array, block: Array) -> tuple[Array, float]:
    """Add a block to an orthonormal basis. Also return the share of its length that was new."""
    whole = column_inner(space, block, block).sum()
    block = block - basis @ space.inner(basis, block)
    new = column_inner(space, block, block).sum()
    for least in (_ROUNDING * whole, 0.25):
        block = block - basis @ space.inner(basis, block)
        values, rotation = np.linalg.eigh(space.inner(block, block))
        kept = values > least
        block = block @ (rotation[:, kept] / np.sqrt(values[kept]))
    return np.hstack([basis, block]), float(np.sqrt(new / (whole or 1.0)))


def in_blocks(operator: Operator, block: Array, width: int = 64) -> Array:
    """Apply an operator to a few columns at a time, which bounds the memory that it takes."""
    images = []
    for start in range(0, block.shape[1], width):
        stop_if_interrupted()
        images.append(operator(np.ascontiguousarray(block[:, start : start + width])))
    return np.hstack(images)
