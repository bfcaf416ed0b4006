"""`budget`: the spread that θ adds to the estimate and to forecasts, beside that from noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, QuantityChoice
from hdsa_tape.analysis import entries, hessian_inverse
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.derivative import Derivative, problem_behind, require_live
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.decisions import method_notes
from hdsa_tape.decisions.budget.measurements import best_measurements
from hdsa_tape.decisions.budget.summary import (
    BudgetLine,
    BudgetMethod,
    BudgetSummary,
    NextMeasurement,
    VarianceShare,
)
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, column_inner
from hdsa_tape.problem.inverse_problem import unmeasurable
from hdsa_tape.uncertainty.data import count_data
from hdsa_tape.uncertainty.gaussian import Gaussian, solve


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


class _Target(NamedTuple):
    """A quantity, or with no name the estimate.

    `rows` is G, such that θ adds the variance tr(GᵀΣ G). `split` is the variance of the Laplace
    posterior, and the part of it that is from the data.
    """

    name: str | None
    value: float | None
    rows: Array
    split: Array
    projected: bool


class _Plan(NamedTuple):
    """How many entries of θ to measure, how well, and which of them can be."""

    most: int
    error: float
    measurable: Array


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
    derivative = Derivative(require_live(result), projected)
    live = result.live
    sigma = Covariance(result, deviations, covariance)
    sigma.require_stated("; 0 leaves the noise alone")
    measure = validation.whole("measure", measure)
    error = (
        0.0
        if measurement_error == 0
        else validation.positive("measurement_error", measurement_error)
    )
    if residual_variance:
        data_count = validation.whole("data_count", data_count or count_data(result), 1)
    forecasts = Quantities(result, quantities).at()

    modes = derivative.modes()
    free = live.pencil.basis.complete or not live.pencil.regularized
    exact = not derivative.projects_modes and (free or projected is False)
    pencil = (derivative.pencil if exact else live.pencil).without_update()
    if exact:
        hessian_inverse.exhaust(pencil, live.limit)
    lowest = None if exact else result.lambda_min
    posterior = Gaussian(pencil, live.point, live.model.controls, lowest)
    scale = _residual_variance(result, posterior, data_count or 0) if residual_variance else 1.0
    noise = posterior.variance(live.weight)
    gain = posterior.information_gain(scale)
    split = np.array([noise.total, posterior.from_data(live.weight).total])
    targets = [_Target(None, None, modes.rows(), scale * split, derivative.projects_modes)]
    if forecasts:
        slopes = gradients(forecasts)
        through = derivative.adjoint(slopes)[1]
        if derivative.projects_solves or exact:
            splits = np.transpose(posterior.of_quantities(slopes))
        else:
            solved, _, from_data = solve(derivative.pencil.without_update(), slopes, live.limit)
            splits = np.column_stack([column_inner(posterior.space, slopes, solved), from_data])
        for j, (name, partial) in enumerate(forecasts.items()):
            rows = (partial.parameter_gradient + through[:, j])[:, None]
            split = scale * splits[j]
            targets.append(_Target(name, partial.value, rows, split, derivative.projects_solves))
    spreads = {}
    lines = []
    skipped = unmeasurable(problem_behind(result))
    measurable = 1 - entries.from_names(sigma.space, "unmeasurable", dict.fromkeys(skipped, 1))
    plan = _Plan(measure, error, measurable)
    for target in targets:
        line, shares = _line(result, sigma, target, plan)
        lines.append(line)
        spreads[target.name] = _spread(line, sigma.space.split(shares))

    weighted = modes.couplings * modes.weights
    core = sigma.space.inner(weighted, sigma.apply(weighted))
    pointwise = (
        np.sum(modes.vectors @ core * modes.vectors, axis=1).clip(0),
        scale * noise.pointwise,
    )
    summary = BudgetSummary(
        hessian_actions=derivative.actions,
        information_gain=gain,
        exact_posterior=exact,
        residual_variance=scale if residual_variance else None,
        measurement_error=error,
        spreads=lines,
    ).explained(
        unmeasurable=list(skipped) if measure else [],
        of_estimate=BudgetMethod(derivative.finding(derivative.projects_modes), exact),
        of_quantities=BudgetMethod(
            derivative.finding(derivative.projects_solves), exact or not derivative.projects_solves
        ),
        sampling_error=noise.error,
        cautions=method_notes.of_derivative(derivative) + method_notes.of_covariance(sigma),
    )
    from_theta, from_noise = (live.to_object(np.sqrt(variance)) for variance in pointwise)
    by_quantity = {name: spreads[name] for name in forecasts}
    return Budget(summary, result, spreads[None], by_quantity, from_theta, from_noise)


def _residual_variance(result: Result, posterior: Gaussian, count: int) -> float:
    if count <= posterior.fitted:
        raise InputError(
            f"The residual variance needs more data than the {posterior.fitted:.4g} fitted "
            f"unknowns, and there are {count}."
        )
    return max(2 * (result.objective - result.live.point.regularization_value), 0) / (
        count - posterior.fitted
    )


def _line(
    result: Result, sigma: Covariance, target: _Target, plan: _Plan
) -> tuple[BudgetLine, Array]:
    """Choose the entries of θ to measure, and return with them each one's share in tr(GᵀΣ G)."""
    space = sigma.space
    terms = np.sum(target.rows * sigma.apply(target.rows), axis=1)
    variance = max(float(space.sum(terms.sum())), 0.0)
    noise = max(float(target.split[0]), 0.0)
    from_data = min(max(float(target.split[1]), 0.0), noise)
    shares = terms / (variance or 1.0)
    best = list(best_measurements(sigma, target.rows, *plan)) if variance else []
    rows = entries.describe(result, [place for place, _ in best], {})
    chosen = []
    for row, gained in zip(rows, np.cumsum([gain for _, gain in best]), strict=True):
        left = math.sqrt(max(variance - gained, 0))
        removed = min(gained / variance, 1.0)
        total = math.hypot(left, math.sqrt(noise))
        chosen.append(NextMeasurement(**row, left=left, removed=removed, total=total))
    columns = {"deviation": np.sqrt(sigma.diagonal), "share": shares}
    line = BudgetLine(
        name=target.name,
        value=target.value,
        from_parameters=math.sqrt(variance),
        from_noise=math.sqrt(noise),
        from_prior=math.sqrt(noise - from_data),
        from_data=math.sqrt(from_data),
        total=math.sqrt(variance + noise),
        set_shares=entries.sums_by_name(space, shares),
        projected=target.projected,
        measure_next=chosen,
        entries=[VarianceShare(**r) for r in entries.leading_rows(result, abs(shares), columns)],
    )
    return line, shares


def _spread(line: BudgetLine, shares: dict[str, Array]) -> Spread:
    return Spread(
        from_parameters=line.from_parameters,
        from_noise=line.from_noise,
        total=line.total,
        shares=shares,
        set_shares=dict(line.set_shares),
        measure_next=[(entry.parameter, entry.position, entry.left) for entry in line.measure_next],
        projected=line.projected,
        from_prior=line.from_prior,
        from_data=line.from_data,
    )
