"""Newton's method in a trust region, on any Objective."""

from __future__ import annotations

from copy import deepcopy
from time import perf_counter

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.errors import SolveError
from hdsa_tape.inversion.bounded_model import local_model
from hdsa_tape.inversion.local_model import FEW_UNKNOWNS, fresh_memory
from hdsa_tape.inversion.records import Inversion, State, history_entry
from hdsa_tape.inversion.search import Search
from hdsa_tape.inversion.subproblem import Step
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.bounds import Bounds, within
from hdsa_tape.objective.protocol import Linearization, Objective, Run

_BLURRED = 1e-8  # a relative change of J that rounding or a solver's tolerance may hide
_FIRST_TRIALS = 12
_PATIENCE = 4  # iterations at the level of rounding, without a smaller gradient, before stopping


def trust_region(
    objective: Objective,
    z0: Array,
    theta: Array | None,
    near: Run,
    search: Search,
    memory: Record | None,
) -> tuple[Inversion, Linearization]:
    """Minimise J(·, θ) from z0, and return the outcome with the last linearisation.

    With `near`, nonlinear solves start from that run, and later from the iterate's. `memory` is
    that of the State to go on from, whose z is z0.
    """
    space = objective.controls
    descent = _Descent(objective, z0, theta, near, search, memory)
    started = perf_counter() - descent.memory["seconds"]
    history = descent.memory["history"]
    is_new = memory is None
    while True:
        descent.memory["seconds"] = perf_counter() - started
        if search.callback is not None and is_new:
            search.callback(State(descent.point.z.copy(), deepcopy(descent.memory)))
        verdict = descent.verdict(last=len(history) > search.max_iterations)
        if verdict is not None:
            break
        descent.iterate()
        is_new = True
    converged, message = verdict
    z = descent.point.z
    if search.bounds is not None:
        message += _on_bounds(space, search.bounds, z, descent.memory["clipped"])
    inversion = Inversion(
        estimate=space.to_object(z),
        objective=history[-1]["objective"],
        gradient_norm=history[-1]["gradient_norm"],
        converged=converged,
        message=message,
        history=history,
        hessian_actions=descent.memory["hessian_actions"],
        seconds=perf_counter() - started,
        z=z.copy(),
        model_runs=descent.memory["runs"],
    )
    return inversion, descent.point


def _on_bounds(space: Space, bounds: Bounds, z: Array, was_clipped: bool) -> str:
    count = space.count((z == bounds.lower) | (z == bounds.upper))
    text = f" {count} of {space.size} entries {'is' if count == 1 else 'are'} on a bound."
    if was_clipped:
        return f" The first guess was moved within the bounds.{text}"
    return text


class _Descent:
    """Accepts or rejects steps, adapts the radius, and decides when to stop."""

    def __init__(
        self,
        objective: Objective,
        z0: Array,
        theta: Array | None,
        near: Run,
        search: Search,
        memory: Record | None,
    ) -> None:
        self._objective = objective
        self._theta = theta
        self._starts_warm = near is not None
        self.space = objective.controls
        self.tolerance = search.tolerance
        self.euclidean = search.norm == "euclidean"
        bounds = search.bounds
        point = objective.at(within(bounds, z0), theta, near=near)
        free = 1.0 if bounds is None else bounds.free(point.z, point.gradient)
        g = self.space.norm(free * point.gradient)
        if not np.isfinite(g):
            raise SolveError("The gradient of J is not finite at the initial guess.")
        self.memory: Record = deepcopy(memory or {}) or {
            **fresh_memory(search.radius),
            "history": [history_entry(point, g, 0.0, 0.0, True, 0)],
            "seconds": 0.0,
            "idle": 0,  # iterations in a row that gained nothing but rounding
            "settled": False,  # whether Newton's step was negligible in one of those
        }
        # A State that an earlier release stored may lack these.
        self.memory.setdefault("runs", len(self.memory["history"]))
        self.memory.setdefault("sizes", self.space.sizes(point.z).tolist())
        self.memory.setdefault("units", objective.typical().tolist())
        self.memory.setdefault("clipped", self.space.any(z0 != point.z))
        self.memory["cold"] = not self._starts_warm
        self.memory["warm"] = point.is_warm
        self._target = self.tolerance * min(1.0, self.memory["history"][0]["gradient_norm"])
        # The Euclidean norm of several fields sees only that with the smallest units.
        enough = 0.1 * self._target if len(self.space.fields) == 1 else 0.0
        self._local = local_model(
            self.space.balanced(self.memory["units"]),
            point,
            self.memory,
            bounds,
            enough=enough,
            euclidean=self.euclidean,
            preconditioner=search.preconditioner,
        )

    @property
    def point(self) -> Linearization:
        return self._local.point

    def verdict(self, last: bool) -> tuple[bool, str] | None:
        """Return whether it has converged and why it stops, or None to go on."""
        history = self.memory["history"]
        g = history[-1]["gradient_norm"]
        count = len(history) - 1
        where = f"after {count} {'iteration' if count == 1 else 'iterations'} with ‖g‖₂ = {g:.2e}"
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
        if last:
            return False, f"Not converged: stopped at the limit {where}."
        return None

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
        retries = _FIRST_TRIALS if len(history) == 1 and not self.euclidean else 0
        while retries and trial is None and not self._at_rounding(step):
            retries -= 1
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
            memory["warm"] = trial.is_warm
        length = self.space.norm(step.vector)
        history.append(history_entry(self.point, g, length, radius, trial is not None, cg))

    def _try(self, step: Step) -> tuple[Linearization | None, float]:
        """Return the new point if it is accepted, and the actual over the predicted decrease."""
        point = self.point
        if not step.decrease > 0:
            return None, 0.0
        self.memory["runs"] += 1
        try:
            near = point.run if self._starts_warm else None
            trial = self._objective.at(self._local.arrival(step), self._theta, near=near)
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
