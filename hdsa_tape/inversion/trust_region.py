"""Newton's method in a trust region, on any Objective."""

from __future__ import annotations

from copy import deepcopy
from time import perf_counter

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.errors import IndefiniteError, SolveError
from hdsa_tape.inversion.bounded_model import local_model
from hdsa_tape.inversion.flatness import is_flat
from hdsa_tape.inversion.local_model import FEW_UNKNOWNS
from hdsa_tape.inversion.records import Inversion, State, fresh_memory, history_entry
from hdsa_tape.inversion.search import Search
from hdsa_tape.inversion.subproblem import Step
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.bounds import Bounds, within
from hdsa_tape.objective.protocol import Linearization, Objective, Run

_BLURRED = 1e-8  # a relative change of J that rounding or a solver's tolerance may hide
_SLIGHT = 1e-7  # of J: where the convex model promises no more, only Newton's can judge
_MUCH = 1e-3  # of J
_NOISE = 1e-10  # of the size of a field
_EXACT_FIT = 1e-16  # of the first J
_CORRECTIONS = 3
_STRIDE = 0.3  # after a rejected step; see `fresh_memory`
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
    converged, message = descent.checked_for_flatness(*verdict)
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
        self._is_negligible = search.is_negligible
        self._starts_near = search.starts_near
        self.euclidean = search.norm == "euclidean"
        self._is_few = self.space.size <= FEW_UNKNOWNS and not self.euclidean
        bounds = self._bounds = search.bounds
        point = objective.at(within(bounds, z0), theta, near=near)
        free = 1.0 if bounds is None else bounds.free(point.z, point.gradient)
        g = self.space.norm(free * point.gradient)
        if not np.isfinite(g):
            raise SolveError("The gradient of J is not finite at the initial guess.")
        self.memory: Record = deepcopy(memory or {}) or {
            **fresh_memory(search.radius),
            **self._first_choices(search, point),
            "history": [history_entry(point, g, 0.0, 0.0, True, 0)],
            "seconds": 0.0,
            "idle": 0,  # iterations in a row that gained nothing but rounding
            "settled": False,  # whether Newton's step was negligible in one of those
        }
        # A State that an earlier release stored may lack these.
        self.memory = fresh_memory(None) | self.memory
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
            residual=search.residual,
            has_gauss_newton=search.has_gauss_newton,
        )

    def _first_choices(self, search: Search, point: Linearization) -> Record:
        """A bare fit starts with the convex model. Others keep Newton's while that serves."""
        if self.euclidean:
            return {}
        if not self._is_few and search.needs_factor and point.optimality_system() is not None:
            return {"factored": True, "adaptive": True, "convex": search.has_gauss_newton}
        if search.starts_near and search.has_gauss_newton:
            return {"factored": None if self._is_few else False, "adaptive": True, "convex": True}
        if not self._is_few:
            return {"factored": False}
        is_bare = point.regularization is None and search.preconditioner is None
        return {"adaptive": is_bare, "convex": is_bare}

    @property
    def point(self) -> Linearization:
        return self._local.point

    def verdict(self, last: bool) -> tuple[bool, str] | None:
        """Return whether it has converged and why it stops, or None to go on."""
        history = self.memory["history"]
        g = history[-1]["gradient_norm"]
        where = self._where()
        stalled = self.memory["idle"] >= _PATIENCE
        if g <= self.tolerance and (g == 0 or self._small_in_any_units(g, last or stalled)):
            return True, f"Converged {where}."
        if self._is_negligible is not None and (len(history) > 1 or self._starts_near):
            step = self._local.step()
            if step.interior and self._is_negligible(step.vector):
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
        return self._negligible(self._newton_step(), self.tolerance ** (1 if ending else 1.75))

    def _newton_step(self) -> Step:
        self._local.choose(convex=False)
        return self._local.step()

    def _step(self) -> Step:
        """Return the chosen model's step. The convex one cannot tell a minimiser from a saddle."""
        step = self._local.step()
        if self.memory["convex"] and self._is_slight(step):
            return self._newton_step()
        if step.concave and self._distrusts(step):
            self.memory["adaptive"] = True
            self._local.choose(convex=True)
            return self._local.step()
        return step

    def _distrusts(self, step: Step) -> bool:
        """Say whether a concave step promises too much to be worth a run, which may be long."""
        objective = self.point.objective
        if self.memory["adaptive"] or self._is_few:
            return step.decrease > _MUCH * abs(objective)
        # No sum of squares falls below zero. The first steps find the radius, and may overreach.
        is_under_way = len(self.memory["history"]) > 2 and not self.euclidean
        return is_under_way and 0 < objective < step.decrease

    def _is_slight(self, step: Step) -> bool:
        return self._within(step, 1e-12) or step.decrease <= _SLIGHT * abs(self.point.objective)

    def checked_for_flatness(self, converged: bool, message: str) -> tuple[bool, str]:
        """Return a verdict again, with what it is worth if J does not fix a few unknowns."""
        flat = self._flat_count() if converged else 0
        if not flat:
            return converged, message
        history = self.memory["history"]
        is_exact = abs(self.point.objective) <= _EXACT_FIT * abs(history[0]["objective"])
        directions = "one direction" if flat == 1 else f"{flat} directions"
        nullity = self.memory["nullity"]
        if is_exact or nullity is None or flat <= nullity:
            return True, f"{message} J is flat in {directions}, so other estimates fit as well."
        return False, (
            f"Not converged: J has become flat in {directions} {self._where()}, as it does where "
            "terms of a model merge or die out. Try another start, or fewer unknowns."
        )

    def _flat_count(self) -> int:
        point = self.point
        bounds = self._bounds
        free = None if bounds is None else bounds.free(point.z, point.gradient)
        if not self.memory["soft"] or (free is not None and not self.space.count(free)):
            return 0
        self._local.choose(convex=False)
        start = self.space.spread(np.array(self.memory["units"]))
        sizes = np.where(np.abs(point.z) > 1e-3 * start, np.abs(point.z), start)

        def run(z: Array) -> Linearization:
            return self._run(within(bounds, z))

        directions = self._local.soft_directions(free).T
        return sum(is_flat(self.space, point, v, sizes, run) for v in directions)

    def _where(self) -> str:
        history = self.memory["history"]
        count = len(history) - 1
        noun = "iteration" if count == 1 else "iterations"
        return f"after {count} {noun} with ‖g‖₂ = {history[-1]['gradient_norm']:.2e}"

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
        step = self._step()
        trial, ratio = self._try(step)
        # The first radius is a guess, so the first iteration searches for one that works.
        retries = _FIRST_TRIALS if len(history) == 1 and not self.euclidean else 0
        while retries and trial is None and not self._at_rounding(step):
            retries -= 1
            memory["radius"] = step.length / 4
            step = self._local.step()
            trial, ratio = self._try(step)
        radius = memory["radius"]
        convex = self._wants_convex(step, ratio)
        cg = memory["hessian_actions"] - before
        g = history[-1]["gradient_norm"] if trial is None else self._local.gradient_norm(trial)

        at_rounding = self._at_rounding(step)
        # In an ill-conditioned fit, rounding in g makes Newton's step longer than that.
        is_noise = ratio < 0.25 and (step.interior or memory["settled"])
        is_noise = is_noise and self._within(step, _NOISE)
        at_rounding = at_rounding or is_noise
        growing = ratio > 0.75 and not step.interior and not memory["idle"]
        recent = min(entry["gradient_norm"] for entry in history[-_PATIENCE - 1 :])
        if g < 0.5 * recent or not at_rounding:
            memory["idle"] = 0
        elif not growing:
            memory["idle"] += 1
        is_settled = memory["settled"] or is_noise or self._negligible(step, 1e-13)
        memory["settled"] = at_rounding and is_settled
        if memory["factored"] and memory["idle"] and memory["settled"] and self._within(step, 1e-9):
            # The step was exact, so more of them would only draw other errors of rounding.
            memory["idle"] = _PATIENCE

        if ratio < 0.25:
            memory["radius"] = step.length * (0.25 if trial is None else 0.5)
        elif ratio > 0.75 and not step.interior:
            exact = abs(ratio - 1) < 1e-6 and not self.euclidean
            memory["radius"] = radius * (100 if exact else 2.5)
        if trial is None:
            memory["stride"] = _STRIDE
        elif ratio > 0.9 and memory["stride"] is not None:
            memory["stride"] = min(1.5 * memory["stride"], 1e6)
        if trial is not None:
            self._local.move(trial, step)
            memory["warm"] = trial.is_warm
        self._local.choose(convex=convex)
        length = self.space.norm(step.vector)
        history.append(history_entry(self.point, g, length, radius, trial is not None, cg))
        self._local.review_cost()

    def _wants_convex(self, step: Step, ratio: float) -> bool:
        """Choose the model of the next step."""
        memory = self.memory
        if self.euclidean or self._is_slight(step):
            return False
        if ratio < 0.25 and (step.concave or self._is_few):
            memory["adaptive"] = True
        return memory["adaptive"] and self._local.convex_is_better(step, ratio)

    def _run(self, z: Array, origin: Linearization | None = None) -> Linearization:
        self.memory["runs"] += 1
        near = (origin or self.point).run if self._starts_warm else None
        return self._objective.at(z, self._theta, near=near)

    def _try(self, step: Step) -> tuple[Linearization | None, float]:
        """Return the new point if it is accepted, and the actual over the predicted decrease."""
        if not step.decrease > 0:
            return None, -np.inf
        try:
            trial = self._run(self._local.arrival(step))
            if (self.memory["factored"] or self._starts_near) and not self._is_slight(step):
                trial = self._corrected(trial, step)
            ratio = self._gain(trial, step) / step.decrease
            if ratio <= 1e-4:
                return None, ratio
            if ratio > 0 and np.isfinite(self.space.norm(trial.gradient)):
                return trial, ratio
        except SolveError:
            pass
        return None, -np.inf

    def _gain(self, trial: Linearization, step: Step) -> float:
        point = self.point
        gain = point.objective - trial.objective
        if max(abs(gain), step.decrease) <= _BLURRED * abs(point.objective):
            # The trapezoidal rule on the gradients suffers no cancellation.
            gain = -self.space.inner(point.gradient + trial.gradient, step.vector) / 2
        return float(gain)

    def _corrected(self, trial: Linearization, step: Step) -> Linearization:
        """Correct a trial that falls short of its promise, for as long as that closes the gap."""
        promised = self.point.objective - step.decrease
        for _ in range(_CORRECTIONS):
            gap = trial.objective - promised
            if gap < 0.75 * step.decrease:
                break
            try:
                better = self._run(self._local.corrected(trial, step), trial)
            except (SolveError, IndefiniteError):
                break
            if better.objective < trial.objective:
                trial = better
            if better.objective - promised > gap / 2:
                break
        return trial
