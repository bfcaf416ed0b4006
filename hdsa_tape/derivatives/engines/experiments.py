"""J = Σ Jₘ over the members of a Firedrake Ensemble, each of which tapes its own experiments.

The members share z and θ. Each runs the whole method on the same sums, and so takes the same steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, partial, reduce
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI

from hdsa_tape.aliases import Comm, Ensemble, Norm
from hdsa_tape.derivatives.engines.agreed_system import AgreedSystem, in_step
from hdsa_tape.derivatives.engines.engine import Engine
from hdsa_tape.derivatives.engines.ensemble import require_copies, same_estimate
from hdsa_tape.derivatives.engines.frozen import FrozenLinearization
from hdsa_tape.derivatives.engines.regularization_hessian import TapedRegularization
from hdsa_tape.errors import InputError, TapeError
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.linalg.sparse.bordered import Bordered
from hdsa_tape.notes import Note
from hdsa_tape.objective.counted import Cost
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.protocol import Forecast, Linearization, Objective, Regularization, Run
from hdsa_tape.objective.sparse_system import SparseSystem, Summand, Summands
from hdsa_tape.ranks import on_each

T = TypeVar("T")


def _total(members: Comm, local: Array) -> Array:
    total = np.array(local, dtype=float, order="C")
    members.Allreduce(MPI.IN_PLACE, total)
    return total


def _summed_term(members: Comm, local: Summand) -> Summand:
    """Return the sum of the members' terms. Each gets the others' equations beside its own."""

    def assemble() -> Bordered:
        own = on_each(members, lambda: local.matrix)
        matrices = members.allgather(own.detached())
        return reduce(Bordered.plus, (matrix.on(own.comm) for matrix in matrices))

    return Summand(
        lambda block: _total(members, on_each(members, lambda: local.apply(block))), assemble
    )


class SummedRegularization:
    """H_R = Σ H_R,ₘ. Each is a multiple of the others or zero, so one member can solve with it."""

    def __init__(self, local: Regularization | None, members: Comm, space: Space) -> None:
        self._local = local
        self._members = members
        trial = space.random(1, seed=0)
        image = on_each(members, lambda: local.apply(trial) if local else 0 * trial)[:, 0]
        total = _total(members, image)
        sizes = members.allgather(space.norm(image) if local else -1.0)
        self._lead = int(np.argmax(sizes))
        image = members.bcast(image, self._lead)
        self._factor = space.inner(image, total) / space.inner(image, image) if max(sizes) else 1.0
        if (space.sizes(total - self._factor * image) > 1e-9 * space.sizes(total)).any():
            raise InputError(
                "the members of the Ensemble have different regularizations. Give each the same "
                "R or a multiple of it, or give the whole of R to one."
            )

    def _on_lead(self, work: Callable[[], T]) -> T:
        leads = self._members.rank == self._lead
        result = on_each(self._members, lambda: work() if leads else None)
        return self._members.bcast(result, self._lead)

    def apply(self, block: Array) -> Array:
        local = self._local
        return self._on_lead(lambda: self._factor * local.apply(block) if local else block)

    def factorize(self, shift: Array | None = None) -> Operator:
        local = self._local if self._members.rank == self._lead else None
        scaled = None if shift is None else shift / self._factor
        solve = on_each(self._members, lambda: local.factorize(scaled) if local else np.copy)
        return lambda block: self._on_lead(lambda: solve(block) / self._factor)

    def term(self, comm: Comm) -> Summand:
        """Return H_R with its matrix, on a member's own communicator."""
        local = self._local

        def apply(block: Array) -> Array:
            assert isinstance(local, TapedRegularization)
            return self._factor * local.by_sweeps(block)

        def assemble() -> Bordered:
            assert isinstance(local, TapedRegularization)
            return local.matrix().times(self._factor).detached()

        return Summand(
            lambda block: self._on_lead(partial(apply, block)),
            lambda: self._on_lead(assemble).on(comm),
        )


