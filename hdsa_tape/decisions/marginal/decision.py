"""`marginalize`: the estimate and its covariance when θ is uncertain rather than fixed."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Estimate, QuantityChoice
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.active_set import free_entries
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.derivative import require_live
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.decisions import method_notes
from hdsa_tape.decisions.marginal.summary import (
    CHANGE_MAP,
    DEVIATION_MAP,
    ESTIMATE_MAP,
    NOTICEABLE,
    JointIteration,
    JointStep,
    LearnedEntry,
    MarginalRow,
    MarginalSummary,
)
from hdsa_tape.errors import IndefiniteError, InputError, SolveError
from hdsa_tape.inversion.held import hold
from hdsa_tape.inversion.records import Inversion
from hdsa_tape.inversion.trust_region import minimize
from hdsa_tape.linalg.space import Array, column_inner
from hdsa_tape.objective.protocol import Model
from hdsa_tape.progress import Progress
from hdsa_tape.uncertainty.gaussian import solve
from hdsa_tape.uncertainty.joint import Joint, JointPoint
from hdsa_tape.uncertainty.laplace import Laplace, estimates
from hdsa_tape.uncertainty.rows import control_rows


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
    """

    _summary: MarginalSummary
    estimate: Any
    deviation: Any
    theta: dict[str, Array]
    theta_deviation: dict[str, Array]
    _laplace: Laplace
    _mean: Array
    _quantities: list[MarginalRow]

    @property
    def values(self) -> dict[str, float]:
        return {row.label: row.value for row in self._quantities}

    @property
    def value_deviations(self) -> dict[str, float]:
        return {row.label: row.deviation for row in self._quantities}

    def covariance(self, vector: Estimate | Array) -> Any:
        """Multiply coefficients by the covariance of the estimate.

        `vector` is of the estimate's kind, or an array with this rank's rows. So is the product.
        """
        live = self._result.live
        laplace = self._laplace
        size = len(self._mean)
        if not isinstance(vector, np.ndarray):
            objects = list(vector) if isinstance(vector, list | tuple) else [vector]
            if len(objects) != len(laplace.controls.parts):
                raise InputError(f"Give one value for each of {list(laplace.controls.parts)}.")
            return live.to_object(self.covariance(laplace.controls.from_objects(objects)))
        if laplace.controls.sum(int(vector.ndim not in (1, 2) or len(vector) != size)):
            raise InputError("The array needs one row for each of this rank's unknowns.")
        product = laplace.inverse(laplace.padded(vector[:, None] if vector.ndim == 1 else vector))
        return product[:size].reshape(vector.shape)

    def sample(self, count: int, seed: int = 0) -> list[Estimate]:
        """Return draws of the estimate. Ask for all at once: a call factorises H_R 21 times."""
        count = validation.whole("count", count, 1)
        seed = validation.whole("seed", seed)
        draws = self._laplace.sample(count, seed)[: len(self._mean)]
        return estimates(self._result.live, self._mean[:, None] + draws)


