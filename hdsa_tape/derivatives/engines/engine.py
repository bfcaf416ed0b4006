"""What the two engines have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyadjoint import no_annotations

from hdsa_tape.aliases import FunctionSpace, Norm, Value
from hdsa_tape.derivatives.engines import taylor
from hdsa_tape.derivatives.engines.factor_cost import prior_bytes
from hdsa_tape.derivatives.engines.regularization_hessian import TapedRegularization
from hdsa_tape.derivatives.engines.sampler import Sampler
from hdsa_tape.derivatives.engines.second_run import UNCONFIRMED, SecondRun
from hdsa_tape.derivatives.engines.user_norm import user_norm
from hdsa_tape.derivatives.equations.arrays import differs
from hdsa_tape.derivatives.equations.solve import lands_there
from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.memory_budget import collect_garbage
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, PARAMETER
from hdsa_tape.derivatives.tape.checks.accuracy_of_solvers import check_truncated
from hdsa_tape.derivatives.tape.evaluation import Scalars
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.derivatives.tape.watch import Watch
from hdsa_tape.errors import InputError, SolveError, TapeError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.notes import Note
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.protocol import Forecast, Linearization, Run
from hdsa_tape.objective.proxy import ProxyPoint


class TapeLinearization(ABC):
    """See `Linearization`. `point` holds at least what R needs.

    Attributes
    ----------
    is_confirmed
        Whether a run whose solves started warm has been found to be the user's.
    """

    objective: float
    free = None
    is_confirmed = False

    def __init__(self, program: Program, z: Array, theta: Array, point: Point) -> None:
        self.program = program
        self.z = z
        self.theta = theta
        self.point = point
        self.actions = 0
        self.generation = program.evaluator.generation
        self._weights = program.regularization.weights(point) if program.regularization else {}
        self.regularization_value = float(
            sum(weight * point[x][0] for x, weight in self._weights.items())
        )

    @property
    def run(self) -> TapeLinearization:
        return self

    @property
    def is_warm(self) -> bool:
        return self.point.is_warm

    @cached_property
    @no_annotations
    def _regularization_part(self) -> Functional | None:
        regularization = self.program.regularization
        return (
            Functional(regularization.nodes, self.point, self._weights) if regularization else None
        )

    @cached_property
    def regularization(self) -> TapedRegularization | None:
        return (
            TapedRegularization(self.program, self._regularization_part)
            if self._regularization_part
            else None
        )

    @property
    def regularization_gradient(self) -> Array:
        gradient = self._regularization_part.gradient if self._regularization_part else {}
        return self.program.controls.restrict(gradient, 1)[:, 0]

    @cached_property
    @no_annotations
    def _through_regularization(self) -> Functional | None:
        """J along the paths through R alone, so with any weight that depends on θ."""
        program = self.program
        if program.regularization is None:
            return None
        return Functional(
            program.regularization.paths,
            self.point,
            {program.graph.objective: program.problem.scale},
        )

    @property
    @no_annotations
    def regularization_parameter_gradient(self) -> Array:
        part = self._through_regularization
        return self.program.parameters.restrict(part.sweep(ACTIVE) if part else {}, 1)[:, 0]

    @no_annotations
    def regularization_couplings(self, block: Array) -> Array:
        program = self.program
        part = self._through_regularization
        rows = part.hessian(program.controls.expand(block), CONTROL, ACTIVE) if part else {}
        return program.parameters.restrict(rows, block.shape[1])

    @no_annotations
    def regularization_mixed(self, block: Array) -> Array:
        program = self.program
        part = self._through_regularization
        seeds = program.parameters.expand(block)
        rows = part.hessian(seeds, PARAMETER, CONTROL) if part and seeds else {}
        return program.controls.restrict(rows, block.shape[1])

    def _finite(self, what: str, array: Array) -> Array:
        if not self.program.is_finite(array):
            raise SolveError(f"{what} is not finite")
        return array

    @abstractmethod
    def _hessian(
        self, block: Array, source: int, targets: int, gauss_newton: bool
    ) -> tuple[Array, Array]:
        """Return the rows for z and for θ; those for z leave out H_R."""

    @interrupts_held()
    @no_annotations
    def apply(
        self, block: Array, source: int, targets: int, gauss_newton: bool = False
    ) -> tuple[Array, Array]:
        """Apply the Hessian to directions in z or in θ, and return the rows of z and of θ."""
        program = self.program
        count = block.shape[1]
        z = np.zeros((program.controls.space.local_size, count))
        theta = np.zeros((program.parameters.space.local_size, count))
        if source == PARAMETER and not program.parameters.members:
            return z, theta
        program.fixed.require_meshes()
        width = program.budget.directions
        with np.errstate(all="ignore"):
            for start in range(0, count, width):
                columns = slice(start, start + width)
                rows = self._hessian(block[:, columns], source, targets, gauss_newton)
                z[:, columns], theta[:, columns] = rows
        self.actions += count
        return self._finite("a Hessian action", z), self._finite("a Hessian action", theta)

    def misfit_hessian(self, block: Array) -> Array:
        return self.apply(block, CONTROL, CONTROL)[0]

    def action(self, block: Array) -> tuple[Array, Array]:
        return self.apply(block, CONTROL, ACTIVE)

    def mixed(self, block: Array) -> Array:
        return self.apply(block, PARAMETER, CONTROL)[0]

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        return self.apply(block, PARAMETER, ACTIVE)

    def gauss_newton(self) -> Linearization:
        return _GaussNewton(self)

    def optimality_system(self, gauss_newton: bool = False) -> OptimalitySystem | None:
        return None

    @property
    @abstractmethod
    def gradient(self) -> Array: ...

    @property
    @abstractmethod
    def parameter_gradient(self) -> Array: ...

    def predictions(self) -> list[tuple[object, list[Array]]]:
        watches = self.program.misfits()
        values = iter(self._values([v for watch in watches for v in watch.results[1:]]))
        return [(watch.tag, [next(values) for _ in watch.results[1:]]) for watch in watches]

    @abstractmethod
    def misfit_factors(self) -> list[float]:
        """Return ∂J/∂m for each misfit m of `predictions`; NaN for one that z does not move."""

    def sampler(self, wanted: Sequence[tuple[Watch, FunctionSpace]]) -> Sampler:
        """Linearise some watched states at new points."""
        raise InputError("reading the state at new points needs the frozen engine")

    @abstractmethod
    def _values(self, variables: Sequence[Value]) -> list[Array]:
        """Return what some block variables of unmixed Functions hold here."""

    def forecast(self, name: str) -> Forecast:
        return self.forecasts([name])[0]

    def forecasts(self, names: Sequence[str]) -> list[Forecast]:
        program = self.program
        problem = program.problem
        keys = [problem.catalogue.key(name) for name in names]
        found = self._taped_forecasts([key for key in keys if key not in problem.constants])
        for key in problem.constants.keys() & keys:
            slopes = (np.zeros(x.space.local_size) for x in (program.controls, program.parameters))
            found[key] = Forecast(problem.constants[key], *slopes)
        return [found[key] for key in keys]

    @abstractmethod
    def _taped_forecasts(self, keys: Sequence[str]) -> dict[str, Forecast]:
        """Return some of the scalars among the graph's `quantities`."""

    @abstractmethod
    def commit(self) -> None: ...


