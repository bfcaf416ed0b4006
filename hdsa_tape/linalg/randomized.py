"""Algorithm 2 of the paper: a two-pass randomized eigensolver that grows its rank.

Its sketch captures the eigenvalues of largest magnitude, negative ones too. So where H is
indefinite the paper's rule for the rank stops far too soon, and here the λ ≤ −max(1, λ_min) count
towards that rank as well. That changes nothing for a positive definite H.
"""

from __future__ import annotations

from collections.abc import Callable

from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.space import Operator


def randomized_eigenpairs(
    pencil: Pencil,
    misfit_hessian: Operator,
    threshold: float,
    *,
    limit: int,
    seed: int,
    oversampling: int = 20,
    initial_rank: int = 4,
    increment: int = 8,
    monitor: Callable[[int], None] = lambda rank: None,
) -> tuple[Ritz, bool]:
    """Take Ritz pairs from the range of (H_R + H_R̃)⁻¹ H_M Ω, for a standard normal Ω.

    Ω has r + p columns, and r grows by Δr until λᵣ is below the threshold. Every product is kept,
    so the cost is 2 (r + p) actions. Nothing here controls the error. With several fields, Ω is
    divided by the scale of each.

    The sketch also captures negative eigenvalues. Where H is indefinite they would use up the
    oversampling and push λᵣ below the threshold far too soon, so the large ones count towards r.

    Parameters
    ----------
    limit
        The most actions to take.
    oversampling, initial_rank, increment
        p, r₀ and Δr.

    Returns
    -------
    ritz, finished
        All Ritz pairs of the basis, and whether it stopped before the limit.
    """
    basis = pencil.basis
    space = pencil.basis.space
    if pencil.nullity:
        # The update couples the null space to the rest through this direction alone.
        basis.extend(basis.metric.solve(pencil.update[:, None]))
    rank = initial_rank
    columns = initial_rank + oversampling
    spent = basis.size
    while not basis.complete:
        count = min(columns, space.size - basis.size, max((limit - spent) // 2, 1))
        draws = space.random(count, seed + 3 + rank) / basis.vector_scales
        sketch = pencil.solve_updated(misfit_hessian(draws))
        if not basis.extend(sketch) and not basis.size:
            basis.extend(space.random(1, seed))  # H_M = 0, which one vector shows
        spent += 2 * count
        ritz = pencil.rayleigh_ritz()
        found = count_above(ritz.values, threshold) - pencil.nullity
        monitor(found)
        found += count_above(-ritz.values, max(threshold, 1.0))
        if basis.complete or (found < rank and count == columns):
            return ritz, True
        if spent + 2 > limit:
            return ritz, False
        rank = rank + increment
        columns = increment
    return pencil.rayleigh_ritz(), True
