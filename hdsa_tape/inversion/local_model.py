"""The quadratic model of J at the iterate, and the choice of the method that minimises it."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.errors import IndefiniteError, SolveError
from hdsa_tape.inversion.factored import FactorDue, Factored, UnfitFactorError
from hdsa_tape.inversion.levenberg import LevenbergStep, ShiftedRegularization
from hdsa_tape.inversion.model_choice import FAR, convex_is_better
from hdsa_tape.inversion.regularization_norm import RegularizationNorm
from hdsa_tape.inversion.steihaug import TruncatedCG
from hdsa_tape.inversion.subproblem import ExactStep, Step, Subproblem
from hdsa_tape.linalg.basis import Metric
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.protocol import Linearization, hessian
from hdsa_tape.objective.restricted import masked

FEW_UNKNOWNS = 24  # so few that the whole Hessian costs no more than CG would
_NOT_QUADRATIC = 1.5  # the factor by which one step may change R's curvature along it


class LocalModel:
    """Gives steps from the iterate. They depend on it and on `memory` alone, so a run can resume.

    A factor from an earlier iterate changes them only within their tolerance.

    Parameters
    ----------
    enough
        A Euclidean norm of the gradient below which no step need aim.
    euclidean, preconditioner
        Use I, or the inverse of this operator, as the norm instead of H_R.
    residual
        As in `Search`.
    has_gauss_newton
        Whether the point offers `gauss_newton`.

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
        residual: float | None = None,
        has_gauss_newton: bool = False,
    ) -> None:
        self.point = point
        self._space = space
        self._memory = memory
        self._enough = enough
        self._euclidean = euclidean
        self._given = np.copy if euclidean else preconditioner
        self._residual = residual
        self._has_gauss_newton = has_gauss_newton
        self._factored = Factored(space, memory)
        self._norm = RegularizationNorm(space)
        self._subproblem: Subproblem | None = None
        self._overhead = 0
        self._metric: Metric | None = None

    @property
    def _fixed(self) -> Operator | None:
        """The norm's inverse that was given, until a factor takes over as the preconditioner."""
        return None if self._memory["factored"] else self._given

    def step(self) -> Step:
        """Return the step for the current radius, and count its actions."""
        while True:
            try:
                return self._step()
            except FactorDue:
                self._turn_to_factor()
            except UnfitFactorError:
                self._factored.discard()
                self._memory.update(factored=None, first_slope=None)
                self._forget()

    def _turn_to_factor(self) -> None:
        memory = self._memory
        memory.update(factored=True, adaptive=True)
        if self._given is not None:  # that slope was in another norm
            memory["first_slope"] = None
        objectives = [entry["objective"] for entry in memory["history"][-2:]]
        if objectives[0] - objectives[-1] > FAR * abs(objectives[0]):
            self.choose(convex=True)
        self._forget()

    def review_cost(self) -> None:
        """Between two iterations, turn to the factor if they have paid for one."""
        if self._factored.is_paid_for(self.point):
            self._turn_to_factor()

    def _step(self) -> Step:
        memory = self._memory
        try:
            step = self._solve_subproblem()
        finally:
            spent = max(self._actions(), memory["counted"])
            memory["hessian_actions"] += spent - memory["counted"]
            memory["counted"] = spent
        memory["radii"].append(memory["radius"])
        if memory["factored"]:
            memory["shift"] = step.shift
        return step

    def _actions(self) -> int:
        return self._overhead + (self._subproblem.actions if self._subproblem else 0)

    def _solve_subproblem(self) -> Step:
        memory = self._memory
        if memory["factored"]:
            self._factored.count_afresh()
        try:
            subproblem = self._subproblem or self._build(trust_norm=True)
            return subproblem.step(memory["radius"])
        except IndefiniteError:
            if memory["factored"]:
                raise UnfitFactorError from None
        self._overhead = self._actions()
        self._subproblem = None
        subproblem = self._build(trust_norm=False)
        return subproblem.step(memory["radius"])

    def _forget(self) -> None:
        """Drop the subproblem, as the iterate, the model or the norm has changed."""
        self._subproblem = None
        self._overhead = 0
        self._memory.update(counted=0, radii=[])

    def choose(self, *, convex: bool) -> None:
        """Take the convex model from here on, or Newton's."""
        convex = convex and (self._has_gauss_newton or self._space.size <= FEW_UNKNOWNS)
        if convex != self._memory["convex"]:
            self._memory["convex"] = convex
            self._forget()

    def convex_is_better(self, step: Step, ratio: float) -> bool:
        """Say which model should follow a step, of which `ratio` times the gain came true."""
        if not self._has_gauss_newton:
            return True
        return convex_is_better(self._space, self.point, self._memory, step, ratio)

    def corrected(self, trial: Linearization, step: Step) -> Array:
        """Return the z near a trial at which the gradient is what the model foresaw for a step.

        Precise data leave a narrow, curved valley. A straight step along it climbs the wall, and
        this second-order correction leads back down.
        """
        foreseen = self.point.gradient + self._hessian(step.vector[:, None])[:, 0]
        there = self._inside(trial)
        if self._has_gauss_newton or self._memory["factored"]:
            there = there.gauss_newton()
        load = trial.gradient - foreseen
        if there.free is not None:
            load = there.free * load
        solver = self._corrector(there, load)
        z = trial.z
        if solver.slope:
            z = z + solver.step(10 * solver.slope).vector
        self._memory["hessian_actions"] += 1 + solver.actions
        return z

    def _corrector(self, there: Linearization, load: Array) -> TruncatedCG:
        """Return the solver of a correction: by the factor, or else by the given preconditioner."""
        if self._fixed is not None:
            inverse = masked(self._fixed, there.free)
            solver = TruncatedCG(self._space, load, partial(hessian, there), inverse)
            solver.forcing = self._tightened(solver)
            return solver
        metric = masked(self._whole_norm().apply, there.free)

        def shifted(block: Array) -> Array:
            return hessian(there, block) + self._memory["shift"] * metric(block)

        return TruncatedCG(self._space, load, shifted, partial(self._factored.apply, there))

    def _tightened(self, solver: LevenbergStep | TruncatedCG) -> float:
        """Return the forcing that also reaches the `residual`, if one is asked for."""
        if self._residual is None or not solver.slope:
            return solver.forcing
        return min(solver.forcing, max(self._residual / solver.slope, 1e-12))

    def _inside(self, trial: Linearization) -> Linearization:
        """Return a trial on the entries that are off their bounds."""
        return trial

    def soft_directions(self, free: Array | None) -> Array:
        """Return a block of the directions in which a whole Hessian is all but zero."""
        if not self._memory["soft"]:
            return np.zeros((self._space.local_size, 0))
        whole = ExactStep(
            self._space, self.point.gradient, self._hessian, self._memory["scale"], free
        )
        self._memory["hessian_actions"] += whole.actions
        return whole.soft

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
                memory.update(quadratic=False, first_slope=None, radius=length, factored=None)
                self._factored.discard()
        self.point = trial
        self._metric = None
        self._factored.age()
        self._forget()

    def _charged_hessian(self, block: Array) -> Array:
        self._factored.charge(self.point)
        return self._hessian(block)

    def _hessian(self, block: Array) -> Array:
        point = self.point
        if self._memory["convex"] and self._has_gauss_newton:
            point = point.gauss_newton()
        product = hessian(point, block)
        if not np.isfinite(self._space.sum(product.sum())):
            raise SolveError(
                "The Hessian of J is not finite at this iterate. J must be twice differentiable: "
                "look for a square root, a power or a logarithm of zero."
            )
        return product

    def _whole_norm(self) -> Metric:
        """Return N on all entries. With a factor, no face needs an inverse of its own."""
        if self._metric is None:
            self._metric, actions = self._norm(self.point)
            self._overhead += actions
        if self._metric is None:
            raise UnfitFactorError
        return self._metric

    def _inverse_norm(self) -> Operator | None:
        """Return N⁻¹ as it was given, or from H_R; or None if that is unfit."""
        if self._memory["factored"]:
            return masked(self._whole_norm().solve, self.free)
        if self.free is None:  # the faces of one step count together
            self._factored.count_afresh()
        if self._fixed is not None or not self._memory["quadratic"]:
            return self._fixed
        metric, actions = self._norm(self.point)
        self._overhead += actions
        return None if metric is None else metric.solve

    def _build(self, trust_norm: bool) -> Subproblem:
        memory = self._memory
        solve = self._inverse_norm() if trust_norm else None
        if solve is None and self._space.size <= FEW_UNKNOWNS:
            subproblem = self._exact()
        else:
            subproblem = self._iterative(solve)
        if memory["radius"] is None:
            memory["radius"] = self._first_radius(subproblem.slope, has_norm=solve is not None)
        self._subproblem = subproblem
        for radius in memory["radii"]:  # only on resuming, after rejected steps
            subproblem.step(radius)
        return subproblem

    def _exact(self) -> Subproblem:
        memory = self._memory
        space = self._space
        g = self.point.gradient
        exact = ExactStep(space, g, self._hessian, memory["scale"], self.free, memory["convex"])
        if memory["convex"] and memory["stride"] is not None:
            first = space.spread(memory["sizes"])
            sizes = np.where(first > 0, np.maximum(first, np.abs(self.point.z)), np.inf)
            exact.reach = memory["stride"] * sizes
        memory["scale"] = exact.scale.tolist()
        memory["soft"] = bool(exact.soft.shape[1])
        if exact.actions == space.size and (
            memory["nullity"] is None or exact.nullity < memory["nullity"]
        ):
            memory["nullity"] = exact.nullity
        return exact

    def _iterative(self, solve: Operator | None) -> Subproblem:
        memory = self._memory
        space = self._space
        g = self.point.gradient
        regularization = self.point.regularization
        subproblem: LevenbergStep | TruncatedCG
        if solve is None and regularization is not None:
            mass = Metric(space.mass, space.solve_mass)
            shifted = ShiftedRegularization(space, regularization)
            subproblem = LevenbergStep(space, g, self._hessian, mass, shifted)
        elif solve is not None and memory["factored"]:
            norm = Metric(masked(self._whole_norm().apply, self.free), solve)
            factor = partial(self._factored.precondition, self.point)
            subproblem = LevenbergStep(space, g, self._hessian, norm, factor, memory["shift"])
        else:
            subproblem = TruncatedCG(space, g, self._charged_hessian, solve or space.solve_mass)
            subproblem.enough = self._enough * (space.norm(g) > 10 * self._enough)
        memory["first_slope"] = memory["first_slope"] or subproblem.slope
        fallen = subproblem.slope / memory["first_slope"]
        subproblem.forcing = min(subproblem.forcing, np.sqrt(fallen))
        if memory["factored"]:  # finer digits are those of rounding, once J hardly changes
            subproblem.forcing = max(subproblem.forcing, 1e-4)
        elif solve is not None:
            subproblem.forcing = self._tightened(subproblem)
        if self.free is not None:
            self.aim = self.aim or subproblem.forcing * subproblem.slope
            subproblem.forcing = min(subproblem.forcing, max(self.aim / subproblem.slope, 1e-4))
        if isinstance(subproblem, TruncatedCG):
            subproblem.accuracy = self._accuracy(subproblem.forcing)
        return subproblem

    def _accuracy(self, forcing: float) -> float:
        """Return the relative error that an action may have, in a step of this forcing.

        It reaches the step √λ times as large, for the largest eigenvalue λ of H against N. At the
        start, gᵀN⁻¹g is about λ J.
        """
        root = math.sqrt(abs(self.point.objective)) / self._memory["first_slope"]
        return float(forcing * min(1e-4, 1e-2 * root))

    def _first_radius(self, slope: float, *, has_norm: bool) -> float:
        size = abs(self.point.objective) or slope**2
        if self._euclidean:
            return 1.0
        if not has_norm and self._space.size > FEW_UNKNOWNS:
            return size / slope  # where the slope alone would end J
        # ½‖p‖²_N is in the units of J, and a step worth all of J is seldom right.
        return 0.1 * float(np.sqrt(2 * size))