@dataclass(frozen=True, eq=False)
class _GaussNewton(ProxyPoint):
    """The same run, whose Hessian actions leave out the second derivatives of the equations."""

    inner: TapeLinearization

    def misfit_hessian(self, block: Array) -> Array:
        return self.inner.apply(block, CONTROL, CONTROL, gauss_newton=True)[0]

    def action(self, block: Array) -> tuple[Array, Array]:
        return self.inner.apply(block, CONTROL, ACTIVE, gauss_newton=True)

    def mixed(self, block: Array) -> Array:
        return self.inner.apply(block, PARAMETER, CONTROL, gauss_newton=True)[0]

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        return self.inner.apply(block, PARAMETER, ACTIVE, gauss_newton=True)

    def gauss_newton(self) -> Linearization:
        return self

    def optimality_system(self) -> OptimalitySystem | None:
        return self.inner.optimality_system(gauss_newton=True)


@dataclass(frozen=True)
class _FirstRun:
    """The solutions of the run that was taped, while those still fit the tape."""

    point: Point | None


class Engine(ABC):
    """See `Model`. A `Run` of an engine has the values of its graph as `point`."""

    engine: str

    def __init__(self, program: Program) -> None:
        self.program = program
        self.controls = program.controls.space
        self.parameters = program.parameters.space
        self.catalogue = program.problem.catalogue
        self.quantities = self.catalogue.names
        self._latest: TapeLinearization | None = None
        self.second_run: SecondRun | None = None
        # Ahead of the matrices of any point, which would take all that is left.
        program.budget.ledger.hold("the prior's factors", prior_bytes(program))

    @property
    def has_gauss_newton(self) -> bool:
        return self.engine != "replay"

    @abstractmethod
    def evaluate(
        self, z: Array, theta: Array, nominal: bool, near: Point | None = None
    ) -> TapeLinearization:
        """Run the model."""

    @abstractmethod
    def scalars(self, z: Array, theta: Array, near: Point | None = None) -> Scalars:
        """Run the model, and return J before its scale, R and the quantities."""

    @no_annotations
    def typical(self) -> Array:
        return self.controls.sizes(self.program.controls.typical())

    def start(self) -> Array | None:
        program = self.program
        if not program.values.original:
            return None
        blocks = {
            x: a[:, None]
            for leaf, variables in program.controls.leaves.items()
            for x, a in zip(variables, program.values.original[leaf], strict=True)
        }
        return program.controls.restrict(blocks, 1)[:, 0]

    @no_annotations
    def assurance(self, point: Linearization, *, chosen: bool) -> list[Note]:
        program = self.program
        check_truncated(program.runs, point.z, program.examination.move)
        remarks = [
            self.second_run.remark(point.z, point.run.point) if self.second_run else UNCONFIRMED
        ]
        for member in program.values.unseen():
            control = member in program.controls.members
            if not (control and chosen):
                remedy = (
                    "pass them as analyze(problem, at=...)" if control else "make the problem again"
                )
                text = (
                    f"The {'control' if control else 'parameter'} {member.name!r} now holds values "
                    f"that the tape has never seen, and this result is not for them. If they are "
                    f"what you meant, {remedy}."
                )
                remarks.append(
                    Note(text, warns=True, code="unseen_control" if control else "unseen_parameter")
                )
        return [*remarks, *program.examination.remarks]

    @no_annotations
    def current(self) -> Array:
        return self.program.evaluator.current()

    @interrupts_held()
    @no_annotations
    def fresh(
        self, z: Array, theta: Array | None = None, near: Point | None = None
    ) -> TapeLinearization:
        """Linearise without replacing the latest linearisation."""
        zero = np.zeros(self.parameters.local_size)
        theta = zero if theta is None else np.array(theta, dtype=float)
        collect_garbage(self.program.problem.comm)
        nominal = not differs([theta], [zero], self.program.problem.comm)
        point = self.evaluate(np.array(z, dtype=float), theta, nominal, near)
        if not np.isfinite(point.objective):
            raise SolveError("the objective is not finite")
        return point

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> TapeLinearization:
        if self._latest is not None and self._serves(self._latest, z, theta, near):
            return self._latest
        self._latest = None  # its memory is freed before the next is made
        self._latest = self.fresh(z, theta, None if near is None else near.point)
        return self._latest

    def _serves(self, known: TapeLinearization, z: Array, theta: Array | None, near: Run) -> bool:
        """Whether a linearisation is the one that `at` is asked for."""
        if known.generation != self.program.evaluator.generation:
            return False
        if near is None and known.is_warm and not known.is_confirmed:
            return False
        if theta is None:
            theta = np.zeros(self.parameters.local_size)
        return not differs([z, theta], [known.z, known.theta], self.program.problem.comm)

    def first_run(self) -> Run:
        return _FirstRun(self.program.examination.anchor)

    @no_annotations
    def confirm(self, point: Linearization) -> bool:
        run: TapeLinearization = point.run
        if run.is_warm and not run.is_confirmed:
            if not lands_there(self.program.graph.nodes, run.point):
                return False
            run.is_confirmed = True
        self._latest = run
        return True

    @no_annotations
    def commit(self, point: Linearization) -> None:
        point.run.commit()

    def weight(self, norm: Norm) -> Operator:
        return user_norm(norm, self.controls)

    def verify(self, point: Linearization) -> None:
        asymmetry = taylor.asymmetry(self, point)
        if not asymmetry <= 1e-5:
            raise TapeError(
                f"the Hessian is not symmetric (off by {asymmetry:.1e}). Either a solve is close "
                "to singular and needs its nullspace, or a block's own derivatives are wrong."
            )
        kinked = " or ".join(dict.fromkeys(n.label for n in self.program.graph.nodes if n.has_kink))
        if kinked and (fault := taylor.first_fault(self, point, one_sided=True)):
            raise TapeError(
                f"J is not twice differentiable at this estimate ({fault}): it sits on the kink of "
                f"an abs, max_value, min_value or conditional in {kinked}. "
                "Smooth it, as sqrt(x**2 + 1e-8) does abs(x)."
            )
