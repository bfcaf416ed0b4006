"""The node F(y, x) = b, with y = g on the Dirichlet boundary.

It is solved to rounding, whatever the user's tolerances. A nonlinear solve starts where the user's
did, with their line search and Jacobian. In an inversion it starts from the last iterate's solution
instead, with damped steps where that is far off. The user's solver, from their start, is the last
resort. It also confirms the estimate, in case the equation has several solutions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hdsa_tape.derivatives.equations.jacobian_inverse import (
    Blocks,
    Constraints,
    JacobianInverse,
    Projection,
)
from hdsa_tape.derivatives.equations.krylov import Krylov
from hdsa_tape.derivatives.equations.many_sources import values_by_source
from hdsa_tape.derivatives.equations.newton import Newton
from hdsa_tape.derivatives.equations.residual import Residual
from hdsa_tape.derivatives.equations.solve_costs import SolveCosts, solve_costs
from hdsa_tape.derivatives.equations.user_solver import (
    Conditions,
    MixedProblem,
    UserSettings,
    UserSolve,
)
from hdsa_tape.derivatives.graph.memory_budget import Allowance
from hdsa_tape.derivatives.graph.node import MatrixTerm, Node, run
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.schedule import partition
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, Variable
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.factor import LARGE_FACTOR, AllDigits, Deferred, Factor
from hdsa_tape.linalg.sparse.layout import ripple, sizes, spreads
from hdsa_tape.linalg.sparse.null_space import null_spaces
from hdsa_tape.linalg.sparse.operators import Diagonal, NoEntriesError, Triplets

_NEWTON_STEP = 1e-5


@dataclass(eq=False)
class System:
    """What the solves of one residual, with one set of boundaries and solver options, share."""

    residual: Residual
    constraints: Constraints
    settings: UserSettings
    conditions: Conditions
    factor_limit: float

    @cached_property
    def _costs(self) -> SolveCosts:
        return solve_costs(self.residual.space, self.constraints.stack, self.residual.dimension)

    @property
    def may_factorize(self) -> bool:
        return self.settings.is_direct or self._costs.factor_bytes <= self.factor_limit

    @property
    def has_small_factor(self) -> bool:
        """Whether a factor may be made that no solves have paid for."""
        is_small = self.settings.is_direct or self._costs.factor_bytes <= LARGE_FACTOR
        return is_small and self.may_factorize

    @cached_property
    def is_direct(self) -> bool:
        """Whether its matrices are factorised at once, in place of the user's iteration."""
        return self.affords(1.0)

    def affords(self, factors: float) -> bool:
        """Whether so many factorisations are to be preferred to one solve of the user's."""
        on = self.constraints
        is_widened = on.kept < on.null.shape[1] or on.declared < on.null.shape[1]
        # Only a factor finds the null vectors, where the user gave those of the transpose alone.
        is_one_sided = on.declared and "nullspace" not in self.settings.keywords
        if not self.settings.iterates or is_widened or is_one_sided:
            return self.has_small_factor
        return self.has_small_factor and not self._costs.are_dear(factors)

    @property
    def is_plain_newton(self) -> bool:
        """Whether our own whole Newton steps are those of the user's solver."""
        has_own_jacobian = self.residual.solver_forms[0] is not None
        return self.settings.is_plain_newton and self.is_direct and not has_own_jacobian

    def mixed_problem(self) -> MixedProblem:
        residual = self.residual
        return MixedProblem(
            residual.family, residual.space, residual.unknowns, residual.solver_forms
        )

    @cached_property
    def user_solve(self) -> UserSolve:
        return UserSolve(self.residual, self.settings, self.conditions)

    def rehearse(self) -> None:
        with suppress(Exception):  # whatever fails here fails again, and is named, when it is used
            self.user_solve.assemble()

    def krylov(
        self,
        values: Sequence[Array],
        state: Sequence[Array],
        direct: Callable[[], JacobianInverse] | None,
    ) -> JacobianInverse:
        """Return the user's iteration, which gives way to `direct` if that fits and would pay."""
        problem = self.mixed_problem()
        on = self.constraints
        problem.load(values, state)
        costs = self._costs
        factor: Factor = Krylov(problem, self.settings, self.conditions, on, costs.iteration_bytes)
        if direct is not None and self.may_factorize:
            price = (costs.factor_work, costs.factor_bytes)
            factor = Deferred(on.stack.comm, factor, lambda: _Whole(direct(), on), *price)
        if not costs.are_dear(1.0) and not self.may_factorize:
            factor = AllDigits(factor)
        return JacobianInverse(on, factor)


