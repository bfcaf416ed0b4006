"""A capped curvature as plain arrays, and back: its pairs, and the quadrature beyond them."""

from __future__ import annotations

import numpy as np

from hdsa_tape.curvature.basis.kept import ROUGHLY
from hdsa_tape.curvature.capped.curvature import CappedCurvature
from hdsa_tape.curvature.capped.deflation import Deflation, Regularizer
from hdsa_tape.curvature.capped.spectrum import Spectrum
from hdsa_tape.errors import StaleError
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.recurrence import Tridiagonal
from hdsa_tape.linalg.snapshot import Snapshot
from hdsa_tape.objective.protocol import Linearization, Objective


def snapshot_of_capped(curvature: CappedCurvature) -> Snapshot:
    """Return all of it that took Hessian actions."""
    pairs = curvature.pairs
    spectrum = curvature.spectrum
    whole = {
        "kept_values": pairs.values,
        "kept_counts": np.array([pairs.cap, spectrum.probes, curvature.is_definite]),
        "kept_limits": np.array([pairs.threshold, pairs.lowest]),
        "lengths": np.array([matrix.length for matrix in spectrum.matrices]),
    }
    for j, matrix in enumerate(spectrum.matrices):
        whole[f"tridiagonal_{j}"] = np.array([matrix.diagonal, matrix.beside])
    return Snapshot(controls={"basis": pairs.vectors, "products": pairs.products}, whole=whole)


def capped_from(
    objective: Objective, point: Linearization, pencil: Pencil, kept: Snapshot
) -> CappedCurvature:
    """Return the curvature that was kept, given a new pencil. One action tests its pairs."""
    values = kept.whole["kept_values"]
    cap, probes, is_definite = kept.whole["kept_counts"].tolist()
    threshold, lowest = kept.whole["kept_limits"].tolist()
    pairs = Deflation(
        objective,
        point,
        Regularizer.of(pencil),
        values=values,
        vectors=kept.controls["basis"],
        products=kept.controls["products"],
        beyond=pencil.basis.dimension - len(values),
        cap=cap,
        threshold=threshold,
        lowest=lowest,
    )
    if len(values):
        _require_true(pairs)
    matrices = []
    for j, length in enumerate(kept.whole["lengths"].tolist()):
        diagonal, beside = kept.whole[f"tridiagonal_{j}"]
        matrices.append(Tridiagonal(diagonal, beside, length))
    curvature = CappedCurvature(pairs, is_definite_on_basis=bool(is_definite))
    curvature.is_definite = bool(is_definite)
    curvature.adopt(Spectrum(values, matrices, probes))
    return curvature


def _require_true(pairs: Deflation) -> None:
    """Test VᵀH V = D on a random mixture of the columns."""
    mixture = np.random.default_rng(0).standard_normal((len(pairs.values), 1))
    found = pairs.along(pairs.hessian(pairs.vectors @ mixture))
    if not np.linalg.norm(found - pairs.signs * mixture) <= ROUGHLY * np.linalg.norm(mixture):
        raise StaleError("the stored basis is not that of this Hessian")
