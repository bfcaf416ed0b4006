"""Share each block of directions among the groups of a Firedrake Ensemble.

Every group holds the whole problem on a mesh of its own, and runs the same program.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hdsa_tape.errors import HDSAError, InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.tape.engine import Engine, TapeLinearization
from hdsa_tape.tape.storage import differs


class SharedLinearization:
    def __init__(self, point: TapeLinearization, groups: Any) -> None:
        self._point, self._groups = point, groups

    def __getattr__(self, name: str) -> Any:
        return getattr(self._point, name)

    def _share(
        self, apply: Callable[[Array], tuple[Array, ...]], block: Array
    ) -> tuple[Array, ...]:
        groups = self._groups
        own = np.array_split(block, groups.size, axis=1)[groups.rank]
        try:
            result: Any = apply(own)
        except HDSAError as error:
            result = error
        results = groups.allgather(result)
        for result in results:
            if isinstance(result, HDSAError):
                raise result
        self._point.actions += block.shape[1] - own.shape[1]
        return tuple(np.hstack(parts) for parts in zip(*results, strict=True))

    def action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, ...]:
        return self._share(partial(self._point.action, gauss_newton=gauss_newton), block)

    def misfit_hessian(self, block: Array, *, gauss_newton: bool = False) -> Array:
        apply = partial(self._point.misfit_hessian, gauss_newton=gauss_newton)
        return self._share(lambda own: (apply(own),), block)[0]

    def mixed(self, block: Array, *, gauss_newton: bool = False) -> Array:
        apply = partial(self._point.mixed, gauss_newton=gauss_newton)
        return self._share(lambda own: (apply(own),), block)[0]


class SharedEngine:
    def __init__(self, engine: Engine, ensemble: Any) -> None:
        if not hasattr(ensemble, "ensemble_comm"):
            raise InputError(
                f"ensemble must be a Firedrake Ensemble, not a {type(ensemble).__name__}"
            )
        # An Ensemble frees its communicators when it is collected.
        self._engine, self._ensemble = engine, ensemble
        space = engine.controls
        alike = len(set(ensemble.ensemble_comm.allgather(space.local_size))) == 1
        fits = space.comm.size in (1, ensemble.comm.size)
        if not all(ensemble.global_comm.allgather(alike and fits)):
            raise InputError("to use an Ensemble, make the mesh with comm=ensemble.comm")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    def linearize(self, z: Array, theta: Array | None = None) -> SharedLinearization:
        groups = self._ensemble.ensemble_comm
        first = groups.bcast(z)
        # Groups may differ by rounding; from here on they must take the same branches.
        scale = np.abs(first).max(initial=0.0)
        close = np.allclose(z, first, rtol=0, atol=1e-8 * scale)
        if differs([close], [True], self._ensemble.global_comm):
            raise InputError("the groups of the Ensemble hold different estimates")
        return SharedLinearization(self._engine.linearize(first, theta), groups)
