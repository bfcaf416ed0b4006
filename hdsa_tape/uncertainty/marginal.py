"""`marginalize`: the estimate and its covariance when θ is uncertain rather than fixed."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, cast

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Estimate, QuantityChoice, Record
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.active_set import free_entries
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.decision import Decision
from hdsa_tape.analysis.derivative import require_live
from hdsa_tape.analysis.phrases import figure
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError, SolveError
from hdsa_tape.inversion.held import hold
from hdsa_tape.inversion.records import Inversion
from hdsa_tape.inversion.trust_region import minimize
from hdsa_tape.linalg.basis import IndefiniteError, column_inner
from hdsa_tape.linalg.space import Array
from hdsa_tape.model import Model
from hdsa_tape.progress import Progress
from hdsa_tape.uncertainty.gaussian import solve
from hdsa_tape.uncertainty.joint import Joint, JointPoint
from hdsa_tape.uncertainty.laplace import Laplace, estimates, unconverged
from hdsa_tape.uncertainty.rows import control_rows, quantity_row, said

_NOTICEABLE = 0.5  # of the objective: what one standard deviation in one direction costs


@dataclass(frozen=True, eq=False, repr=False)
class Marginal(Decision):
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

    kind = "marginal"
    estimate: Any
    deviation: Any
    theta: dict[str, Array]
    theta_deviation: dict[str, Array]
    values: dict[str, float]
    value_deviations: dict[str, float]
    _laplace: Laplace
    _mean: Array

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
    if exact:
        method = f"This is the joint minimiser. {inversion.message}"
        warnings = []
        if not inversion.converged:
            method = "This is the minimiser's last iterate."
            warnings = [inversion.message]
    else:
        method = "This is one Newton step from the estimate with θ fixed."
        gained = _gain(joint, x, start.objective)
        if gained < -_NOTICEABLE:
            found = marginalize(
                result, deviations, covariance=covariance, quantities=quantities, exact=True,
                tolerance=tolerance, max_iterations=max_iterations, progress=progress,
            )  # fmt: skip
            found._record["findings"].append(
                "The model is not linear over this step: a single one made the fit worse, so this "
                "iterates instead."
            )
            return found
        warnings = unconverged(result) + _nonlinearity(gained, changes[0] / 2)
        if joint.controls.norm(x - reached):
            warnings.append("The step crosses a bound, and was cut there. Use exact=True.")

    variance = laplace.variance(live.weight)
    z = x[joint.z]
    theta = joint.theta(x)
    deviation = np.sqrt(variance.pointwise)
    prior = np.sqrt(sigma.diagonal)
    left = _theta_deviation(laplace, joint)
    values = {name: q.value + float(changes[j]) for j, (name, q) in enumerate(forecasts.items(), 1)}
    spreads = np.sqrt(column_inner(joint.controls, loads, solved)[1:].clip(0)).tolist()
    columns = {"fixed": live.point.z, "value": z, "change": z - live.point.z}
    rows = control_rows(result, {**columns, "deviation": deviation})
    for (name, q), spread in zip(fixed.items(), spreads, strict=True):
        own = {"fixed": q.value, "value": values[name], "change": values[name] - q.value}
        rows.append(quantity_row(name, **own, deviation=spread))
    sizes = np.abs(theta) / np.where(prior > 0, prior, np.inf)
    learned = entries.leading_rows(
        result, sizes + (prior > 0), {"theta": theta, "before": prior, "after": left}
    )
    learned = [entry for entry in learned if entry["before"]]
    warnings += _cautions(result, sigma, learned) + sigma.findings()
    record = laplace.record([*_findings(rows, learned), method], warnings, variance.error)
    record["hessian_actions"] = spent + start.point.actions
    record.update(exact=bool(exact), rows=rows, parameters=learned)
    return Marginal(
        record,
        result,
        estimate=live.to_object(z),
        deviation=live.to_object(deviation),
        theta=sigma.space.split(theta),
        theta_deviation=sigma.space.split(left),
        values=values,
        value_deviations=dict(zip(values, spreads, strict=True)),
        _laplace=laplace,
        _mean=z,
        _maps={
            "The estimate with θ uncertain": z,
            "The change from the estimate with θ fixed": z - live.point.z,
            "The standard deviation with θ uncertain": deviation,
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


def _nonlinearity(gained: float, promised: float) -> list[str]:
    if abs(gained - promised) <= _NOTICEABLE:
        return []
    return [
        f"The model is not linear over this step, which should lower the objective by "
        f"{promised:.3g} and {'lowers' if gained > 0 else 'raises'} it by {abs(gained):.3g}. "
        "Use exact=True (--exact)."
    ]


def _theta_deviation(laplace: Laplace, joint: Joint) -> Array:
    inverse = laplace.inverse
    sigma = joint.sigma
    vectors = sigma.root(inverse.vectors[joint.xi])
    beyond = 0.0 if inverse.complete else (sigma.diagonal - np.sum(vectors**2, axis=1)).clip(0)
    return np.sqrt(np.sum((vectors @ inverse.factor) ** 2, axis=1) + beyond)


def _findings(rows: list[Record], learned: list[Record]) -> list[str]:
    findings = [
        f"With θ uncertain, {row['label']} moves by {said(row, 'change')}, and has a standard "
        f"deviation of {said(row, 'deviation')}."
        if row["field"]
        else f"With θ uncertain, {row['label']} is {figure(row['value'], 4)} ± "
        f"{said(row, 'deviation', 2)}; with θ fixed it is {said(row, 'fixed', 4)}."
        for row in rows[:4]
    ]
    if learned:
        first = learned[0]
        best = min(learned, key=lambda entry: entry["after"] / entry["before"])
        narrowed = "They narrow no parameter by more than 5%."
        if best["after"] < 0.95 * best["before"]:
            ranges = f"from ± {best['before']:.2g} to ± {best['after']:.2g}"
            narrowed = f"They narrow {best['label']} most, {ranges}."
        findings.append(
            f"The data move {first['label']} most, by {first['theta']:.3g} ± {first['after']:.2g}. "
            + narrowed
        )
    return findings


def _cautions(result: Result, sigma: Covariance, learned: list[Record]) -> list[str]:
    warnings = []
    space = sigma.space
    size = abs(learned[0]["theta"]) / learned[0]["before"] if learned else 0.0
    if size > NormalDist().inv_cdf(1 - 0.005 / space.size):
        warnings.append(
            f"{learned[0]['label']} moves by {size:.3g} of its stated standard deviations. Either "
            "that is too small, or it stands in for an error that the model does not hold."
        )
    in_prior = (result.live.point.regularization_parameter_gradient != 0) & (sigma.diagonal > 0)
    if names := [name for name, count in entries.sums_by_name(space, in_prior).items() if count]:
        warnings.append(
            f"R depends on {', '.join(names)}. That is sound for the prior's mean, but not for a "
            "weight, which J always favours lowering: give a weight the deviation 0."
        )
    return warnings
