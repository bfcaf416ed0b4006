"""A block that no reader knows, differentiated through its own pyadjoint methods."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from pyadjoint import Block

from hdsa_tape.derivatives.equations.arrays import is_numeric, to_arrays
from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.borrowing import borrowed
from hdsa_tape.derivatives.tape.objects import from_arrays, name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import HDSAError, SolveError, TapeError, UnsupportedError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.operators import Action

Side = Sequence[tuple[Any, int]]
"""Block variables, each with the number of its arrays."""


@contextmanager
def stock_errors(what: str) -> Iterator[None]:
    """Turn whatever pyadjoint raises into a refusal."""
    try:
        with interrupts_held():
            yield
    except HDSAError:
        raise
    except ConvergenceError as error:
        raise SolveError(" ".join(str(error).split())) from error
    except Exception as error:
        raise TapeError(f"{what} raised {type(error).__name__}: {error}") from error


def _put(side: Side, name: str, arrays: Sequence[Array], *, dual: bool = False) -> None:
    remaining = list(arrays)
    for variable, count in side:
        setattr(variable, name, from_arrays(variable.output, remaining[:count], dual=dual))
        remaining = remaining[count:]


def _get(side: Side, name: str, like: Sequence[Variable]) -> list[Array]:
    arrays: list[Array] = []
    for variable, count in side:
        value = getattr(variable, name)
        fields = like[len(arrays) : len(arrays) + count]
        # pyadjoint's blocks return None or a plain 0 for a zero derivative.
        if value is None or (isinstance(value, (int, float)) and value == 0):
            arrays += [np.zeros(x.layout.local_size) for x in fields]
        else:
            arrays += to_arrays(value)
    return arrays


def _only(variables: Sequence[Variable], index: int, x: Array) -> list[Array]:
    return [x if i == index else np.zeros(v.layout.local_size) for i, v in enumerate(variables)]


class Foreign(Node):
    is_foreign = True

    def __init__(self, reader: Reader, block: Block) -> None:
        self._block = block
        self.label = f"the block {type(block).__name__}"
        inputs = {v: reader.value(v) for v in block.get_dependencies() if is_numeric(v.output)}
        outputs = {v: reader.layouts.of(v.output) for v in block.get_outputs()}
        self._inputs: Side = [(v, len(fields)) for v, fields in inputs.items()]
        self._outputs: Side = [(v, len(fields)) for v, fields in outputs.items()]
        self._varying = {v for v, fields in inputs.items() if sources_of(fields)} | set(outputs)
        super().__init__(
            [x for fields in inputs.values() for x in fields],
            [layout for fields in outputs.values() for layout in fields],
        )
        self._active = [i for i, x in enumerate(self.inputs) if x.sources]

    @contextmanager
    def _at(self, point: Point, outputs: Sequence[Array] | None = None) -> Iterator[None]:
        with borrowed([self._block]), stock_errors(self.label):
            for variable in (*self._block.get_dependencies(), *self._block.get_outputs()):
                variable.is_control_dependent = variable in self._varying
            _put(self._inputs, "_checkpoint", [point[x] for x in self.inputs])
            _put(self._outputs, "_checkpoint", outputs or [point[y] for y in self.outputs])
            self._block.reset()
            yield

    def evaluate(self, point: Point) -> Sequence[Array]:
        with self._at(point, [np.zeros(y.layout.local_size) for y in self.outputs]):
            self._block.recompute()
            return _get(self._outputs, "saved_output", self.outputs)

    def _push(self, column: int, x: Array) -> None:
        _put(self._inputs, "tlm_value", _only(self.inputs, column, x))
        for variable, _ in self._inputs:
            if variable not in self._varying:
                variable.tlm_value = None
        self._block.evaluate_tlm(markings=True)

    def _pull(self, weights: Sequence[Array]) -> None:
        _put(self._outputs, "adj_value", weights, dual=True)
        self._block.evaluate_adj(markings=True)

    def _tangent(self, point: Point, row: int, column: int, x: Array) -> Array:
        with self._at(point):
            self._push(column, x)
            return _get(self._outputs, "tlm_value", self.outputs)[row]

    def _adjoint(self, point: Point, row: int, column: int, x: Array) -> Array:
        with self._at(point):
            self._pull(_only(self.outputs, row, x))
            return _get(self._inputs, "adj_value", self.inputs)[column]

    def _hessian(self, point: Point, row: int, column: int, x: Array) -> Array:
        with self._at(point):
            self._push(column, x)
            self._pull([point[mu] for mu in self.multipliers])
            _put(self._outputs, "hessian_value", _only(self.outputs, -1, x), dual=True)
            self._block.evaluate_hessian(markings=True)
            return _get(self._inputs, "hessian_value", self.inputs)[row]

    def _values(self, point: Point, variables: Sequence[Variable]) -> Point:
        # A map that held the point would keep the point's own store alive in a cycle.
        detached = point.scratch()
        detached.parent = None
        detached.values = {x: point[x] for x in variables}
        return detached

    def direct_terms(self) -> Iterable[MatrixTerm]:
        variables = (*self.inputs, *self.outputs)

        def build(i: int, j: int, point: Point) -> Action:
            at = self._values(point, variables)
            return Action(partial(self._tangent, at, i, j), partial(self._adjoint, at, i, j))

        for (i, y), j in product(enumerate(self.outputs), self._active):
            yield MatrixTerm(
                y, self.inputs[j], MatrixRecipe(object(), variables, partial(build, i, j))
            )

    def curvature_terms(self) -> Iterable[MatrixTerm]:
        variables = (*self.inputs, *self.outputs, *self.multipliers)

        def build(i: int, j: int, point: Point) -> Action:
            at = self._values(point, variables)
            return Action(partial(self._hessian, at, i, j), partial(self._hessian, at, j, i))

        for i, j in product(self._active, repeat=2):
            recipe = MatrixRecipe(object(), variables, partial(build, i, j))
            yield MatrixTerm(self.inputs[i], self.inputs[j], recipe)


def read(reader: Reader, block: Block) -> Sequence[Variable]:
    for variable in block.get_dependencies():
        if not is_numeric(variable.output) and sources_of(reader.value(variable)):
            raise UnsupportedError(
                f"a {type(block).__name__} reads a varying {type(variable.output).__name__}"
            )
    if sources_of(reader.moving().values()):
        raise UnsupportedError(f"the mesh moves under a {type(block).__name__}")
    if (lost := reader.unrecorded()) is not None:
        raise TapeError(
            f"a {type(block).__name__} uses {name_of(lost)}, but the tape records no dependency "
            "on it. Interpolate it into a Function first."
        )
    return reader.add(Foreign(reader, block))
