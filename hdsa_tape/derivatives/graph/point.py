"""The values of a graph's variables at one point, and the matrices frozen there."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from hdsa_tape.derivatives.graph.memory_budget import Allowance
from hdsa_tape.derivatives.graph.variable import (
    CONTROL,
    MULTIPLIER,
    PARAMETER,
    Variable,
    sources_of,
)
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.operators import Map
from hdsa_tape.memory.spill import Spill


class MatrixRecipe:
    """How to build a matrix or a factorisation from the values of some variables.

    Recipes of one kind and the same variables are one object in the store. That is how the steps
    of a time loop come to share a matrix.
    """

    def __init__(
        self,
        kind: Hashable,
        variables: Sequence[Variable],
        build: Callable[[Point], Any],
        compile: Callable[[], object] | None = None,
    ) -> None:
        self.compile = compile
        self.kind = kind
        self.variables = tuple(variables)
        self.build = build
        self.key = (kind, self.variables)
        self.sources = sources_of(variables)

    @classmethod
    def constant(cls, built: Any) -> MatrixRecipe:
        return cls(built, (), lambda point: built)


class Store:
    """Frozen matrices. What exceeds the allowance goes to disk, or is built again when needed.

    To read a matrix back takes far less than to assemble it. Factors cannot be moved.
    """

    def __init__(self, allowance: Allowance) -> None:
        self.allowance = allowance
        self._kept: dict[Hashable, Any] = {}
        self._latest: dict[Hashable, tuple[Hashable, Any]] = {}
        self.on_disk: set[Hashable] = set()

    def get(self, recipe: MatrixRecipe, point: Point) -> Any:
        built = self._kept.get(recipe.key)
        if built is None:
            key, built = self._latest.get(recipe.kind, (None, None))
            if key != recipe.key:
                built = recipe.build(point)
                self.put(recipe, built)
                # Callers hold on to a matrix that is kept, so it must be the copy on disk.
                built = self._kept.get(recipe.key, built)
        return built

    def keeps(self, recipe: MatrixRecipe) -> bool:
        return recipe.key in self._kept

    def put(self, recipe: MatrixRecipe, built: Any) -> None:
        if self.allowance.take(built.nbytes):
            self._kept[recipe.key] = built
            return
        # One of each kind stays, or a matrix shared by a whole loop would be built every step.
        if recipe.kind not in self._latest:
            self.allowance.overdraw(built.nbytes)
        elif isinstance(built, Map) and (moved := self.allowance.spill(built)) is not None:
            self._kept[recipe.key] = moved
            self.on_disk.add(recipe.key)
            return
        self._latest[recipe.kind] = (recipe.key, built)


class Point:
    """Values by variable, layered over a parent that holds whatever does not depend on `varying`.

    The layers are: constants; what depends on θ alone; what depends on z; and one set of
    multipliers. A matrix is stored in the lowest layer that determines it, so one that does not
    depend on z is built once for a whole inversion.

    Attributes
    ----------
    near
        A point whose solutions nonlinear solves may start from, in place of the user's guess.
    is_warm
        Whether one did. It may then have found another solution than the user's solver would.
    latest
        By kind of nonlinear solve, the last Jacobian that it factorised in this run.
    spill
        Where its values go if they do not fit the memory. Layers inherit it.
    """

    def __init__(self, varying: int, parent: Point | None, allowance: Allowance) -> None:
        self.varying = varying
        self.parent = parent
        self.values: dict[Variable, Array] = {}
        self.store = Store(allowance)
        self.near: Point | None = None
        self.is_warm = False
        self.latest: dict[Hashable, Any] = {}
        self.spill: Spill = Spill() if parent is None else parent.spill
        self._replaced: Mapping[Variable, Array] = {} if parent is None else parent._replaced

    def __getitem__(self, variable: Variable) -> Array:
        value = self.values.get(variable, variable.value)
        if value is not None:
            return self._replaced.get(variable, value)
        if self.parent is None:
            raise KeyError(variable)
        return self.parent[variable]

    def __contains__(self, variable: Variable) -> bool:
        known = variable.value is not None or variable in self.values
        return known or (self.parent is not None and variable in self.parent)

    def store_of(self, recipe: MatrixRecipe) -> Store:
        """Return the store of the lowest layer that determines a matrix."""
        point = self
        while point.parent is not None and not recipe.sources & point.varying:
            if point._replaced is not point.parent._replaced:
                break
            point = point.parent
        return point.store

    def get(self, recipe: MatrixRecipe) -> Any:
        return self.store_of(recipe).get(recipe, self)

    def keeps(self, recipe: MatrixRecipe) -> bool:
        """Whether what `get` gave stays, and need not be built again."""
        return self.store_of(recipe).keeps(recipe)

    def is_on_disk(self, recipe: MatrixRecipe) -> bool:
        return recipe.key in self.store_of(recipe).on_disk

    def put(self, recipe: MatrixRecipe, built: Any) -> None:
        self.store_of(recipe).put(recipe, built)

    def layer(self, varying: int, allowance: Allowance | None = None) -> Point:
        return Point(varying, self, allowance or self.store.allowance)

    def with_constants(self, values: Mapping[Variable, Array]) -> Point:
        """Return a scratch layer in which some constants have other values, in its matrices too."""
        point = self.scratch()
        point._replaced = values
        return point

    def scratch(self) -> Point:
        """Return a layer in which any variable may be given another value, without harm below."""
        return self.layer(CONTROL | PARAMETER | MULTIPLIER, Allowance(0))
