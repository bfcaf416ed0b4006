"""θ as an unknown beside z: J(z, Lξ) + ½ ‖ξ‖², where L Lᵀ = Σ and so θ = Lξ has its prior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_tape.analysis import hessian_inverse
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.subspace import Subspace
from hdsa_tape.linalg.basis import Basis, Metric
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array, Operator, Part, Space
from hdsa_tape.model import Forecast, Linearization, Regularization
from hdsa_tape.problem.bounds import Bounds
from hdsa_tape.uncertainty.gaussian import Gaussian


class Joint:
    """As much of a Model as the minimiser needs. Its controls are the rows of z, then of ξ."""

    def __init__(self, live: Subspace, sigma: Covariance) -> None:
        self.live = live
        self.sigma = sigma
        own = live.model.controls
        white = Part(f"ξ beside {list(own.parts)}", sigma.space.local_size, sigma.space.size)
        self.controls = Space(own.comm, [*own.parts.values(), white])
        self.z = slice(own.local_size)
        self.xi = slice(own.local_size, None)
        far = np.full(white.local_size, np.inf)
        bounds = live.bounds
        self.bounds = bounds and Bounds(np.append(bounds.lower, -far), np.append(bounds.upper, far))

    def typical(self) -> Array:
        return np.append(self.live.model.typical(), 1.0)

    def theta(self, x: Array) -> Array:
        """Return Lξ of a vector."""
        return self.sigma.root(x[self.xi, None])[:, 0]

    def linearize(self, x: Array, theta: None = None) -> JointPoint:
        return JointPoint(self, self.live.model.linearize(x[self.z], self.theta(x)), x[self.xi])

    def beside(self, operator: Operator, diagonal: Array | float = 1.0) -> Operator:
        """Return the direct sum of an operator on z and a diagonal on ξ."""
        return lambda x: np.vstack(
            [operator(np.ascontiguousarray(x[self.z])), diagonal * x[self.xi]]
        )

    def load(self, on_z: Array, on_theta: Array) -> Array:
        """Return derivatives in (z, ξ) from blocks of those in z and in θ."""
        return np.vstack([on_z, self.sigma.root(on_theta, transpose=True)])

    def slope(self, forecast: Forecast) -> Array:
        """Return a quantity's gradient in (z, ξ)."""
        return self.load(forecast.gradient[:, None], forecast.parameter_gradient[:, None])[:, 0]

    def curvature(self, point: Linearization, block: Array, gauss_newton: bool = False) -> Array:
        """Apply the Hessian of J(z, Lξ), less H_R, at two actions a column."""
        z = np.ascontiguousarray(block[self.z])
        theta = self.sigma.root(block[self.xi])
        first = point.action(z, gauss_newton=gauss_newton)
        second = point.parameter_action(theta, gauss_newton=gauss_newton)
        return self.load(first[0] + second[0], first[1] + second[1])

    def pencil(self, own: Pencil, point: Linearization, gauss_newton: bool) -> Pencil:
        """Return the pencil of the joint Hessian, whose basis starts as that of z's own pencil.

        It takes N ⊕ I for its regularisation, where N = H_R + Y Yᵀ is the metric of z's basis, and
        the rest for its misfit. So it has no null space, and nothing is factorised again.
        """
        basis = own.basis
        space = own.basis.space
        if not own.regularized:
            hessian_inverse.exhaust(own, self.live.limit)
        vectors = basis.vectors
        duals = basis.duals
        products = basis.products
        couplings = basis.couplings
        filling = duals[:, : own.nullity]
        metric = basis.metric
        if not own.regularized:
            # All of z is null space. The mass matrix would not have the units of J.
            factor = Gaussian(own, point, space).inverse.factor
            vectors = vectors @ factor
            couplings = couplings @ factor
            filling = duals = products = products @ factor
            metric = Metric(
                lambda block: duals @ space.inner(duals, block),
                lambda block: vectors @ space.inner(vectors, block),
            )

        def unfilled(product: Array, block: Array) -> tuple[Array, Array]:
            product[self.z] -= filling @ space.inner(filling, block[self.z])
            return product, product[:0]

        free = None if own.free is None else np.append(own.free, np.ones(len(couplings)))
        joint = Basis(
            self.controls,
            Metric(self.beside(metric.apply), self.beside(metric.solve)),
            lambda block: unfilled(self.curvature(point, block, gauss_newton), block),
            0,
            free,
        )
        if basis.size and basis.dimension:
            padding = [(0, len(couplings)), (0, 0)]
            known = unfilled(self.load(products, couplings), vectors)
            joint.append(np.pad(vectors, padding), np.pad(duals, padding), known)
        return Pencil(joint, np.zeros(self.controls.local_size), free=free)


@dataclass(frozen=True)
class _Prior:
    """H_R ⊕ I."""

    joint: Joint
    own: Regularization

    def apply(self, block: Array) -> Array:
        return self.joint.beside(self.own.apply)(block)

    def factorize(self, shift: Array | None = None) -> Operator:
        joint = self.joint
        if shift is None:
            return joint.beside(self.own.factorize())
        return joint.beside(self.own.factorize(shift[joint.z]), 1 / (1 + shift[joint.xi, None]))


class JointPoint:
    """The joint objective at one (z, ξ). Where z has no regularisation, all of it is misfit."""

    def __init__(self, joint: Joint, point: Linearization, xi: Array) -> None:
        self._joint = joint
        self.point = point
        self.z = np.append(point.z, xi)
        self.objective = point.objective + joint.sigma.space.norm(xi) ** 2 / 2
        self.regularization = point.regularization and _Prior(joint, point.regularization)
        self.actions = 0

    @cached_property
    def gradient(self) -> Array:
        joint = self._joint
        point = self.point
        gradient = joint.load(point.gradient[:, None], point.parameter_gradient[:, None])[:, 0]
        gradient[joint.xi] += self.z[joint.xi]
        return gradient

    def misfit_hessian(self, block: Array, *, gauss_newton: bool = False) -> Array:
        self.actions += block.shape[1]
        product = self._joint.curvature(self.point, block, gauss_newton)
        if self.regularization is None:
            product[self._joint.xi] += block[self._joint.xi]
        return product
