"""Share each block of directions among the groups of a Firedrake Ensemble.

Every group holds the whole problem on a mesh of its own, and runs the same program.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from hdsa_tape.aliases import Comm, Ensemble
from hdsa_tape.derivatives.engines.engine import Engine, TapeLinearization
from hdsa_tape.derivatives.equations.arrays import differs
from hdsa_tape.errors import HDSAError, InputError
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.model import Regularization


def _share(groups: Comm, apply: Callable[[Array], Any], block: Array) -> Any:
    """Apply a map of blocks to this group's columns, and gather the array or arrays it returns."""
    own = np.array_split(block, groups.size, axis=1)[groups.rank]
    try:
        result = apply(own) if own.shape[1] else None
    except HDSAError as error:
        result = error
    results = [result for result in groups.allgather(result) if result is not None]
    for result in results:
        if isinstance(result, HDSAError):
            raise result
    if not results:
        return apply(block)
    if isinstance(results[0], tuple):
        return tuple(np.hstack(parts) for parts in zip(*results, strict=True))
    return np.hstack(results)


class SharedRegularization:
    def __init__(self, regularization: Regularization, groups: Comm) -> None:
        self.apply = regularization.apply
        self._regularization = regularization
        self._groups = groups

    def factorize(self, shift: Array | None = None) -> Operator:
        return partial(_share, self._groups, self._regularization.factorize(shift))


class SharedLinearization:
    def __init__(self, point: TapeLinearization, groups: Comm) -> None:
        self._point = point
        self._groups = groups
        regularization = point.regularization
        self.regularization = (
            SharedRegularization(regularization, groups) if regularization else None
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._point, name)

    def _counted(self, apply: Callable[..., Any], block: Array, gauss_newton: bool) -> Any:
        before = self._point.actions
        result = _share(self._groups, partial(apply, gauss_newton=gauss_newton), block)
        self._point.actions = before + block.shape[1]
        return result

    def action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, Array]:
        return self._counted(self._point.action, block, gauss_newton)

    def misfit_hessian(self, block: Array, *, gauss_newton: bool = False) -> Array:
        return self._counted(self._point.misfit_hessian, block, gauss_newton)

    def mixed(self, block: Array, *, gauss_newton: bool = False) -> Array:
        return self._counted(self._point.mixed, block, gauss_newton)

    def parameter_action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, Array]:
        return self._counted(self._point.parameter_action, block, gauss_newton)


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


class SharedEngine:
    def __init__(self, engine: Engine, ensemble: Ensemble) -> None:
        require_copies(engine.controls, ensemble)
        # An Ensemble frees its communicators when it is collected.
        self._engine = engine
        self._ensemble = ensemble

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    def linearize(self, z: Array, theta: Array | None = None) -> SharedLinearization:
        z = same_estimate(self._engine.controls, z, self._ensemble)
        return SharedLinearization(self._engine.linearize(z, theta), self._ensemble.ensemble_comm)
