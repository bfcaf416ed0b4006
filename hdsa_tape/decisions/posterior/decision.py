"""`posterior`: how uncertain each unknown is, and why."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Estimate, QuantityChoice
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.derivative import require_live
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.decisions import method_notes
from hdsa_tape.decisions.posterior.summary import (
    MAP_TITLES,
    GradientEntry,
    GradientMethod,
    LeadingGradient,
    PosteriorRow,
    PosteriorSummary,
)
from hdsa_tape.decisions.posterior.third_derivatives import Gradients, gradients_in_theta
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array, column_inner, identity
from hdsa_tape.uncertainty.gaussian import solve
from hdsa_tape.uncertainty.laplace import Laplace, estimates
from hdsa_tape.uncertainty.rows import control_rows

# Up to _FEW entries of θ take an action each. Of more, _LEADING directions and _PROBES do.
_FEW = 600
_LEADING = 256
_PROBES = 64


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Answer):
    """The outcome of `posterior`.

    Attributes
    ----------
    from_prior, from_data, from_parameters, total
        The standard deviation of each unknown, of the estimate's kind: what the data leave to the
        prior, what their noise causes, what θ causes, and all three, which add in squares.
    quantities
        By name, a dictionary with a quantity's `value` and those four.
    information_gain
        From the prior to the posterior, in nats; None if the prior leaves a direction free.
    information_gain_gradient, variance_gradients
        By parameter, the derivative of that gain; and by quantity and then by parameter, that of
        `from_prior`² + `from_data`². The estimate follows θ. None where they were not computed.
    """

    _summary: PosteriorSummary
    from_prior: Any
    from_data: Any
    from_parameters: Any
    total: Any
    information_gain_gradient: dict[str, Array] | None
    variance_gradients: dict[str, dict[str, Array]] | None
    _laplace: Laplace
    _sigma: Covariance
    _quantities: list[PosteriorRow]

    @property
    def quantities(self) -> dict[str, dict[str, float]]:
        keys = ("value", *MAP_TITLES)
        return {row.label: {key: getattr(row, key) for key in keys} for row in self._quantities}

    @property
    def information_gain(self) -> float | None:
        return self._summary.information_gain

    def sample(self, count: int, seed: int = 0, *, parameters: bool = True) -> list[Estimate]:
        """Return draws whose standard deviation is `total`, or with θ exact if not `parameters`.

        Ask for all at once: a call factorises H_R 21 times.
        """
        count = validation.whole("count", count, 1)
        seed = validation.whole("seed", seed)
        laplace = self._laplace
        sigma = self._sigma
        draws = laplace.point.z[:, None] + laplace.sample(count, seed)
        if parameters and sigma.space.extrema(sigma.diagonal)[1] > 0:
            draws += _changes(laplace, sigma, sigma.space.random(count, seed + 2**41))
        return estimates(self._result.live, draws)


def posterior(
    result: Result,
    deviations: Deviations = None,
    *,
    covariance: Covariances = None,
    quantities: QuantityChoice = None,
    sensitivities: bool = True,
    tolerance: float | None = None,
    progress: bool = True,
) -> Posterior:
    """Map how uncertain the estimate is, and how much of that the prior, the noise and θ cause.

    With Γ = H⁻¹, the error of the estimate that holds θ fixed has the covariance
    Γ H_R Γ + Γ H_M Γ + D Σ Dᵀ. The eigenpairs below λ_min that this needs are found here.

    Parameters
    ----------
    result
        What `analyze` returned.
    deviations, covariance
        Σ, as for `budget`. A parameter that has none is taken as exact.
    quantities
        Those to give the same for, as for `forecast`.
    sensitivities
        Also find how θ changes the information gain and each quantity's variance. That takes two
        runs of the model for each eigenpair, up to about 260 runs.
    tolerance
        The relative error that a variance may have. By default 1%, and less while that is cheap.
    progress
        Whether to show the progress on stderr.
    """
    live = require_live(result).live
    chosen = Quantities(result, quantities)
    sigma = Covariance(result, deviations, covariance)
    before = live.point.actions
    laplace = Laplace(result, tolerance=tolerance, progress=progress)
    forecasts = chosen.at()
    variance = laplace.variance(live.weight)
    from_theta, probed = _from_theta(laplace, sigma)
    maps = _parts(variance.pointwise, laplace.from_data(live.weight).pointwise, from_theta)
    rows = [PosteriorRow(**row) for row in control_rows(result, {"value": live.point.z, **maps})]
    of_quantities = []
    if forecasts:
        slopes = gradients(forecasts)
        solved, through, from_data = solve(laplace.pencil, slopes, live.limit)
        through += np.column_stack([q.parameter_gradient for q in forecasts.values()])
        from_theta = column_inner(sigma.space, through, sigma.apply(through))
        parts = _parts(column_inner(laplace.space, slopes, solved), from_data, from_theta)
        for j, (name, q) in enumerate(forecasts.items()):
            deviations = {key: float(x[j]) for key, x in parts.items()}
            of_quantities.append(PosteriorRow(name, None, False, float(q.value), **deviations))

    gain = laplace.information_gain()
    found = Gradients()
    if sensitivities and sigma.space.size and (forecasts or gain is not None):
        try:
            found = gradients_in_theta(result, laplace, chosen, tolerance, progress)
        except SolveError as error:
            found = Gradients(method=GradientMethod(failure=str(error)))
    summary = PosteriorSummary(
        hessian_actions=live.point.actions - before + found.actions,
        gauss_newton=laplace.gauss_newton,
        missed=laplace.missed,
        information_gain=gain,
        rows=rows + of_quantities,
        gradients=_leading_gradients(result, sigma, found),
    ).explained(
        probed=probed,
        method=found.method,
        of_estimate=method_notes.of_estimate(result),
        others=method_notes.of_covariance(sigma) + method_notes.of_laplace(laplace, variance.error),
    )
    by_name = {name: sigma.space.split(x) for name, x in found.by_target.items()}
    return Posterior(
        summary,
        result,
        **{key: live.to_object(x) for key, x in maps.items()},
        information_gain_gradient=by_name.pop(None, None),
        variance_gradients={str(k): x for k, x in by_name.items()} if found.by_target else None,
        _laplace=laplace,
        _sigma=sigma,
        _quantities=of_quantities,
        _maps={title: ControlMap(maps[key]) for key, title in MAP_TITLES.items()},
    )


def _parts(posterior: Array, from_data: Array, from_theta: Array) -> dict[str, Array]:
    posterior = posterior.clip(0)
    from_theta = from_theta.clip(0)
    from_data = from_data.clip(0, posterior)
    # What is left of a difference at the level of rounding is no part.
    from_prior = np.where(posterior - from_data > 1e-12 * posterior, posterior - from_data, 0.0)
    variances = posterior + from_theta, from_prior, from_data, from_theta
    return dict(zip(MAP_TITLES, np.sqrt(variances), strict=True))


def _changes(laplace: Laplace, sigma: Covariance, white: Array) -> Array:
    """Return D L Ξ."""
    loads = laplace.point.mixed(sigma.root(white), gauss_newton=laplace.gauss_newton)
    return -laplace.inverse(loads)


def _from_theta(laplace: Laplace, sigma: Covariance) -> tuple[Array, float]:
    """Return diag(D Σ Dᵀ), and the share of it that is sampled."""
    space = sigma.space
    controls = laplace.controls
    uncertain = sigma.root(space.random(1, seed=0), transpose=True)[:, 0] != 0
    count = space.sum(int(uncertain.sum()))
    if not count:
        return np.zeros(controls.local_size), 0.0
    if count <= _FEW:
        return np.sum(_changes(laplace, sigma, identity(space, uncertain)) ** 2, axis=1), 0.0
    # The directions of ξ that the known modes feel most are exact, and the others probed.
    couplings = laplace.pencil.basis.couplings[:, : len(laplace.coefficients)]
    sizes = laplace.weights * np.sqrt(column_inner(controls, laplace.modes, laplace.modes))
    felt = sigma.root(couplings @ (laplace.coefficients * sizes), transpose=True)
    values, rotation = np.linalg.eigh(space.inner(felt, felt))
    kept = np.flatnonzero(values > 1e-10 * values[-1])[-_LEADING:]
    leading = felt @ (rotation[:, kept] / np.sqrt(values[kept]))
    probes = space.random(_PROBES, seed=0) / np.sqrt(_PROBES)
    probes -= leading @ space.inner(leading, probes)
    squares = _changes(laplace, sigma, np.hstack([leading, probes])) ** 2
    share = controls.sum(squares[:, -_PROBES:].sum()) / (controls.sum(squares.sum()) or 1.0)
    return squares.sum(axis=1), float(share)


def _leading_gradients(
    result: Result, sigma: Covariance, found: Gradients
) -> list[LeadingGradient]:
    deviation = np.sqrt(sigma.diagonal)
    leading = []
    stated = sigma.space.extrema(deviation)[1] > 0
    for name, gradient in found.by_target.items():
        columns = {"gradient": gradient, "deviation": deviation}
        rows = entries.leading_rows(
            result, np.abs(gradient * (deviation if stated else 1)), columns
        )
        leading.append(LeadingGradient(name, [GradientEntry(**row) for row in rows]))
    return leading
