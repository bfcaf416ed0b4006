"""Fresh noise in the data of a taped misfit, however that was written.

The misfit is a loss of some variables u of the graph, such as the readings or the state. Let S be
its curvature in them, as Gauss–Newton has it. If M = ½ (P u − d)ᵀW (P u − d), then S = PᵀW P, and
noise δ ~ N(0, W⁻¹) in the data d changes M by a constant and by

    −wᵀu,    where w = PᵀW δ ~ N(0, S).

So the data need not be known, and S holds any weights. A misfit of Sensors with a correlation or a
loss takes its noise itself: the root of its S is slow, and such a w can outweigh the bounded slope
of a robust loss.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pyadjoint import no_annotations

from hdsa_tape.aliases import Comm
from hdsa_tape.derivatives.engines.experiments import SummedEngine
from hdsa_tape.derivatives.engines.frozen import FrozenLinearization
from hdsa_tape.derivatives.equations.penalty import Penalty, PenaltyFunction
from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.sweeps import derivatives
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable
from hdsa_tape.linalg.lanczos_root import root_times
from hdsa_tape.linalg.space import Array, Part, Space
from hdsa_tape.linalg.sparse.layout import Stack
from hdsa_tape.objective.protocol import Linearization, Model, Objective, Run
from hdsa_tape.objective.proxy import ProxyObjective
from hdsa_tape.ranks import on_each

Loads = Mapping[Variable, Array]

_STEPS = 300
_PROBES = 16
_SAME = 0.01  # a change of the noise by less than this share is none
_FEW_STEPS = 50  # enough for a mass matrix, and not for an operator whose smooth modes would suffer


class _LossCurvature:
    """S, between the variables that the loss of a functional reads."""

    def __init__(
        self, functional: Functional, comm: Comm, apart: Collection[Variable] = ()
    ) -> None:
        terms = functional.plan(CONTROL, CONTROL, gauss_newton=True)[1]
        terms = [term for term in terms if term.row not in apart]
        self._terms = [(term, functional.point.get(term.matrix)) for term in terms]
        self._variables = list(dict.fromkeys(x for t in terms for x in (t.row, t.column)))
        self._comm = comm
        if not terms:
            return
        self._stack = Stack([x.layout for x in self._variables])
        self._space = Space(comm, [Part("loss", self._stack.local_size, self._stack.size)])
        # With rows of unit size, neither the variables' units nor their weights slow the root.
        self._scale = np.sqrt(self._row_norms())
        self._unscale = 1 / np.where(self._scale > 0, self._scale, np.inf)[:, None]

    def _row_norms(self) -> Array:
        """Estimate them within each variable's own block. That is exact for a diagonal."""
        signs = self._split(np.sign(self._space.random(_PROBES, seed=0)))
        images = {x: np.zeros_like(block) for x, block in signs.items()}
        for term, matrix in self._terms:
            if term.row is term.column:
                matrix.add_to(images[term.row], signs[term.row], term.scale)
        return np.sqrt(np.mean(self._stack.join(list(images.values())) ** 2, axis=1))

    def differs(self, other: _LossCurvature) -> bool:
        """Say whether that of the same loss at another point is another."""
        if self._variables != other._variables:
            return True
        if not self._terms:
            return False
        return self._space.any(np.abs(self._scale - other._scale) > _SAME * self._scale)

    def _split(self, block: Array) -> dict[Variable, Array]:
        pieces = map(np.ascontiguousarray, self._stack.split(block))
        return dict(zip(self._variables, pieces, strict=True))

    def _scaled(self, block: Array) -> Array:
        given = self._split(self._unscale * block)
        images = {x: np.zeros_like(piece) for x, piece in given.items()}
        for term, matrix in self._terms:
            matrix.add_to(images[term.row], given[term.column], term.scale)
            if term.mirrored:
                matrix.add_to(images[term.column], given[term.row], term.scale, transpose=True)
        return self._unscale * self._stack.join(list(images.values()))

    def draw(self, seed: list[int], steps: int) -> tuple[Loads, bool]:
        """Return w ~ N(0, S), without the concave directions, and whether the steps sufficed."""
        if not self._terms:
            return {}, True
        generator = np.random.default_rng([*seed, self._comm.rank])
        white = generator.standard_normal(self._stack.local_size)
        noise, converged = root_times(self._space, self._scaled, white, steps)
        return self._split(self._scale * noise), converged


class _Draw(NamedTuple):
    """w and u*; and for each misfit of Sensors, its noisy function and its weight in J."""

    loads: Loads
    origin: Loads
    stated: Mapping[Penalty, tuple[PenaltyFunction, float]]


class _NoisyRun(FrozenLinearization):
    """J − wᵀ(u − u*) at a run of the model, whose solutions and matrices it shares."""

    def __init__(self, plain: FrozenLinearization, draw: _Draw) -> None:
        loads, origin, stated = draw
        self._plain = plain
        self.program = plain.program
        self.systems = plain.systems
        self.made_systems = {}
        self.z = plain.z
        self.theta = plain.theta
        # The plain run must keep its own derivatives of a misfit that is replaced.
        self.point = plain.point.layer(CONTROL) if stated else plain.point
        self._weights = plain._weights
        self.regularization_value = plain.regularization_value
        self.loads = {x: -w for x, w in loads.items()}
        # Every rank has a copy of a scalar, which only its owner may count.
        own = [w @ (plain.point[x] - origin[x]) for x, w in loads.items() if x.layout.owned]
        self.objective = plain.objective - self.program.problem.comm.allreduce(float(sum(own)))
        for node, (function, weight) in stated.items():
            self.objective += weight * node.substitute(function, self.point)

    @property
    def run(self) -> FrozenLinearization:
        """The one without noise, which the engine may keep as its latest."""
        return self._plain

    @property
    def actions(self) -> int:
        return self._plain.actions

    @actions.setter
    def actions(self, count: int) -> None:
        self._plain.actions = count


