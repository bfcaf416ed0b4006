"""The updated problem J + R̃, of which an unconverged estimate is a minimiser, as a Model."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hdsa_tape.analysis.updates import FirstOrderUpdate, SecondOrderUpdate
from hdsa_tape.linalg.space import Array
from hdsa_tape.model import Linearization, Model

Update = FirstOrderUpdate | SecondOrderUpdate


class UpdatedLinearization:
    """A linearisation with quadratics in z added to J. Their curvature counts as the misfit's.

    Attributes
    ----------
    plain
        The linearisation of J itself.
    """

    def __init__(self, plain: Linearization, model: UpdatedModel) -> None:
        self.plain = plain
        self._updates = model.updates
        self._model = model
        self.objective = plain.objective + sum(update(plain.z) for update in self._updates)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.plain, name)

    @cached_property
    def gradient(self) -> Array:
        return sum((update.gradient(self.plain.z) for update in self._updates), self.plain.gradient)

    def _added(self, product: Array, block: Array) -> Array:
        for update in self._updates:
            product = product + np.column_stack([update.hessian(column) for column in block.T])
        return product

    def misfit_hessian(self, block: Array, *, gauss_newton: bool = False) -> Array:
        product = self._added(self.plain.misfit_hessian(block, gauss_newton=gauss_newton), block)
        self._model.products.append((block, self.whole(product, block)))
        self._model.actions += block.shape[1]
        return product

    def whole(self, product: Array, block: Array) -> Array:
        """Return H V from H_M V."""
        regularization = self.plain.regularization
        return product if regularization is None else product + regularization.apply(block)

    def action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, Array]:
        self._model.actions += block.shape[1]
        product, couplings = self.plain.action(block, gauss_newton=gauss_newton)
        return self._added(product, block), couplings

    def mixed(self, block: Array, *, gauss_newton: bool = False) -> Array:
        self._model.actions += block.shape[1]
        return self.plain.mixed(block, gauss_newton=gauss_newton)


class UpdatedModel:
    """A model with updates added to J, or none.

    Attributes
    ----------
    runs, actions
        The number of points that it has been run at, and of Hessian actions at all of them.
    products
        Each (V, H V) that `misfit_hessian` has made, at any point.
    """

    def __init__(self, plain: Model, updates: Sequence[Update]) -> None:
        self.plain = plain
        self.updates = updates
        self.runs = 0
        self.actions = 0
        self._latest: Callable[[], Array | None] = lambda: None
        self.products: list[tuple[Array, Array]] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.plain, name)

    def linearize(self, z: Array, theta: Array | None = None) -> UpdatedLinearization:
        self.runs += 1
        point = self.plain.linearize(z, theta)
        # An engine keeps its latest point, and asking for that again is no run.
        self.runs -= self._latest() is point.z
        self._latest = weakref.ref(point.z)
        return UpdatedLinearization(point, self)
