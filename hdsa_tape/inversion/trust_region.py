"""Newton's method in a trust region, on any Model."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from time import perf_counter

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.errors import SolveError
from hdsa_tape.inversion.bounded_model import BoundedModel
from hdsa_tape.inversion.local_model import FEW_UNKNOWNS, LocalModel, fresh_memory
from hdsa_tape.inversion.records import Inversion, State
from hdsa_tape.inversion.subproblem import Step
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.model import Linearization, Model
from hdsa_tape.problem.bounds import Bounds

Start = Callable[[Array, Linearization | None], Linearization]

MAX_ITERATIONS = 1000
_BLURRED = 1e-8  # a relative change of J that rounding or a solver's tolerance may hide
_FIRST_TRIALS = 12
_PATIENCE = 4  # iterations at the level of rounding, without a smaller gradient, before stopping


def minimize(
    model: Model,
    z0: Array,
    theta: Array | None = None,
    *,
    max_iterations: int | None = None,
    tolerance: float = 1e-8,
    norm: str = "regularization",
    preconditioner: Operator | None = None,
    radius: float | None = None,
    callback: Callable[[State], object] | None = None,
    memory: Record | None = None,
    start: Start | None = None,
    bounds: Bounds | None = None,
) -> tuple[Inversion, Linearization]:
    """Minimise J(·, θ) from z0, and return the outcome with the last linearisation.

    The user's tape is not touched. See `invert` for the other options.

    Parameters
    ----------
    preconditioner
        A positive definite V ↦ N⁻¹V to use in place of H_R⁻¹; N then measures the trust region.
    radius
        The first radius. Near the minimiser, a large one lets the first step be Newton's.
    memory
        That of the State to go on from, whose z is z0.
    start
        Gives the linearisation at a trial z from that at the iterate (None at first), and faster.
    bounds
        Keep within these, from z0 clipped to them. ‖g‖ then leaves out the entries that they hold.
    """
    news = memory is None
    start = start or (lambda z, _: model.linearize(z, theta))
    given = z0
    z0 = z0 if bounds is None else bounds.clip(z0)
    run = _Run(
        model, start, start(z0, None), memory, radius, tolerance, norm, preconditioner, bounds
    )
    if bounds is not None:
        run.memory.setdefault("clipped", bool(model.controls.sum(int(np.any(given != z0)))))
    started = perf_counter() - run.memory["seconds"]
    history = run.memory["history"]
    limit = MAX_ITERATIONS if max_iterations is None else max_iterations
    while True:
        run.memory["seconds"] = perf_counter() - started
        if callback is not None and news:
            callback(State(run.point.z.copy(), deepcopy(run.memory)))
        verdict = run.verdict(last=len(history) > limit)
        if verdict is not None:
            break
        run.iterate()
        news = True
    estimate = model.controls.to_objects(run.point.z)
    inversion = Inversion(
        estimate=estimate[0] if len(estimate) == 1 else estimate,
        objective=history[-1]["objective"],
        gradient_norm=history[-1]["gradient_norm"],
        converged=verdict[0],
        message=verdict[1] + _on_bounds(model.controls, bounds, run.point.z, run.memory),
        history=history,
        hessian_actions=run.memory["hessian_actions"],
        seconds=perf_counter() - started,
        z=run.point.z.copy(),
        model_runs=run.memory["runs"],
    )
    return inversion, run.point


def _on_bounds(space: Space, bounds: Bounds | None, z: Array, memory: Record) -> str:
    if bounds is None:
        return ""
    count = space.sum(np.count_nonzero((z == bounds.lower) | (z == bounds.upper)))
    moved = " The first guess was moved within the bounds." * memory["clipped"]
    return f"{moved} {count} of {space.size} entries {'is' if count == 1 else 'are'} on a bound."


def _entry(
    point: Linearization, g: float, step: float, radius: float, accepted: bool, cg: int
) -> Record:
    return {
        "objective": float(point.objective),
        "gradient_norm": g,
        "step": step,
        "radius": radius,
        "accepted": accepted,
        "cg": cg,
    }


class _Run:
    """Accepts or rejects steps, adapts the radius, and decides when to stop."""

    def __init__(
        self,
        model: Model,
        start: Start,
        point: Linearization,
        memory: Record | None,
        radius: float | None,
        tolerance: float,
        norm: str,
        preconditioner: Operator | None,
        bounds: Bounds | None,
    ) -> None:
        self._start = start
        self.space = model.controls
        self.tolerance = tolerance
        self.euclidean = norm == "euclidean"
        free = 1.0 if bounds is None else bounds.free(point.z, point.gradient)
        g = self.space.norm(free * point.gradient)
        if not np.isfinite(g):
            raise SolveError("The gradient of J is not finite at the initial guess.")
        self.memory: Record = deepcopy(memory or {}) or {
            **fresh_memory(radius),
            "history": [_entry(point, g, 0.0, 0.0, True, 0)],
            "seconds": 0.0,
            "idle": 0,  # iterations in a row that gained nothing but rounding
            "settled": False,  # whether Newton's step was negligible in one of those
        }
        self.memory.setdefault("runs", len(self.memory["history"]))
        self.memory.setdefault("sizes", self.space.sizes(point.z).tolist())
        self._target = tolerance * min(1.0, self.memory["history"][0]["gradient_norm"])
        self.memory.setdefault("units", model.typical().tolist())
        local = LocalModel if bounds is None else partial(BoundedModel, bounds=bounds)
        self._local: LocalModel = local(
            self.space.balanced(self.memory["units"]),
            point,
            self.memory,
            # The Euclidean norm of several fields sees only that with the smallest units.
            enough=0.1 * self._target * (len(self.space.fields) == 1),
            euclidean=self.euclidean,
            preconditioner=preconditioner,
        )

    @property
    def point(self) -> Linearization:
        return self._local.point

    def verdict(self, last: bool) -> tuple[bool, str] | None:
        """Return whether it has converged and why it stops, or None to go on."""
        history = self.memory["history"]
        g = history[-1]["gradient_norm"]
        count = len(history) - 1
        where = f"after {count} iteration{'s' * (count != 1)} with ‖g‖₂ = {g:.2e}"
        stalled = self.memory["idle"] >= _PATIENCE
        if g <= self.tolerance and (g == 0 or self._small_in_any_units(g, last or stalled)):
            return True, f"Converged {where}."
        if stalled and self.memory["settled"]:
            return True, (
                f"Converged {where}. That is above the tolerance of {self.tolerance:g}, but as "
                "small as rounding and the solvers' own tolerances allow."
            )
        if stalled:
            return False, (
                f"Not converged: no step lowers J {where}. Check that J is smooth here, that the "
                "model can be solved nearby, and that its solvers' tolerances are tight."
            )
        return (False, f"Not converged: stopped at the limit {where}.") if last else None

    def _small_in_any_units(self, g: float, ending: bool) -> bool:
        """Say whether a gradient under the tolerance is more than an effect of small units."""
        fallen = g <= self._target * (1.0 if self.space.size > FEW_UNKNOWNS else self.tolerance)
        if ending or (fallen and len(self.space.fields) == 1):
            gain = self._local.most_gain()
            if gain is not None and gain <= self.tolerance * abs(self.point.objective):
                return True
        return self._negligible(self._local.step(), self.tolerance ** (1 if ending else 1.75))

    def _negligible(self, step: Step, share: float) -> bool:
        """Say whether a Newton step gains under this share of J, or hardly moves any unknown."""
        still = self._within(step, max(1e-12, self.tolerance**1.5))
        return step.interior and (still or step.decrease <= share * abs(self.point.objective))

    def _within(self, step: Step, share: float) -> bool:
        """Say whether a step moves each field by less than a share of its size."""
        now = self.space.sizes(self.point.z)
        start = np.array(self.memory["sizes"])
        # A field that tends to zero is measured by what it was at the start.
        sizes = np.where(now <= 1e-10 * start, start, now)
        return bool((self.space.sizes(step.vector) <= share * sizes).all())

    def _at_rounding(self, step: Step) -> bool:
        return self._within(step, 1e-12) or step.decrease <= 1e-12 * abs(self.point.objective)

    def iterate(self) -> None:
        """Try one step, accept or reject it, and adapt the radius."""
        memory = self.memory
        history = self.memory["history"]
        before = memory["hessian_actions"]
        step = self._local.step()
        trial, ratio = self._try(step)
        # The first radius is a guess, so the first iteration searches for one that works.
        for _ in range(_FIRST_TRIALS if len(history) == 1 and not self.euclidean else 0):
            if trial is not None or self._at_rounding(step):
                break
            memory["radius"] = step.length / 4
            step = self._local.step()
            trial, ratio = self._try(step)
        radius = memory["radius"]
        cg = memory["hessian_actions"] - before
        g = history[-1]["gradient_norm"] if trial is None else self._local.gradient_norm(trial)

        at_rounding = self._at_rounding(step)
        growing = ratio > 0.75 and not step.interior and not memory["idle"]
        recent = min(entry["gradient_norm"] for entry in history[-_PATIENCE - 1 :])
        if g < 0.5 * recent or not at_rounding:
            memory["idle"] = 0
        elif not growing:
            memory["idle"] += 1
        memory["settled"] = at_rounding and (memory["settled"] or self._negligible(step, 1e-13))

        if ratio < 0.25:
            memory["radius"] = step.length * (0.25 if trial is None else 0.5)
        elif ratio > 0.75 and not step.interior:
            exact = abs(ratio - 1) < 1e-6 and not self.euclidean
            memory["radius"] = radius * (100 if exact else 2.5)
        if trial is not None:
            self._local.move(trial, step)
        length = self.space.norm(step.vector)
        history.append(_entry(self.point, g, length, radius, trial is not None, cg))

    def _try(self, step: Step) -> tuple[Linearization | None, float]:
        """Return the new point if it is accepted, and the actual over the predicted decrease."""
        point = self.point
        if not step.decrease > 0:
            return None, 0.0
        self.memory["runs"] += 1
        try:
            trial = self._start(self._local.arrival(step), point)
            decrease = point.objective - trial.objective
            if max(abs(decrease), step.decrease) <= _BLURRED * abs(point.objective):
                # The trapezoidal rule on the gradients suffers no cancellation.
                decrease = -self.space.inner(point.gradient + trial.gradient, step.vector) / 2
            ratio = float(decrease / step.decrease)
            if ratio > 1e-4 and np.isfinite(self.space.norm(trial.gradient)):
                return trial, ratio
        except SolveError:
            pass
        return None, 0.0
