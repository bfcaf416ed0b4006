"""Steps that keep to bounds: the quadratic model is minimised over a box, one face after another.

A round holds the entries that press on a bound, takes the usual step in the others, and clips it.
The first rounds go on from there even if the model has risen, since the next step mends what
clipping broke, and so find most of the right face at once. They may cycle, so later rounds search
along the clipped step and only descend. All this takes Hessian actions, and no run of the model.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.inversion.local_model import LocalModel
from hdsa_tape.inversion.regularization_norm import RegularizationNorm
from hdsa_tape.inversion.subproblem import Step
from hdsa_tape.linalg.space import Array, Space, column_inner
from hdsa_tape.objective.bounds import Bounds
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.objective.restricted import RestrictedPoint, masked, restricted_space

_BOLD = 8
_ROUNDS = 12
_MOST_ROUNDS = 60
_MENDING = 0.3  # of the radius, for the round after one that has reached it
_SHORTER = np.array([1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 256])


@dataclass(frozen=True)
class _Candidate:
    """A step p within the box, with the model's gradient g + H p and its decrease −m(p) there."""

    vector: Array
    gradient: Array
    decrease: float


@dataclass(frozen=True, eq=False)
class _OnFace(RestrictedPoint):
    """The quadratic model in the free entries, about a step at which its gradient is `slope`."""

    slope: Array

    @cached_property
    def gradient(self) -> Array:
        return self.mask * self.slope


def local_model(
    space: Space, point: Linearization, memory: Record, bounds: Bounds | None, **options: Any
) -> LocalModel:
    """Return the quadratic model at a point, whose steps keep to the bounds if there are any."""
    if bounds is None:
        return LocalModel(space, point, memory, **options)
    return BoundedModel(space, point, memory, bounds, **options)


