"""Choose an engine for a program, and test whatever it must take on trust."""

from __future__ import annotations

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
    return ", ".join(dict.fromkeys(node.label for node in program.all_nodes if node.is_foreign))


def resolve(program: Program, name: str) -> str:
    """Return the engine that a name stands for."""
    if name not in ENGINES:
        raise InputError(f"there is no engine {name!r}; choose from {', '.join(ENGINES)}")
    obstacle = program.unsupported or (
        _foreign(program) and f"it does not know {_foreign(program)}"
    )
    if name == "frozen" and obstacle:
        raise TapeError(
            f"the frozen engine cannot run this tape: {obstacle}. Use the engine 'auto'."
        )
    return "replay" if name == "replay" or program.unsupported else "frozen"


def start(program: Program, name: str, *, test: bool = True) -> Engine:
    """Make the engine of a resolved name. Without `test`, wrong derivatives are not refused."""
    regularization = program.regularization
    if regularization is not None:
        for node in regularization.needs:
            if isinstance(node, Unreadable):
                raise TapeError(f"the regularization cannot be differentiated, as {node.error}")
        regularization.check(program.point(program.current(), None, regularization.needs))
    engine = ReplayEngine(program) if name == "replay" else FrozenEngine(program)
    if not test:
        return engine
    if name == "replay":
        if program.beyond_stock:
            why = f"is needed as {program.unsupported}, but it " if program.unsupported else ""
            raise TapeError(f"stock pyadjoint {why}does not follow {program.beyond_stock}.")
        if program.unsupported:
            say(f"Using stock pyadjoint, which is slower, as {program.unsupported}.")
        remedy = "" if program.unsupported else " Use the engine 'auto'."
        _test(engine, "stock pyadjoint is wrong on this tape", remedy)
    elif _foreign(program):
        say(f"Using the pyadjoint methods of {_foreign(program)}, which are slower.")
        _test(engine, f"the derivatives of {_foreign(program)} are wrong", "")
    if program.function is not None:
        engine.second_run = SecondRun(program, program.function, engine.scalars)
        program.refuse_unreached()
    return engine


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
    dz, dtheta = engine.program.move
    replayed = engine.scalars(point.z + dz, dtheta)["J"]
    change = abs(replayed - point.objective / program.scale)
    if program.unsupported is None:
        expected = program.scalars_at(point.z + dz, dtheta)["J"]
    else:
        replayed = point.objective / program.scale
        expected = float(program.scalars["J"].block_variable.saved_output)
    if abs(replayed - expected) <= 1e-4 * max(change, 0.1 * abs(expected)):
        return None
    return f"it replays J as {replayed:.6g}, not {expected:.6g}"
