"""The pencil of the Hessian in (z, ξ), whose basis starts as that of z's own pencil."""

from __future__ import annotations

import numpy as np

from hdsa_tape.curvature.basis import growth
from hdsa_tape.linalg.basis import Basis, Metric
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.joint import JointPoint


def joint_pencil(pencil: Pencil, point: JointPoint, limit: int) -> Pencil:
    """Extend a pencil in z that has no update. Without a regularisation, that one grows.

    The new one takes N ⊕ I for its regularisation, where N = H_R + Y Yᵀ is the metric of z's basis,
    and the rest for its misfit. So it has no null space, and nothing is factorised again.
    """
    joint = point.joint
    basis = pencil.basis
    space = basis.space
    if pencil.regularized:
        vectors = basis.vectors
        duals = basis.duals
        products = basis.products
        couplings = basis.couplings
        filling = duals[:, : pencil.nullity]
        metric = basis.metric
    else:
        # All of z is null space, so N = H. The mass matrix would not have the units of J.
        growth.exhaust(pencil, limit)
        ritz = pencil.rayleigh_ritz()
        factor = ritz.coefficients * np.sqrt(ritz.weights)
        vectors = basis.vectors @ factor
        couplings = basis.couplings @ factor
        filling = duals = products = basis.products @ factor
        metric = Metric(
            lambda block: duals @ space.inner(duals, block),
            lambda block: vectors @ space.inner(vectors, block),
        )

    def less_filling(product: Array, block: Array) -> tuple[Array, Array]:
        product[joint.z] -= filling @ space.inner(filling, block[joint.z])
        return product, product[:0]

    extended = Basis(
        joint.controls,
        Metric(joint.beside(metric.apply), joint.beside(metric.solve)),
        lambda block: less_filling(point.coupled_hessian(block), block),
        0,
        point.free,
    )
    if basis.size and basis.dimension:
        padding = [(0, len(couplings)), (0, 0)]
        known = less_filling(joint.load(products, couplings), vectors)
        extended.append(np.pad(vectors, padding), np.pad(duals, padding), known)
    return Pencil(extended, np.zeros(joint.controls.local_size), free=point.free)
