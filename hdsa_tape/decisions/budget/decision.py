"""`budget`: the standard deviation that θ adds to the estimate and to forecasts, beside noise."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, QuantityChoice
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.in_time import frames
from hdsa_tape.answers.projections import Errors
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.curvature.protocol import Curvature, Gaussian
from hdsa_tape.decisions import method_notes, names
from hdsa_tape.decisions.budget.measurements import MeasurementPlan, best_measurements
from hdsa_tape.decisions.budget.summary import (
    BudgetLine,
    BudgetSummary,
    NextMeasurement,
    VarianceShare,
)
from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.diagonal import FEW
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.problem.inverse_problem import unmeasurable
from hdsa_tape.progress import reported
from hdsa_tape.uncertainty.data import count_data
from hdsa_tape.uncertainty.laplace import Laplace, laplace_at
from hdsa_tape.uncertainty.variance import Breakdown, Uncertainty

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Spread:
    """The uncertainty of a quantity, of a control, or of the whole estimate in the norm W_z.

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
    controls, quantities
        By name, the Spread of each: in its unit, and of a field as the root mean square over the
        region. They are those of `posterior`.
    estimate
        The Spread in the norm of the indices, and projected if they are. Its shares and its advice
        are those of the control that θ matters most to.
    parameter_deviation, noise_deviation
        The standard deviation of each unknown from θ and from noise, of the estimate's kind.
    series
        For each series, a DataFrame by time: its `value`, the `low` and `high` ends of its 95%
        band, and the standard deviations `total`, `from_prior`, `from_data` and `from_parameters`,
        the last also by parameter. All else about a series is of its last time.
    information_gain
        From the prior to the posterior, in nats; None if the prior leaves a direction free.
    """

    _summary: BudgetSummary
    estimate: Spread
    quantities: dict[str, Spread]
    controls: dict[str, Spread]
    parameter_deviation: Any
    noise_deviation: Any
    _errors: Errors

    @property
    def series(self) -> Mapping[str, DataFrame]:
        return frames(self._summary.series)

    @property
    def information_gain(self) -> float | None:
        return self._summary.information_gain

    @interrupts_held()
    def covariance(self, name: str) -> DataFrame:
        """Return the covariance C between the times of a series, at one more block of solves.

        A change from time a to time b has the variance `C[a][a] + C[b][b] − 2 C[a][b]`.
        """
        return self._errors.covariance(name)


@interrupts_held()
@reported("Budget")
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
    """Split the uncertainty of the estimate and the forecasts by cause, and say what to measure.

    It compares D Σ Dᵀ, for θ ~ N(0, Σ), with the Laplace posterior Γ.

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
        True takes P D, and the prior for Γ outside the informed subspace. If the result holds
        eigenpairs, that takes no Hessian action. False takes the whole D and Γ = H⁻¹, which is the
        default at a minimiser.
    residual_variance
        Scale Γ by 2M/(data − fitted unknowns), for least squares whose noise level is not known.
        Otherwise J must be a negative log posterior.
    data_count
        The number of data for that, if the problem has neither `observations` nor `data`.

    Notes
    -----
    The entries to measure are chosen one at a time, which may miss the best set of correlated ones.
    A parameter that only R holds is skipped, and so is a `Parameter(measurable=False)`. Of several
    controls, the advice is for the one that the leading parameter moves most. More than ten
    controls are listed by the share of their variance that θ causes.

    With `residual_variance`, analyse with `gauss_newton=True` to get the usual errors of least
    squares.
    """
    derivative = Derivative(result, projected)
    solution = derivative.solution
    sigma = solution.covariance(deviations, covariance)
    sigma.require_stated("; 0 leaves the noise alone")
    skipped = unmeasurable(solution.problem)
    plan = _plan(sigma.space, measure, measurement_error, skipped)
    data_count = validation.optional(validation.whole, "data_count", validation.counted(data_count))
    count = None
    if validation.flag("residual_variance", residual_variance):
        if result.fit and result.fit.with_loss:
            raise InputError(
                "The residual variance needs a misfit that is a sum of squares, and not a loss. "
                "Multiply σ by the root of result.fit.chi_squared instead, and invert again."
            )
        count = validation.whole("data_count", data_count or count_data(result.solution), 1)
    wanted = Quantities(solution, quantities)
    forecasts = wanted.at_all_times()

    # The exact Γ goes with the whole D, if it costs nothing more or was asked for.
    is_affordable = derivative.curvature.is_complete or projected is False
    is_exact = is_affordable and not derivative.projects_columns
    as_indices = _uncertainty(result, _gaussian(derivative.curvature, is_exact), sigma, count)
    as_indices = replace(as_indices, informed=derivative.for_columns)
    in_norm = as_indices.in_norm()
    laplace = None if derivative.projects_solves else laplace_at(result)
    if laplace is None:
        uncertainty = as_indices
    else:
        uncertainty = _uncertainty(result, laplace.gaussian, sigma, count)
    by_unknown = uncertainty.by_unknown()
    of_controls = uncertainty.breakdowns()

    lines = _Lines(result, sigma, plan, derivative.projects_solves)
    sizes = solution.measure.sizes(solution.z)
    means = solution.measure.field_means(solution.z)
    controls = [
        lines.of(breakdown, control=Estimated.like(size), value=size.value, mean=mean)
        for size, mean, breakdown in zip(sizes, means, of_controls, strict=True)
    ]
    errors = Errors.of(result, wanted, uncertainty, forecasts)
    of_quantities = {
        name: lines.of(
            errors.breakdowns[name], name=name, quantity=subject, value=forecasts[name].value
        )
        for name, subject in names.of_quantities(result, wanted).items()
    }
    leading = max(range(len(of_controls)), key=lambda c: _concern(sigma, of_controls[c]))
    advised = in_norm if solution.measure.ranks_by_norm else of_controls[leading]
    estimate = replace(lines, projected=derivative.projects_columns).of(in_norm, advised=advised)
    if laplace is None:
        method = method_notes.of_projection(derivative, by_unknown.sampling_error)
        method += derivative.notes()
    else:
        method = method_notes.of_laplace(laplace, by_unknown.sampling_error)
        method += method_notes.of_split(by_unknown)
        method += method_notes.of_estimate(result)
    method += method_notes.of_region(result)
    method += method_notes.of_trial(result)
    if not residual_variance:
        method += method_notes.of_noise(result)
    else:
        method += method_notes.of_residual_variance(result)
    summary = BudgetSummary(
        hessian_actions=derivative.actions,
        information_gain=uncertainty.gaussian.information_gain(uncertainty.scale),
        exact_posterior=laplace is not None and _is_exact(laplace),
        residual_variance=uncertainty.scale if residual_variance else None,
        measurement_error=plan.error,
        spreads=[estimate.line, *(found.line for found in of_quantities.values())],
        controls=[found.line for found in controls],
        leading=None if solution.measure.ranks_by_norm else leading,
        series=errors.projections(),
    ).explained(
        labels=names.of_parameters(result),
        unmeasurable=skipped if plan.count else [],
        probed=by_unknown.probed,
        others=method + sigma.notes(),
    )
    return Budget(
        summary,
        result,
        estimate=estimate.spread,
        quantities={name: found.spread for name, found in of_quantities.items()},
        controls={name: x.spread for name, x in zip(solution.measure.names, controls, strict=True)},
        parameter_deviation=solution.controls.to_object(by_unknown.deviations.from_parameters),
        noise_deviation=solution.controls.to_object(by_unknown.deviations.at_known_theta),
        _errors=errors,
    )


def _is_exact(laplace: Laplace) -> bool:
    """Say whether Γ is the inverse of the result's own Hessian, to the tolerance."""
    return not laplace.fell_back and bool(laplace.gaussian.missed <= laplace.tolerance)


