"""`budget`: the spread that θ adds to the estimate and to forecasts, beside that from noise."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, QuantityChoice, Record
from hdsa_tape.analysis import entries, hessian_inverse
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.decision import Decision
from hdsa_tape.analysis.derivative import Derivative, problem_behind, require_live
from hdsa_tape.analysis.phrases import percent, target
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.basis import column_inner
from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.inverse_problem import unmeasurable
from hdsa_tape.uncertainty.data import count_data
from hdsa_tape.uncertainty.gaussian import Gaussian, solve
from hdsa_tape.uncertainty.measurements import best_measurements

_WORTHWHILE = 0.01  # of the total standard deviation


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
class Budget(Decision):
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

    kind = "budget"
    estimate: Spread
    quantities: dict[str, Spread]
    parameter_deviation: Any
    noise_deviation: Any
    information_gain: float | None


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
    targets: list[tuple[Any, ...]] = [(None, None, modes.rows(), split, derivative.projects_modes)]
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
            targets.append((name, partial.value, rows, splits[j], derivative.projects_solves))
    spreads = {}
    records = []
    skipped = unmeasurable(problem_behind(result))
    measurable = 1 - entries.from_names(sigma.space, "unmeasurable", dict.fromkeys(skipped, 1))
    plan = _Plan(measure, error, measurable)
    for label, value, rows, split, flag in targets:
        spreads[label], record = _spread(result, sigma, rows, scale * split, flag, plan)
        records.append({"name": label, "value": value, **record})

    weighted = modes.couplings * modes.weights
    core = sigma.space.inner(weighted, sigma.apply(weighted))
    pointwise = (
        np.sum(modes.vectors @ core * modes.vectors, axis=1).clip(0),
        scale * noise.pointwise,
    )
    findings = [_finding(record, error) for record in records]
    if skipped and measure:
        findings.append(f"Not advised, as they cannot be measured: {', '.join(skipped)}.")
    if gain is not None:
        findings.append(f"The data gave {gain:.3g} nats of information about the estimate.")
    findings += _methods(derivative, exact, bool(forecasts), noise.error)
    findings.append("The spread from θ is linear in θ: verify shows how far that holds.")
    findings.append(
        f"The noise is scaled by the residual variance, {scale:.4g}."
        if residual_variance
        else "The spread from the prior and the noise takes J for a negative log posterior."
    )
    record = {
        "findings": findings,
        "warnings": derivative.cautions() + sigma.findings(),
        "hessian_actions": derivative.actions,
        "information_gain": gain,
        "exact_posterior": exact,
        "residual_variance": scale if residual_variance else None,
        "measurement_error": error,
        "spreads": records,
    }
    from_theta, from_noise = (live.to_object(np.sqrt(variance)) for variance in pointwise)
    return Budget(record, result, spreads.pop(None), spreads, from_theta, from_noise, gain)


def _residual_variance(result: Result, posterior: Gaussian, count: int) -> float:
    if count <= posterior.fitted:
        raise InputError(
            f"The residual variance needs more data than the {posterior.fitted:.4g} fitted "
            f"unknowns, and there are {count}."
        )
    return max(2 * (result.objective - result.live.point.regularization_value), 0) / (
        count - posterior.fitted
    )


def _spread(
    result: Result,
    sigma: Covariance,
    rows: Array,
    split: Array,
    projected: bool,
    plan: _Plan,
) -> tuple[Spread, Record]:
    """Split tr(GᵀΣ G) among the entries of θ, and choose those to measure.

    `split` is the variance of the Laplace posterior, and the part of it that is from the data.
    """
    space = sigma.space
    terms = np.sum(rows * sigma.apply(rows), axis=1)
    variance = max(float(space.sum(terms.sum())), 0.0)
    noise = max(float(split[0]), 0.0)
    from_data = min(max(float(split[1]), 0.0), noise)
    shares = terms / (variance or 1.0)
    best = list(best_measurements(sigma, rows, *plan)) if variance else []
    chosen = entries.describe(result, [place for place, _ in best], {})
    for entry, gained in zip(chosen, np.cumsum([gain for _, gain in best]), strict=True):
        entry.update(left=math.sqrt(max(variance - gained, 0)), removed=min(gained / variance, 1.0))
        entry["total"] = math.hypot(entry["left"], math.sqrt(noise))
    common: Record = {
        "from_parameters": math.sqrt(variance),
        "from_noise": math.sqrt(noise),
        "from_prior": math.sqrt(noise - from_data),
        "from_data": math.sqrt(from_data),
        "total": math.sqrt(variance + noise),
        "set_shares": entries.sums_by_name(space, shares),
        "projected": projected,
    }
    advice = [(entry["parameter"], entry["position"], entry["left"]) for entry in chosen]
    columns = {"deviation": np.sqrt(sigma.diagonal), "share": shares}
    stored = {"measure_next": chosen, "entries": entries.leading_rows(result, abs(shares), columns)}
    return Spread(shares=space.split(shares), measure_next=advice, **common), common | stored


def _finding(spread: Record, error: float) -> str:
    total = spread["total"]
    chosen = spread["measure_next"]
    parts = (
        f"The standard deviation of {target(spread['name'])} is {total:.3g}: "
        f"{spread['from_parameters']:.3g} from θ, {spread['from_prior']:.3g} from the prior and "
        f"{spread['from_data']:.3g} from the noise of the data, which add in squares."
    )
    if not chosen:
        return parts
    # The fewest that gain nearly as much as all of them.
    best = chosen[-1]["total"]
    slack = _WORTHWHILE * total
    if total - best < slack:
        return (
            f"{parts} No parameter is worth measuring for it: the best {len(chosen)} would lower "
            f"it by under {percent(_WORTHWHILE)}."
        )
    worth = chosen[: 1 + sum(entry["total"] > best + slack / 2 for entry in chosen)]
    labels = ", ".join(entry["label"] for entry in worth)
    left = worth[-1]["total"]
    how = f"to {percent(error)}" if error else "exactly"
    return (
        f"{parts} Measuring {labels} {how} would lower it by {percent(1 - left / total)}, to "
        f"{left:.3g}."
    )


def _methods(derivative: Derivative, exact: bool, quantities: bool, error: float) -> list[str]:
    def method(projected: bool, exact: bool) -> str:
        source = "the exact Laplace covariance" if exact else "the informed eigenpairs' covariance"
        return f"{derivative.finding(projected)} and {source}"

    estimate = method(derivative.projects_modes, exact)
    others = method(derivative.projects_solves, exact or not derivative.projects_solves)
    sentences = [f"This uses {estimate}."]
    if quantities and others != estimate:
        sentences = [f"The estimate's spread uses {estimate}; a quantity's uses {others}."]
    if error:
        sentences.append(f"Each unknown's variance from the prior is sampled, to {percent(error)}.")
    return sentences
