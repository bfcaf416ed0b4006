"""Read a tape as a graph, and check that the graph gives what the tape recorded."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from hdsa_tape.derivatives.graph.memory_budget import Allowance, MemoryBudget
from hdsa_tape.derivatives.graph.node import Node, ancestry
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.schedule import Shots
from hdsa_tape.derivatives.tape.bare import replayed
from hdsa_tape.derivatives.tape.checks import original_run
from hdsa_tape.derivatives.tape.checks.original_run import Outcome
from hdsa_tape.derivatives.tape.checks.recorded_run import MismatchError
from hdsa_tape.derivatives.tape.checks.singular_solves import open_singular_solves
from hdsa_tape.derivatives.tape.corrections import Corrections
from hdsa_tape.derivatives.tape.history import History
from hdsa_tape.derivatives.tape.model_function import quantity_label
from hdsa_tape.derivatives.tape.model_graph import ModelGraph
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.derivatives.tape.tape_reader import Guess, Reader, Unreadable
from hdsa_tape.derivatives.tape.taped_problem import TapedProblem
from hdsa_tape.derivatives.tape.walk import walk
from hdsa_tape.errors import TapeError, UnsupportedError


def translate(
    problem: TapedProblem, budget: MemoryBudget, prepare: Callable[[Sequence[Node]], None]
) -> tuple[ModelGraph, TapeReading, Outcome]:
    """Return a graph that gives what the tape recorded, its reading, and what the run was.

    Where the tape has lost a value, each guess at it is tried. The refusal is that of the first,
    unless that stopped at an update in place, which the next guess undoes. `prepare` is given the
    nodes of each graph before they first run.
    """
    refusals = []
    late = []
    for guess in _guesses(problem.history):
        graph, reading = _read(problem, budget, guess)
        if graph.unsupported is None:
            prepare(graph.all_nodes)
        try:
            return graph, reading, verify(graph, reading)
        except TapeError as error:
            if _is_at_an_update(error, reading):
                late.append(error)
            else:
                refusals.append(error)
    raise [*refusals, *late][0]


def _is_at_an_update(error: TapeError, reading: TapeReading) -> bool:
    if not isinstance(error, MismatchError):
        return False
    block = reading.reader.origins[error.node]
    return not reading.reader.history.updated.isdisjoint(block.get_dependencies())


def _guesses(history: History) -> list[Guess]:
    count = max(map(len, history.guesses.values()), default=1)
    undoing = (False, True) if history.updated else (False,)
    return [Guess(first, undo) for first in range(count) for undo in undoing]


def _read(
    problem: TapedProblem, budget: MemoryBudget, guess: Guess
) -> tuple[ModelGraph, TapeReading]:
    """Return the graph, and the reading that the checks need."""
    base = Point(0, None, Allowance(budget.limit / 2, budget))
    base.spill = budget.spill
    reader = Reader(
        problem.history,
        problem.leaves,
        problem.layouts,
        base,
        factor_limit=budget.factor_room,
        guess=guess,
    )
    audit = problem.audit_kind(reader)
    walk(reader, audit, problem.scalars["J"].block_variable)
    graph = _graph_of(problem, reader)
    sizes = [y.layout.size for node in graph.all_nodes for y in node.outputs]
    widest = Shots(graph.nodes).widest
    budget.reserve(sizes, widest=widest, scheduled=problem.history.scheduled)
    room = budget.for_matrices / 2
    nodes = graph.all_nodes
    corrections = Corrections(nodes)
    reading = TapeReading(reader, nodes, problem.scalars, graph.outputs, audit, room, corrections)
    return graph, reading


def _graph_of(problem: TapedProblem, reader: Reader) -> ModelGraph:
    """Pick the nodes that the scalars need, and raise the error of any that could not be read."""
    on_tape = problem.history.produced | problem.leaves.keys()
    absent = [label for label, x in problem.scalars.items() if x.block_variable not in on_tape]
    if absent and problem.function is not None:
        raise TapeError(
            f"{absent[0]} was computed off the tape. Compute it inside the model, from z and θ, "
            "and not under stop_annotating()."
        )
    if absent:
        raise TapeError(
            f"{absent[0]} is not on the ReducedFunctional's tape. Call continue_annotation() "
            "before the forward run, and do not convert it with float()."
        )
    outputs = {label: reader.value(x.block_variable)[0] for label, x in problem.scalars.items()}
    nodes = ancestry(reader.nodes, outputs.values(), hints=True)
    errors = [node.error for node in nodes if isinstance(node, Unreadable)]
    for error in errors:
        if not isinstance(error, UnsupportedError):
            raise error
    missed = (reader.beyond_stock.get(reader.origins[node]) for node in nodes)
    return ModelGraph(
        outputs,
        quantities={name: outputs[quantity_label(name)] for name in problem.quantities},
        all_nodes=nodes,
        every_node=reader.nodes,
        unsupported=str(errors[0]) if errors else None,
        beyond_stock=next(filter(None, missed), None),
    )


def verify(graph: ModelGraph, reading: TapeReading) -> Outcome:
    """Raise TapeError unless the graph is the user's model, as far as the tape can show."""
    try:
        return _verify(graph, reading)
    except TapeError:
        if not open_singular_solves(reading):
            raise
    return _verify(graph, reading)


def _verify(graph: ModelGraph, reading: TapeReading) -> Outcome:
    is_replayed = reading.reader.history.replayed
    if graph.unsupported is not None:  # the replay engine is tested instead
        return Outcome(None if is_replayed else reading.leaves())
    return replayed.verify(reading) if is_replayed else original_run.verify(reading)
