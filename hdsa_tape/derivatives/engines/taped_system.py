"""The optimality system of a frozen graph.

There is none without R, for a singular solve or a foreign block, for over `MOST_SOLVES` solves, or
if two factors would not fit the budget. graph/elimination.py builds it, from the steps' own
matrices, and linalg/sparse/paired.py factorises it.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from pyadjoint import no_annotations

from hdsa_tape.derivatives.engines.factor_cost import (
    MOST_SOLVES,
    complements_of,
    cost_of,
    solves_of,
)
from hdsa_tape.derivatives.engines.regularization_hessian import TapedRegularization
from hdsa_tape.derivatives.graph.elimination import eliminated, entries_of
from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.memory_budget import collect_garbage
from hdsa_tape.derivatives.graph.variable import CONTROL
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.bordered import Bordered
from hdsa_tape.linalg.sparse.mumps import has_mumps
from hdsa_tape.objective.optimality_system import FactorCost
from hdsa_tape.objective.sparse_system import SparseSystem, Summand, Summands, Workspace

_PURPOSE = "the factors of the optimality system"


class TapedSystems:
    """Makes the system at each point of one program."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self.workspace = Workspace(program.budget.factor_limit)
        self._costs: dict[int, FactorCost | None] = {}
        self._needed = 0.0

    def cost_for(self, copies: int) -> FactorCost | None:
        """Return the cost for a sum of so many misfits like this one, if that has a system."""
        if copies not in self._costs:  # the answer must not change as the budget fills
            self._costs[copies] = self._estimate(copies)
        return self._costs[copies]

    def _estimate(self, copies: int) -> FactorCost | None:
        program = self._program
        solves = solves_of(program)
        if solves is None or not has_mumps():
            return None
        of_misfit, of_prior = solves
        if copies * len(of_misfit) > MOST_SOLVES or len(of_prior) > MOST_SOLVES:
            return None
        cost = cost_of(
            program.controls.variables, of_misfit, of_prior, copies, complements_of(program)
        )
        # A selected inversion, or a factor of another weight, takes as much again.
        needed = 2 * cost.nbytes / program.problem.comm.size
        if needed > program.budget.ledger.room_for(_PURPOSE):
            return None
        self._needed = max(self._needed, needed)
        return cost

    @property
    def cost(self) -> FactorCost | None:
        return self.cost_for(1)

    def misfit(self, functional: Functional, gauss_newton: bool) -> Summand:
        """Return H_M."""
        given = (self._program, functional, gauss_newton)
        return Summand(partial(_action, *given), partial(_assemble, *given, self._needed))

    def at(self, misfit: Summand, regularization: TapedRegularization) -> SparseSystem:
        assert self.cost is not None
        space = self._program.controls.space
        prior = Summand(regularization.by_sweeps, regularization.matrix)
        return SparseSystem(Summands(space, self.cost, misfit, prior, self.workspace))


@no_annotations
def _action(program: Program, functional: Functional, gauss_newton: bool, block: Array) -> Array:
    program.fixed.require_meshes()
    controls = program.controls
    products = np.empty(block.shape)
    width = program.budget.directions
    with np.errstate(all="ignore"):
        for start in range(0, block.shape[1], width):
            columns = block[:, start : start + width]
            rows = functional.hessian(controls.expand(columns), CONTROL, CONTROL, gauss_newton)
            products[:, start : start + width] = controls.restrict(rows, columns.shape[1])
    if not program.is_finite(products):
        raise SolveError("a Hessian action is not finite")
    return products


@no_annotations
def _assemble(
    program: Program, functional: Functional, gauss_newton: bool, needed: float
) -> Bordered:
    """Assemble H_M, and enter in the budget what its factors will take."""
    program.budget.ledger.hold(_PURPOSE, needed)
    program.fixed.require_meshes()
    collect_garbage(program.problem.comm)
    with np.errstate(all="ignore"):
        return eliminated(entries_of(functional, gauss_newton), program.controls.variables)