@dataclass(frozen=True, eq=False)
class _NoisyEngine(ProxyObjective):
    draw: _Draw

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> Linearization:
        return _NoisyRun(self.inner.at(z, theta, near=near).run, self.draw)


class NoisyData(NamedTuple):
    """J with noise in its data, and the `load` by which that lowers ∇J at the estimate."""

    objective: Objective
    load: Array


class DataNoise:
    """Draws noise for the data of an objective, with the covariance that it has at one point."""

    @no_annotations
    def __init__(self, objective: Objective, run: FrozenLinearization) -> None:
        self._objective = objective
        self._run = run
        self._members = _members_of(objective)
        self._stated = on_each(self._members, partial(_stated_misfits, run))
        self._curvature = on_each(self._members, partial(self._curvature_at, run))

    def _curvature_at(self, run: FrozenLinearization) -> _LossCurvature:
        apart = {node.inputs[0] for node in self._stated}
        return _LossCurvature(run._misfit, run.program.problem.comm, apart)

    @no_annotations
    def is_exact_at(self, point: Linearization) -> bool:
        """Say whether the loss is a sum of squares as far as a point, so that S is the same there.

        Otherwise −wᵀu is what noise does only to first order.
        """
        members = self._members
        differs = on_each(members, lambda: self._curvature.differs(self._curvature_at(point.run)))
        return not (differs if members is None else members.allreduce(int(differs)))

    @staticmethod
    def of(model: Model, objective: Objective, point: Linearization) -> DataNoise | None:
        """Return that of an objective made from a model, or None unless its graph is frozen."""
        return DataNoise(objective, point.run) if model.engine == "frozen" else None

    @no_annotations
    def draw(self, seed: list[int]) -> NoisyData:
        """Return one draw. Each member of an Ensemble has its own experiments, and so its own."""
        run = self._run
        members = self._members
        seed = [*seed, 0 if members is None else members.rank]
        loads = self._curvature.draw(seed, _STEPS)[0]
        random = np.random.default_rng([*seed, 0, 1])  # each rank holds such a misfit whole
        stated = {
            node: (node.function.with_noise(random, weight**-0.5), weight)
            for node, weight in self._stated.items()
        }
        draw = _Draw(loads, {x: run.point[x] for x in loads}, stated)
        load = on_each(members, lambda: run.gradient - _NoisyRun(run, draw).gradient)
        if members is not None:
            load = members.allreduce(load)
        return NoisyData(_with_noise(self._objective, draw), load)

    @no_annotations
    def prior_load(self, point: Linearization, seed: list[int]) -> Array | None:
        """Return b ~ N(0, H_R) in the same way, or None unless R is plainly a sum of squares.

        A Matérn prior is one, and is spared the factors of a root of H_R.
        """
        program = self._run.program
        part = self._run._regularization_part
        if self._members is not None or part is None or point.regularization is None:
            return None
        controls = program.controls
        probe = controls.space.random(1, seed=0)
        whole = point.regularization.apply(probe)[:, 0]
        rows = part.hessian(controls.expand(probe), CONTROL, CONTROL, gauss_newton=True)
        gap = controls.restrict(rows, 1)[:, 0] - whole
        if np.any(controls.space.sizes(gap) > 1e-8 * controls.space.sizes(whole)):
            return None
        loads, converged = _LossCurvature(part, program.problem.comm).draw(seed, _FEW_STEPS)
        if not converged:
            return None
        return controls.restrict(derivatives(part.nodes, part.point, loads, CONTROL), 1)[:, 0]


def _stated_misfits(run: FrozenLinearization) -> dict[Penalty, float]:
    """Return those of Sensors that are terms of the loss, each with its weight in J."""
    multipliers = run._misfit.point.values
    read = {term.row for term in run._misfit.plan(CONTROL, CONTROL, gauss_newton=True)[1]}
    found = {}
    for node in run.program.graph.nodes:
        if isinstance(node, Penalty) and node.inputs[0] in read:
            weight = multipliers.get(node.multipliers[0], np.zeros(1))[0]
            if weight > 0:
                found[node] = float(weight)
    return found


def _members_of(objective: Objective) -> Comm | None:
    """Return the communicator over which J is summed, if it is."""
    while isinstance(objective, ProxyObjective):
        objective = objective.inner
    return objective.members if isinstance(objective, SummedEngine) else None


def _with_noise(objective: Objective, draw: _Draw) -> Objective:
    """Put the noise into the engine beneath any combinators."""
    if isinstance(objective, ProxyObjective):
        return replace(objective, inner=_with_noise(objective.inner, draw))
    if isinstance(objective, SummedEngine):
        return objective.with_local(partial(_NoisyEngine, draw=draw))
    return _NoisyEngine(objective, draw)
