"""A random move of z and θ that is small in any units, and the graph before and after it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hdsa_tape.derivatives.equations.newton import State
from hdsa_tape.derivatives.equations.solve import Solve, run_as_user
from hdsa_tape.derivatives.graph.node import ancestry
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.script import Blocks
from hdsa_tape.derivatives.graph.sweeps import derivatives
from hdsa_tape.derivatives.graph.variable import ACTIVE, Variable
from hdsa_tape.derivatives.tape.checks.alike_inputs import alike
from hdsa_tape.derivatives.tape.inputs import Inputs
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import HDSAError, SolveError, TapeError
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import ripple

_SHARE = 1e-2  # of each input's size
_SHRINK = 30.0
_TRIES = 32
_SLOPES = 3e-3  # the relative residual of an adjoint solve that only sizes the move

Move = tuple[Array, Array]
"""A change of z and one of θ, by coefficients."""


def random_move(inputs: Inputs, seed: int) -> Array:
    """Return a move of each coefficient. It is upward, as many fields must not turn negative."""
    shares = np.random.default_rng([seed, inputs.space.comm.rank]).uniform(
        0.2, 1, inputs.space.local_size
    )
    return _SHARE * shares * inputs.typical()


def _times(factor: float, move: Blocks) -> Blocks:
    return {x: factor * dx for x, dx in move.items()}


def _has_singular_solve(reading: TapeReading, point: Point) -> bool:
    """Try the first and the last solve of each kind."""
    solves = [node for node in reading.nodes if isinstance(node, Solve)]
    last = {node.kind: node for node in solves}
    first = {node.kind: node for node in reversed(solves)}
    tried = {node.inverse.key: node for node in (*last.values(), *first.values())}
    corrections = reading.corrections

    def seems_singular(node: Solve) -> bool:
        if corrections.suits(node) and corrections.is_regular(node, point):
            return False
        return node.seems_singular(point)

    with suppress(SolveError), np.errstate(all="ignore"):
        return any(map(seems_singular, tried.values()))
    return True


class _Gauge(NamedTuple):
    """The scalar by whose change a move is judged: J, but for inputs that only a forecast feels."""

    scalar: Variable
    size: float
    slopes: Blocks


class Probe:
    """A point at which nothing is zero or uniform by chance.

    Attributes
    ----------
    dz, dtheta
        The move, by coefficients.
    nominal, moved
        The values of the graph at the taped inputs, and after the move. The latter is None if the
        model cannot be solved there, however short the move.
    as_user
        The run after the move with the user's own solvers, if `moved` is a correction of that.
    is_estimated
        Whether corrections stand for some solves, so that the values have only a few digits.
    unsized
        The inputs that are zero and whose size the tape cannot tell, as when J feels only the
        product of two of them.
    seems_singular
        Whether a matrix may be singular at the taped inputs.
    """

    def __init__(self, reading: TapeReading, controls: Inputs, parameters: Inputs) -> None:
        self._reading = reading
        self._leaves = reading.leaves()
        self._corrections = reading.corrections
        self.is_estimated = any(map(self._corrections.suits, reading.nodes))
        # A replay may have left values that are not the solution from the user's guess.
        recorded = reading.point(reading.reader.first_run)
        point = reading.point(self._leaves, recorded)
        try:
            self._correct(point, recorded)
        except SolveError as error:
            raise TapeError(f"at the taped values, {error}") from error
        self.seems_singular = _has_singular_solve(reading, point)
        self.nominal = reading.point(point.values)
        self._near = point
        self._gauge = self._gauge_of(reading.outputs["J"])
        members = (*controls.members, *parameters.members)
        self._moves: dict[Variable, Array] = {}
        self._guessed: set[Variable] = set()
        leaves = reading.reader.leaves
        units = self._units([x for member in members for x in leaves[member.variable]])
        for member in members:
            member.units = [units[x] for x in leaves[member.variable]]
        self.unsized = [m for m in members if self._guessed.issuperset(leaves[m.variable])]
        self.dz = self._capped(controls, 1)
        self.dtheta = self._capped(parameters, 2)
        self.moved: Point | None = None
        self.as_user: Point | None = None
        for _ in range(4):
            moves = controls.expand(self.dz) | parameters.expand(self.dtheta)
            self.moved = self._after_user(moves) or self._at(moves, roughly=False)
            if self.moved is not None:
                break
            self.dz = self.dz / _SHRINK
            self.dtheta = self.dtheta / _SHRINK
        self._near = self.nominal  # without its matrices

    def _correct(self, point: Point, theirs: Point) -> None:
        """Evaluate the graph, where an iterative solve may correct what the user's solver found."""

        def estimate(node: Solve) -> State | None:
            if not all(y in theirs for y in node.outputs):
                return None
            return self._corrections.corrected(node, point, [theirs[y] for y in node.outputs])

        self._corrections.run(self._reading.nodes, point, estimate)

    def _gauge_of(self, scalar: Variable) -> _Gauge:
        point = self._near
        return _Gauge(scalar, abs(float(point[scalar][0])), self._gradient(point, scalar))

    def _gradient(self, point: Point, scalar: Variable) -> Blocks:
        nodes = ancestry(self._reading.nodes, [scalar], hints=False)
        residual = _SLOPES if any(map(self._corrections.suits, nodes)) else digits.FULL
        nodes = self._corrections.with_inverses(nodes)
        # A block's own methods are tested by the engine, which then says whose fault it is.
        with suppress(HDSAError), np.errstate(all="ignore"), digits.solved_to(residual):
            return derivatives(nodes, point, {scalar: 1.0}, ACTIVE)
        return {}

    def _start(self, moves: Mapping[Variable, Array]) -> Point:
        leaves = {x: value + moves.get(x, 0.0) for x, value in self._leaves.items()}
        return self._reading.point(leaves, self._near)

    def _values(self, point: Point) -> Point | None:
        """Return a run without its matrices, if its J is finite."""
        is_finite = np.isfinite(point[self._gauge.scalar]).all()
        return self._reading.point(point.values) if is_finite else None

    def _at(self, moves: Mapping[Variable, Array], *, roughly: bool = True) -> Point | None:
        point = self._start(moves)

        def estimate(node: Solve) -> State | None:
            return self._corrections.followed(node, point, self.nominal) if roughly else None

        try:
            self._corrections.run(self._reading.nodes, point, estimate)
        except SolveError:
            return None
        return self._values(point)

    def _after_user(self, moves: Mapping[Variable, Array]) -> Point | None:
        """Run with the user's solvers, as the self-test and a second run need, and correct that."""
        solves = list(filter(self._corrections.suits, self._reading.nodes))
        if not solves:
            return None
        point = self._start(moves)
        theirs = self._reading.point(point.values)
        try:
            run_as_user(self._reading.nodes, theirs)
            for node in solves:
                node.release_user_solver()
            self._correct(point, theirs)
        except SolveError:
            return None
        moved = self._values(point)
        self.as_user = moved and self._values(theirs)
        return moved

    def _effect(self, moves: Mapping[Variable, Array]) -> float:
        """Return a bound on the first-order change of J."""
        total = 0.0
        for x in (x for x in moves if x in self._gauge.slopes):
            local = float(np.abs(self._gauge.slopes[x][:, 0] * moves[x]).sum())
            total += x.layout.comm.allreduce(local) if x.layout.is_field else local
        return total if np.isfinite(total) else 0.0

    def _units(self, inputs: Sequence[Variable]) -> dict[Variable, float]:
        """Return the size of each input, or for one that is zero a change that J feels."""
        units = {x: x.layout.norm(self._leaves[x]) for x in inputs}
        zeros = [x for x in units if not units[x]]
        of_forecasts = self._forecasts_alone(zeros)
        in_forecasts = {x for own in of_forecasts.values() for x in own}
        units |= self._units_of_zeros([x for x in zeros if x not in in_forecasts])
        of_J = self._gauge
        for scalar, own in of_forecasts.items():
            self._gauge = self._gauge_of(scalar)
            units |= self._units_of_zeros(own)
        self._gauge = of_J
        return units

    def _forecasts_alone(self, inputs: Sequence[Variable]) -> dict[Variable, list[Variable]]:
        """Return the inputs that do not reach J, by the last forecast that they reach."""
        outputs = self._reading.outputs

        def read_by(*scalars: Variable) -> set[Variable]:
            nodes = ancestry(self._reading.nodes, scalars, hints=False)
            return {x for node in nodes for x in node.inputs}

        left = set(inputs) & (read_by(*outputs.values()) - read_by(outputs["J"]))
        found = {}
        for scalar in reversed(list(outputs.values())):
            if left and (reached := left & read_by(scalar)):
                found[scalar] = [x for x in inputs if x in reached]
                left -= reached
        return found

    def _units_of_zeros(self, zeros: Sequence[Variable]) -> dict[Variable, float]:
        units: dict[Variable, float] = {}
        shapes = {x: 0.6 + 0.4 * ripple(x.layout.local_size) for x in zeros}
        slopes = {x: self._effect({x: shape}) for x, shape in shapes.items()}
        for group in alike(self._reading.nodes, slopes):
            units |= dict.fromkeys(group, self._unit({x: shapes[x] for x in group}))
        return units

    def _unit(self, shape: Blocks) -> float:
        """Return a change that J feels, of some inputs that are zero.

        Earlier inputs that were zero stay moved meanwhile, as these may only multiply them.
        """
        slope = self._effect(shape)
        unit = self._gauge.size / slope if slope and self._gauge.size else 1.0
        here = self._at(self._moves) if self._moves else self.nominal
        if self._guessed and not slope:  # its size is then found only beside a guess
            self._guessed.update(shape)
        if here is not None:
            unit = self._search(shape, here, unit, growing=not slope)
        self._moves |= _times(_SHARE * unit, shape)
        return unit

    def _search(self, shape: Blocks, here: Point, first: float, *, growing: bool) -> float:
        """Return a size that changes J by a few hundredths at most, or else the `first` one.

        With `growing`, a size that J does not feel is raised.
        """
        unit = first
        for _ in range(_TRIES):
            move = _times(_SHARE * unit, shape)
            point = self._at(self._moves | move)
            change = self._change(here, point) if point else np.inf
            large = change > 3 * _SHARE * self._gauge.size and (
                self._gauge.size or change == np.inf
            )
            if large or self._saturates(move, here, change):
                unit = unit / _SHRINK
                growing = False
            elif growing and change < 1e-9 * self._gauge.size:
                unit *= _SHRINK**3
                if unit > 1e30:
                    self._guessed.update(shape)
                    break
            else:
                return unit
        return first

    def _saturates(self, move: Blocks, here: Point, change: float) -> bool:
        """Whether J has stopped answering a move, as it does far out on a logarithm."""
        if (
            all(x.layout.norm(dx) <= 1 for x, dx in move.items())
            or change <= 1e-9 * self._gauge.size
        ):
            return False
        half = self._at(self._moves | _times(0.5, move))
        return half is not None and self._change(here, half) > 0.9 * change

    def _change(self, before: Point, after: Point) -> float:
        scalar = self._gauge.scalar
        return abs(float(after[scalar][0] - before[scalar][0]))

    def _capped(self, inputs: Inputs, seed: int) -> Array:
        """Return a random move in which no input, as one with a large offset, drowns the rest."""
        move = random_move(inputs, seed)
        for member in inputs.members:
            rows = inputs.space.rows[member.name]
            moves = zip(inputs.leaves[member.variable], member.expand(move[rows]), strict=True)
            if effect := self._effect(dict(moves)):
                move[rows] *= np.clip(self._gauge.size / effect, 1e-4, 1.0)
        return move
