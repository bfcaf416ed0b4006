"""Firedrake solvers with the user's own parameters, on private copies of the user's forms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from firedrake.petsc import PETSc

from hdsa_tape.aliases import Comm, FunctionSpace, Options, Ufl
from hdsa_tape.derivatives.equations.arrays import fill, to_arrays
from hdsa_tape.derivatives.equations.copies import Copies
from hdsa_tape.derivatives.equations.forms import Family
from hdsa_tape.derivatives.equations.moved_mesh import moved
from hdsa_tape.derivatives.equations.residual import Residual, coefficients_of
from hdsa_tape.errors import SolveError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array
from hdsa_tape.lone_failure import announcing, require_shared

_OUTPUT = ("monitor", "view", "converged_reason")

Conditions = Callable[[fd.Function], list[fd.DirichletBC]]
"""Makes the user's boundary conditions, with their data in a given Function."""


def command_line(prefix: str | None) -> Options:
    """Return the PETSc options that override the parameters of a solver with this prefix."""
    if prefix is None:
        return {}
    if prefix and not prefix.endswith("_"):
        prefix += "_"
    given = PETSc.Options().getAll()
    return {key.removeprefix(prefix): x for key, x in given.items() if key.startswith(prefix)}


@dataclass(frozen=True)
class UserSettings:
    """How the user solved: flat PETSc parameters, and the other keywords of a Firedrake solver."""

    parameters: Options
    keywords: Options

    @property
    def is_direct(self) -> bool:
        given = self.parameters
        return bool(
            given.get("pc_type") in ("lu", "cholesky") and given.get("mat_type") != "matfree"
        )

    @property
    def iterates(self) -> bool:
        return not self.is_direct and self.parameters.get("ksp_type") != "preonly"

    @property
    def is_plain_newton(self) -> bool:
        """Whether the user's iteration takes full Newton steps."""
        search = self.parameters.get("snes_linesearch_type", "basic")
        damping = float(self.parameters.get("snes_linesearch_damping", 1))
        newton = self.parameters["snes_type"] == "newtonls"
        return bool(newton and search in ("basic", "none") and damping == 1)

    @property
    def is_one_step(self) -> bool:
        """Whether the user's solver takes a single Newton step, whatever the residual."""
        once = self.is_truncated and int(self.parameters.get("snes_max_it", 50)) == 1
        return self.parameters["snes_type"] == "ksponly" or (once and self.is_plain_newton)

    @property
    def is_truncated(self) -> bool:
        """Whether the user's nonlinear solver stops after so many steps, converged or not."""
        return self.parameters.get("snes_convergence_test") == "skip"

    def solver(
        self, problem: fd.NonlinearVariationalProblem, changes: Options, **keywords: Any
    ) -> fd.NonlinearVariationalSolver:
        quiet = {k: v for k, v in self.parameters.items() if not any(w in k for w in _OUTPUT)}
        return fd.NonlinearVariationalSolver(
            problem, solver_parameters={**quiet, **changes}, **{**self.keywords, **keywords}
        )


class MixedProblem:
    """A family's residual in the user's whole, possibly mixed, space, over Functions of its own."""

    def __init__(
        self, family: Family, space: FunctionSpace, unknowns: range, forms: Sequence[Ufl | None]
    ) -> None:
        slots = family.slots.all
        self.u = fd.Function(space)
        self._copies = {
            i: fd.Function(slot.symbol.function_space())
            if isinstance(slot.symbol, fd.Function)
            else fd.Constant(0.0)
            for i, slot in enumerate(slots[: family.arity])
            if i not in unknowns
        }
        mapping = {slots[i].symbol: copy for i, copy in self._copies.items()}
        mapping.update(zip((slots[i].symbol for i in unknowns), _split(self.u), strict=True))
        tests = _split(fd.TestFunction(space))
        mapping.update(zip((slot.symbol for slot in slots[family.arity :]), tests, strict=True))
        self.residual = ufl.replace(family.lagrangian, mapping)
        self.jacobian, self.preconditioner = (f and ufl.replace(f, mapping) for f in forms)

    def load(self, values: Sequence[Array], state: Sequence[Array]) -> None:
        for position, copy in self._copies.items():
            copy.dat.data_wo[...] = values[position].reshape(copy.dat.data_ro.shape)
        fill(self.u, state)


