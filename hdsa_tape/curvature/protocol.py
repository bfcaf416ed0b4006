"""What a decision may ask of the Hessian H = H_M + H_R at an estimate.

The questions are about operators and numbers, and none is about eigenpairs. So a sparse factor or a
short recurrence can answer them as well as a basis can. With B = ∇_zθ J, the derivative of the
estimate is D = −H⁻¹B. Under bounds, H and B are those of the entries that no bound holds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

from numpy.typing import ArrayLike

from hdsa_tape.curvature.prior import Prior
from hdsa_tape.linalg.diagonal import Variance
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.joint import JointPoint, Root
from hdsa_tape.objective.protocol import Linearization, hessian

FEW_UNKNOWNS = 1200
"""Up to this many, even a complete basis and the posterior in full are cheap."""


@dataclass(frozen=True)
class Factors:
    """A map into the controls, as the product `left` @ `right`ᵀ of two blocks.

    `missed` is the share of the answer to a random input that this leaves out.
    """

    left: Array
    right: Array
    missed: float = 0.0


class Variances(NamedTuple):
    """qᵀΓq for each column q, and its part qᵀΓ H_M Γq, which is negative if M is concave."""

    total: Array
    from_data: Array


class Inverse(ABC):
    """H⁻¹, or its part P H⁻¹ in the informed subspace.

    Its methods take a vector of this rank's coefficients, or a block with one in each column, and
    return the same kind.

    Attributes
    ----------
    controls, parameters
        The Spaces of z and of θ, which convert between such vectors and your own objects.
    """

    controls: Space
    parameters: Space
    # The linearisation whose Hessian this inverts. Its `actions` count the cost.
    point: Linearization
    # Whether each column of D takes solves of its own. For many parameters, `factors` is then
    # costly and may still miss much.
    by_solves: bool = False

    def solve(self, loads: ArrayLike) -> Array:
        """Return H⁻¹V."""
        return self.controls.apply(self._solve, loads, "The loads")

    def derivative(self, changes: ArrayLike) -> Array:
        """Return D Θ: how the estimate moves when θ does."""
        return self.parameters.apply(self._derivative, changes, "The changes of θ")

    def adjoint(self, loads: ArrayLike) -> Array:
        """Return DᵀV: for V = ∇_z Q, how Q depends on each entry of θ through the estimate."""
        return self.controls.apply(self._adjoint, loads, "The loads")

    @abstractmethod
    def _solve(self, loads: Array) -> Array: ...

    def _derivative(self, changes: Array) -> Array:
        return -self._solve(self.point.mixed(changes))

    def _adjoint(self, loads: Array) -> Array:
        return -self.point.action(self._solve(loads))[1]

    @abstractmethod
    def factors(self, other: tuple[Linearization, Space] | None = None) -> Factors:
        """Return all of D, or of the D of `other` parameters: a point of the same J, and those."""

    @abstractmethod
    def response(self, loads: Operator, transpose: Operator, count: int) -> Factors:
        """Return H⁻¹C, for a map C from `count` numbers that are whole on every rank, and Cᵀ."""


class Informed(Inverse):
    """P H⁻¹, where P projects on the directions with H_M v = λ H_R v and λ ≥ λ_min.

    Attributes
    ----------
    rank
        The number of those directions.
    """

    rank: int

    def project(self, changes: ArrayLike) -> Array:
        """Return P V."""
        return self.controls.apply(self._project, changes, "The changes of z")

    @abstractmethod
    def _project(self, block: Array) -> Array: ...

    @abstractmethod
    def gaussian(self) -> Gaussian:
        """Return the posterior that equals the prior outside the informed subspace."""


class ExactInverse(Inverse):
    """The whole of H⁻¹. Its solves are exact to about 1e-9, and each starts from the earlier ones.

    They raise AnalysisError if H is not positive definite.
    """

    @abstractmethod
    def gaussian(self, tolerance: float | None = None, *, progress: bool = False) -> Gaussian:
        """Return Laplace's posterior N(0, Γ), where Γ = H⁻¹ without the first-order update.

        `tolerance` is the relative error that a variance may have: by default 1%, and less while
        that is cheap. With 0, it is exact or raises AnalysisError. The error of any sampling comes
        on top, and each `Variance` states its own.
        """

    @abstractmethod
    def solve_to(self, loads: Array, tolerance: float) -> Array:
        """Return H⁻¹V to a looser relative tolerance than `solve` has."""

    @abstractmethod
    def variances(self, loads: Array) -> Variances:
        """Return the exact variances of the quantities whose gradients these are."""

    @abstractmethod
    def without_update(self) -> ExactInverse:
        """Return the inverse of H_M + H_R alone."""

    @abstractmethod
    def joint(self, point: JointPoint) -> ExactInverse:
        """Return the inverse in z and ξ, without an update, for a joint point around `point`."""

    @abstractmethod
    def reweighting(self, *, determinant: bool) -> Reweighting:
        """Return what another weight of R would do. The `determinant` may cost much more."""


class Curvature(ExactInverse):
    """The inverse of the Hessian H of J at an estimate, and the derivative D = −H⁻¹B of that.

    H includes the first-order update, as in the indices; at a minimiser the update is zero. If H is
    not positive definite its solves raise AnalysisError, but `informed` still has a meaning.

    `solve`, `derivative`, `adjoint` and `informed` are public. The other methods serve the
    package's own decisions, and may change.
    """

    @abstractmethod
    def informed(self, lambda_min: float | None = None) -> Informed:
        """Return the part of it that the data inform; by default at the result's threshold."""

    @property
    @abstractmethod
    def is_complete(self) -> bool:
        """Whether the exact posterior costs no more than the informed one."""

    @abstractmethod
    def precondition(self, loads: Array) -> Array:
        """Apply a positive definite operator near H⁻¹, at no Hessian action."""

    @abstractmethod
    def concave(self, depth: float) -> tuple[Array, Array]:
        """Return the λ ≤ −depth, ascending, and H_R v for each, where vᵀH_R v = 1."""

    @abstractmethod
    def at(self, point: Linearization) -> ExactInverse:
        """Return the inverse, without an update, of the Hessian of a point near this one."""


