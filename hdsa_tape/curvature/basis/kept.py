"""A pencil's basis and its Ritz pairs as plain arrays, and back, with no eigensolver."""

from __future__ import annotations

import numpy as np

from hdsa_tape.errors import StaleError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.snapshot import Snapshot
from hdsa_tape.linalg.space import Array

_WIDTH = 64
ROUGHLY = 1e-3
"""How well products from iterative solves add up. A basis of another Hessian errs by about 1."""
_ORTHONORMAL = 1e-6


def snapshot_of(pencil: Pencil, ritz: Ritz) -> Snapshot:
    """Return all that took Hessian actions or dense algebra. N Q takes neither, and is left out."""
    basis = pencil.basis
    return Snapshot(
        controls={"basis": basis.vectors, "products": basis.products},
        parameters={"couplings": basis.couplings},
        whole={
            "projection": basis.matrix,
            "ritz_values": ritz.values,
            "ritz_coefficients": ritz.coefficients,
            "ritz_weights": ritz.weights,
            "nullity": np.array(pencil.nullity),
        },
    )


def refill(pencil: Pencil, kept: Snapshot) -> Ritz:
    """Give a new pencil the basis that was kept, test that by one action, and return its pairs."""
    basis = pencil.basis
    if pencil.nullity != kept.whole["nullity"]:
        raise StaleError("the null space of the regularisation has changed")
    vectors = kept.controls["basis"]
    products = kept.controls["products"]
    couplings = kept.parameters["couplings"]
    basis.clear()
    for start in range(0, vectors.shape[1], _WIDTH):
        stop_if_interrupted()
        some = slice(start, start + _WIDTH)
        duals = basis.metric.apply(np.ascontiguousarray(vectors[:, some]))
        # N Z = H_M Z on the null space, where applying H_R would only add rounding.
        null = max(pencil.nullity - start, 0)
        duals[:, :null] = products[:, some][:, :null]
        basis.store(vectors[:, some], duals, products[:, some], couplings[:, some])
    basis.matrix = kept.whole["projection"]
    if basis.dimension:
        _require_true(pencil)
    return Ritz(*(kept.whole[f"ritz_{key}"] for key in ("values", "coefficients", "weights")))


def _require_true(pencil: Pencil) -> None:
    """Test QᵀN Q = I and QᵀH_M Q = T on a random mixture of the columns."""
    basis = pencil.basis
    mixture = np.random.default_rng(0).standard_normal((basis.size, 1))

    def error(block: Array, expected: Array) -> float:
        found = basis.space.inner(basis.vectors, block)
        return float(np.linalg.norm(found - expected))

    if not error(basis.duals @ mixture, mixture) <= _ORTHONORMAL * np.linalg.norm(mixture):
        raise StaleError("the stored basis is not orthonormal in this regularisation")
    product, _ = basis.action(basis.vectors @ mixture)
    expected = basis.matrix @ mixture
    if not error(product, expected) <= ROUGHLY * np.linalg.norm(expected):
        raise StaleError("the stored basis is not that of this Hessian")
