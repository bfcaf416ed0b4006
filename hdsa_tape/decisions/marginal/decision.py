"""`marginalize`: the estimate and its covariance when θ is uncertain rather than fixed."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Estimate, QuantityChoice
from hdsa_tape.analysis.derivative import solution_of
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.figures import ControlMap, ParameterMap
from hdsa_tape.decisions import method_notes, names
from hdsa_tape.decisions.learned_entries import learned_entries
from hdsa_tape.decisions.marginal.integrated import integrate
from hdsa_tape.decisions.marginal.joint_estimate import JointProblem
from hdsa_tape.decisions.marginal.methods import JointIteration, JointStep, not_integrated
from hdsa_tape.decisions.marginal.scales import scales_of
from hdsa_tape.decisions.marginal.spread import ErrorDistribution, Found
from hdsa_tape.decisions.marginal.summary import (
    CHANGE_MAP,
    DEVIATION_MAP,
    ESTIMATE_MAP,
    MarginalRow,
    MarginalSummary,
)
from hdsa_tape.errors import AnalysisError, InputError, SolveError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.progress import reported
from hdsa_tape.ranks import is_root
from hdsa_tape.uncertainty.laplace import deviations_as_fixed


@dataclass(frozen=True, eq=False, repr=False)
class Marginal(Answer):
    """The outcome of `marginalize`.

    Attributes
    ----------
    estimate, deviation
        The estimate with θ uncertain, and the standard deviation of each of its unknowns.
    theta, theta_deviation
        By name, what the data say of θ, counted from the taped values, and its standard deviation.
    values, value_deviations
        By name, each quantity and its standard deviation.
    factors, factor_deviations
        For the "weight" of R and the "noise", if they were uncertain: the factor that the data put
        on it, and the standard deviation of that factor's logarithm.
    """

    _summary: MarginalSummary
    estimate: Any
    deviation: Any
    theta: dict[str, Array]
    theta_deviation: dict[str, Array]
    _spread: ErrorDistribution
    _mean: Array
    _quantities: dict[str, MarginalRow]

    @property
    def values(self) -> dict[str, float]:
        return {name: row.value for name, row in self._quantities.items()}

    @property
    def value_deviations(self) -> dict[str, float]:
        return {name: row.deviation for name, row in self._quantities.items()}

    @property
    def factors(self) -> dict[str, float]:
        return {scale.name: scale.factor for scale in self._summary.scales}

    @property
    def factor_deviations(self) -> dict[str, float]:
        return {scale.name: scale.after for scale in self._summary.scales}

    def covariance(self, vector: Estimate | Array) -> Any:
        """Multiply coefficients by the covariance of the estimate.

        `vector` is of the estimate's kind, or an array with this rank's rows. So is the product.
        """
        controls = self._result.solution.controls
        if not isinstance(vector, np.ndarray):
            return controls.to_object(self.covariance(controls.from_object(vector, "The vector")))
        return controls.apply(self._spread.apply, vector, "The vector")

    def sample(self, count: int, seed: int = 0) -> list[Estimate]:
        """Return draws of the estimate. Ask for all at once: a call takes 21 factors or more."""
        count = validation.whole("count", count, 1)
        seed = validation.whole("seed", seed)
        errors = self._spread.sample(count, seed)
        return self._result.solution.estimates(self._mean[:, None] + errors)


@interrupts_held()
@reported("Marginal")
def marginalize(
    result: Result,
    deviations: Deviations = None,
    *,
    covariance: Covariances = None,
    quantities: QuantityChoice = None,
    exact: bool = False,
    peak: bool = False,
    weight_deviation: float | None = None,
    noise_deviation: float | None = None,
    data_count: int | None = None,
    tolerance: float | None = None,
    max_iterations: int = 100,
    progress: bool = True,
) -> Marginal:
    """Estimate again with θ uncertain rather than fixed, so that its errors do less harm.

    It integrates z out, and finds the θ that minimises what is left:

        F(θ) = J(z*(θ), θ) + ½ log det H − ½ log det H_R + ½ θᵀΣ⁻¹θ.

    θ then has the covariance Σ₊ = (∇²F)⁻¹. The estimate is z*(θ) there, with the covariance
    Γ + DΣ₊Dᵀ. For a linear model this is inverting with the effect of θ added to the noise.
    The tape is left as it is.

    Parameters
    ----------
    result
        What `analyze` returned.
    deviations, covariance
        Σ, as for `budget`.
    quantities
        Those to estimate too, as for `forecast`.
    exact
        Go on to 0.001 standard deviations in place of 0.2, and take the determinant's curvature in
        more directions. With `peak`, iterate in place of one Newton step.
    peak
        Minimise J(z, θ) + ½ θᵀΣ⁻¹θ in z and θ together instead. That is cheaper, but favours any θ
        at which a smaller z fits the data.
    weight_deviation, noise_deviation
        Make a factor on R, or on the noise of all readings, uncertain too. Each is the standard
        deviation of that factor's natural logarithm, so 1 allows a factor of about 7 either way.
    data_count
        The number of readings, for `noise_deviation`. By default, that of the problem's data.
    tolerance
        The relative error that a variance may have. By default 1%, and less while that is cheap.
    max_iterations
        The limit on the steps.
    progress
        Whether to show the progress on stderr.

    Notes
    -----
    The intervals are not tested: compare them with `sample_posterior(parameters=True)`. Where z
    cannot be integrated out, as when the estimate cannot be followed in θ, the answer is the joint
    peak, with a warning. The weight and the noise need no other parameter; `noise_deviation` is
    refused with a `loss`.

    A parameter may multiply R. One that multiplies a term of the misfit is held fixed, with a
    warning, unless J also holds n ln σ for its n readings. One that changes σ in another way, as
    σ₀ + θ·speed does, is not noticed: add Σ ln σ over the readings to J.
    """
    solution = solution_of(result)
    sigma = solution.covariance(deviations, covariance)
    wanted = Quantities(solution, quantities)
    peak = validation.flag("peak", peak)
    scales = scales_of(result, weight_deviation, noise_deviation, data_count, peak=peak)
    if not (scales.weight or scales.noise):
        if not sigma.space.size:
            raise InputError(
                "The problem has no parameters, so there is nothing to marginalise, unless you "
                "give weight_deviation or noise_deviation."
            )
        sigma.require_stated()
    max_iterations = validation.whole("max_iterations", max_iterations, 1)
    exact = validation.flag("exact", exact)
    tolerance = validation.optional(validation.positive, "tolerance", tolerance)
    progress = validation.flag("progress", progress)
    fixed = wanted.at()

    found = None
    obstacles = []
    if not peak:
        try:
            found = integrate(
                result,
                sigma,
                wanted,
                scales,
                exact=exact,
                tolerance=tolerance,
                max_iterations=max_iterations,
                progress=progress,
            )
        except (AnalysisError, SolveError) as error:
            if scales.weight or scales.noise:  # the peak says nothing of those
                raise
            obstacles.append(not_integrated(str(error)))
    if found is None:
        peak = True
        problem = JointProblem(result, sigma, wanted, tolerance, progress)
        found = (None if exact else problem.one_step(fixed)) or problem.minimize(max_iterations)
    if obstacles and is_root():  # a script may read the numbers and print nothing
        warnings.warn(obstacles[0].text, RuntimeWarning, stacklevel=4)
    is_iterated = isinstance(found.method, JointIteration)
    measure = solution.measure
    variance = found.spread.variance(*map(measure.mean_square, measure.pieces))
    deviation = np.sqrt(variance.pointwise)
    theta_deviation = np.sqrt(found.theta_variance)

    rows = _control_rows(solution, found.z, variance.totals) + _quantity_rows(
        result, wanted, fixed, found
    )
    as_fixed = deviations_as_fixed(result, sigma, fixed, tolerance)
    rows = [
        replace(row, fixed_deviation=x, bounded=solution.bounds is not None)
        for row, x in zip(rows, as_fixed, strict=True)
    ]
    of_noise = method_notes.of_noise(result, "The new estimate and the standard deviations rest")
    if scales.noise:  # then the stated level need not be right
        of_noise = [note for note in of_noise if note.code != "weights"]
    summary = MarginalSummary(
        hessian_actions=found.actions,
        gauss_newton=found.laplace.gauss_newton,
        missed=found.missed,
        exact=exact or is_iterated,
        rows=rows,
        parameters=learned_entries(result, sigma, found.theta, theta_deviation),
        peak=peak,
        scales=list(found.scales),
    ).explained(
        spelled_out=method_notes.worth_a_sentence(result, len(fixed)),
        labels=names.of_parameters(result),
        method=found.method,
        theta_size=sigma.space.count(sigma.diagonal > 0),
        in_prior=_in_prior(solution, sigma),
        of_estimate=method_notes.of_estimate(result) if isinstance(found.method, JointStep) else [],
        others=[
            *obstacles,
            *method_notes.of_map(result, deviation, [row.deviation for row in rows]),
            *method_notes.of_trial(result),
            *of_noise,
            *sigma.notes(),
            *method_notes.of_laplace(found.laplace, variance.error),
        ],
    )
    if is_iterated and not exact:
        summary = summary.iterated_instead()
    return Marginal(
        summary,
        result,
        estimate=solution.controls.to_object(found.z),
        deviation=solution.controls.to_object(deviation),
        theta=sigma.space.split(found.theta),
        theta_deviation=sigma.space.split(theta_deviation),
        _spread=found.spread,
        _mean=found.z,
        _quantities=dict(zip(fixed, rows[len(measure.pieces) :], strict=True)),
        _maps={
            ESTIMATE_MAP: ControlMap(found.z),
            CHANGE_MAP: ControlMap(found.z - solution.z, change=True),
            DEVIATION_MAP: ControlMap(deviation, deviation=True),
            **_parameter_maps(sigma.space, found.theta, theta_deviation),
        },
    )


def _parameter_maps(space: Space, theta: Array, deviation: Array) -> dict[str, ControlMap]:
    """Return what the data say of each uncertain field, and how well."""
    maps: dict[str, ControlMap] = {}
    for name, part in space.parts.items():
        if part.is_field and space.any(deviation[space.rows[name]] > 0):
            title = f"The correction that the data make to {name}"
            maps[title] = ParameterMap(theta, change=True, parameter=name)
            title = f"The uncertainty that is left in {name}"
            maps[title] = ParameterMap(deviation, deviation=True, parameter=name)
    return maps


def _control_rows(solution: Solution, z: Array, variances: Array) -> list[MarginalRow]:
    """Return a row for each number and field among the controls."""
    sizes = solution.measure.sizes
    columns = zip(sizes(solution.z), sizes(z), sizes(z - solution.z), variances, strict=True)
    rows = [
        MarginalRow.like(old, old.value, new.value, change.value, float(max(variance, 0)) ** 0.5)
        for old, new, change, variance in columns
    ]
    means = zip(rows, *map(solution.measure.field_means, (solution.z, z)), strict=True)
    return [replace(row, fixed_mean=old, mean=new) for row, old, new in means]


def _quantity_rows(
    result: Result, wanted: Quantities, fixed: dict[str, Forecast], found: Found
) -> list[MarginalRow]:
    """Return a row for each quantity, beside its value with θ `fixed`."""
    rows = []
    for name, own in names.of_quantities(result, wanted).items():
        old = float(fixed[name].value)
        new = found.values[name]
        deviation = found.deviations[name]
        rows.append(MarginalRow(own.label, own.unit, False, old, new, new - old, deviation))
    return rows


def _in_prior(solution: Solution, sigma: Covariance) -> list[str]:
    """Return the uncertain parameters on which R depends."""
    is_in_prior = (solution.point.regularization_parameter_gradient != 0) & (sigma.diagonal > 0)
    space = sigma.space
    return [name for name, rows in space.rows.items() if space.any(is_in_prior[rows])]