class _Whole:
    """A JacobianInverse as a Factor."""

    def __init__(self, inverse: JacobianInverse, on: Constraints) -> None:
        self._inverse = inverse
        self._stack = on.stack
        self.nbytes = inverse.nbytes

    def solve(self, b: Array, transpose: bool = False) -> Array:
        return self._stack.join(self._inverse.solve(self._stack.split(b), transpose))


class Solve(Node):
    """A linear or nonlinear solve.

    Parameters
    ----------
    coefficients
        The variables of the residual's stand-ins, other than the unknowns.
    right
        Assembled right-hand sides b, each with the index of its subspace.
    lift
        For each subspace, the boundary data g, extended by zero.
    guess
        The values that y held before. A nonlinear solve starts there, and a singular one keeps
        their component in the null space.
    earlier
        The node that made the guess, if any did.
    """

    label = "a solve"
    guessed = False
    """The tape lacks the user's solver, or starting values that matter by a quadrature error."""
    level: Sequence[Variable] = ()
    """Constants that give y the part which its equation and the user's solver leave open."""

    def __init__(
        self,
        system: System,
        coefficients: Sequence[Variable],
        right: Sequence[tuple[int, Variable]],
        lift: Sequence[Variable],
        guess: Sequence[Variable],
        earlier: Node | None = None,
    ) -> None:
        self._system = system
        self._family = system.residual.family
        self._right = right
        self._lift = lift
        self.guess = guess
        self.kind = system
        self._singular = bool(system.constraints.null.shape[1])
        self._null_part = self._origin_of_null_part(earlier) if self._singular else ()
        inputs = [*coefficients, *(b for _, b in right), *lift, *self._null_part]
        hints = () if system.residual.is_linear else guess
        super().__init__(inputs, self._family.layouts, hints)
        self._binding = (*coefficients, *self.outputs, *self.multipliers)
        self._active = self._family.active(self._binding)
        self.has_kink = not self._family.kinks.isdisjoint(self._active)
        self._jacobian = [
            (i, j, piece.recipe(self._binding))
            for i in range(len(lift))
            for j, position in enumerate(system.residual.unknowns)
            if (piece := self._family.first(i, position))
        ]
        self.inverse: MatrixRecipe = self._inverse_recipe()

    def _origin_of_null_part(self, earlier: Node | None) -> Sequence[Variable]:
        """Return the guess, or an earlier one whose component in the null space it has kept.

        Linear solves for a row of sources, into one Function, then need not wait for one another.
        """
        residual = self._system.residual
        if not isinstance(earlier, Solve) or not residual.is_linear or residual.lags:
            return self.guess
        if earlier.constraints is self.constraints and earlier.outputs == tuple(self.guess):
            return earlier._null_part
        return self.guess

    def _inverse_recipe(self) -> MatrixRecipe:
        system = self._system
        kind = (
            system.constraints,
            system.is_direct or system,
            *(A.kind for *_, A in self._jacobian),
        )
        variables = [x for *_, A in self._jacobian for x in A.variables]
        return MatrixRecipe(kind, variables, self._invert)

    def seems_singular(self, point: Point) -> bool:
        """Whether A⁻¹ A x is far from x. That is a quick test, which poor scaling also fails."""
        if not self._system.has_small_factor:
            return False
        on = self._system.constraints
        x = 1 + ripple(on.stack.local_size)[:, None]
        x[on.fixed] = 0.0
        inverse = point.get(self.inverse)
        x -= inverse.null @ on.inner(on.null, x)
        back = inverse.solve(on.stack.split(on.product(self._blocks(point), x)))
        error = np.abs(on.stack.join(back) - x).max(initial=0.0)
        return any(on.stack.comm.allgather(error > (1e-7 if self._system.is_direct else 1e-5)))

    def widened(self, point: Point) -> System | None:
        """Return the system with what its solver leaves open, or None if that is nothing.

        `point` holds the variables of the Jacobian.
        """
        system = self._system
        if not system.has_small_factor:
            return None
        on = system.constraints
        matrix = on.matrix(self._blocks(point))
        null, left_null = null_spaces(matrix, system.residual.dimension, system.factor_limit)
        # Without a preconditioner, all steps lie in the range of A, and so keep Lᵀy.
        plain = system.settings.parameters.get("pc_type") == "none"
        keeps = "nullspace" in system.settings.keywords or plain
        if null.shape != left_null.shape or not (null.shape[1] or (on.kept and not keeps)):
            return None
        return replace(system, constraints=on.extended(null, left_null, keeps=keeps))

    def leave_open(self, system: System, level: Sequence[Array]) -> None:
        """Solve a `widened` system from now on, with its open part as in `level`."""
        self._system = system
        self.kind = system
        self.inverse = self._inverse_recipe()
        self.level = [Variable(y.layout, 0, x) for y, x in zip(self.outputs, level, strict=True)]
        vars(self).pop("direct", None)

    @property
    def constraints(self) -> Constraints:
        return self._system.constraints

    def inconsistency(self, point: Point) -> Array:
        """Return, by field, how much it matters that the equation in a point has no solution.

        The part that the user's `transpose_nullspace` removes does not count.
        """
        removes = "transpose_nullspace" in self._system.settings.keywords
        first = self.constraints.declared if removes else 0
        effect = point.get(self.inverse).effect_of_leftover(self._defect(point), first)
        return sizes(self._family.layouts, effect)

    @property
    def is_linear(self) -> bool:
        return self._system.residual.is_linear

    @property
    def is_exact(self) -> bool:
        """Whether the user's own solver leaves no error but rounding."""
        return self._system.settings.is_direct and self._system.residual.is_linear

    @property
    def only_preconditions(self) -> bool:
        """Whether the user's solver applies a preconditioner once, and may be no inverse."""
        settings = self._system.settings
        once = settings.is_one_step and settings.parameters.get("ksp_type") == "preonly"
        return once and not settings.is_direct

    @property
    def lags(self) -> bool:
        """Whether the result depends on the guess."""
        return self._system.residual.lags or self._singular

    @property
    def is_truncated(self) -> bool:
        return self._system.settings.is_truncated and not self._system.residual.is_linear

    def coefficients(self, point: Point) -> list[Array]:
        """Return the values of the residual's stand-ins, up to the unknowns."""
        return [point[x] for x in self._binding[: self._system.residual.unknowns.start]]

    def _invert(self, point: Point) -> JacobianInverse:
        system = self._system
        if system.is_direct:
            return self._factorize(point)
        state = [point[x] for x in (self._lift if self.is_linear else self.outputs)]
        # The point itself will hold the inverse, and a cycle would keep both from being freed.
        values = Point(point.varying, None, Allowance(0))
        values.values.update({x: point[x] for x in self.inverse.variables})
        return system.krylov(self.coefficients(point), state, partial(self._factorize, values))

    def affords(self, factors: float) -> bool:
        """See `System.affords`."""
        return self._system.affords(factors)

    def iteration(self, point: Point) -> JacobianInverse:
        """Return the user's iteration as an inverse that never gives way to a factor."""
        state = [point[x] for x in (self._lift if self.is_linear else self.outputs)]
        return self._system.krylov(self.coefficients(point), state, None)

    def _factorize(self, point: Point) -> JacobianInverse:
        system = self._system
        blocks = self._blocks(point)
        dimension = system.residual.dimension
        return JacobianInverse.direct(system.constraints, blocks, dimension, system.factor_limit)

    def _blocks(self, point: Point) -> Blocks:
        return [(i, j, A.build(point)) for i, j, A in self._jacobian]

    def _assembled(self, point: Point) -> list[Array]:
        right = [np.zeros(y.layout.local_size) for y in self.outputs]
        for i, b in self._right:
            right[i] += point[b]
        return right

    def at(self, point: Point, state: Sequence[Array]) -> Point:
        """Return a layer over a point, in which the outputs have this state."""
        trial = point.scratch()
        trial.values.update(zip(self.outputs, state, strict=True))
        return trial

    def _defect(self, point: Point) -> list[Array]:
        """Return b − F."""
        residual = self._family.evaluate(self._binding, point)
        return [b - F for b, F in zip(self._assembled(point), residual, strict=True)]

    def defect_as_user(self, point: Point) -> list[Array]:
        """Return `defect`, from the user's own form and boundary conditions."""
        state = [point[y] for y in self.outputs]
        right = self._assembled(point)
        return self._system.user_solve.defect(self.coefficients(point), state, right)

    def defect(self, point: Point) -> list[Array]:
        """Return b − F in the rows that are not fixed."""
        on = self._system.constraints
        defect = on.stack.join(self._defect(point))
        defect[on.fixed] = 0.0
        return on.stack.split(defect)

    def admissible(self, point: Point, state: Sequence[Array]) -> list[Array]:
        """Return a state with the boundary data, and with what a singular solve keeps."""
        on = self._system.constraints
        y = on.stack.join(self._start(point, state))
        if self._singular:
            guess = on.stack.join(self._start(point, self.start(point)))
            y += on.along(on.null[:, : on.kept], guess - y)
        return on.stack.split(y)

    def _step(self, trial: Point, inverse: JacobianInverse) -> list[Array]:
        """Return the Newton step A⁻¹(b − F)."""
        return [step[:, 0] for step in inverse.solve([r[:, None] for r in self._defect(trial)])]

    def _newton_step(
        self, point: Point, state: Sequence[Array], inverse: JacobianInverse
    ) -> list[Array]:
        """Return `_step` to a few digits, as the next one makes up for the rest."""
        with digits.solved_to(_NEWTON_STEP):
            return self._step(self.at(point, state), inverse)

    def _start(self, point: Point, guess: Sequence[Array]) -> list[Array]:
        on = self._system.constraints
        start = on.stack.join(guess).copy()
        start[on.fixed] = on.stack.join([point[g] for g in self._lift])[on.fixed]
        if self.level:
            start += on.open @ self._below_level(point, start)
        return on.stack.split(start)

    def _below_level(self, point: Point, y: Array) -> Array:
        on = self._system.constraints
        return on.inner(on.open, on.stack.join([point[x] for x in self.level]) - y)

    def start(self, point: Point) -> list[Array]:
        """Return the guess. A linear solve does not need one, so it may not have been computed."""
        start = [point[x] if x in point else np.zeros(x.layout.local_size) for x in self.guess]
        if not self._singular or self._null_part is self.guess:
            return start
        on = self._system.constraints
        y = on.stack.join(start)
        gap = on.stack.join([point[x] for x in self._null_part]) - y
        return on.stack.split(y + on.along(on.null[:, : on.kept], gap))

    def as_the_user_did(self, point: Point, guess: Sequence[Array] | None = None) -> list[Array]:
        """Solve with the user's own solver and tolerances, by default from the user's guess.

        What that leaves open is then set to our level.
        """
        lift = [point[g] for g in self._lift]
        start = guess or self.start(point)
        on = self._system.constraints
        right = self._assembled(point)
        state = self._system.user_solve(self.coefficients(point), start, lift, right)
        if not self.level:
            return state
        y = on.stack.join(state)
        null = self.at(point, state).get(self.inverse).null[:, on.kept :]
        return on.stack.split(y + null @ self._below_level(point, y))

    def release_user_solver(self) -> None:
        """Free what `as_the_user_did` has set up."""
        self._system.user_solve.release()

    @digits.solved_to(digits.FULL)
    def evaluate(self, point: Point) -> Sequence[Array]:
        system = self._system
        if system.residual.is_linear:
            state = [point[y] for y in self._linear_start(point)]
            steps = self._step(self.at(point, state), point.get(self.inverse))
            return [y + step for y, step in zip(state, steps, strict=True)]
        newton = Newton(
            self._family.layouts,
            lambda state: self._invert(self.at(point, state)),
            partial(self._newton_step, point),
            partial(self._start, point),
        )
        found = self._from_nearby(point, newton)
        if found is None:
            guess = [point[x] for x in self.guess]
            if not system.is_plain_newton:
                guess = self.as_the_user_did(point, guess)
            most = int(system.settings.parameters.get("snes_max_it", 50)) + 5
            # Multigrid moves the boundary's values too, and no later step puts them back.
            found = newton.full(self._start(point, guess), most)
            point.put(self.inverse, newton.inverse)
        point.latest[system] = newton.inverse
        return found

    @digits.solved_to(digits.FULL)
    def evaluate_group(self, group: Sequence[Node], point: Point) -> Iterable[Sequence[Array]]:
        """Solve linear equations on one factor as a block: y = y₀ + A⁻¹(b − F(y₀))."""
        solves = [node for node in group if type(node) is Solve and node.is_linear]
        if len(solves) < len(group) or not self._system.may_factorize:
            return super().evaluate_group(group, point)
        starts = {node: node._linear_start(point) for node in solves}
        defects = {}
        for alike in partition(solves, lambda node: node._family):
            end = alike[0]._system.residual.unknowns.start
            bindings = [(*node._binding[:end], *starts[node]) for node in alike]
            lasting = set(self.inverse.variables)
            residuals = values_by_source(alike[0]._family, bindings, point, lasting)
            for node, rows in zip(alike, residuals, strict=True):
                defects[node] = [b - F for b, F in zip(node._assembled(point), rows, strict=True)]
        by_field = zip(*(defects[node] for node in solves), strict=True)
        steps = point.get(self.inverse).solve([np.column_stack(field) for field in by_field])
        return [
            [point[y] + step[:, column] for y, step in zip(starts[node], steps, strict=True)]
            for column, node in enumerate(solves)
        ]

    def _linear_start(self, point: Point) -> Sequence[Variable]:
        """Return y₀, to which a linear solve adds its step."""
        if not (self._singular or self.level):
            return self._lift
        given = self._null_part if self._singular else self._lift
        start = self._start(point, [point[x] for x in given])
        return [Variable(y.layout, 0, x) for y, x in zip(self.outputs, start, strict=True)]

    def lands_there(self, point: Point) -> bool:
        """Whether the solve, from the user's guess, finds the solution that a point holds."""
        layouts = self._family.layouts
        ours = [point[y] for y in self.outputs]
        scale = spreads(layouts, ours) + 1e-6 * sizes(layouts, ours)

        def distance(state: Sequence[Array]) -> float:
            gaps = sizes(layouts, [x - y for x, y in zip(state, ours, strict=True)])
            return float(np.max(gaps / np.where(scale > 0, scale, np.inf)))

        with suppress(SolveError), np.errstate(all="ignore"):
            # If a step on the solution's Jacobian closes in fast from all along the way, then so
            # does Newton's.
            start = self._start(point, self.start(point))
            inverse = point.get(self.inverse)
            for share in (1.0, 0.62, 0.27):
                state = [y + share * (x - y) for x, y in zip(start, ours, strict=True)]
                steps = self._newton_step(point, state, inverse)
                after = distance([y + step for y, step in zip(state, steps, strict=True)])
                if not after <= 0.25 * distance(state) + 1e-9:
                    return distance(self.as_the_user_did(point)) <= 1e-2
            return True
        return False

    def _from_nearby(self, point: Point, newton: Newton) -> list[Array] | None:
        """Start from the solution at a point nearby, or else on the last time step's Jacobian.

        Chords come first. Where they give up, damped steps still cost far less than the user's
        solver, unless that is plain Newton, whose steps we take ourselves.
        """
        system = self._system
        latest = point.latest.get(system)
        near = point.near
        warm = None
        with suppress(SolveError):
            if near is not None and all(y in near for y in self.outputs) and not self._singular:
                warm = self._warm_start(point, near)
                kept = near.get(self.inverse) if near.keeps(self.inverse) else None
                newton.inverse = kept or latest or near.latest.get(system)
                if (found := newton.chord(warm, 0.7)) is not None:
                    point.is_warm = True
                    return found
            if latest is not None:
                newton.inverse = latest
                guess = self._start(point, [point[x] for x in self.guess])
                if (found := newton.chord(guess, 0.25)) is not None:
                    return found
        if warm is None or system.is_plain_newton:
            return None
        with suppress(SolveError):
            if (found := newton.damped(warm)) is not None:
                point.is_warm = True
                return found
        return None

    def _warm_start(self, point: Point, near: Point) -> list[Array]:
        """Return the solution nearby, moved as far as the user's guess has moved."""
        start = [
            near[y] + (point[x] - near[x] if x.value is None and x in near else 0.0)
            for y, x in zip(self.outputs, self.guess, strict=True)
        ]
        return self._start(point, start)

    def kernels(self) -> Iterable[Callable[[], object]]:
        jacobian = (A.compile for *_, A in self._jacobian if A.compile)
        return [*jacobian, *self._family.kernels(), *super().kernels()]

    def rehearsals(self) -> Iterable[Callable[[], object]]:
        return [self._system.rehearse]

    def implicit_terms(self) -> Iterable[MatrixTerm]:
        unknowns = self._system.residual.unknowns
        columns = [i for i in self._active if i not in unknowns]
        yield from self._family.first_terms(self._binding, self.outputs, columns, -1.0)
        for i, b in self._right:
            if b.sources & ACTIVE:
                yield MatrixTerm(self.outputs[i], b, identity(b))
        for i, j, A in self._jacobian:
            if (start := self._anchors()[j]).sources & ACTIVE:
                yield MatrixTerm(self.outputs[i], start, A, -1.0)

    def jacobian_terms(self) -> list[MatrixTerm]:
        """Return −A, by subspace."""
        return [MatrixTerm(self.outputs[i], self.outputs[j], A, -1.0) for i, j, A in self._jacobian]

    def _anchors(self) -> Sequence[Variable]:
        """The variables to which the linearised solve adds its step."""
        return self._lift

    def direct_terms(self) -> Iterable[MatrixTerm]:
        for y, g in zip(self.outputs, self._lift, strict=True):
            if g.sources & ACTIVE:
                yield MatrixTerm(y, g, identity(g))
        if not self._singular:
            return
        for j, x in enumerate(self._null_part):
            for i, y in enumerate(self.outputs):
                if x.sources & ACTIVE and x.layout.is_field and y.layout.is_field:
                    kind = (self.inverse.kind, "kept", i, j)
                    build = partial(self._kept, i, j)
                    yield MatrixTerm(y, x, MatrixRecipe(kind, self.inverse.variables, build))

    def _kept(self, row: int, column: int, point: Point) -> Projection:
        return Projection(self._system.constraints, point.get(self.inverse).null, row, column)

    @property
    def has_entries(self) -> bool:
        return not (self._singular or self.level)

    def entries(self, point: Point) -> Iterable[tuple[Variable, Variable, Triplets]]:
        if not self.has_entries:
            raise NoEntriesError
        on = self._system.constraints
        fixed = np.zeros(on.stack.local_size)
        fixed[on.fixed] = 1
        masks = dict(zip(self.outputs, on.stack.split(fixed), strict=True))
        terms = self.jacobian_terms()
        terms += [term for term in self.implicit if term.column not in self._lift]
        for term in (term for term in terms if term.column.sources & CONTROL):
            rows, columns, values = point.get(term.matrix).triplets()
            layout = term.row.layout
            free = 1 - masks[term.row][rows - layout.offset] if layout.is_field else 1
            yield term.row, term.column, (rows, columns, term.scale * free * values)
        for y, g in zip(self.outputs, self._lift, strict=True):
            yield y, y, Diagonal(y.layout, -masks[y]).triplets()
            if g.sources & CONTROL:
                yield y, g, Diagonal(y.layout, masks[y]).triplets()

    def curvature_terms(self) -> Iterable[MatrixTerm]:
        return self._family.second_terms(self._binding, -1.0)


def identity(variable: Variable) -> MatrixRecipe:
    return MatrixRecipe(("identity", variable.layout), (), lambda _: Diagonal(variable.layout, 1.0))


def run_as_user(nodes: Sequence[Node], point: Point) -> None:
    """Evaluate nodes as `run` does, but with the user's own solvers and tolerances."""
    for node in nodes:
        if isinstance(node, Solve):
            values = map(point.spill.keep, node.as_the_user_did(point))
            point.values.update(zip(node.outputs, values, strict=True))
        else:
            run([node], point)


def lands_there(nodes: Sequence[Node], point: Point) -> bool:
    """Whether each nonlinear solve, from the user's own guess, finds the solution in `point`."""
    solves = (n for n in nodes if isinstance(n, Solve) and not n.is_linear)
    return all(node.lands_there(point) for node in solves if node.sources & CONTROL)


def warm_starts(nodes: Sequence[Node], point: Point) -> dict[Variable, Array]:
    """Return those of a point's values that nonlinear solves nearby can start from."""
    solves = (n for n in nodes if isinstance(n, Solve) and not n.is_linear)
    return {x: point[x] for node in solves for x in (*node.outputs, *node.guess) if x in point}