def marginalize(
    result: Result,
    deviations: Deviations = None,
    *,
    covariance: Covariances = None,
    quantities: QuantityChoice = None,
    exact: bool = False,
    tolerance: float | None = None,
    max_iterations: int = 100,
    progress: bool = True,
) -> Marginal:
    """Estimate again with θ uncertain rather than fixed, so that its errors do less harm.

    z and θ together minimise J(z, θ) + ½ θᵀΣ⁻¹θ, and the inverse of that function's Hessian is
    their covariance. For a linear model this is inverting with the effect of θ added to the noise.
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
        Iterate to the minimiser. By default it takes one Newton step from the result's estimate,
        unless that makes matters worse.
    tolerance
        The relative error that a variance may have. By default 1%, and less while that is cheap.
    max_iterations
        The limit with `exact`.
    progress
        Whether to show the progress on stderr.
    """
    live = require_live(result).live
    sigma = Covariance(result, deviations, covariance)
    chosen = Quantities(result, quantities)
    if not sigma.space.size:
        raise InputError("The problem has no parameters, so there is nothing to marginalise.")
    sigma.require_stated()
    max_iterations = validation.whole("max_iterations", max_iterations, 1)
    joint = Joint(live, sigma)
    spent = -live.point.actions
    start = JointPoint(joint, live.point, np.zeros(sigma.space.local_size))
    if exact:
        inversion, start = _minimize(result, joint, start, max_iterations, progress)
        # Each of the minimiser's products takes an action in z and one in θ.
        spent += live.point.actions + 2 * inversion.hessian_actions - start.point.actions
    laplace = Laplace(result, joint, point=start.point, tolerance=tolerance, progress=progress)

    fixed = chosen.at()
    forecasts = chosen.at(start.point) if exact else fixed
    loads = np.column_stack([-start.gradient * (not exact), *map(joint.slope, forecasts.values())])
    solved = solve(laplace.pencil, loads, live.limit)[0]
    reached = start.z + solved[:, 0]
    x = joint.bounds.clip(reached) if joint.bounds else reached
    changes = joint.controls.inner(loads, x - start.z)
    method: JointIteration | JointStep
    if exact:
        method = JointIteration(inversion.converged, inversion.message)
    else:
        gained = _gain(joint, x, start.objective)
        if gained < -NOTICEABLE:
            found = marginalize(
                result, deviations, covariance=covariance, quantities=quantities, exact=True,
                tolerance=tolerance, max_iterations=max_iterations, progress=progress,
            )  # fmt: skip
            return replace(found, _summary=found._summary.iterated_instead())
        clipped = bool(joint.controls.norm(x - reached))
        method = JointStep(gained, changes[0] / 2, clipped)

    variance = laplace.variance(live.weight)
    z = x[joint.z]
    theta = joint.theta(x)
    deviation = np.sqrt(variance.pointwise)
    prior = np.sqrt(sigma.diagonal)
    left = _theta_deviation(laplace, joint)
    spreads = np.sqrt(column_inner(joint.controls, loads, solved)[1:].clip(0)).tolist()
    columns = {"fixed": live.point.z, "value": z, "change": z - live.point.z}
    rows = [MarginalRow(**row) for row in control_rows(result, {**columns, "deviation": deviation})]
    of_quantities = []
    for j, name in enumerate(forecasts):
        before = float(fixed[name].value)
        value = float(forecasts[name].value + changes[j + 1])
        of_quantities.append(
            MarginalRow(name, None, False, before, value, value - before, spreads[j])
        )
    sizes = np.abs(theta) / np.where(prior > 0, prior, np.inf)
    leading = entries.leading_rows(
        result, sizes + (prior > 0), {"theta": theta, "before": prior, "after": left}
    )
    learned = [LearnedEntry(**row) for row in leading]
    in_prior = _in_prior(result, sigma)
    summary = MarginalSummary(
        hessian_actions=spent + start.point.actions,
        gauss_newton=laplace.gauss_newton,
        missed=laplace.missed,
        exact=bool(exact),
        rows=rows + of_quantities,
        parameters=[entry for entry in learned if entry.before],
    ).explained(
        method=method,
        theta_size=sigma.space.size,
        in_prior=in_prior,
        of_estimate=[] if exact else method_notes.of_estimate(result),
        others=method_notes.of_covariance(sigma) + method_notes.of_laplace(laplace, variance.error),
    )
    return Marginal(
        summary,
        result,
        estimate=live.to_object(z),
        deviation=live.to_object(deviation),
        theta=sigma.space.split(theta),
        theta_deviation=sigma.space.split(left),
        _laplace=laplace,
        _mean=z,
        _quantities=of_quantities,
        _maps={
            ESTIMATE_MAP: ControlMap(z),
            CHANGE_MAP: ControlMap(z - live.point.z, change=True),
            DEVIATION_MAP: ControlMap(deviation),
        },
    )


def _minimize(
    result: Result, joint: Joint, start: JointPoint, limit: int, progress: bool
) -> tuple[Inversion, JointPoint]:
    live = result.live
    preconditioner = None
    radius = None
    # Under bounds, Γ is zero for entries that the minimiser may have to release.
    if live.bounds is None:
        with suppress(IndefiniteError):
            preconditioner = Laplace(result, joint, tolerance=1.0).inverse
            gradient = start.gradient
            step = preconditioner(gradient[:, None])[:, 0]
            radius = 1 + float(np.sqrt(abs(joint.controls.inner(gradient, step))))
    with Progress("Joint inversion", enabled=progress) as bar:
        inversion, end = minimize(
            cast(Model, joint),
            start.z,
            max_iterations=limit,
            preconditioner=preconditioner,
            radius=radius,
            bounds=joint.bounds,
            callback=lambda state: bar.update(None, f"iteration {state.iteration}"),
        )
    space = live.model.controls
    point = cast(JointPoint, end).point
    free = free_entries(space, live.bounds, point) if live.bounds else None
    return inversion, JointPoint(joint, hold(space, point, free), end.z[joint.xi])


def _gain(joint: Joint, x: Array, objective: float) -> float:
    """Run the model once, to see whether it is as linear as the step takes it to be."""
    try:
        return objective - joint.linearize(x).objective
    except SolveError:
        return -np.inf


def _theta_deviation(laplace: Laplace, joint: Joint) -> Array:
    inverse = laplace.inverse
    sigma = joint.sigma
    vectors = sigma.root(inverse.vectors[joint.xi])
    beyond = 0.0 if inverse.complete else (sigma.diagonal - np.sum(vectors**2, axis=1)).clip(0)
    return np.sqrt(np.sum((vectors @ inverse.factor) ** 2, axis=1) + beyond)


def _in_prior(result: Result, sigma: Covariance) -> list[str]:
    """Return the uncertain parameters on which R depends."""
    felt = (result.live.point.regularization_parameter_gradient != 0) & (sigma.diagonal > 0)
    return [name for name, count in entries.sums_by_name(sigma.space, felt).items() if count]
