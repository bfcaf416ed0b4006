"""The derivative D = −H⁻¹B of the estimate, whole or projected, as the decisions need it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from hdsa_tape.analysis import hessian_inverse
from hdsa_tape.analysis.expansion import square_root
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.unprojected import span_derivative
from hdsa_tape.errors import AnalysisError, InputError
from hdsa_tape.inversion.held import hold
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.model import Linearization, Model, gives_objective
from hdsa_tape.problem.inverse_problem import InverseProblem, model_of


def require_live(result: Result) -> Result:
    """Return a result that still has its tape."""
    if not isinstance(result, Result):
        raise InputError(f"Expected the Result of analyze(problem), not a {type(result).__name__}.")
    result.live  # noqa: B018
    return result


def is_minimizer(result: Result) -> bool:
    """Say whether the estimate minimises J, outside the informed subspace too."""
    diagnostics = result.diagnostics
    if not (diagnostics["converged"] and diagnostics["positive_definite"]):
        return False
    gain = result.evidence["newton"]["descent"] * result.gradient_norm / 2
    settled = result.rank > 0 and diagnostics["newton_step_relative"] <= 1e-8
    return bool(settled or gain <= 1e-3 * abs(result.objective))


def problem_behind(result: Result) -> InverseProblem:
    """Return the problem that was analysed, which a loaded result lacks."""
    return cast(InverseProblem, require_live(result).problem)


def model_behind(result: Result, **variant: Any) -> Model:
    """Return the result's model, unshared, with other `parameters` or `quantities` if given."""
    # "frozen" by name would refuse the unknown blocks that "auto" has accepted.
    return model_of(
        problem_behind(result), "replay" if result.engine == "replay" else "auto", **variant
    )


def linearize_again(result: Result, model: Model) -> Linearization:
    """Run a model at the estimate, and refuse if its J is no longer the result's.

    The entries that the result's bounds hold are held here too.
    """
    point = model.linearize(result.live.point.z)
    if not gives_objective(model, point, result.objective, 1e-7):
        raise InputError(
            "The parameters or the data on the tape have changed since this result: analyse again."
        )
    return hold(model.controls, point, result.live.pencil.free)


def informed_rank(result: Result) -> int:
    """Return the dimension of the informed subspace, which an unprojected result does not hold."""
    if result.settings["projected"] or not result.live.pencil.regularized:
        return result.rank
    return count_above(result.live.ritz.values, result.lambda_min)


@dataclass(frozen=True)
class Modes:
    """D = −Q S diag(w) SᵀQᵀB, through some Ritz vectors Q S of a basis.

    Attributes
    ----------
    vectors, couplings
        V = Q S and BᵀV.
    weights, root
        w, and F with FᵀF = VᵀW_z V.
    """

    vectors: Array
    couplings: Array
    weights: Array
    root: Array

    def rows(self, couplings: Array | None = None) -> Array:
        """Return G with ‖D θ‖ = ‖Gᵀθ‖, for the parameters' BᵀV or another's."""
        return (self.couplings if couplings is None else couplings) @ (self.root * self.weights).T


class Derivative:
    """D at a result's estimate, with the first-order update in H as the indices have it.

    Parameters
    ----------
    projected
        True for P D, and False for D. With None, what takes one solve is whole at a minimiser, and
        what takes one for each parameter follows the result's indices.

    Attributes
    ----------
    projects_solves, projects_modes
        The choice for `inverse`, `apply` and `adjoint`, and that for `modes`.
    """

    def __init__(self, result: Result, projected: bool | None) -> None:
        self.result = result
        self.live = result.live
        if projected not in (None, True, False):
            raise InputError(f"projected must be True, False or None, not {projected!r}.")
        if projected and not self.live.pencil.regularized:
            raise InputError(
                "Without a regularisation there is no informed subspace to project on."
            )
        self.projects_modes = bool(result.settings["projected"] if projected is None else projected)
        self.projects_solves = self.projects_modes and not (
            projected is None and is_minimizer(result)
        )
        self.rank = informed_rank(result)
        self._before = self.live.point.actions

    @property
    def actions(self) -> int:
        """The Hessian actions at the estimate since this was made."""
        return self.live.point.actions - self._before

    @cached_property
    def pencil(self) -> Pencil:
        """A copy of the result's, in which each solve starts from all the earlier ones."""
        return hessian_inverse.private(self.live.pencil)

    def adjoint(self, block: Array) -> tuple[Array, Array]:
        """Return Y = (P H⁻¹)ᵀV or H⁻¹V, and with it DᵀV = −BᵀY from the products in the basis."""
        if self.projects_solves:
            basis = self.live.pencil.basis
            ritz = self.live.ritz
            kept = ritz.coefficients[:, : self.rank]
            along = kept.T @ basis.space.inner(basis.vectors, block)
            coefficients = kept @ (ritz.weights[: self.rank, None] * along)
        else:
            basis = self.pencil.basis
            coefficients = hessian_inverse.solve(self.pencil, block, self.live.limit)
        return basis.vectors @ coefficients, -basis.couplings @ coefficients

    def apply(self, theta: Array) -> Array:
        """Return P D θ, at no action, or D θ."""
        if self.projects_solves:
            return self.live.derivative(theta[:, None], self.rank)[:, 0]
        load = self.live.point.mixed(theta[:, None], gauss_newton=self.live.gauss_newton)
        return -self.adjoint(load)[0][:, 0]

    def modes(self, other: tuple[Linearization, Space] | None = None) -> Modes:
        """Return the modes that hold every column of D, or of that for `other` parameters."""
        live = self.live
        if self.projects_modes:
            return self._modes(live.pencil, live.ritz, self.rank)
        if live.pencil.basis.complete or not (other or self.result.settings["projected"]):
            if np.any(live.ritz.values <= -1):
                raise AnalysisError(hessian_inverse.NOT_DEFINITE)
            return self._modes(live.pencil, live.ritz, len(live.ritz.values))
        point, space = other or (live.point, live.model.parameters)
        mixed = partial(point.mixed, gauss_newton=live.gauss_newton)
        _, converged = span_derivative(
            self.pencil, mixed, space,
            tolerance=hessian_inverse.TOLERANCE, limit=live.limit, monitor=lambda excess: None,
        )  # fmt: skip
        if not converged:
            raise AnalysisError(
                f"The whole derivative takes more than max_actions = {live.limit} actions. "
                "Analyse with a larger max_actions, or pass projected=True."
            )
        return self._modes(self.pencil, self.pencil.rayleigh_ritz(), self.pencil.basis.size)

    def _modes(self, pencil: Pencil, ritz: Ritz, size: int) -> Modes:
        basis = pencil.basis
        kept = ritz.coefficients[:, :size]
        vectors = basis.vectors @ kept
        gram = basis.space.inner(vectors, self.live.weight(vectors) if size else vectors)
        root = square_root((gram + gram.T) / 2)
        return Modes(vectors, basis.couplings @ kept, ritz.weights[:size], root)

    def finding(self, projected: bool) -> str:
        """Say which derivative was used, to follow the word "uses"."""
        which = (
            f"the derivative in the informed subspace (rank {self.rank})"
            if projected
            else "the whole, unprojected derivative"
        )
        return which + ", by Gauss–Newton" * self.live.gauss_newton

    def cautions(self) -> list[str]:
        """Return what limits every answer at this estimate."""
        if is_minimizer(self.result):
            return []
        return [
            "The estimate does not minimise J, so this describes the updated problem, which it "
            "does minimise."
        ]
