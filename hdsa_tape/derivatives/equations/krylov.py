"""The user's Krylov solver and preconditioner as the inverse of a Jacobian.

Flexible GMRES runs around it, so the user's tolerances and convergence test have no say, even on
PETSc's command line. If the residual stalls, a factor takes over, or else a SolveError says so. A
factor that fits is also made once the solves with one matrix have cost as many operations.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.petsc import PETSc

from hdsa_tape.derivatives.equations.jacobian_inverse import Constraints
from hdsa_tape.derivatives.equations.user_solver import (
    Conditions,
    MixedProblem,
    RenewedSolver,
    UserSettings,
)
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.flexible import FlexibleGmres, RowScales

# Flexible GMRES does all that these would with the same preconditioner. The others need fewer
# vectors, so they are kept inside it.
_REPLACED = ("preonly", "none", "richardson", "chebyshev", "gmres", "fgmres", "gcr")
_RESTART = 60
_MOST_ITERATIONS = 10000


class Krylov:
    """A Factor that keeps the user's preconditioner, set up once. PETSc's verdicts do not count.

    A symmetric matrix serves as its own transpose. For a singular one, see `JacobianInverse`.
    """

    def __init__(
        self,
        problem: MixedProblem,
        settings: UserSettings,
        conditions: Conditions,
        constraints: Constraints,
        nbytes: int,
    ) -> None:
        self.nbytes = nbytes
        self._make = partial(_Side, problem, settings, conditions, constraints)

    @cached_property
    def _forward(self) -> _Side:
        return self._make(transpose=False)

    @cached_property
    def _backward(self) -> _Side:
        return self._forward if self._forward.is_symmetric() else self._make(transpose=True)

    def solve(self, b: Array, transpose: bool = False) -> Array:
        return (self._backward if transpose else self._forward).solve(b)


class _Side:
    """Solves with A, or with Aᵀ."""

    def __init__(
        self,
        problem: MixedProblem,
        settings: UserSettings,
        conditions: Conditions,
        on: Constraints,
        *,
        transpose: bool,
    ) -> None:
        self._on = on
        self._null = on.left_null if transpose else on.null
        self._left_null = on.null if transpose else on.left_null
        make = partial(_set_up, problem, settings, conditions, transpose)
        self._solver = RenewedSolver(on.stack.comm, make)
        self._scales: RowScales | None = None

    @contextmanager
    def _in_use(self) -> Iterator[tuple[_Operators, RowScales]]:
        with self._solver.in_use() as solver, _hooked(solver):
            operators = _Operators(solver.snes.ksp, self._on)
            if self._scales is None:
                free = np.ones(self._on.stack.local_size)
                free[self._on.fixed] = 0.0
                self._scales = RowScales(self._on.stack, operators.product, free)
            yield operators, self._scales

    def is_symmetric(self) -> bool:
        on = self._on
        same_null = all(on.stack.comm.allgather(np.array_equal(on.null, on.left_null)))
        with self._in_use() as (operators, scales):
            return same_null and scales.agree(operators.product, operators.transposed_product)

    def _without(self, basis: Array, x: Array) -> Array:
        return x - self._on.along(basis, x) if basis.shape[1] else x

    def solve(self, b: Array) -> Array:
        x = np.zeros(b.shape)
        with self._in_use() as (operators, scales):
            parameters = self._solver.get().parameters
            gmres = FlexibleGmres(
                self._on.stack,
                lambda x: self._without(self._left_null, operators.product(x)),
                lambda r, fall: self._without(self._null, operators.approximate(r, fall)),
                scales,
                max(int(parameters.get("ksp_gmres_restart", 0)), _RESTART),
            )
            for direction in range(b.shape[1]):
                x[:, direction] = gmres.solve(self._balanced(b[:, direction]), digits.tolerance())
        return x

    def _balanced(self, b: Array) -> Array:
        """Return b with what the equation cannot take moved to the pins, as a factor does."""
        on = self._on
        if not on.null.shape[1]:
            return b
        units = on.pinned_units()
        excess = np.linalg.solve(on.inner(self._left_null, units), on.inner(self._left_null, b))
        return self._without(self._left_null, b - units @ excess)


class _Operators:
    """The matrix of a KSP and its approximate inverse, on arrays that are zero in fixed rows."""

    def __init__(self, ksp: PETSc.KSP, on: Constraints) -> None:
        self._ksp = ksp
        self._fixed = on.fixed
        self._matrix = ksp.getOperators()[0]
        self._given, self._found = self._matrix.createVecs()

    def _result(self) -> Array:
        result = np.array(self._found.array_r)
        result[self._fixed] = 0.0
        return result

    def product(self, x: Array) -> Array:
        self._given.array_w[:] = x
        self._matrix.mult(self._given, self._found)
        return self._result()

    def transposed_product(self, x: Array) -> Array:
        self._given.array_w[:] = x
        self._matrix.multTranspose(self._given, self._found)
        return self._result()

    def approximate(self, residual: Array, fall: float) -> Array:
        self._given.array_w[:] = residual
        # Solvers inside the preconditioner may have an absolute tolerance, or square their input.
        size = self._given.normalize()
        self._ksp.setTolerances(rtol=float(np.clip(fall / 2, digits.FULL, 0.1)))
        self._ksp.solve(self._given, self._found)
        if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            raise SolveError("its preconditioner cannot be set up for this matrix")
        return np.asarray(size * self._result())


def _set_up(
    problem: MixedProblem, settings: UserSettings, conditions: Conditions, transpose: bool
) -> fd.NonlinearVariationalSolver:
    """Return a solver whose matrix is assembled, and whose KSP obeys us whatever its options."""
    keywords = {}
    forms = [fd.derivative(problem.residual, problem.u), problem.preconditioner]
    if transpose:
        forms = [form and fd.adjoint(form) for form in forms]
        given = settings.keywords
        null = given.get("nullspace")
        keywords = {"nullspace": given.get("transpose_nullspace") or null}
        keywords["transpose_nullspace"] = null
    space = problem.u.function_space()
    linear = fd.LinearVariationalProblem(
        forms[0],
        fd.Cofunction(space.dual()),
        fd.Function(space),
        conditions(fd.Function(space)),
        aP=forms[1],
        constant_jacobian=True,
    )
    solver = settings.solver(linear, {"snes_type": "ksponly"}, **keywords)
    # PETSc's command line overrides any parameters, but not these calls.
    solver.snes.setType("ksponly")
    ksp = solver.snes.ksp
    if ksp.getType() in _REPLACED:
        ksp.setType("preonly")
    elif ksp.getNormType() == PETSc.KSP.NormType.NONE:
        ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
    ksp.setConvergenceTest(None)
    ksp.setTolerances(atol=1e-50, max_it=_MOST_ITERATIONS)
    ksp.setInitialGuessNonzero(False)
    ksp.setErrorIfNotConverged(False)
    ksp.monitorCancel()
    solver.solve()
    return solver


@contextmanager
def _hooked(solver: fd.NonlinearVariationalSolver) -> Iterator[None]:
    """Give a solver's parts the options and the forms that they look up, as its `solve` does."""
    hooks = dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx)
    with solver.inserted_options(), hooks:
        yield
