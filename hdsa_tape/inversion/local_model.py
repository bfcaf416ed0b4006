"""The quadratic model of J at the iterate, and the choice of the method that minimises it."""

from __future__ import annotations

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.errors import IndefiniteError, SolveError
from hdsa_tape.inversion.levenberg import LevenbergStep
from hdsa_tape.inversion.regularization_norm import RegularizationNorm
from hdsa_tape.inversion.steihaug import TruncatedCG
from hdsa_tape.inversion.subproblem import ExactStep, Step, Subproblem
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.protocol import Linearization, hessian

FEW_UNKNOWNS = 24  # so few that the whole Hessian costs no more than CG would
_NOT_QUADRATIC = 1.5  # the factor by which one step may change R's curvature along it


def fresh_memory(radius: float | None) -> Record:
    """Return the entries of the optimiser's memory that LocalModel reads and writes."""
    return {
        "radius": radius,
        "hessian_actions": 0,
        "counted": 0,  # the actions at this iterate that the total holds already
        "radii": [],  # those asked for at this iterate
        "first_slope": None,
        "scale": None,
        "quadratic": True,  # whether R has been near enough to it for H_R to be the norm
    }


class LocalModel:
    """Gives steps from the iterate. They depend on it and on `memory` alone, so a run can resume.

    Parameters
    ----------
    enough
        A Euclidean norm of the gradient below which no step need aim.
    euclidean, preconditioner
        Use I, or the inverse of this operator, as the norm instead of H_R.

    Attributes
    ----------
    free
        On a face of the bounds, 1 on the entries that may move.
    aim
        The residual, in the norm of N⁻¹, at which a step is good enough. The first step sets it.
    """

    free: Array | None = None
    aim: float | None = None

    def __init__(
        self,
        space: Space,
        point: Linearization,
        memory: Record,
        *,
        enough: float = 0.0,
        euclidean: bool = False,
        preconditioner: Operator | None = None,
    ) -> None:
        self.point = point
        self._space = space
        self._memory = memory
        self._enough = enough
        self._euclidean = euclidean
        self._fixed = np.copy if euclidean else preconditioner
        self._norm = RegularizationNorm(space)
        self._subproblem: Subproblem | None = None
        self._overhead = 0

    def step(self) -> Step:
        """Return the step for the current radius, and count its actions."""
        memory = self._memory
        try:
            subproblem = self._subproblem or self._build(trust_norm=True)
            step = subproblem.step(memory["radius"])
        except IndefiniteError:
            self._overhead += self._subproblem.actions if self._subproblem else 0
            subproblem = self._build(trust_norm=False)
            step = subproblem.step(memory["radius"])
        memory["radii"].append(memory["radius"])
        spent = max(self._overhead + subproblem.actions, memory["counted"])
        memory["hessian_actions"] += spent - memory["counted"]
        memory["counted"] = spent
        return step

    def gradient_norm(self, point: Linearization) -> float:
        """Return the norm of what must vanish at a minimiser."""
        return self._space.norm(point.gradient)

    def arrival(self, step: Step) -> Array:
        """Return where a step leads."""
        return self.point.z + step.vector

    def most_gain(self) -> float | None:
        """Return a bound on what a Newton step gains, if one is to be had at no action."""
        cheap = self._fixed is None and self._memory["quadratic"]
        return self._norm.most_gain(self.point) if cheap else None

    def move(self, trial: Linearization, step: Step) -> None:
        """Take an accepted step, and give up the norm of H_R if that changed much along it."""
        memory = self._memory
        space = self._space
        p = step.vector[:, None]
        old = self.point.regularization
        new = trial.regularization
        if memory["quadratic"] and self._fixed is None and old is not None and new is not None:
            before, after = (
                space.inner(p, regularization.apply(p)).item() for regularization in (old, new)
            )
            if abs(after - before) > (1 - 1 / _NOT_QUADRATIC) * max(abs(before), abs(after)):
                few = space.size <= FEW_UNKNOWNS
                length = None if few else float(np.sqrt(space.inner(p, space.mass(p)).item()))
                memory.update(quadratic=False, first_slope=None, radius=length)
        self.point = trial
        self._subproblem = None
        self._overhead = 0
        memory.update(counted=0, radii=[])

    def _hessian(self, block: Array) -> Array:
        product = hessian(self.point, block)
        if not np.isfinite(self._space.sum(product.sum())):
            raise SolveError(
                "The Hessian of J is not finite at this iterate. J must be twice differentiable: "
                "look for a square root, a power or a logarithm of zero."
            )
        return product

    def _build(self, trust_norm: bool) -> Subproblem:
        point = self.point
        memory = self._memory
        space = self._space
        g = point.gradient
        regularization = point.regularization
        solve = self._fixed if trust_norm else None
        if solve is None and trust_norm and memory["quadratic"]:
            solve, self._overhead = self._norm(point)
        subproblem: ExactStep | LevenbergStep | TruncatedCG
        if solve is None and space.size <= FEW_UNKNOWNS:
            subproblem = ExactStep(space, g, self._hessian, memory["scale"], self.free)
            memory["scale"] = subproblem.scale.tolist()
        else:
            if solve is None and regularization is not None:
                subproblem = LevenbergStep(space, g, self._hessian, regularization)
            else:
                subproblem = TruncatedCG(space, g, self._hessian, solve or space.solve_mass)
                subproblem.enough = self._enough * (space.norm(g) > 10 * self._enough)
            memory["first_slope"] = memory["first_slope"] or subproblem.slope
            fallen = subproblem.slope / memory["first_slope"]
            subproblem.forcing = min(subproblem.forcing, np.sqrt(fallen))
            if self.free is not None:
                self.aim = self.aim or subproblem.forcing * subproblem.slope
                subproblem.forcing = min(subproblem.forcing, max(self.aim / subproblem.slope, 1e-4))
        if memory["radius"] is None:
            size = abs(point.objective) or subproblem.slope**2
            if self._euclidean:
                memory["radius"] = 1.0
            elif solve is None and space.size > FEW_UNKNOWNS:
                memory["radius"] = size / subproblem.slope  # where the slope alone would end J
            else:
                # ½‖p‖²_N is in the units of J, and a step worth all of J is seldom right.
                memory["radius"] = 0.1 * float(np.sqrt(2 * size))
        self._subproblem = subproblem
        for radius in memory["radii"]:  # only on resuming, after rejected steps
            subproblem.step(radius)
        return subproblem
