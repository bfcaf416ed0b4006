"""A search by the user's own optimiser. Whether it converged is judged here, and not by it."""

from __future__ import annotations

from copy import deepcopy
from time import perf_counter

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.errors import InputError, SolveError
from hdsa_tape.inversion.bounded_model import local_model
from hdsa_tape.inversion.records import Inversion, State, fresh_memory, history_entry
from hdsa_tape.inversion.search import Search
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.bounds import Bounds, within
from hdsa_tape.objective.counted import Cost, Counted
from hdsa_tape.objective.protocol import Linearization, Objective, Run
from hdsa_tape.problem.minimization import Minimization, Optimizer
from hdsa_tape.user_code import call_user

_LEFT = 1e-4  # of what it gained: the most that it may leave, which is 1% of the way
_ROUNDING = 1e-12  # of J


def by_user_optimizer(
    objective: Objective,
    z0: Array,
    theta: Array | None,
    near: Run,
    search: Search,
    memory: Record | None,
) -> tuple[Inversion, Linearization]:
    """Minimise J(·, θ) from z0, and return the outcome with the last linearisation.

    Each evaluation that lowers J counts as an iteration.
    """
    assert search.optimizer is not None
    started = perf_counter()
    cost = Cost()
    space = objective.controls
    trail = _Trail(Counted(objective, cost), theta, near, search, memory)
    z = within(search.bounds, z0)
    trail.at(z)
    if search.max_iterations:
        task = Minimization(
            trail.at, objective, z, search.bounds, search.tolerance, search.max_iterations
        )
        z = _answer(search.optimizer, task, space, search.bounds)
    point = trail.at(z, is_end=True)
    converged, message = _verdict(objective, point, search, trail.history)
    inversion = Inversion(
        estimate=space.to_object(z),
        objective=trail.history[-1]["objective"],
        gradient_norm=trail.history[-1]["gradient_norm"],
        converged=converged,
        message=message,
        history=trail.history,
        hessian_actions=cost.actions,
        seconds=perf_counter() - started,
        z=z.copy(),
        model_runs=cost.runs,
    )
    return inversion, point


def _answer(optimizer: Optimizer, task: Minimization, space: Space, bounds: Bounds | None) -> Array:
    """Call the optimiser, and check what it returns."""
    try:
        returned = call_user(space.comm, optimizer, task)
    except SolveError as error:
        raise SolveError(
            f"your optimizer tried a point at which {error}; let it catch SolveError and step back"
        ) from error
    z = space.from_object(getattr(returned, "x", returned), "What the optimizer returned")
    inside = within(bounds, z)
    if space.any(np.abs(z - inside) > 1e-7 * space.spread(space.sizes(z))):
        raise InputError("What the optimizer returned lies outside task.lower and task.upper.")
    return inside


class _Trail:
    """Runs the model for the optimiser, each time from its best point so far, and lists those."""

    def __init__(
        self,
        objective: Counted,
        theta: Array | None,
        near: Run,
        search: Search,
        memory: Record | None,
    ) -> None:
        self._objective = objective
        self._theta = theta
        self._near = near
        self._search = search
        self._best: Linearization | None = None
        self._actions = 0
        # A resumed search starts at the last of these, which it lists again.
        self.history: list[Record] = deepcopy(memory["history"][:-1]) if memory else []

    def at(self, z: Array, *, is_end: bool = False) -> Linearization:
        space = self._objective.controls
        best = self._best
        if best is not None and not space.any(z != best.z):
            return best
        point = self._objective.at(z, self._theta, near=self._near)
        if best is None or is_end or point.objective < best.objective:
            self._accept(point, 0.0 if best is None else space.norm(z - best.z))
        return point

    def _accept(self, point: Linearization, step: float) -> None:
        bounds = self._search.bounds
        free = 1.0 if bounds is None else bounds.free(point.z, point.gradient)
        norm = self._objective.controls.norm(free * point.gradient)
        actions = self._objective.cost.actions
        self.history.append(history_entry(point, norm, step, 0.0, True, actions - self._actions))
        self._actions = actions
        self._best = point
        if self._near is not None:
            self._near = point.run
        if self._search.callback is not None:
            memory = {"history": self.history, "warm": point.is_warm, "cold": self._near is None}
            self._search.callback(State(point.z.copy(), deepcopy(memory)))


def _verdict(
    objective: Objective, point: Linearization, search: Search, history: list[Record]
) -> tuple[bool, str]:
    """Judge by the gain ½ gᵀH⁻¹g that one more Newton step promises, which has no units of z.

    It must be small beside J, and beside what the optimiser has gained. Without the second test,
    one that stayed at a predicted minimiser would seem to confirm the prediction.
    """
    first = history[0]
    norm = history[-1]["gradient_norm"]
    where = f"Your optimizer stopped with ‖g‖₂ = {norm:.2e}"
    if norm <= search.tolerance * min(1.0, first["gradient_norm"]):
        return True, f"Converged. {where}."
    space = objective.controls.balanced(objective.typical())
    step = local_model(space, point, fresh_memory(None), search.bounds).step()
    size = abs(point.objective)
    gained = first["objective"] - point.objective
    allowed = min(search.tolerance * size, max(_LEFT * gained, _ROUNDING * size))
    at_rounding = np.all(space.sizes(step.vector) <= 1e-10 * space.sizes(point.z))
    if step.interior and (step.decrease <= allowed or at_rounding):
        return True, f"Converged. {where}, and a Newton step would gain {step.decrease:.1e}."
    if not search.max_iterations:
        return False, f"Not converged. No step was allowed, and ‖g‖₂ = {norm:.2e}."
    return False, (
        f"Not converged. {where}, but a Newton step would lower J by another {step.decrease:.1e}. "
        "Tighten its own tolerances, let it take more iterations, or scale the controls alike."
    )
