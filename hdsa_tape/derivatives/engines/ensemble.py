"""Share each block of directions among the groups of a Firedrake Ensemble.

Every group holds the whole problem on a mesh of its own, and runs the same program.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from hdsa_tape.aliases import Comm, Ensemble
from hdsa_tape.derivatives.engines.agreed_system import AgreedSystem
from hdsa_tape.derivatives.engines.engine import Engine
from hdsa_tape.derivatives.equations.arrays import differs
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.protocol import Linearization, Model, Objective, Regularization, Run
from hdsa_tape.objective.proxy import ProxyObjective, ProxyPoint
from hdsa_tape.ranks import on_each


def _share(groups: Comm, apply: Callable[[Array], Any], block: Array) -> Any:
    """Apply a map of blocks to this group's columns, and gather the array or arrays it returns."""
    own = np.array_split(block, groups.size, axis=1)[groups.rank]
    share = on_each(groups, lambda: apply(own) if own.shape[1] else None)
    results = [result for result in groups.allgather(share) if result is not None]
    if not results:
        return apply(block)
    if isinstance(results[0], tuple):
        return tuple(np.hstack(parts) for parts in zip(*results, strict=True))
    return np.hstack(results)


@dataclass(frozen=True)
class _SharedRegularization:
    inner: Regularization
    groups: Comm

    def apply(self, block: Array) -> Array:
        return self.inner.apply(block)

    def factorize(self, shift: Array | None = None) -> Operator:
        return partial(_share, self.groups, self.inner.factorize(shift))


@dataclass(frozen=True, eq=False)
class _SharedPoint(ProxyPoint):
    groups: Comm

    def _shared(self, apply: Callable[[Array], Any], block: Array) -> Any:
        before = self.actions
        result = _share(self.groups, apply, block)
        # Every group counts the whole block, and not its own share.
        self.run.actions = before + block.shape[1]
        return result

    def misfit_hessian(self, block: Array) -> Array:
        return self._shared(self.inner.misfit_hessian, block)

    def action(self, block: Array) -> tuple[Array, Array]:
        return self._shared(self.inner.action, block)

    def mixed(self, block: Array) -> Array:
        return self._shared(self.inner.mixed, block)

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        return self._shared(self.inner.parameter_action, block)

    def optimality_system(self) -> OptimalitySystem | None:
        system = on_each(self.groups, self.inner.optimality_system)
        # A group may have less memory than the others.
        if any(self.groups.allgather(system is None)) or system is None:
            return None
        return AgreedSystem(system, self.groups, _share)

    @property
    def regularization(self) -> Regularization | None:
        if self.inner.regularization is None:
            return None
        return _SharedRegularization(self.inner.regularization, self.groups)


def members_of(ensemble: Ensemble) -> Comm:
    """Return the communicator between the groups, or refuse anything else than an Ensemble."""
    if not isinstance(ensemble, fd.Ensemble):
        raise InputError(f"ensemble must be a Firedrake Ensemble, not a {type(ensemble).__name__}")
    return ensemble.ensemble_comm


def require_copies(space: Space, ensemble: Ensemble) -> None:
    """Refuse controls that are not laid out alike on every group."""
    alike = len(set(members_of(ensemble).allgather(space.local_size))) == 1
    fits = space.comm.size in (1, ensemble.comm.size)
    if not all(ensemble.global_comm.allgather(alike and fits)):
        raise InputError("to use an Ensemble, make the same mesh with comm=ensemble.comm on each")


def same_estimate(space: Space, z: Array, ensemble: Ensemble) -> Array:
    """Return the first group's z: groups may differ by rounding, but must take one branch."""
    first = ensemble.ensemble_comm.bcast(z)
    apart = (space.sizes(z - first) > 1e-8 * space.sizes(first)).any()
    if differs([apart], [False], ensemble.global_comm):
        raise InputError("the groups of the Ensemble hold different estimates")
    return first


@dataclass(frozen=True, eq=False)
class Shared(ProxyObjective):
    """The same J, whose blocks of directions are shared out among the groups of an Ensemble."""

    # An Ensemble frees its communicators when it is collected, so it is kept whole.
    ensemble: Ensemble

    def __post_init__(self) -> None:
        require_copies(self.controls, self.ensemble)

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> Linearization:
        z = same_estimate(self.controls, z, self.ensemble)
        return _SharedPoint(self.inner.at(z, theta, near=near), self.ensemble.ensemble_comm)


def shared(model: Model, ensemble: Ensemble | None) -> Objective:
    """Return a model whose Hessian actions an Ensemble shares, if there is one that can."""
    if ensemble is None:
        return model
    # Where the members sum experiments, none could apply another's share of a block. Without a
    # tape, there is too little to share.
    if not isinstance(model, Engine):
        require_copies(model.controls, ensemble)
        return model
    return Shared(model, ensemble)
