"""The informed subspace at one linearisation, with all that the eigensolver made on its way."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate
from hdsa_tape.analysis.eigenproblem import build_pencil
from hdsa_tape.analysis.expansion import Expansion
from hdsa_tape.analysis.updates import FirstOrderUpdate, SecondOrderUpdate
from hdsa_tape.errors import AnalysisError, InputError
from hdsa_tape.linalg.galerkin import galerkin_solve
from hdsa_tape.linalg.lanczos import block_lanczos, count_above
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.model import Linearization, Model

if TYPE_CHECKING:  # a stored result opens without Firedrake
    from hdsa_tape.problem.bounds import Bounds

_HUGE = 1e6  # from this λ on, H_M v/λ is a more accurate H_R v than the product itself


@dataclass(frozen=True, eq=False)
class Subspace:
    """The leading `size` Ritz pairs (λⱼ, vⱼ) of a pencil. H_R includes the first-order update.

    Attributes
    ----------
    pencil, ritz
        The whole Krylov basis with its products, and all of its Ritz pairs.
    weight
        W_z.
    limit
        The most vectors that a basis may hold.
    bounds
        Those of the problem. `point` is then held to the entries that `pencil.free` marks.
    """

    model: Model
    point: Linearization
    pencil: Pencil
    ritz: Ritz
    size: int
    alpha: float
    weight: Operator
    gauss_newton: bool
    limit: int
    bounds: Bounds | None = None

    @cached_property
    def vectors(self) -> Array:
        """V, with VᵀH_R V = I."""
        return self.pencil.basis.vectors @ self.ritz.coefficients[:, : self.size]

    @cached_property
    def duals(self) -> Array:
        """H_R V; without regularisation, the mass matrix times V."""
        basis = self.pencil.basis
        coefficients = self.ritz.coefficients[:, : self.size]
        if not self.pencil.regularized:
            return basis.duals @ coefficients
        duals = self.pencil.apply_regularization(coefficients)
        huge = count_above(self.ritz.values[: self.size], _HUGE)
        duals[:, :huge] = basis.products @ coefficients[:, :huge] / self.ritz.values[:huge]
        return duals

    @cached_property
    def gram(self) -> Array:
        """QᵀW_z Q, for the whole basis."""
        vectors = np.ascontiguousarray(self.pencil.basis.vectors)
        gram = self.model.controls.inner(vectors, self.weight(vectors))
        return (gram + gram.T) / 2

    def expand(self, ritz: Ritz, size: int, *, sets: bool = True) -> Expansion:
        """Return the plain data of leading Ritz pairs; VᵀB = Sᵀ(BᵀQ)ᵀ takes no new action."""
        parameters = self.model.parameters
        coefficients = ritz.coefficients[:, :size]
        couplings = self.pencil.basis.couplings @ coefficients
        set_grams = {}
        if sets:
            solved = parameters.solve_mass(couplings) if size else couplings
            for name, rows in parameters.rows.items():
                set_grams[name] = parameters.inner(couplings[rows], solved[rows])
        return Expansion(
            eigenvalues=ritz.values[:size].copy(),
            weights=ritz.weights[:size].copy(),
            gram=coefficients.T @ self.gram @ coefficients,
            couplings={name: block.T for name, block in parameters.split(couplings).items()},
            set_grams=set_grams,
            fields=tuple(name for name, part in parameters.parts.items() if part.is_field),
            comm=parameters.comm if parameters.comm.size > 1 else None,
        )

    def norm(self, x: Array) -> float:
        """Return ‖x‖ in the norm W_z."""
        return float(np.sqrt(abs(self.model.controls.inner(x, self.weight(x[:, None])[:, 0]))))

    def project(self, block: Array, rank: int) -> Array:
        """Apply P = V VᵀH_R to a vector or a block."""
        return self.vectors[:, :rank] @ self.model.controls.inner(self.duals[:, :rank], block)

    def projected_inverse(self, block: Array, rank: int) -> Array:
        """Apply P H⁻¹ = V diag(1/(1 + λ)) Vᵀ to a block."""
        vectors = self.vectors[:, :rank]
        return vectors @ (
            self.ritz.weights[:rank, None] * self.model.controls.inner(vectors, block)
        )

    def derivative(self, block: Array, rank: int) -> Array:
        """Apply P D = −V diag(1/(1 + λ)) VᵀB to a block of parameter directions, at no action."""
        along = self.model.parameters.inner(self.pencil.basis.couplings, block)
        along = self.ritz.coefficients[:, :rank].T @ along
        return -self.vectors[:, :rank] @ (self.ritz.weights[:rank, None] * along)

    def approximate_inverse(self, block: Array, rank: int) -> Array:
        """Apply H_R⁻¹ − V diag(λ/(1 + λ)) Vᵀ ≈ H⁻¹, in a form that is free of cancellation."""
        vectors = self.vectors[:, :rank]
        space = self.model.controls
        rest = self.pencil.solve_updated(block - self.duals[:, :rank] @ space.inner(vectors, block))
        return self.projected_inverse(block, rank) + rest - self.project(rest, rank)

    def solve(self, block: Array, *, tolerance: float = 1e-9) -> Array:
        """Apply H⁻¹ to a block, with the whole basis as a start. H must be positive definite."""
        pencil = replace(self.pencil, basis=self.pencil.basis.copy())
        limit = pencil.basis.size + self.limit
        coefficients, _, converged = galerkin_solve(pencil, block, tolerance=tolerance, limit=limit)
        if not converged:
            raise AnalysisError(
                f"A solve with the Hessian did not converge in {self.limit} actions. "
                "Analyse with a larger max_actions."
            )
        return pencil.basis.vectors @ coefficients

    def to_object(self, x: Array) -> Estimate:
        """Convert coefficients to a Function or a float, or a list of them for several controls."""
        objects = self.model.controls.to_objects(np.ascontiguousarray(x))
        return objects[0] if len(objects) == 1 else objects

    def within(self, z: Array) -> Array:
        """Return the nearest z that any bounds allow."""
        return z if self.bounds is None else self.bounds.clip(z)

    def _rows(self, name: str) -> slice:
        rows = self.model.parameters.rows
        if name not in rows:
            raise InputError(f"There is no parameter {name!r}. The parameters are {list(rows)}.")
        return rows[name]

    def unit(self, name: str, i: int) -> Array:
        """Return eᵢ of a parameter. Positions in a field count through the ranks in order."""
        parameters = self.model.parameters
        rows = self._rows(name)
        part = parameters.parts[name]
        if not (isinstance(i, Integral) and 0 <= i < part.size):
            raise InputError(f"Parameter {name!r} has positions 0 to {part.size - 1}, not {i!r}.")
        unit = np.zeros(parameters.local_size)
        unit[rows] = (
            np.arange(part.local_size) + (parameters.comm.exscan(part.local_size) or 0) == i
        )
        return unit

    def change(self, name: str, i: int, rank: int) -> Array:
        """Return P D eᵢ = −P H⁻¹(B eᵢ), with B applied to the column as in Algorithm 1."""
        column = self.point.mixed(self.unit(name, i)[:, None], gauss_newton=self.gauss_newton)
        return -self.projected_inverse(column, rank)[:, 0]

    def worst(self, name: str, expansion: Expansion, rank: int) -> tuple[Array, Estimate]:
        """Return the leading right singular vector of a parameter's P D, and its image."""
        parameters = self.model.parameters
        rows = self._rows(name)
        combination = self.ritz.coefficients[:, :rank] @ expansion.set_index(name, rank)[1]
        load = np.zeros((parameters.local_size, 1))
        load[rows, 0] = self.pencil.basis.couplings[rows] @ combination
        direction = parameters.solve_mass(load)
        if sum(parameters.extrema(direction)) < 0:  # fix the sign, which rounding would choose
            direction = -direction
        part = parameters.parts[name]
        values = parameters.split(direction[:, 0])[name]
        effect = self.to_object(self.derivative(direction, rank)[:, 0])
        return part.to_object(values) if part.is_field else values, effect

    def first_order_update(self, alpha: float | None = None) -> FirstOrderUpdate:
        """Return R̃, by default with the α of the analysis."""
        alpha = self.alpha if alpha is None else validation.positive("alpha", alpha)
        return FirstOrderUpdate(self.model.controls, self.point.z, self.point.gradient, alpha)

    def second_order_update(self, epsilon: float, depth: float = 1.0) -> SecondOrderUpdate:
        """Find every λ ≤ −depth by Lanczos, and return the update to max(λ, −1) + ε."""
        epsilon = validation.positive("epsilon", epsilon)
        pencil = self.pencil
        ritz = self.ritz
        if pencil.regularized and not pencil.basis.complete:
            pencil = build_pencil(
                self.model, self.point, pencil.update, self.gauss_newton, pencil.free
            )
            ritz, converged = block_lanczos(
                pencil, [depth], tolerance=1e-8, width=8, limit=self.limit, seed=0, side=-1
            )
            if not converged:
                raise AnalysisError(
                    f"The negative eigenvalues did not converge in {self.limit} actions. "
                    "Analyse with a larger max_actions."
                )
        count = count_above(-ritz.values, depth)
        duals = pencil.apply_regularization(ritz.coefficients[:, ::-1][:, :count])
        values = ritz.values[::-1][:count]
        return SecondOrderUpdate(self.model.controls, self.point.z, duals, values, epsilon)
