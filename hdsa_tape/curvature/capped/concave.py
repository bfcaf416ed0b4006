"""The negative eigenvalues, by Davidson's method in a small basis that restarts.

Lanczos would have to get past all the large eigenvalues first. Here the kept pairs precondition.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdsa_tape.curvature.capped.deflation import WIDTH, Deflation
from hdsa_tape.curvature.capped.functions import MOST_STEPS, too_slow
from hdsa_tape.errors import AnalysisError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.basis import Basis
from hdsa_tape.linalg.lanczos import angle_bounds, count_above, random_block, unconverged
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array, column_inner

_TOLERANCE = 1e-8
_FIRST_STEPS = 8  # a random start needs these to show even a well separated eigenvalue


def concave_pairs(deflation: Deflation, depth: float) -> tuple[Array, Array]:
    """See `Curvature.concave`."""
    if not len(deflation.values) + deflation.beyond:  # a bound holds every entry
        return np.zeros(0), deflation.vectors
    pencil = _empty(deflation)
    negative = deflation.vectors[:, deflation.values <= -depth]
    pencil.basis.extend(np.hstack([negative, random_block(pencil.basis, WIDTH, seed=0)]))
    before = np.zeros((0, 0))
    for step in range(MOST_STEPS):
        stop_if_interrupted()
        basis = pencil.basis
        ritz = pencil.rayleigh_ritz()
        count = count_above(-ritz.values, depth)
        if count > max(deflation.cap // 2, WIDTH):
            raise AnalysisError(
                f"There are more negative eigenvalues than max_actions = {deflation.cap} has room "
                "for. Invert further, or analyse with a larger max_actions."
            )
        values = ritz.values[::-1][: count + WIDTH]
        coefficients = ritz.coefficients[:, ::-1][:, : count + WIDTH]
        duals = pencil.apply_regularization(coefficients)
        residuals = basis.products @ coefficients - duals * values
        corrections = deflation.precondition(residuals)
        sizes = np.sqrt(np.abs(column_inner(basis.space, residuals, corrections)))
        is_done = step >= _FIRST_STEPS and unconverged(-values, sizes, depth, _TOLERANCE) <= 1
        if is_done or basis.complete:
            return values[:count], duals[:, :count]
        if basis.size > 2 * count + 8 * WIDTH:
            # With the vectors of the step before, it converges much as conjugate gradients do.
            before = np.pad(before, [(0, basis.size - len(before)), (0, 0)])
            pencil, turn = _restarted(deflation, pencil, np.hstack([coefficients, before]))
            coefficients = turn.T @ coefficients
        is_open = np.ones(len(values), dtype=bool)
        is_open[:count] = angle_bounds(-values, sizes, count) > _TOLERANCE
        chosen = np.flatnonzero(is_open)[:WIDTH]
        before = coefficients[:, chosen]
        pencil.basis.extend(corrections[:, chosen])
    raise too_slow(deflation, "The search for negative eigenvalues")


def _empty(deflation: Deflation) -> Pencil:
    """Return the pencil whose basis holds just the null space of H_R."""
    point = deflation.point
    regularizer = deflation.regularizer

    def action(block: Array) -> tuple[Array, Array]:
        return point.misfit_hessian(block), block[:0]

    basis = Basis(deflation.space, regularizer.metric, action, 0, point.free)
    null = regularizer.null
    if null.shape[1]:
        basis.append(null, regularizer.filling, known=(regularizer.filling, null[:0]))
    return Pencil(basis, regularizer.update, null.shape[1], free=point.free)


def _restarted(deflation: Deflation, pencil: Pencil, wanted: Array) -> tuple[Pencil, Array]:
    """Return the pencil on the null space and some combinations, and its basis in the old one."""
    old = pencil.basis
    nullity = pencil.nullity
    turn = np.linalg.qr(np.hstack([np.eye(old.size, nullity), wanted]))[0]
    turn[:, :nullity] = np.eye(old.size, nullity)
    added = turn[:, nullity:]
    basis = _empty(deflation).basis
    basis.append(old.vectors @ added, old.duals @ added, known=(old.products @ added, added[:0]))
    return replace(pencil, basis=basis), turn