def _split(function: Ufl) -> Sequence[Ufl]:
    return fd.split(function) if len(function.function_space()) > 1 else [function]


class RenewedSolver:
    """A Firedrake solver, which is made anew after an exception has cut a solve short.

    PETSc cleans up after none, and its preconditioner may be half set up.
    """

    def __init__(self, comm: Comm, make: Callable[[], fd.NonlinearVariationalSolver]) -> None:
        self._comm = comm
        self._make = make
        self._sound: fd.NonlinearVariationalSolver | None = None

    def get(self) -> fd.NonlinearVariationalSolver:
        if self._sound is None:
            self._sound = self._make()
        return self._sound

    def release(self) -> None:
        """Free its matrices and preconditioner. Its next solve is then that of a new solver."""
        self._sound = None

    @contextmanager
    def in_use(self) -> Iterator[fd.NonlinearVariationalSolver]:
        """Give the solver, and turn its failures into SolveError."""
        try:
            with interrupts_held(), self._watched():
                yield self.get()
        except (fd.ConvergenceError, PETSc.Error) as error:
            raise SolveError(" ".join(str(error).split())) from error

    @contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            with announcing(self._comm):
                yield
        except (fd.ConvergenceError, SolveError):  # raised after PETSc has returned
            raise
        except BaseException as error:
            self._sound = None
            if isinstance(error, Exception):
                require_shared(error)  # a user's preconditioner or callback may raise on one rank
            raise


class UserSolve:
    """The user's own solve of F(u) = b, on the user's own forms."""

    def __init__(self, residual: Residual, settings: UserSettings, conditions: Conditions) -> None:
        F, u, J, Jp = residual.as_given
        self._coefficients = coefficients_of(u, F, J, Jp)
        space = u.function_space()
        copies = self._copies = Copies([u, *self._coefficients])
        self._u = copies[u]
        self._right = fd.Cofunction(space.dual())
        self._boundary = fd.Function(space.collapse() if len(space) == 1 else space)
        F = self._F = copies.inside(F)
        self._options = dict(residual.options)
        self._conditions = conditions(self._boundary)
        problem = fd.NonlinearVariationalProblem(
            F - self._right,
            self._u,
            self._conditions,
            J=fd.derivative(F, self._u) if J is None else copies.inside(J),
            Jp=copies.inside(Jp),
            form_compiler_parameters=self._options,
        )
        self._solver = RenewedSolver(space.comm, partial(settings.solver, problem, {}))
        self._solver.get()
        self._moving = residual.moving

    def assemble(self) -> None:
        """Assemble the residual and the Jacobian as a solve would, which compiles them."""
        context = self._solver.get()._ctx
        context._assemble_residual(tensor=context._F, current_state=self._u)
        context._assemble_jac(context._jac)

    def release(self) -> None:
        self._solver.release()

    def defect(
        self, values: Sequence[Array], state: Sequence[Array], right: Sequence[Array]
    ) -> list[Array]:
        """Return b − F in the rows that are not fixed, as Firedrake assembles the user's form."""
        self._copies.load(self._coefficients, values)
        fill(self._u, state)
        with moved({mesh: values[position] for mesh, position in self._moving.items()}):
            defect = fd.assemble(self._F, form_compiler_parameters=self._options)
        fill(defect, [b - F for b, F in zip(right, to_arrays(defect), strict=True)])
        for condition in self._conditions:
            condition.zero(defect)
        return to_arrays(defect)

    def __call__(
        self,
        values: Sequence[Array],
        guess: Sequence[Array],
        lift: Sequence[Array],
        right: Sequence[Array],
    ) -> list[Array]:
        self._copies.load(self._coefficients, values)
        fill(self._u, guess)
        fill(self._boundary, lift)
        fill(self._right, right)
        coordinates = {mesh: values[position] for mesh, position in self._moving.items()}
        with moved(coordinates), self._solver.in_use() as solver:
            solver.solve()
        return to_arrays(self._u)
