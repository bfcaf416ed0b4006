"""`budget`: the standard deviation that θ adds to the estimate and to forecasts, beside noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, QuantityChoice
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.curvature.protocol import Curvature, Gaussian
from hdsa_tape.decisions.budget.measurements import MeasurementPlan, best_measurements
from hdsa_tape.decisions.budget.summary import (
    BudgetLine,
    BudgetMethod,
    BudgetSummary,
    NextMeasurement,
    VarianceShare,
)
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.problem.inverse_problem import unmeasurable
from hdsa_tape.uncertainty.data import count_data
from hdsa_tape.uncertainty.variance import Breakdown, Uncertainty


@dataclass(frozen=True, eq=False)
class Spread:
    """The uncertainty of a quantity, or of the estimate in the norm W_z.

    Attributes
    ----------
    from_parameters, from_noise, total
        The standard deviation that θ adds, the Laplace posterior's, and both together.
    from_prior, from_data
        The two parts of `from_noise`, which add in squares: what the data leave to the prior, and
        what their noise causes.
    shares, set_shares
        By name, the share of each entry in the variance from θ, and their sums. They add up to 1;
        a correlation can make one negative.
    measure_next
        The entries best measured next, as (name, position, `from_parameters` after it).
    projected
        Whether P D stands for D.
    """

    from_parameters: float
    from_noise: float
    total: float
    shares: dict[str, Array]
    set_shares: dict[str, float]
    measure_next: list[tuple[str, int, float]]
    projected: bool
    from_prior: float
    from_data: float


@dataclass(frozen=True, eq=False, repr=False)
class Budget(Answer):
    """The outcome of `budget`.

    Attributes
    ----------
    estimate, quantities
        The Spread of the estimate, and that of each quantity by name.
    parameter_deviation, noise_deviation
        The standard deviation of each unknown from θ and from noise, of the estimate's kind.
    information_gain
        From the prior to the posterior, in nats; None if the prior leaves a direction free.
    """

    _summary: BudgetSummary
    estimate: Spread
    quantities: dict[str, Spread]
    parameter_deviation: Any
    noise_deviation: Any

    @property
    def information_gain(self) -> float | None:
        return self._summary.information_gain


def budget(
    result: Result,
    deviations: Deviations = None,
    *,
    covariance: Covariances = None,
    quantities: QuantityChoice = None,
    measure: int = 5,
    measurement_error: float = 0.0,
    projected: bool | None = None,
    residual_variance: bool = False,
    data_count: int | None = None,
) -> Budget:
    """Compare D Σ Dᵀ, for θ ~ N(0, Σ), with the Laplace posterior Γ, and say what to measure.

    Parameters
    ----------
    result
        What `analyze` returned.
    deviations
        Independent standard deviations of θ: one number, or by name a number, an array, a
        Function or a `Matern`. A name that is left out keeps the problem's own.
    covariance
        Σ of correlated parameters: one matrix for all, or matrices by name or tuple of names.
    quantities
        Those to make a budget for too, as for `forecast`.
    measure
        How many entries of θ to choose.
    measurement_error
        The standard deviation of such a measurement, over that of the entry now.
    projected
        True takes P D, and Γ from the informed eigenpairs, at no Hessian action. False takes the
        whole D and Γ = H⁻¹. By default the estimate's spread follows the result's indices, and a
        quantity's, which takes one solve, is whole at a minimiser.
    residual_variance
        Scale Γ by 2M/(data − fitted unknowns), for least squares whose noise level is not known.
        Otherwise J must be a negative log posterior.
    data_count
        The number of data for that, if the problem has neither `observations` nor `data`.
    """
    derivative = Derivative(result, projected)
    solution = derivative.solution
    sigma = solution.covariance(deviations, covariance)
    sigma.require_stated("; 0 leaves the noise alone")
    skipped = unmeasurable(solution.problem)
    plan = _plan(sigma.space, measure, measurement_error, skipped)
    count = None
    if residual_variance:
        count = validation.whole("data_count", data_count or count_data(result.solution), 1)
    forecasts = Quantities(solution, quantities).at()

    factors = derivative.for_columns.factors()
    # The exact Γ goes with the whole D, if it costs nothing more or was asked for.
    is_affordable = derivative.curvature.is_complete or projected is False
    is_exact = is_affordable and not derivative.projects_columns
    gaussian = _gaussian(derivative.curvature, is_exact)
    scale = 1.0 if count is None else _residual_variance(result, gaussian, count)
    uncertainty = Uncertainty(gaussian, derivative.for_solves, sigma, solution.measure, scale)
    of_estimate = uncertainty.in_norm(factors)
    by_unknown = uncertainty.by_unknown(factors)
    # A quantity that takes a solve for its D has its exact variance from that.
    solves = not (derivative.projects_solves or is_exact)
    of_quantities = uncertainty.of_quantities(forecasts, solve=solves)

    lines = _Lines(result, sigma, plan)
    first = lines.of(None, None, of_estimate, derivative.projects_columns)
    others = {
        name: lines.of(name, forecasts[name].value, breakdown, derivative.projects_solves)
        for name, breakdown in of_quantities.items()
    }
    summary = BudgetSummary(
        hessian_actions=derivative.actions,
        information_gain=gaussian.information_gain(scale),
        exact_posterior=is_exact,
        residual_variance=scale if residual_variance else None,
        measurement_error=plan.error,
        spreads=[first, *others.values()],
    ).explained(
        unmeasurable=skipped if plan.count else [],
        of_estimate=BudgetMethod(derivative.finding(derivative.projects_columns), is_exact),
        of_quantities=BudgetMethod(
            derivative.finding(derivative.projects_solves), is_exact or solves
        ),
        sampling_error=by_unknown.sampling_error,
        cautions=derivative.notes() + sigma.notes(),
    )
    return Budget(
        summary,
        result,
        estimate=lines.spread(first, of_estimate),
        quantities={name: lines.spread(others[name], of_quantities[name]) for name in others},
        parameter_deviation=solution.controls.to_object(by_unknown.deviations.from_parameters),
        noise_deviation=solution.controls.to_object(by_unknown.deviations.at_known_theta),
    )


def _plan(space: Space, count: int, error: float, skipped: list[str]) -> MeasurementPlan:
    """Check what the user asks to measure. The parameters `skipped` cannot be."""
    count = validation.whole("measure", count)
    if error != 0:
        error = validation.positive("measurement_error", error)
    is_measurable = space.from_names(dict.fromkeys(skipped, 1), "unmeasurable") == 0
    return MeasurementPlan(count, float(error), is_measurable)


def _gaussian(curvature: Curvature, is_exact: bool) -> Gaussian:
    """Return N(0, H⁻¹), or the posterior that equals the prior outside the informed subspace."""
    if is_exact:
        return curvature.gaussian(0)
    return curvature.informed().gaussian()


def _residual_variance(result: Result, gaussian: Gaussian, count: int) -> float:
    """Return 2M/(data − fitted unknowns)."""
    if count <= gaussian.fitted:
        raise InputError(
            f"The residual variance needs more data than the {gaussian.fitted:.4g} fitted "
            f"unknowns, and there are {count}."
        )
    misfit = result.objective - result.solution.point.regularization_value
    return max(2 * misfit, 0) / (count - gaussian.fitted)


@dataclass(frozen=True, eq=False)
class _Lines:
    """Turns a Breakdown into its line of the summary, and into its part of the answer."""

    result: Result
    sigma: Covariance
    plan: MeasurementPlan

    def of(
        self, name: str | None, value: float | None, breakdown: Breakdown, projected: bool
    ) -> BudgetLine:
        deviations = breakdown.deviations
        return BudgetLine(
            name=name,
            value=value,
            from_parameters=deviations.from_parameters,
            from_noise=deviations.at_known_theta,
            from_prior=deviations.from_prior,
            from_data=deviations.from_data,
            total=deviations.total,
            set_shares=self.sigma.space.sums(breakdown.shares),
            projected=projected,
            measure_next=self._measure_next(breakdown),
            entries=self._largest_shares(breakdown.shares),
        )

    def spread(self, line: BudgetLine, breakdown: Breakdown) -> Spread:
        return Spread(
            from_parameters=line.from_parameters,
            from_noise=line.from_noise,
            total=line.total,
            shares=self.sigma.space.split(breakdown.shares),
            set_shares=dict(line.set_shares),
            measure_next=[(e.parameter, e.position, e.left) for e in line.measure_next],
            projected=line.projected,
            from_prior=line.from_prior,
            from_data=line.from_data,
        )

    def _largest_shares(self, shares: Array) -> list[VarianceShare]:
        columns = {"deviation": np.sqrt(self.sigma.diagonal), "share": shares}
        rows = entries.leading_rows(self.result, np.abs(shares), columns)
        return [VarianceShare(**row) for row in rows]

    def _measure_next(self, breakdown: Breakdown) -> list[NextMeasurement]:
        """Choose the entries of θ to measure, with the standard deviation that each leaves."""
        variance = breakdown.deviations.from_parameters**2
        if not variance:
            return []
        best = best_measurements(self.sigma, breakdown.sensitivity, self.plan)
        rows = entries.describe(self.result, [gain.address for gain in best], {})
        chosen = []
        gained = 0.0
        for row, gain in zip(rows, best, strict=True):
            gained += gain.variance
            left = math.sqrt(max(variance - gained, 0))
            removed = min(gained / variance, 1.0)
            total = math.hypot(left, breakdown.deviations.at_known_theta)
            chosen.append(NextMeasurement(**row, left=left, removed=removed, total=total))
        return chosen
