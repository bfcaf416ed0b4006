"""Choose an engine for a program, and test whatever it must take on trust.

    frozen   Stores each block's derivatives as sparse matrices, or as tensors that the steps of a
             loop share. It refuses a block that it does not know.
    replay   Stock pyadjoint. It is refused if finite differences show it off by more than 1e-4.
    auto     frozen, with a block's own pyadjoint methods where that block is unknown, tested in the
             same way. Where that cannot be, as for a mesh that moves under a Regge element, replay.

Stock pyadjoint gives a wrong number or fails on Dirichlet data that change in a solver object, on
`w.assign(t * u)` and `interpolate(exp(z * t))` with a Real t, on a Cofunction as right-hand side,
on `+=` into a new Function, and on `x**b` where both vary. The frozen engine is right on these.
"""

from __future__ import annotations

from hdsa_tape.agreement import agreement
from hdsa_tape.derivatives.engines import taylor
from hdsa_tape.derivatives.engines.engine import Engine
from hdsa_tape.derivatives.engines.frozen import FrozenEngine
from hdsa_tape.derivatives.engines.replay import ReplayEngine
from hdsa_tape.derivatives.engines.second_run import SecondRun
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.derivatives.tape.tape_reader import Unreadable
from hdsa_tape.errors import InputError, SolveError, TapeError
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.progress import say

ENGINES = ("auto", "frozen", "replay")


def _foreign(program: Program) -> str:
    return ", ".join(
        dict.fromkeys(node.label for node in program.graph.all_nodes if node.is_foreign)
    )


def resolve(program: Program, name: str) -> str:
    """Return the engine that a name stands for."""
    if name not in ENGINES:
        raise InputError(f"there is no engine {name!r}; choose from {', '.join(ENGINES)}")
    obstacle = program.graph.unsupported or (
        _foreign(program) and f"it does not know {_foreign(program)}"
    )
    if name == "frozen" and obstacle:
        raise TapeError(
            f"the frozen engine cannot run this tape: {obstacle}. Use the engine 'auto'."
        )
    return "replay" if name == "replay" or program.graph.unsupported else "frozen"


def start(program: Program, name: str, *, test: bool = True) -> Engine:
    """Make the engine of a resolved name. Without `test`, wrong derivatives are not refused."""
    regularization = program.regularization
    if regularization is not None:
        for node in regularization.needs:
            if isinstance(node, Unreadable):
                raise TapeError(f"the regularization cannot be differentiated, as {node.error}")
        regularization.check(
            program.evaluator.point(program.evaluator.current(), None, regularization.needs)
        )
    engine = ReplayEngine(program) if name == "replay" else FrozenEngine(program)
    if not test:
        return engine
    if name == "replay":
        _test_replay(engine)
    elif _foreign(program):
        say(f"Using the pyadjoint methods of {_foreign(program)}, which are slower.")
        _test(engine, f"the derivatives of {_foreign(program)} are wrong", "")
    function = program.problem.function
    if function is not None:
        runs_graph = name != "replay"
        engine.second_run = SecondRun(program, function, engine.scalars, runs_graph=runs_graph)
        program.refuse_unreached()
    return engine


def _test_replay(engine: Engine) -> None:
    graph = engine.program.graph
    if graph.beyond_stock:
        why = f"is needed as {graph.unsupported}, but it " if graph.unsupported else ""
        raise TapeError(f"stock pyadjoint {why}does not follow {graph.beyond_stock}.")
    if graph.unsupported:
        say(f"Using stock pyadjoint, which is slower, as {graph.unsupported}.")
    remedy = "" if graph.unsupported else " Use the engine 'auto'."
    _test(engine, "stock pyadjoint is wrong on this tape", remedy)


def _test(engine: Engine, verdict: str, remedy: str) -> None:
    try:
        point = engine.at(engine.current())
        fault = taylor.first_fault(engine, point)
        if engine.engine == "replay" and not fault:
            fault = _replay_fault(engine, point)
    except SolveError as error:
        raise TapeError(f"at the taped values, {error}") from error
    if fault:
        raise TapeError(f"{verdict}: {fault}.{remedy}")


def _replay_fault(engine: Engine, point: Linearization) -> str | None:
    """Compare a replayed J with the graph's, which has been checked against the user's run."""
    program = engine.program
    dz, dtheta = program.examination.move
    replayed = engine.scalars(point.z + dz, dtheta)["J"]
    change = abs(replayed - point.objective / program.problem.scale)
    if program.graph.unsupported is None:
        expected = program.runs.scalars(point.z + dz, dtheta)["J"]
    else:
        replayed = point.objective / program.problem.scale
        expected = float(program.problem.scalars["J"].block_variable.saved_output)
    if agreement(replayed, expected, 1e-4, max(change, 0.1 * abs(expected))).holds:
        return None
    return f"it replays J as {replayed:.6g}, not {expected:.6g}"