class SummedLinearization:
    """See `Linearization`. `local` is this member's term, and `cost` counts the actions."""

    free = None

    def __init__(self, local: Linearization, space: Space, members: Comm, cost: Cost) -> None:
        self.local = local
        self.cost = cost
        self.z = local.z
        self.theta = local.theta
        self.run = local.run
        self._space = space
        self._members = members
        terms = np.array([local.objective, local.regularization_value, local.is_warm])
        totals = _total(members, terms)
        self.objective = float(totals[0])
        self.regularization_value = float(totals[1])
        self.is_warm = bool(totals[2])

    @property
    def actions(self) -> int:
        return self.cost.actions

    def _sum(self, work: Callable[[], Array]) -> Array:
        return _total(self._members, on_each(self._members, work))

    @cached_property
    def gradient(self) -> Array:
        return self._sum(lambda: self.local.gradient)

    @cached_property
    def parameter_gradient(self) -> Array:
        return self._sum(lambda: self.local.parameter_gradient)

    def misfit_hessian(self, block: Array) -> Array:
        self.cost.actions += block.shape[1]
        return self._sum(partial(self.local.misfit_hessian, block))

    def action(self, block: Array) -> tuple[Array, Array]:
        self.cost.actions += block.shape[1]
        rows = self._sum(lambda: np.vstack(self.local.action(block)))
        return rows[: len(self.z)], rows[len(self.z) :]

    def mixed(self, block: Array) -> Array:
        self.cost.actions += block.shape[1]
        return self._sum(partial(self.local.mixed, block))

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        self.cost.actions += block.shape[1]
        rows = self._sum(lambda: np.vstack(self.local.parameter_action(block)))
        return rows[: len(self.z)], rows[len(self.z) :]

    def optimality_system(self) -> OptimalitySystem | None:
        """Return the system of all the experiments, which every member holds whole."""
        run = self.run
        members = self._members
        is_frozen = isinstance(run, FrozenLinearization)
        costs = members.allgather(run.systems.cost_for(members.size) if is_frozen else None)
        if None in costs or self.regularization is None:
            return None
        gauss_newton = self.local is not run
        key = ("summed", gauss_newton)
        if not all(members.allgather(key in run.made_systems)):
            local = on_each(members, partial(run.misfit_term, gauss_newton))
            workspace = run.systems.workspace
            workspace.limit = min(members.allgather(workspace.limit))
            terms = Summands(
                self._space,
                max(costs, key=lambda cost: cost.nbytes),
                _summed_term(members, local),
                self.regularization.term(self._space.comm),
                workspace,
                partial(members.allreduce, op=MPI.MAX),
            )
            run.made_systems[key] = AgreedSystem(SparseSystem(terms), members, in_step)
        return run.made_systems[key]

    def gauss_newton(self) -> SummedLinearization:
        local = self.local.gauss_newton()
        return SummedLinearization(local, self._space, self._members, self.cost)

    @cached_property
    def regularization(self) -> SummedRegularization | None:
        local = on_each(self._members, lambda: self.local.regularization)
        if not any(self._members.allgather(local is not None)):
            return None
        return SummedRegularization(local, self._members, self._space)

    @property
    def regularization_gradient(self) -> Array:
        return self._sum(lambda: self.local.regularization_gradient)

    @property
    def regularization_parameter_gradient(self) -> Array:
        return self._sum(lambda: self.local.regularization_parameter_gradient)

    def regularization_couplings(self, block: Array) -> Array:
        return self._sum(partial(self.local.regularization_couplings, block))

    def regularization_mixed(self, block: Array) -> Array:
        return self._sum(partial(self.local.regularization_mixed, block))

    def predictions(self) -> list[tuple[object, list[Array]]]:
        """Those of this member alone."""
        return self.local.predictions()

    def forecast(self, name: str) -> Forecast:
        return self.forecasts([name])[0]

    def forecasts(self, names: Sequence[str]) -> list[Forecast]:
        known = [name for name in names if name in self.run.program.problem.catalogue]
        local = on_each(self._members, partial(self.local.forecasts, known))
        members = self._members.allgather(dict(zip(known, local, strict=True)))
        found = []
        for name in names:
            first, *others = (own[name] for own in members if name in own)
            if not all(np.isclose(other.value, first.value, 1e-8, 0) for other in others):
                raise InputError(
                    f"the quantity {name!r} differs between the members of the Ensemble. Give the "
                    "quantities of each experiment names of their own."
                )
            found.append(first)
        return found


class SummedEngine:
    """See `Model`."""

    def __init__(self, local: Engine, ensemble: Ensemble) -> None:
        require_copies(local.controls, ensemble)
        self._local = local
        self._ensemble = ensemble
        self._members = ensemble.ensemble_comm
        self.controls = local.controls
        self.parameters = local.parameters
        members = self._members
        shapes = members.allgather([(p.name, p.size) for p in local.parameters.parts.values()])
        if any(shape != shapes[0] for shape in shapes):
            raise InputError(
                "the members of the Ensemble must name the same parameters in the same order, "
                "each of one size on all. A member's experiments need not use them all."
            )
        first, *others = members.allgather(local.program.unreached())
        everywhere = [key for key in first if all(key in other for other in others)]
        if everywhere:
            raise TapeError(first[everywhere[0]])
        self.engine = max(members.allgather(local.engine))
        self.has_gauss_newton = all(members.allgather(local.has_gauss_newton))
        self.catalogue, *catalogues = members.allgather(local.catalogue)
        for other in catalogues:
            self.catalogue.require_times(other, "on another member of the Ensemble")
            self.catalogue |= other
        self.quantities = self.catalogue.names

    @property
    def members(self) -> Comm:
        return self._members

    def with_local(self, change: Callable[[Objective], Objective]) -> Objective:
        """Return the sum of the members' changed terms."""
        changed = copy(self)
        changed._local = cast(Engine, change(self._local))
        return changed

    def current(self) -> Array:
        z = on_each(self._members, self._local.current)
        return same_estimate(self.controls, z, self._ensemble)

    def typical(self) -> Array:
        return np.max(self._members.allgather(self._local.typical()), axis=0)

    def start(self) -> Array | None:
        starts = self._members.allgather(self._local.start())
        return None if any(start is None for start in starts) else starts[0]

    def first_run(self) -> Run:
        return self._local.first_run()

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> SummedLinearization:
        z = same_estimate(self.controls, z, self._ensemble)
        local = on_each(self._members, partial(self._local.at, z, theta, near=near))
        return SummedLinearization(local, self.controls, self._members, Cost())

    def confirm(self, point: Linearization) -> bool:
        return all(self._members.allgather(self._local.confirm(point)))

    def commit(self, point: Linearization) -> None:
        on_each(self._members, partial(self._local.commit, point))

    def verify(self, point: Linearization) -> None:
        assert isinstance(point, SummedLinearization)
        before = point.local.actions
        on_each(self._members, partial(self._local.verify, point.local))
        point.cost.actions += max(self._members.allgather(point.local.actions - before))

    def assurance(self, point: Linearization, *, chosen: bool) -> list[Note]:
        local = on_each(self._members, partial(self._local.assurance, point, chosen=chosen))
        gathered = self._members.allgather(local)
        return list(dict.fromkeys(note for notes in gathered for note in notes))

    def weight(self, norm: Norm) -> Operator:
        return on_each(self._members, partial(self._local.weight, norm))