class Projected(NamedTuple):
    """P H⁻¹V for each of some thresholds, and the `rough` ones that half of the steps gave."""

    images: list[Array]
    rough: list[Array]


class Count(NamedTuple):
    """A number of eigenvalues, and its standard error if it is not exact."""

    value: int
    error: float = 0.0


class RecurrentCurvature(Curvature):
    """A Curvature that holds no basis of the informed subspace, and projects by recurrences.

    Attributes
    ----------
    method
        Its name as an `eigensolver`.
    is_definite
        Whether H is positive definite without the first-order update.
    smallest_eigenvalue
        The least λ that it has come across.
    solve_error
        The relative error of `solve`.
    projection_cost
        About what one column of `solve_projected` takes, in Hessian actions.
    vectors
        The most vectors of the controls' size that it keeps.
    """

    by_solves = True
    method: str
    is_definite: bool
    smallest_eigenvalue: float
    solve_error: float
    projection_cost: float
    vectors: int

    @abstractmethod
    def count(self, threshold: float) -> Count:
        """Return the number of λ ≥ `threshold`, with the infinite ones."""

    @abstractmethod
    def solve_projected(
        self, loads: Array, thresholds: Sequence[float], norm: Callable[[Array], Array]
    ) -> Projected:
        """Return P H⁻¹V for each λ_min in `thresholds`, from one recurrence for each column.

        It stops when the `norm` of each column has settled at the first threshold, to about 0.3%.
        The spectrum has no gap at a threshold, so the vectors themselves are less exact.
        """

    @abstractmethod
    def with_update(self, update: Array) -> RecurrentCurvature:
        """Return the same with another u in H_R + u uᵀ. It shares all that is costly."""


class TraceProbe(NamedTuple):
    """Columns u, w and p, for which the term wᵀ dH u + pᵀ dH_R u is wanted."""

    u: Array
    w: Array
    p: Array


@dataclass(frozen=True)
class GainProbes:
    """Probes whose terms add up to the change of ½ Σ [log(1 + λ) − λ/(1 + λ)] with H and H_R.

    `sampled` is the share of that which is right only on average. If it is 1, all but the first
    `certain` probes are drawn alike, so that their scatter gives the error.
    """

    probes: Iterator[TraceProbe]
    count: int
    sampled: float
    certain: int = 0


class Scatter(Protocol):
    """Γ A Γ: to first order, the covariance of the estimate if the data's noise is drawn again.

    A is the Hessian of the misfit by `gauss_newton`, or the whole one if the model has no other.
    Its negative eigenvalues count as zero.
    """

    @property
    def gauss_newton(self) -> Linearization | None: ...

    def variance(self, *weights: Operator) -> Variance:
        """Return it as `Gaussian.variance` does Γ. Its `error` is a share of diag(Γ)."""

    def variances(self, loads: Array) -> Array:
        """Return qᵀΓ A Γq for each column q, by an exact solve."""


class FixedGaussian(NamedTuple):
    """One N(0, C) by C, C⁻¹ and its draws for a count and a seed. All three agree to about 1e-6.

    A Markov chain is valid only if they do, while it costs it mere time if C is far from Γ.
    """

    covariance: Operator
    precision: Operator
    sample: Callable[[int, int], Array]


