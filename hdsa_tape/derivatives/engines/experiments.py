"""J = Σ Jₘ over the members of a Firedrake Ensemble, each of which tapes its own experiments.

The members share z and θ. Each runs the whole method on the same sums, and so takes the same steps.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from hdsa_tape.aliases import Comm, Ensemble, Norm
from hdsa_tape.derivatives.engines.engine import Engine, TapeLinearization
from hdsa_tape.derivatives.engines.ensemble import require_copies, same_estimate
from hdsa_tape.errors import InputError, TapeError
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.model import Forecast, Regularization, Remark
from hdsa_tape.ranks import on_each


def _total(members: Comm, own: Array) -> Array:
    total = np.array(own, dtype=float, order="C")
    members.Allreduce(MPI.IN_PLACE, total)
    return total


class SummedRegularization:
    """H_R = Σ H_R,ₘ. Each is a multiple of the others or zero, so one member can solve with it."""

    def __init__(self, own: Regularization | None, members: Comm, space: Space) -> None:
        self._own = own
        self._members = members
        trial = space.random(1, seed=0)
        image = on_each(members, lambda: own.apply(trial) if own else 0 * trial)[:, 0]
        total = _total(members, image)
        sizes = members.allgather(space.norm(image) if own else -1.0)
        self._lead = int(np.argmax(sizes))
        image = members.bcast(image, self._lead)
        self._factor = space.inner(image, total) / space.inner(image, image) if max(sizes) else 1.0
        if (space.sizes(total - self._factor * image) > 1e-9 * space.sizes(total)).any():
            raise InputError(
                "the members of the Ensemble have different regularizations. Give each the same "
                "R or a multiple of it, or give the whole of R to one."
            )

    def _on_lead(self, work: Callable[[], Array]) -> Array:
        leads = self._members.rank == self._lead
        result = on_each(self._members, lambda: work() if leads else None)
        return self._members.bcast(result, self._lead)

    def apply(self, block: Array) -> Array:
        own = self._own
        return self._on_lead(lambda: self._factor * own.apply(block) if own else block)

    def factorize(self, shift: Array | None = None) -> Operator:
        own = self._own if self._members.rank == self._lead else None
        scaled = None if shift is None else shift / self._factor
        solve = on_each(self._members, lambda: own.factorize(scaled) if own else np.copy)
        return lambda block: self._on_lead(lambda: solve(block) / self._factor)


class SummedLinearization:
    """See `hdsa_tape.model.Linearization`."""

    def __init__(self, own: TapeLinearization, members: Comm) -> None:
        self.own = own
        self._members = members
        self.z = own.z
        self.theta = own.theta
        values = _total(members, np.array([own.objective, own.regularization_value]))
        self.objective, self.regularization_value = map(float, values)
        self.actions = 0

    def _sum(self, work: Callable[[], Array]) -> Array:
        return _total(self._members, on_each(self._members, work))

    @cached_property
    def gradient(self) -> Array:
        return self._sum(lambda: self.own.gradient)

    @property
    def regularization_gradient(self) -> Array:
        return self._sum(lambda: self.own.regularization_gradient)

    @cached_property
    def parameter_gradient(self) -> Array:
        return self._sum(lambda: self.own.parameter_gradient)

    @cached_property
    def regularization(self) -> SummedRegularization | None:
        own = on_each(self._members, lambda: self.own.regularization)
        if not any(self._members.allgather(own is not None)):
            return None
        return SummedRegularization(own, self._members, self.own.program.controls.space)

    def misfit_hessian(self, block: Array, *, gauss_newton: bool = False) -> Array:
        self.actions += block.shape[1]
        return self._sum(partial(self.own.misfit_hessian, block, gauss_newton=gauss_newton))

    def action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, Array]:
        self.actions += block.shape[1]
        rows = self._sum(lambda: np.vstack(self.own.action(block, gauss_newton=gauss_newton)))
        return rows[: len(block)], rows[len(block) :]

    def mixed(self, block: Array, *, gauss_newton: bool = False) -> Array:
        self.actions += block.shape[1]
        return self._sum(partial(self.own.mixed, block, gauss_newton=gauss_newton))

    def parameter_action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, Array]:
        self.actions += block.shape[1]
        action = partial(self.own.parameter_action, block, gauss_newton=gauss_newton)
        rows = self._sum(lambda: np.vstack(action()))
        return rows[: len(self.z)], rows[len(self.z) :]

    @property
    def regularization_parameter_gradient(self) -> Array:
        return self._sum(lambda: self.own.regularization_parameter_gradient)

    def regularization_couplings(self, block: Array) -> Array:
        return self._sum(partial(self.own.regularization_couplings, block))

    def regularization_mixed(self, block: Array) -> Array:
        return self._sum(partial(self.own.regularization_mixed, block))

    def predictions(self) -> list[tuple[object, list[Array]]]:
        """Those of this member alone."""
        return self.own.predictions()

    def forecast(self, name: str) -> Forecast:
        known = name in self.own.program.quantities
        own = on_each(self._members, lambda: self.own.forecast(name) if known else None)
        first, *others = filter(None, self._members.allgather(own))
        if not all(np.isclose(other.value, first.value, 1e-8, 0) for other in others):
            raise InputError(
                f"the quantity {name!r} differs between the members of the Ensemble. Give the "
                "quantities of each experiment names of their own."
            )
        return first


class SummedEngine:
    """See `hdsa_tape.model.Model`."""

    def __init__(self, own: Engine, ensemble: Ensemble) -> None:
        require_copies(own.controls, ensemble)
        self._own = own
        self._ensemble = ensemble
        self._members = ensemble.ensemble_comm
        self.controls = own.controls
        self.parameters = own.parameters
        members = self._members
        shapes = members.allgather([(p.name, p.size) for p in own.parameters.parts.values()])
        if any(shape != shapes[0] for shape in shapes):
            raise InputError(
                "the members of the Ensemble must name the same parameters in the same order, "
                "each of one size on all. A member's experiments need not use them all."
            )
        first, *others = members.allgather(own.program.unreached())
        for key in (key for key in first if all(key in other for other in others)):
            raise TapeError(first[key])
        self.engine = max(members.allgather(own.engine))
        names = members.allgather(own.quantities)
        self.quantities = tuple(dict.fromkeys(name for some in names for name in some))

    def current(self) -> Array:
        z = on_each(self._members, self._own.current)
        return same_estimate(self.controls, z, self._ensemble)

    def typical(self) -> Array:
        return np.max(self._members.allgather(self._own.typical()), axis=0)

    def start(self) -> Array | None:
        starts = self._members.allgather(self._own.start())
        return None if any(start is None for start in starts) else starts[0]

    def _point(self, work: Callable[[], TapeLinearization]) -> SummedLinearization:
        return SummedLinearization(on_each(self._members, work), self._members)

    def linearize(self, z: Array, theta: Array | None = None) -> SummedLinearization:
        z = same_estimate(self.controls, z, self._ensemble)
        return self._point(partial(self._own.linearize, z, theta))

    def approach(self, z: Array, origin: SummedLinearization | None) -> SummedLinearization:
        return self._point(partial(self._own.approach, z, origin.own if origin else None))

    def confirm(self, point: SummedLinearization) -> bool:
        return all(self._members.allgather(self._own.confirm(point.own)))

    def commit(self, point: SummedLinearization) -> None:
        on_each(self._members, partial(self._own.commit, point.own))

    def verify(self, point: SummedLinearization) -> None:
        before = point.own.actions
        on_each(self._members, partial(self._own.verify, point.own))
        point.actions += max(self._members.allgather(point.own.actions - before))

    def assurance(self, point: SummedLinearization, *, chosen: bool) -> list[Remark]:
        own = on_each(self._members, partial(self._own.assurance, point.own, chosen=chosen))
        return list(dict.fromkeys(r for some in self._members.allgather(own) for r in some))

    def weight(self, norm: Norm) -> Operator:
        return on_each(self._members, partial(self._own.weight, norm))
