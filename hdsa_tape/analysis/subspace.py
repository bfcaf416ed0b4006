"""The informed subspace of an estimate: its eigenpairs, as the indices are made of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate
from hdsa_tape.analysis.expansion import Expansion
from hdsa_tape.analysis.method_choice import successor_at
from hdsa_tape.curvature.basis.curvature import BasisCurvature
from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.curvature.basis.informed import BasisInformed
from hdsa_tape.curvature.protocol import Curvature
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import Ritz
from hdsa_tape.linalg.space import Array, Operator

if TYPE_CHECKING:  # a stored result opens without Firedrake
    from hdsa_tape.analysis.solution import Solution


class Explored(NamedTuple):
    """What a basis shows of the prior, and of the directions that the data inform best.

    Attributes
    ----------
    solve, null
        The solve with H_R, which is made regular, and its null space.
    values, vectors
        Converged eigenpairs. The first are those of the null space.
    """

    solve: Operator
    null: Array
    values: Array
    vectors: Array

    @staticmethod
    def of(pairs: Eigenpairs, count: int | None = None) -> Explored:
        """Take this many pairs, in copies that let the basis go; by default all that it keeps."""
        basis = pairs.pencil.basis
        null = basis.vectors[:, : pairs.pencil.nullity].copy()
        if count is None:
            count = pairs.size
            vectors = pairs.vectors
        else:
            vectors = basis.vectors @ pairs.ritz.coefficients[:, :count]
        return Explored(basis.metric.solve, null, pairs.ritz.values[:count].copy(), vectors)


def require_parameter(solution: Solution, name: str) -> None:
    """Refuse a name that no parameter has."""
    names = list(solution.parameters.parts)
    if validation.text("The parameter's name", name) not in names:
        raise InputError(f"There is no parameter {name!r}. The parameters are {names}.")


@dataclass(frozen=True, eq=False)
class Subspace:
    """The eigenpairs at a solution. Decisions use the `curvature` made of them, and never this."""

    solution: Solution
    pairs: Eigenpairs

    def curvature(self, lambda_min: float, rank: int) -> Curvature:
        """Return the curvature of the result that has this threshold and this rank."""
        if self.pairs.holds_derivative:  # its rank counts all that the basis holds
            rank = count_above(self.pairs.ritz.values, lambda_min)
        return BasisCurvature(self.pairs, lambda_min, rank, partial(successor_at, self.solution))

    @property
    def explored(self) -> Explored:
        return Explored.of(self.pairs)

    @property
    def fitted(self) -> float:
        """Σ λ/(1 + λ): how many unknowns the data fix."""
        return self.pairs.pencil.fitted(self.pairs.ritz.values)

    @cached_property
    def gram(self) -> Array:
        """QᵀW_z Q, for the whole basis."""
        return self.solution.measure.gram(self.pairs.pencil.basis.vectors)

    def expand(self, ritz: Ritz, size: int, *, sets: bool = True) -> Expansion:
        """Return the plain data of leading Ritz pairs; VᵀB = Sᵀ(BᵀQ)ᵀ takes no new action."""
        parameters = self.solution.parameters
        coefficients = ritz.coefficients[:, :size]
        couplings = self.pairs.pencil.basis.couplings @ coefficients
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

    def _kept(self, rank: int) -> BasisInformed:
        """Return the inverse that the indices at this rank are made of, projected or not."""
        lambda_min = self.solution.settings.lambda_min
        return BasisInformed(self.curvature(lambda_min, rank), self.pairs, lambda_min, rank)

    def change(self, name: str, position: int, rank: int) -> Array:
        """Return P D eᵢ = −P H⁻¹(B eᵢ), with B applied to the column as in Algorithm 1."""
        require_parameter(self.solution, name)
        unit = self.solution.parameters.unit(name, position)
        return -self._kept(rank).solve(self.pairs.point.mixed(unit[:, None]))[:, 0]

    def worst(self, name: str, rank: int) -> tuple[Array, Estimate]:
        """Return the leading right singular vector of a parameter's P D, and its image."""
        require_parameter(self.solution, name)
        parameters = self.solution.parameters
        rows = parameters.rows[name]
        load = np.zeros((parameters.local_size, 1))
        expansion = self.expand(self.pairs.ritz, rank)
        load[rows, 0] = self.pairs.couplings[rows, :rank] @ expansion.set_index(name, rank)[1]
        direction = parameters.solve_mass(load)[:, 0]
        if sum(parameters.extrema(direction)) < 0:  # fix the sign, which rounding would choose
            direction = -direction
        part = parameters.parts[name]
        values = parameters.split(direction)[name]
        effect = self.solution.controls.to_object(self._kept(rank).derivative(direction))
        return part.to_object(values) if part.is_field else values, effect
