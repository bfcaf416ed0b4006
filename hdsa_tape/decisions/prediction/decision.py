"""`predict`: the estimate at a new θ."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate, QuantityChoice, Value
from hdsa_tape.analysis.active_set import multiplier_changes, releasable
from hdsa_tape.analysis.derivative import Derivative, require_live
from hdsa_tape.analysis.entries import from_names
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.decisions import method_notes
from hdsa_tape.decisions.prediction.summary import (
    ActiveSetChange,
    PredictedQuantity,
    PredictionSummary,
    ThetaRange,
)
from hdsa_tape.errors import InputError
from hdsa_tape.inversion.records import State
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.problem.bounds import Bounds
from hdsa_tape.progress import Progress, convergence
from hdsa_tape.robustness.continuation import Continuation


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Answer):
    """The outcome of `predict`.

    Attributes
    ----------
    estimate
        The estimate at the new θ: a Function or a float, or a list of them for several controls.
    change
        Its distance from the old one, in the norm W_z.
    values
        The quantities of interest there, by name.
    projected
        Whether only the change in the informed subspace was predicted.
    """

    _summary: PredictionSummary
    estimate: Estimate

    @property
    def change(self) -> float:
        return self._summary.change

    @property
    def values(self) -> dict[str, float]:
        return {quantity.name: quantity.after for quantity in self._summary.quantities}

    @property
    def projected(self) -> bool:
        return self._summary.projected


def predict(
    result: Result,
    theta: Mapping[str, Value],
    *,
    exact: bool = False,
    projected: bool | None = None,
    quantities: QuantityChoice = None,
    tolerance: float = 1e-8,
    progress: bool = True,
) -> Prediction:
    """Return z* + D θ, or the minimiser of J(·, θ). The tape stays as it is.

    Both keep to the problem's bounds: the first by clipping, with a warning.

    Parameters
    ----------
    result
        What `analyze` returned.
    theta
        By parameter name, the change from the taped value: one number for all entries, an array,
        or a Function for a field.
    exact
        Follow the minimiser to θ by continuation, preconditioned with the eigenpairs.
    projected
        For the linear prediction: True takes P D for D, at no Hessian action, and False takes one
        solve with H. The default is False at a minimiser.
    quantities
        Those to predict too, as for `forecast`.
    tolerance
        That of the continuation, as for `invert`.
    progress
        Whether to show the progress on stderr.
    """
    derivative = Derivative(require_live(result), projected)
    live = result.live
    space = live.model.parameters
    controls = live.model.controls
    vector = from_names(space, "theta", theta)
    tolerance = validation.positive("tolerance", tolerance)
    if exact and projected:
        raise InputError("An exact prediction is not projected: drop exact= or projected=.")
    wanted = Quantities(result, quantities)
    before = wanted.at()
    on_bounds = None
    if exact:
        continuation = Continuation(result)
        spent = derivative.actions
        with Progress("Continuation", enabled=progress) as bar:

            def watch(state: State) -> None:
                first, last = (state.history[i]["gradient_norm"] for i in (0, -1))
                bar.update(convergence(first, last, tolerance), f"‖g‖ = {last:.1e}")

            arrival = continuation.follow(vector, tolerance, watch)
        z = arrival.point.z
        actions = spent + arrival.actions
        runs = arrival.runs
        step = z - live.point.z
        after = {name: there.value for name, there in wanted.at(arrival.point).items()}
        method = continuation.finding() if continuation.updated else "J"
    else:
        step = derivative.apply(vector)
        z = live.point.z + step
        if live.bounds is not None:
            on_bounds = _changes_of_set(derivative, live.bounds, step, vector)
            z = live.bounds.clip(z)
            step = z - live.point.z
        actions = derivative.actions
        runs = 0
        after = {
            name: here.value
            + float(controls.inner(here.gradient, step))
            + float(space.inner(here.parameter_gradient, vector))
            for name, here in before.items()
        }
        method = derivative.finding(derivative.projects_solves)
    summary = PredictionSummary(
        exact=bool(exact),
        projected=derivative.projects_solves and not exact,
        hessian_actions=actions,
        model_runs=runs,
        change=live.norm(step),
        theta=[_extent(space, name, vector) for name in space.parts if name in theta],
        quantities=[PredictedQuantity(name, before[name].value, after[name]) for name in after],
    ).explained(
        norm=live.norm(live.point.z),
        method=method,
        bounds=on_bounds,
        cautions=method_notes.of_derivative(derivative),
    )
    return Prediction(summary, result, live.to_object(z))


def _changes_of_set(
    derivative: Derivative, bounds: Bounds, step: Array, theta: Array
) -> ActiveSetChange:
    """Count the entries that a linear prediction takes across a bound, or should take off one."""
    live = derivative.live
    space = live.model.controls
    z = live.point.z + step
    crossed = space.sum(np.count_nonzero((bounds.clip(z) != z) & (step != 0)))
    released = 0
    if not derivative.projects_solves:  # which promises to take no Hessian action
        before = releasable(live, bounds)
        after = before + multiplier_changes(live, step[:, None], theta[:, None])[:, 0]
        released = space.sum(np.count_nonzero(before * after < 0))
    return ActiveSetChange(space.size, int(crossed), int(released))


def _extent(space: Space, name: str, vector: Array) -> ThetaRange:
    values = vector[space.rows[name]]
    low, high = space.extrema(values)
    return ThetaRange(name, int(space.sum(np.count_nonzero(values))), low, high)