class BoundedModel(LocalModel):
    """A LocalModel whose steps keep within `bounds`."""

    def __init__(
        self, space: Space, point: Linearization, memory: Record, bounds: Bounds, **options: Any
    ) -> None:
        super().__init__(space, point, memory, **options)
        self._bounds = bounds
        self._face: tuple[Array, Space, RegularizationNorm] | None = None
        self._latest: tuple[float, Step] | None = None

    def gradient_norm(self, point: Linearization) -> float:
        return self._space.norm(self._bounds.free(point.z, point.gradient) * point.gradient)

    def arrival(self, step: Step) -> Array:
        z = self.point.z
        bounds = self._bounds
        box = self._box()
        # z + (l − z) is l but for rounding, and an entry must be on its bound exactly to be held.
        reached = [step.vector <= box.lower, step.vector >= box.upper]
        return np.select(reached, [bounds.lower, bounds.upper], bounds.clip(z + step.vector))

    def most_gain(self) -> float | None:
        free = self._bounds.free(self.point.z, self.point.gradient)
        return self._on_face(free, self.point.gradient).most_gain()

    def corrected(self, trial: Linearization, step: Step) -> Array:
        return self._bounds.clip(super().corrected(trial, step))

    def _inside(self, trial: Linearization) -> Linearization:
        is_inside = (trial.z > self._bounds.lower) & (trial.z < self._bounds.upper)
        return RestrictedPoint(trial, self._space, is_inside.astype(float))

    def _forget(self) -> None:
        super()._forget()
        self._latest = None

    def _step(self) -> Step:
        if self._latest is None or self._latest[0] != self._memory["radius"]:
            before = self.point.actions
            self._factored.count_afresh()
            try:
                step = self._search()
            finally:
                self._memory["hessian_actions"] += self.point.actions - before
            self._latest = self._memory["radius"], step
        return self._latest[1]

    def _box(self) -> Bounds:
        return Bounds(self._bounds.lower - self.point.z, self._bounds.upper - self.point.z)

    def _search(self) -> Step:
        space = self._space
        box = self._box()
        memory = self._memory
        best = here = _Candidate(np.zeros(space.local_size), self.point.gradient, 0.0)
        free = box.free(here.vector, here.gradient)
        aim = None
        length = 0.0
        share = 1.0
        bold = True
        reached = False
        concave = False
        for count in range(1, _MOST_ROUNDS + 1):
            step = Step(0 * free, 0.0, 0.0, True)
            if space.norm(free * here.gradient):
                local = self._on_face(free, here.gradient, share)
                local.aim = aim
                step = local._step()
                aim = local.aim
                for key in ("first_slope", "scale", "soft", "nullity", "shift"):
                    memory[key] = local._memory[key]
                if memory["radius"] is None:
                    memory["radius"] = local._memory["radius"]
            length = max(length, step.length)
            reached = reached or not step.interior
            concave = concave or step.concave
            target = here.vector + step.vector
            inside = box.clip(target) == target
            clipped = space.sum(int(not inside.all()))
            there = self._along(here, step.vector, search=clipped and not bold)
            gain = there.decrease - best.decrease
            promised = here.decrease + step.decrease
            best = there if gain >= 0 else best
            kept = there is best and best.decrease >= (0.5 if reached else 0.9) * promised
            pressing = box.free(there.vector, there.gradient)
            settled = not (clipped or space.sum(int(np.any(pressing != free))))
            # A small gain shows that little is left only if no entry was kept from leaving.
            hindered = space.sum(int(np.any(box.free(here.vector, here.gradient) > free)))
            solved = kept and (settled or (gain < 0.05 * best.decrease and not hindered))
            if solved or (kept and reached and gain > 0.05 * best.decrease):
                break
            if count >= _ROUNDS and not clipped and best.decrease > 0:
                break
            if bold and count < _BOLD and not settled:
                # The clipped entries stay held for a round, as the gradient there is yet to settle.
                # And from the edge of the region a step should mend, rather than go further.
                here = there
                free = pressing * inside
                share *= 1.0 if step.interior else _MENDING
            elif bold or not clipped:
                bold = False
                share = 1.0
                here = best
                free = box.free(best.vector, best.gradient)
            else:
                here = best
                free = free * box.free(best.vector, -step.vector)
        return Step(best.vector, length, best.decrease, solved and not reached, concave)

    def _on_face(self, free: Array, gradient: Array, share: float = 1.0) -> LocalModel:
        """Return the model in the `free` entries, about a step at which it has this gradient."""
        if self._face is None or self._space.sum(int(np.any(free != self._face[0]))):
            space = restricted_space(self._space, free)
            self._face = free, space, RegularizationNorm(space)
        _, space, norm = self._face
        radius = self._memory["radius"]
        local = LocalModel(
            space,
            _OnFace(self.point, space, free, gradient),
            {**self._memory, "radii": [], "radius": radius and share * radius},
            enough=self._enough,
            euclidean=self._euclidean,
            preconditioner=self._fixed and masked(self._fixed, free),
            residual=self._residual,
            has_gauss_newton=self._has_gauss_newton,
        )
        local.free = free
        local._factored = self._factored
        local._metric = self._whole_norm() if self._memory["factored"] else None
        local._norm = norm
        return local

    def _along(self, start: _Candidate, direction: Array, *, search: bool) -> _Candidate:
        """Return the clipped step, or with `search` the best of it and of shorter ones."""
        box = self._box()
        lengths = [1.0]
        if search:
            room = np.where(direction > 0, box.upper, box.lower) - start.vector
            moving = (direction != 0) & (room != 0)
            first = self._space.extrema(room[moving] / direction[moving])[0]
            # Up to the first bound that it meets, the step is sure to descend.
            lengths += [*_SHORTER[first < _SHORTER], min(first * (1 + 1e-12), 1.0)]
        return self._evaluate(
            np.column_stack([box.clip(start.vector + t * direction) for t in lengths])
        )

    def _evaluate(self, steps: Array) -> _Candidate:
        """Return the best of a block of steps."""
        g = self.point.gradient[:, None]
        products = self._hessian(steps)
        decreases = -column_inner(self._space, steps, g + products / 2)
        j = int(np.argmax(decreases))
        return _Candidate(steps[:, j], g[:, 0] + products[:, j], float(decreases[j]))