def _uncertainty(
    result: Result, gaussian: Gaussian, sigma: Covariance, count: int | None
) -> Uncertainty:
    scale = 1.0 if count is None else _residual_variance(result, gaussian, count)
    return Uncertainty(gaussian, sigma, result.measure, scale=scale)


def _concern(sigma: Covariance, breakdown: Breakdown) -> float:
    """Return the square of the largest effect of a parameter, in standard errors."""
    deviations = breakdown.deviations
    if not deviations.at_known_theta:
        return 0.0
    share = max(sigma.space.sums(breakdown.shares).values(), default=0.0)
    return share * (deviations.from_parameters / deviations.at_known_theta) ** 2


def _plan(space: Space, count: int, error: float, skipped: list[str]) -> MeasurementPlan:
    """Check what the user asks to measure. The parameters `skipped` cannot be."""
    count = validation.whole("measure", count)
    error = validation.nonnegative("measurement_error", error)
    is_measurable = space.from_names(dict.fromkeys(skipped, 1), "unmeasurable") == 0
    return MeasurementPlan(count, error, is_measurable)


def _gaussian(curvature: Curvature, is_exact: bool) -> Gaussian:
    """Return N(0, H⁻¹), or the posterior that equals the prior outside the informed subspace."""
    if not is_exact:
        return curvature.informed().gaussian()
    # The trace of a larger one is sampled, so that an exact Γ would add cost and no digits.
    is_small = curvature.is_complete or curvature.controls.size <= FEW
    return curvature.gaussian(0 if is_small and not curvature.by_solves else None)


