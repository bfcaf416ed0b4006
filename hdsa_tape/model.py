"""What an engine offers to the optimiser and the analysis.

J(z, θ) = M(z, θ) + R(z, θ). θ is measured from the parameters' taped values, so θ = 0 is nominal.
Vectors and blocks are those of `hdsa_tape.linalg.space`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from hdsa_tape.aliases import Norm
from hdsa_tape.linalg.space import Array, Operator, Space


@dataclass(frozen=True)
class Forecast:
    """A taped quantity of interest Q with its partial derivatives ∇_z Q and ∇_θ Q."""

    value: float
    gradient: Array
    parameter_gradient: Array


class Remark(NamedTuple):
    """A sentence on how far to trust a model, and whether it is a warning."""

    text: str
    warns: bool = False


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

    z: Array
    theta: Array
    objective: float
    """J, which is finite."""
    regularization_value: float
    """R as it enters J; 0 without regularisation."""
    actions: int
    """The number of directions that the three Hessian methods have been applied to."""

    @property
    def gradient(self) -> Array:
        """g = ∇_z J, by coefficients (no Riesz map)."""

    @property
    def regularization_gradient(self) -> Array:
        """∇_z R; zero without regularisation."""

    @property
    def parameter_gradient(self) -> Array:
        """∇_θ J."""

    @property
    def regularization(self) -> Regularization | None:
        """H_R, or None if the problem has no regularisation."""

    def misfit_hessian(self, block: Array, *, gauss_newton: bool = False) -> Array:
        """Return H_M V. This spares the derivatives in θ that `action` builds."""

    def action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, Array]:
        """Return H_M V and BᵀV, with B = ∇_zθ J, from one Hessian action on (V, 0).

        Gauss–Newton keeps the curvature of the loss and of R and drops that of the model, in both.
        """

    def mixed(self, block: Array, *, gauss_newton: bool = False) -> Array:
        """Return B Θ for a block of parameter directions."""

    def parameter_action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, Array]:
        """Return B Θ and ∇_θθ J Θ, from one Hessian action on (0, Θ)."""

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
        """Return one of the model's `quantities`, at the cost of one adjoint sweep."""


class Model(Protocol):
    """A taped problem that can be linearised anywhere, without touching the user's tape."""

    engine: str
    controls: Space
    parameters: Space
    quantities: tuple[str, ...]

    def current(self) -> Array:
        """Return the controls' current values on the tape."""

    def typical(self) -> Array:
        """Return a size for each of the controls' fields, even for one that is zero."""

    def start(self) -> Array | None:
        """Return the controls' values in the run that was taped, if they are known."""

    def linearize(self, z: Array, theta: Array | None = None) -> Linearization:
        """Run the model at (z, θ).

        Raises SolveError if a solve fails or J is not finite. The latest linearisation is kept, so
        asking for the same point again is free.
        """

    def approach(self, z: Array, origin: Linearization | None) -> Linearization:
        """Run the model at (z, 0), faster: nonlinear solves start from their solutions at `origin`.

        None stands for the run that was taped. A solve with several solutions may find another.
        """

    def confirm(self, point: Linearization) -> bool:
        """Whether a point from `approach` is what `linearize` would give, but for rounding."""

    def commit(self, point: Linearization) -> None:
        """Move the user's tape to this point, whose θ is 0. Nothing else changes the tape."""

    def verify(self, point: Linearization) -> None:
        """Run the cheap checks on derivatives at this point, or raise TapeError."""

    def assurance(self, point: Linearization, *, chosen: bool) -> list[Remark]:
        """Say how well the model is known to be the user's at this point, or raise TapeError.

        `chosen` says that the user gave the point, rather than left it on the tape.
        """

    def weight(self, norm: Norm) -> Operator:
        """Turn a user's W_z (a bilinear form, a matrix, or one for each control) into a map."""


def gives_objective(model: Model, point: Linearization, objective: float, tolerance: float) -> bool:
    """Whether J at a point is this one. At a perfect fit J is rounding, and may differ wholly."""
    gap = abs(point.objective - objective) - tolerance * abs(objective)
    if gap <= 0:
        return True
    nudge = 1e-11 * model.controls.spread(model.controls.sizes(point.z))
    return gap <= abs(model.linearize(point.z + nudge).objective - point.objective)