class Gaussian(ABC):
    """The normal distribution N(0, Γ) of the error of the estimate, for a known θ.

    Γ = H⁻¹ is the sum of Γ H_M Γ and Γ H_R Γ. For a linear model the noise of the data causes the
    first, and the prior leaves the second. An entry that a bound holds has no variance.

    Attributes
    ----------
    missed
        The relative error that a variance may have.
    """

    missed: float
    # The exact inverse of the same Hessian. If that is a joint one, its unknowns are (z, ξ).
    inverse: ExactInverse
    # What it is computed from, to follow the word "from".
    source: str
    # Whether `apply` and `variances` do take Hessian actions, some dozens for each column.
    by_recurrence: bool = False

    @abstractmethod
    def apply(self, loads: Array) -> Array:
        """Return Γ V, at no Hessian action."""

    @abstractmethod
    def variance(self, *weights: Operator) -> Variance:
        """Return diag(Γ) as `pointwise`, and tr(W Γ) for each weight as `totals`."""

    @abstractmethod
    def sample(self, count: int, seed: int = 0) -> Array:
        """Return draws from N(0, Γ), in columns."""

    def fixed(self) -> FixedGaussian:
        """Return a Gaussian near this one. Override it unless `apply` and `sample` are exact."""
        return FixedGaussian(self.apply, partial(hessian, self.inverse.point), self.sample)

    @abstractmethod
    def log_determinant(self) -> float:
        """Return log det(H_R⁻¹H) = Σ log(1 + λ), which is infinite if H_R is singular."""

    @property
    @abstractmethod
    def fitted(self) -> float:
        """Σ λ/(1 + λ): the number of unknowns that the data fix."""

    @abstractmethod
    def from_data(self, *weights: Operator) -> Variance:
        """Return the variance of Γ H_M Γ. It can be negative where the misfit is concave."""

    def scatter(self) -> Scatter | None:
        """Return what the noise of the data causes, or None if `from_data` is that already.

        It is so for a convex misfit whose H_M is that of Gauss–Newton, without a regularisation,
        and in the informed subspace, where no λ is negative.
        """
        return None

    def prior(self) -> Prior | None:
        """Return the prior of z, or None without a regularisation. θ must be no unknown."""
        raise NotImplementedError

    def traces(self, *weights: Operator) -> Variances:
        """Return the `totals` of `variance` and of `from_data`, which alone may cost less."""
        return Variances(self.variance(*weights).totals, self.from_data(*weights).totals)

    @abstractmethod
    def variances(self, loads: Array) -> Variances:
        """Return the variances of the quantities with these gradients, at no Hessian action."""

    @abstractmethod
    def from_prior_mean(self) -> Array | None:
        """Return H_R⁻¹∇R = z* − z_prior, as a column; None if the prior leaves a direction free."""

    @abstractmethod
    def information_gain(self, scale: float = 1.0) -> float | None:
        """Return ½ Σ [log(1 + λ) − λ/(1 + λ)] + ½ ‖z* − z_prior‖²_{H_R}, for J divided by `scale`.

        z_prior minimises R's quadratic model. A prior that leaves a direction free gives no finite
        gain, and None.
        """

    @abstractmethod
    def gain_probes(self) -> GainProbes:
        """Return what the derivative of the first term of `information_gain` needs."""

    @abstractmethod
    def leading_modes(self) -> Array:
        """Return V with VᵀH V = I near the leading eigenvectors, as many as are cheap."""

    @abstractmethod
    def known_derivative(self) -> Factors:
        """Return as much of D = −Γ B as is known at no Hessian action, which may be nothing."""

    @abstractmethod
    def parameter_variance(self, root: Root, prior: Array) -> Array:
        """Return the variance of θ = Lξ under a joint Gaussian, given L and diag(L Lᵀ)."""


class WeightModel(Protocol):
    """The quadratic model of the minimiser of M + ρR, as functions of an array of ρ.

    It is exact for a linear problem. It holds no field, so many can be kept.
    """

    @property
    def largest(self) -> float:
        """The largest λ, which is huge if R leaves a direction free."""

    @property
    def largest_finite(self) -> float:
        """The largest λ but for such directions, or 0."""

    def rank(self, lambda_min: float) -> int:
        """Return the number of λ ≥ λ_min at ρ = 1."""

    def misfit_change(self, rho: Array) -> Array:
        """Return M less its value at ρ = 1."""

    def penalty(self, rho: Array) -> Array:
        """Return R less the least value of its quadratic model."""

    def slope(self, rho: Array) -> Array:
        """Return dM/d ln ρ."""

    def log_determinant(self, rho: Array) -> Array:
        """Return Σ log(1 + λ/ρ), over the λ > 0."""


class Reweighting(Protocol):
    """How a minimiser follows the factor ρ on R, from ρ = 1."""

    @property
    def model(self) -> WeightModel: ...

    @property
    def tangent(self) -> Array:
        """dz/d ln ρ = −H⁻¹∇R."""

    @property
    def log_determinant(self) -> float:
        """Σ log(1 + λ)."""

    @property
    def determinant_error(self) -> float:
        """The standard error of `log_determinant`, if that was asked for and is sampled."""

    @property
    def is_rough(self) -> bool:
        """Whether max_actions cut the determinant short."""

    def step(self, rho: float) -> Array:
        """Return the change of the minimiser, (1 − ρ) (H_M + ρ H_R)⁻¹∇R."""

    def preconditioner(self, rho: float) -> Operator:
        """Return a positive definite operator near (H_M + ρ H_R)⁻¹."""