def _residual_variance(result: Result, gaussian: Gaussian, count: int) -> float:
    """Return 2M/(data − fitted unknowns)."""
    if count <= gaussian.fitted:
        raise InputError(
            f"The residual variance needs more data than the {gaussian.fitted:.4g} fitted "
            f"unknowns, and there are {count}."
        )
    misfit = result.objective - result.solution.point.regularization_value
    return max(2 * misfit, 0) / (count - gaussian.fitted)


class _Found(NamedTuple):
    line: BudgetLine
    spread: Spread


@dataclass(frozen=True, eq=False)
class _Lines:
    """Turns a Breakdown into its line of the summary, and into its part of the answer."""

    result: Result
    sigma: Covariance
    plan: MeasurementPlan
    projected: bool

    def of(
        self,
        breakdown: Breakdown,
        *,
        name: str | None = None,
        control: Estimated | None = None,
        quantity: Estimated | None = None,
        value: float | None = None,
        mean: float | None = None,
        advised: Breakdown | None = None,
    ) -> _Found:
        """With `advised`, the shares and the choice of what to measure are those of that."""
        deviations = breakdown.deviations
        advised = advised or breakdown
        line = BudgetLine(
            name=name,
            control=control,
            quantity=quantity,
            value=value,
            mean=mean,
            from_parameters=deviations.from_parameters,
            from_noise=deviations.at_known_theta,
            from_prior=deviations.from_prior,
            from_data=deviations.from_data,
            total=deviations.total,
            set_shares=self.sigma.space.sums(advised.shares),
            projected=self.projected,
            measure_next=self._measure_next(breakdown, advised),
            entries=self._largest_shares(advised.shares),
        )
        spread = Spread(
            from_parameters=line.from_parameters,
            from_noise=line.from_noise,
            total=line.total,
            shares=self.sigma.space.split(advised.shares),
            set_shares=dict(line.set_shares),
            measure_next=[(e.parameter, e.position, e.left) for e in line.measure_next],
            projected=line.projected,
            from_prior=line.from_prior,
            from_data=line.from_data,
        )
        return _Found(line, spread)

    def _largest_shares(self, shares: Array) -> list[VarianceShare]:
        columns = {"deviation": np.sqrt(self.sigma.diagonal), "share": shares}
        rows = entries.leading_rows(self.result, np.abs(shares), columns)
        return [VarianceShare(**row) for row in rows]

    def _measure_next(self, breakdown: Breakdown, advised: Breakdown) -> list[NextMeasurement]:
        """Choose the entries of θ to measure, with the standard deviation that each leaves."""
        variance = breakdown.deviations.from_parameters**2
        if not variance:
            return []
        best = best_measurements(self.sigma, advised.sensitivity, self.plan)
        rows = entries.describe(self.result, [gain.address for gain in best], {})
        chosen = []
        gained = 0.0
        for row, gain in zip(rows, best, strict=True):
            gained += gain.variance(self.sigma, breakdown.sensitivity)
            left = math.sqrt(max(variance - gained, 0))
            removed = min(gained / variance, 1.0)
            total = math.hypot(left, breakdown.deviations.at_known_theta)
            chosen.append(NextMeasurement(**row, left=left, removed=removed, total=total))
        return chosen
