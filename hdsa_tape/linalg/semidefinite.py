"""Solves with a positive semidefinite operator whose null space is small and unknown."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdsa_tape.errors import AnalysisError, SolveError
from hdsa_tape.linalg.field_scales import field_scales
from hdsa_tape.linalg.pivoting import pivot_rows
from hdsa_tape.linalg.space import Array, Operator, Space, identity

Shifted = Callable[[Array | None], Operator]
"""Gives the solve with H_R + diag(shift)."""

MAX_NULLITY = 32
_NULL = 1e-14  # an eigenvalue of the row-scaled operator that rounding cannot tell from zero
_SHIFT = 1e-13

INDEFINITE = (
    "The Hessian of the regularisation is not positive semidefinite here, so it defines no "
    "informed subspace. Pass only the convex terms as regularization=; the rest stay in J."
)
_LARGE_NULL_SPACE = (
    f"The regularisation leaves more than {MAX_NULLITY} directions of the controls free. Add a "
    "term that covers every control, such as a small multiple of its squared L² norm; or, if the "
    "data alone determine the controls, pass regularization=None for unprojected indices."
)


@dataclass(frozen=True)
class Semidefinite:
    """A basis Z of the null space of H_R, and a solve of H_R x = b that holds where Zᵀb = 0."""

    null: Array
    solve: Operator


def row_norms(space: Space, apply: Operator) -> Array:
    """Estimate the Euclidean norm of each row of an operator, within a small factor.

    The entries that couple a row to another field count as if that had the row's own units.
    """
    scales = field_scales(space, apply)
    images = apply(space.random(4, seed=1) / scales[:, None])
    return scales * np.sqrt(np.mean(images**2, axis=1))


def factorize(space: Space, apply: Operator, shifted: Shifted) -> Semidefinite:
    """Factorise H_R, or raise AnalysisError if it is indefinite or its null space is large."""
    scale = row_norms(space, apply)
    if not np.isfinite(space.sum(scale.sum())):
        raise AnalysisError(
            "The Hessian of the regularisation is not finite here. Smooth it: write "
            "sqrt(inner(grad(z), grad(z)) + eps) for the norm of the gradient, for example."
        )
    empty_rows = space.sum(int(np.count_nonzero(scale == 0)))
    if empty_rows > MAX_NULLITY:
        raise AnalysisError(_LARGE_NULL_SPACE)
    scale[scale == 0] = 1
    if _concave(space, apply, scale):
        raise AnalysisError(INDEFINITE)
    if not empty_rows:
        try:
            solve = shifted(None)
            if _lowest(space, apply, solve, scale, width=2, sweeps=2)[0][0] > _NULL:
                return Semidefinite(np.zeros((space.local_size, 0)), solve)
        except SolveError:
            pass  # singular, which the shifted search below deals with
    try:
        pins = _pins(space, np.sqrt(scale)[:, None] * _null_space(space, apply, shifted, scale))
        # With K = H_R + E D Eᵀ and EᵀZ invertible, K⁻¹E spans the null space and K⁻¹ inverts
        # H_R on its range: both are exact, whatever the error of the search.
        solve = shifted(scale * pins.sum(axis=1))
        return Semidefinite(solve(scale[:, None] * pins) if pins.shape[1] else pins, solve)
    except SolveError as error:
        raise AnalysisError(
            f"The Hessian of the regularisation cannot be inverted ({error}). Add a small multiple "
            "of the controls' squared L² norm to the regularisation."
        ) from error


def _null_space(space: Space, apply: Operator, shifted: Shifted, scale: Array) -> Array:
    solve = shifted(_SHIFT * scale)
    for width in (4, MAX_NULLITY + 4):
        values, vectors = _lowest(space, apply, solve, scale, width=width, sweeps=3)
        nullity = int(np.count_nonzero(values <= _NULL))
        if nullity < width:
            break
    if nullity > MAX_NULLITY:
        raise AnalysisError(_LARGE_NULL_SPACE)
    return vectors[:, :nullity]


def _lowest(
    space: Space, apply: Operator, solve: Operator, scale: Array, width: int, sweeps: int
) -> tuple[Array, Array]:
    """Return the Ritz pairs of (H_R, diag(scale)) nearest zero, by block inverse iteration."""
    root = np.sqrt(scale)[:, None]
    if space.size <= MAX_NULLITY + 4:
        block = identity(space)
    else:
        block = space.random(width, seed=2)
        for _ in range(sweeps):
            block = root * solve(root * block)
            if not np.isfinite(space.sum(np.sum(block**2))):
                raise SolveError("its solve is not finite")
            block = _orthonormal(space, block)
    block = block / root
    projected = space.inner(block, apply(block))
    values, rotation = np.linalg.eigh((projected + projected.T) / 2)
    if values[0] < -100 * _NULL:
        raise AnalysisError(INDEFINITE)
    return values, block @ rotation


def _concave(space: Space, apply: Operator, scale: Array) -> bool:
    """Look for negative curvature far from zero, where inverse iteration does not, by CG."""
    root = np.sqrt(scale)[:, None]
    direction = residual = apply(space.random(1, seed=2) / root) / root
    energy = first = space.inner(residual, residual).item()
    for _ in range(20):
        product = apply(direction / root) / root
        curvature = space.inner(direction, product).item()
        if curvature <= 0 or energy <= 1e-16 * first:
            return curvature < -1e-10 * space.inner(direction, direction).item()
        residual = residual - energy / curvature * product
        previous = energy
        energy = space.inner(residual, residual).item()
        direction = residual + energy / previous * direction
    return False


def _orthonormal(space: Space, block: Array) -> Array:
    """Return Q of a tall QR factorisation. Gram matrices would lose columns that differ by 1e13."""
    local, triangle = np.linalg.qr(block)
    triangles = space.comm.allgather(triangle)
    start = sum(len(t) for t in triangles[: space.comm.rank])
    return local @ np.linalg.qr(np.vstack(triangles))[0][start : start + len(triangle)]


def _pins(space: Space, null: Array) -> Array:
    """Return columns E of the identity for which EᵀZ is well conditioned, by pivoting."""
    return (np.arange(len(null))[:, None] == pivot_rows(space.comm, null)).astype(float)
