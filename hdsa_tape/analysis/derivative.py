"""Which derivative D = −H⁻¹B a decision takes, the whole or the projected one, and why.

Projected, it is P D with Γ = H_R⁻¹ − V diag(λ/(1 + λ)) Vᵀ, at no Hessian action if there are
eigenpairs. Whole, it is D with Γ = H⁻¹, at a solve with H for each load. After
`gauss_newton=True`, both are those of Gauss–Newton.
"""

from __future__ import annotations

from hdsa_tape import validation
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.curvature.protocol import Inverse
from hdsa_tape.notes import Note


def solution_of(result: Result) -> Solution:
    """Begin a decision: return a result's solution, or refuse if it has none."""
    validation.instance("result", result, Result, "the Result of analyze(problem)")
    result.measure.read_region()
    return result.solution


def is_minimizer(result: Result) -> bool:
    """Say whether the estimate minimises J, outside the informed subspace too."""
    diagnostics = result.diagnostics
    if not (diagnostics["converged"] and diagnostics["positive_definite"]):
        return False
    # At a perfect fit J is rounding, and only the length of the step can tell.
    is_short = result.evidence["newton"]["descent"] <= 1e-6 * result.alpha
    settled = result.rank > 0 and diagnostics["newton_step_relative"] <= 1e-8 and is_short
    return bool(settled or newton_gain(result) <= 1e-3 * abs(result.objective))


def newton_gain(result: Result) -> float:
    """Return ½ gᵀH⁻¹g, by which a Newton step would lower J; 0 unless H is positive definite."""
    return (result.evidence["newton"]["descent"] or 0.0) * result.gradient_norm / 2


class Derivative:
    """D at a result's estimate, with the first-order update in H as the indices have it.

    Parameters
    ----------
    projected
        True for P D, and False for D. With None, what takes one solve is whole at a minimiser, and
        what takes one for each parameter follows the result's indices.

    Attributes
    ----------
    projects_solves, for_solves
        The choice for a few loads or changes of θ, and the inverse that it leads to.
    projects_columns, for_columns
        The same for all of D at once.
    """

    def __init__(self, result: Result, projected: bool | None) -> None:
        self.solution = solution_of(result)
        projected = validation.optional(validation.flag, "projected", projected)
        self.curvature = result.curvature
        self._is_minimizer = is_minimizer(result)
        self.projects_columns = bool(
            result.settings["projected"] if projected is None else projected
        )
        self.projects_solves = self.projects_columns
        if projected is None and self._is_minimizer:
            self.projects_solves = False
        self.for_columns = self._inverse(self.projects_columns)
        self.for_solves = self._inverse(self.projects_solves)
        self._before = self.solution.point.actions

    def _inverse(self, projected: bool) -> Inverse:
        return self.curvature.informed() if projected else self.curvature

    @property
    def actions(self) -> int:
        """The Hessian actions at the estimate since this was made."""
        return self.solution.point.actions - self._before

    def finding(self, projected: bool) -> str:
        """Say which derivative was used, to follow the word "uses"."""
        which = "the whole, unprojected derivative"
        if projected:
            rank = self.curvature.informed().rank
            which = f"the derivative in the informed subspace (rank {rank})"
        if self.solution.settings.gauss_newton:
            return f"{which}, by Gauss–Newton"
        return which

    def notes(self) -> list[Note]:
        """Return the warning for an answer that rests on D at an estimate that is no minimiser."""
        if self._is_minimizer:
            return []
        text = (
            "The estimate does not minimise J, so this describes the updated problem, which it "
            "does minimise."
        )
        return [Note(text, warns=True, code="updated")]
