"""`predict`: the estimate at a new θ."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate, QuantityChoice, Value
from hdsa_tape.analysis.active_set import multiplier_changes, multipliers
from hdsa_tape.analysis.continuation import Continuation
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.analysis.effects import most_moved
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.decisions import names
from hdsa_tape.decisions.prediction.summary import (
    ActiveSetChange,
    PredictedControl,
    PredictedQuantity,
    PredictionSummary,
    ThetaRange,
)
from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.inversion.records import State
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.bounds import Bounds
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.progress import Progress, reported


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


@interrupts_held()
@reported("Prediction")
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
    """Find the estimate at other values of the parameters. The tape stays as it is.

    That is z* + D θ, or with `exact` the minimiser of J(·, θ).
    Both keep to the problem's bounds: the first by clipping, with a warning. Its quantities are
    linear in θ, as `forecast` has them, and so are not those of the clipped estimate.

    Parameters
    ----------
    result
        What `analyze` returned.
    theta
        By parameter name, the change from the taped value: one number for all entries, an array,
        or a Function for a field.
    exact
        Follow the minimiser to θ by continuation, preconditioned with the result's curvature.
    projected
        For the linear prediction: True takes P D for D, at no Hessian action if the result holds
        eigenpairs. False takes one solve with H, and is the default at a minimiser.
    quantities
        Those to predict too, as for `forecast`.
    tolerance
        That of the continuation, as for `invert`.
    progress
        Whether to show the progress on stderr.

    Notes
    -----
    A parameter with a basis changes in multiples of its modes. If the estimate is no minimiser,
    both answers are those of the updated problem.
    """
    derivative = Derivative(result, projected)
    solution = derivative.solution
    space = solution.parameters
    change = space.from_names(theta, "theta")
    tolerance = validation.positive("tolerance", tolerance)
    exact = validation.flag("exact", exact)
    progress = validation.flag("progress", progress)
    if exact and projected:
        raise InputError("An exact prediction is not projected: drop exact= or projected=.")
    wanted = Quantities(solution, quantities)
    before = wanted.at()
    if exact:
        found = _by_continuation(result, derivative, change, wanted, tolerance, progress)
    else:
        found = _linear(derivative, change, before)
    sizes = zip(*map(solution.measure.sizes, (solution.z, found.z, found.step)), strict=True)
    summary = PredictionSummary(
        controls=[PredictedControl.like(a, a.value, b.value, step.value) for a, b, step in sizes],
        exact=exact,
        projected=derivative.projects_solves and not exact,
        hessian_actions=found.actions,
        model_runs=found.runs,
        change=solution.measure.norm(found.step),
        theta=[_extent(space, name, change) for name in space.parts if name in theta],
        quantities=[
            PredictedQuantity(name, before[name].value, found.values[name], subject)
            for name, subject in names.of_quantities(result, wanted).items()
        ],
    ).explained(
        leading=most_moved(result, found.step),
        labels=names.of_parameters(result),
        method=found.method,
        bounds=found.on_bounds,
        cautions=derivative.notes(),
    )
    return Prediction(summary, result, solution.controls.to_object(found.z))


@dataclass(frozen=True)
class _Predicted:
    """The new estimate z, its `step` from the old one, the quantities there, and the cost."""

    z: Array
    step: Array
    values: dict[str, float]
    method: str
    actions: int
    runs: int = 0
    on_bounds: ActiveSetChange | None = None


def _by_continuation(
    result: Result,
    derivative: Derivative,
    theta: Array,
    wanted: Quantities,
    tolerance: float,
    progress: bool,
) -> _Predicted:
    continuation = Continuation(result)
    prepared = derivative.actions
    runs = continuation.cost.runs
    with Progress("Continuation", enabled=progress) as bar:

        def watch(state: State) -> None:
            last = state.history[-1]["gradient_norm"]
            bar.update(None, f"‖g‖ = {last:.1e}")

        point = continuation.to(theta, tolerance, watch)
    return _Predicted(
        z=point.z,
        step=point.z - result.solution.z,
        values={name: forecast.value for name, forecast in wanted.at(point).items()},
        method=continuation.finding() if continuation.updated else "J",
        actions=prepared + continuation.cost.actions,
        runs=continuation.cost.runs - runs,
    )


def _linear(derivative: Derivative, theta: Array, before: dict[str, Forecast]) -> _Predicted:
    """Return z* + D θ, and Q + ∇_z Qᵀ Δz + ∇_θ Qᵀ θ."""
    solution = derivative.solution
    step = derivative.for_solves.derivative(theta)
    # Clipping would upset the balance of the two parts, which often almost cancel.
    values = {}
    for name, forecast in before.items():
        through_estimate = solution.controls.inner(forecast.gradient, step)
        direct = solution.parameters.inner(forecast.parameter_gradient, theta)
        values[name] = forecast.value + float(through_estimate) + float(direct)
    z = solution.z + step
    on_bounds = None
    if solution.bounds is not None:
        on_bounds = _changes_of_set(derivative, solution.bounds, step, theta)
        z = solution.bounds.clip(z)
        step = z - solution.z
    method = derivative.finding(derivative.projects_solves)
    return _Predicted(z, step, values, method, derivative.actions, on_bounds=on_bounds)


def _changes_of_set(
    derivative: Derivative, bounds: Bounds, step: Array, theta: Array
) -> ActiveSetChange:
    """Count the entries that a linear prediction takes across a bound, or should take off one."""
    solution = derivative.solution
    space = solution.controls
    z = solution.z + step
    crossed = space.count((bounds.clip(z) != z) & (step != 0))
    released = 0
    if not derivative.projects_solves:  # which, with eigenpairs, is to take no Hessian action
        before = multipliers(solution, bounds)
        after = before + multiplier_changes(solution, step[:, None], theta[:, None])[:, 0]
        released = space.count(before * after < 0)
    return ActiveSetChange(space.size, crossed, released)


def _extent(space: Space, name: str, vector: Array) -> ThetaRange:
    values = vector[space.rows[name]]
    low, high = space.extrema(values)
    return ThetaRange(name, space.count(values), low, high)
