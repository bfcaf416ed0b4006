"""A taped problem, read as a graph from (z, θ) to J, R and the quantities, and checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Set
from typing import Any

import numpy as np
from pyadjoint import AdjFloat, ReducedFunctional

from hdsa_tape.derivatives.graph.compilation import compile_ahead
from hdsa_tape.derivatives.graph.memory_budget import MemoryBudget
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable
from hdsa_tape.derivatives.tape import misfit_form, translation
from hdsa_tape.derivatives.tape.checks import unreached
from hdsa_tape.derivatives.tape.checks.condition_data import refuse_condition_data
from hdsa_tape.derivatives.tape.checks.detached import refuse_detached
from hdsa_tape.derivatives.tape.evaluation import Evaluator, WholeRuns
from hdsa_tape.derivatives.tape.examination import examine
from hdsa_tape.derivatives.tape.fixed_inputs import FixedInputs
from hdsa_tape.derivatives.tape.inputs import ParameterLike
from hdsa_tape.derivatives.tape.recording import RecordingTape
from hdsa_tape.derivatives.tape.reduced_functional import plain_functional
from hdsa_tape.derivatives.tape.regularization import RegularizationTerms, find_regularization
from hdsa_tape.derivatives.tape.shared_misfits import require_whole_misfits
from hdsa_tape.derivatives.tape.tape_values import TapeValues
from hdsa_tape.derivatives.tape.taped_problem import TapedProblem
from hdsa_tape.derivatives.tape.watch import Watch
from hdsa_tape.errors import TapeError
from hdsa_tape.linalg.space import Array, Space


class Program:
    """All that an engine works from, in one part for each job.

    Attributes
    ----------
    problem, controls, parameters
        What the user taped, and its inputs.
    graph, regularization, watches
        What the tape was read as: the equations, R's place in J, and the states that sensors read.
    fixed
        What the graph takes as fixed, and whether that has changed since.
    evaluator, runs
        Run the graph: in layers that keep their matrices, or whole and for its scalars.
    values
        Compares the graph's values with the tape's, and writes them into it.
    examination
        What the checks have found.
    """

    def __init__(
        self,
        functional: ReducedFunctional,
        regularization: AdjFloat | None,
        parameters: Mapping[str, ParameterLike],
        quantities: Mapping[str, Any],
        memory_budget: float | str | None,
        check: Callable[[Space, Space], None] | None = None,
        accepted: Set[str] = frozenset(),
    ) -> None:
        problem = TapedProblem(functional, regularization, parameters, quantities)
        if check is not None:  # of whatever must fit z and θ, before the long work below
            check(problem.controls.space, problem.parameters.space)
        require_whole_misfits(problem)
        self.problem = problem
        self._accepted = accepted
        self.controls = problem.controls
        self.parameters = problem.parameters
        self.budget = MemoryBudget(problem.comm, memory_budget)
        self.controls.space.ledger = self.parameters.space.ledger = self.budget.ledger
        tape = plain_functional(functional).tape
        if isinstance(tape, RecordingTape):
            self.budget.enter_tape(tape.in_memory)

        graph, reading, outcome = translation.translate(problem, self.budget, compile_ahead)
        reader = reading.reader
        self.watches = reader.watches
        self.values = TapeValues(problem, reading, outcome.start)
        self.fixed = FixedInputs(reader, problem.leaves, problem.comm, meshes=not graph.unsupported)
        self.evaluator = Evaluator(
            self.controls, self.parameters, reader.base, self.budget, self.fixed
        )
        self.regularization: RegularizationTerms | None = None
        if regularization is not None:
            graph, self.regularization = find_regularization(problem, graph, self.evaluator)
        self.graph = graph
        self.runs = WholeRuns(self.evaluator, graph)

        if problem.function is None or problem.function.tolerance is None:
            refuse_condition_data(reading)
        if problem.function is None:  # else a second run says better what is lost
            self.refuse_unreached()
        refuse_detached(reader, problem.scalars, graph.quantities)
        self.examination = examine(problem, reading, outcome, self.runs, self.evaluator.current())
        self.values.note_checked()

    @property
    def _terms_of_R(self) -> set[Variable]:
        return self.regularization.terms if self.regularization else set()

    def unreached(self) -> dict[str, str]:
        """Return, by input, why it is refused if nothing depends on it."""
        remedy = unreached.FOR_A_TAPE if self.problem.function is None else unreached.FOR_A_FUNCTION
        return unreached.refusals(
            self.graph, self.controls, self.parameters, self._terms_of_R, remedy, self._accepted
        )

    def refuse_unreached(self) -> None:
        """Refuse the first such input, unless another member of an ensemble may use it."""
        if self.problem.is_whole and (refusals := self.unreached()):
            raise TapeError(next(iter(refusals.values())))

    def only_in_regularization(self) -> set[str]:
        """Return the parameters that reach J through R alone, or that nothing uses."""
        outside = unreached.outside_misfit(self.graph, self.parameters, self._terms_of_R)
        return outside - unreached.of_forecasts_alone(self.graph, self.parameters)

    def misfits(self) -> list[Watch]:
        """Return the watches whose misfit J holds."""
        if not self.watches:
            return []
        in_J = self.problem.upstream("J")
        return [watch for watch in self.watches if watch.results and watch.results[0] in in_J]

    def variable_of(self, watch: Watch) -> Variable | None:
        """Return a watch's misfit in the graph; None if z does not move it, or it is the user's."""
        (misfit,) = self.values.variables.get(watch.results[0], [None])
        if misfit is None or misfit.layout.is_field:
            return None
        return misfit if misfit.sources & CONTROL else None

    def is_linear_in_misfits(self) -> bool:
        """Whether J is linear in the misfits of the watches."""
        misfits = filter(None, map(self.variable_of, self.misfits()))
        return misfit_form.is_linear_in(self.graph.nodes, misfits)

    def has_integral_misfit(self) -> bool:
        """Whether a term of the misfit is an integral over a mesh."""
        return misfit_form.holds_integral(self.graph.nodes, self.graph.objective, self._terms_of_R)

    def is_finite(self, *arrays: Array) -> bool:
        """Whether these arrays are finite on every rank."""
        comm = self.problem.comm
        finite = all(np.isfinite(array).all() for array in arrays)
        return finite if comm.size == 1 else all(comm.allgather(finite))
