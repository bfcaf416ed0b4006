"""What the optimiser, the analysis and the decisions know of a model.

J(z, θ) = M(z, θ) + R(z, θ). θ is measured from the parameters' given values, so θ = 0 is nominal.
Vectors and blocks are those of `hdsa_tape.linalg.space`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from hdsa_tape.agreement import agreement
from hdsa_tape.aliases import Norm
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.notes import Note
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.series import Catalogue

Run: TypeAlias = Any
"""One run of a model, with the solutions of its equations. Only that model can look into it."""


@dataclass(frozen=True)
class Forecast:
    """A quantity of interest Q with its partial derivatives ∇_z Q and ∇_θ Q."""

    value: float
    gradient: Array
    parameter_gradient: Array


class Regularization(Protocol):
    """H_R = ∇_zz R at one point. It is symmetric, but may be singular or indefinite."""

    def apply(self, block: Array) -> Array:
        """Return H_R V. Cheap, and not counted as a Hessian action."""

    def factorize(self, shift: Array | None = None) -> Operator:
        """Return V ↦ (H_R + diag(shift))⁻¹ V.

        A singular matrix raises SolveError or gives a meaningless operator.
        """


class Linearization(Protocol):
    """J and its derivatives at one point (z, θ).

    It is a value: nothing done later changes what it returns. Derivatives are built at first use,
    so one whose objective alone is read costs one forward run.
    """

    @property
    def z(self) -> Array: ...

    @property
    def theta(self) -> Array: ...

    @property
    def run(self) -> Run:
        """The run of the model behind it, from which others nearby may start."""

    @property
    def is_warm(self) -> bool:
        """Whether a nonlinear solve started from another run, and not where the user's does."""

    @property
    def free(self) -> Array | None:
        """1 on the entries of z that may move and 0 on the active set; None without bounds."""

    @property
    def actions(self) -> int:
        """The number of directions that the four Hessian methods have been applied to."""

    @property
    def objective(self) -> float:
        """J, which is finite."""

    @property
    def gradient(self) -> Array:
        """g = ∇_z J, by coefficients (no Riesz map)."""

    @property
    def parameter_gradient(self) -> Array:
        """∇_θ J."""

    def misfit_hessian(self, block: Array) -> Array:
        """Return H_M V. This spares the derivatives in θ that `action` builds."""

    def action(self, block: Array) -> tuple[Array, Array]:
        """Return H_M V and BᵀV, with B = ∇_zθ J, from one Hessian action on (V, 0)."""

    def mixed(self, block: Array) -> Array:
        """Return B Θ for a block of parameter directions."""

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        """Return B Θ and ∇_θθ J Θ, from one Hessian action on (0, Θ)."""

    def gauss_newton(self) -> Linearization:
        """Return this point with the curvature of the loss and of R, and none of the model's.

        The two count their actions together.
        """

    def optimality_system(self) -> OptimalitySystem | None:
        """Return H as a sparse matrix, which is assembled only when it is factorised.

        It is None without a regularisation or a frozen graph, for a solve that is singular or
        has no matrix, for many solves, and if its factor would not fit the memory budget.
        """

    @property
    def regularization(self) -> Regularization | None:
        """H_R, or None if the problem has no regularisation."""

    @property
    def regularization_value(self) -> float:
        """R as it enters J; 0 without regularisation."""

    @property
    def regularization_gradient(self) -> Array:
        """∇_z R; zero without regularisation."""

    @property
    def regularization_parameter_gradient(self) -> Array:
        """∇_θ R, for R as it enters J."""

    def regularization_couplings(self, block: Array) -> Array:
        """Return R's part of BᵀV. Cheap, and not counted as a Hessian action."""

    def regularization_mixed(self, block: Array) -> Array:
        """Return R's part of B Θ. Cheap, and not counted as a Hessian action."""

    def predictions(self) -> list[tuple[object, list[Array]]]:
        """Return, for each misfit of sensors that J holds, its tag and the states at its points."""

    def forecast(self, name: str) -> Forecast:
        """Return one of the objective's `quantities`, at the cost of one adjoint sweep.

        Of a series that is its last time, unless the name picks one, as "volume at 10" does.
        """

    def forecasts(self, names: Sequence[str]) -> list[Forecast]:
        """Return several, which share their sweep."""


class Objective(Protocol):
    """A function J(z, θ) that can be linearised anywhere."""

    @property
    def controls(self) -> Space: ...

    @property
    def parameters(self) -> Space: ...

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names of what can be forecast."""

    def typical(self) -> Array:
        """Return a size for each of the controls' fields, even for one that is zero."""

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> Linearization:
        """Run the model at (z, θ), or raise SolveError if a solve fails or J is not finite.

        With `near`, nonlinear solves start from their solutions in that run. That is faster, but
        one with several solutions may find another than the user's: see `confirm`.
        The latest point is kept, so asking for it again is free.
        """

    def confirm(self, point: Linearization) -> bool:
        """Whether a point is what `at` would give without `near`, but for rounding.

        If so, it becomes the latest point.
        """


class Model(Objective, Protocol):
    """A user's own objective, which also holds a current estimate and can be tested."""

    @property
    def engine(self) -> str:
        """The name of what computes its derivatives."""

    @property
    def has_gauss_newton(self) -> bool:
        """Whether its points offer `gauss_newton`."""

    @property
    def catalogue(self) -> Catalogue:
        """Its `quantities`, with the times of those that are series."""

    def current(self) -> Array:
        """Return the controls' current values."""

    def start(self) -> Array | None:
        """Return the controls' values in the user's first run, if they are known."""

    def first_run(self) -> Run:
        """Return the user's first run, for `near`."""

    def commit(self, point: Linearization) -> None:
        """Make this point, whose θ is 0, the current one. Nothing else changes the user's tape."""

    def verify(self, point: Linearization) -> None:
        """Run the cheap checks on derivatives at this point, or raise TapeError."""

    def assurance(self, point: Linearization, *, chosen: bool) -> list[Note]:
        """Say how well the model is known to be the user's at this point, or raise TapeError.

        `chosen` says that the user gave the point, rather than left it on the tape.
        """

    def weight(self, norm: Norm) -> Operator:
        """Turn a user's W_z (a bilinear form, a matrix, or one for each control) into a map."""


def hessian(point: Linearization, block: Array, misfit: Array | None = None) -> Array:
    """Return H V = H_M V + H_R V. `misfit` is the first term, if that is known already."""
    if misfit is None:
        misfit = point.misfit_hessian(block)
    if point.regularization is None:
        return misfit
    return misfit + point.regularization.apply(block)


def gives_objective(
    objective: Objective, point: Linearization, value: float, tolerance: float
) -> bool:
    """Whether J at a point is this value. At a perfect fit J is rounding, and may differ wholly."""
    test = agreement(point.objective, value, tolerance)
    if test.holds:
        return True
    controls = objective.controls
    nudge = 1e-11 * controls.spread(controls.sizes(point.z))
    rounding = abs(objective.at(point.z + nudge).objective - point.objective)
    return test.allowing(rounding).holds
