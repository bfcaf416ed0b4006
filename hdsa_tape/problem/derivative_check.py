"""`check`: test a problem's derivatives against finite differences and a fresh run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from pyadjoint import no_annotations, stop_annotating

from hdsa_tape import validation
from hdsa_tape.agreement import agreement
from hdsa_tape.aliases import Estimate
from hdsa_tape.derivatives.engines import choice, taylor
from hdsa_tape.derivatives.engines.engine import Engine
from hdsa_tape.derivatives.engines.second_run import compare
from hdsa_tape.derivatives.tape.model_function import ModelFunction
from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.problem.inverse_problem import (
    InverseProblem,
    internals,
    model_of,
    program_of,
    require_tape,
)
from hdsa_tape.progress import reported
from hdsa_tape.ranks import on_each

_TOLERANCE = 1e-5
_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


@dataclass(frozen=True)
class Row:
    """One test: its relative error, and the order of its Taylor remainder where it has one."""

    name: str
    error: float
    rate: float | None = None
    limit: float = _TOLERANCE

    @property
    def passed(self) -> bool:
        return bool(self.error <= self.limit)


@dataclass(frozen=True)
class Checks:
    """The outcome of `check`. It prints as a table, and is true if every test passed."""

    engine: str
    rows: tuple[Row, ...]

    @property
    def passed(self) -> bool:
        return all(row.passed for row in self.rows)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        width = max([26, *(len(row.name) for row in self.rows)])
        lines = [f"{'test':<{width}}{'Taylor order':>13}{'error':>10}"]
        for row in self.rows:
            rate = "-" if row.rate is None else f"{row.rate:.2f}"
            verdict = "ok" if row.passed else "FAILED"
            lines.append(f"{row.name:<{width}}{rate:>13}{row.error:>10.1e}  {verdict}")
        failures = sum(not row.passed for row in self.rows)
        outcome = f"{failures} of {len(self.rows)} failed" if failures else "All passed"
        limit = self.rows[0].limit if self.rows else _TOLERANCE
        return "\n".join([*lines, f"{outcome} on the {self.engine} engine, to {limit:.0e}."])

    __repr__ = __str__


@interrupts_held()
@reported("Checking")
def check(
    problem: InverseProblem,
    *,
    engine: str = "auto",
    rebuild: Callable[[], InverseProblem] | None = None,
    forward: Callable[[Estimate], float] | None = None,
) -> Checks:
    """Test the gradient, the Hessian and B at the controls' current values.

    Each derivative f′ is compared with central differences along a random line, and the order of
    the remainder ‖f(h) − f(0) − h f′‖ is measured: 2 if f′ is right. The tape is left as it was.
    On an Ensemble, each member tests its own J, and the worst of each test is returned.

    Parameters
    ----------
    engine
        "auto", "frozen" or "replay", as for `analyze`.
    rebuild
        Tapes the problem anew. Its J is compared with a replay at its controls.
    forward
        Computes J, before the ReducedFunctional's scale, from a value of the control (a list if
        there are several) without the tape. At controls moved at random, its change is compared
        with the tape's, as `InverseProblem.from_function` does.
    """
    tapeless = internals(problem).tapeless
    validation.choice("engine", engine, choice.ENGINES)
    validation.optional(validation.function, "rebuild", rebuild, [])
    validation.optional(validation.function, "forward", forward, ["z"])
    if tapeless is not None:
        model = model_of(problem, engine)
        if forward is not None:
            require_tape(problem, "forward=")
        limit = tapeless.tolerance
        tests = tapeless.tests(model.at(model.current()))
        return Checks(model.engine, tuple(Row(t.name, t.central, t.rate, limit) for t in tests))
    members = internals(problem).members
    fresh = None
    if rebuild is not None:
        what = "What rebuild returns"
        fresh = validation.instance(what, rebuild(), InverseProblem, "an InverseProblem")
    own = on_each(members, partial(_check, problem, engine, fresh, forward))
    every: list[Checks] = members.allgather(own) if members else [own]
    rows = sorted((row for checks in every for row in checks.rows), key=lambda row: row.error)
    worst = {row.name: row for row in sorted(rows, key=lambda row: not row.passed)}
    return Checks(max(c.engine for c in every), tuple(worst[row.name] for row in own.rows))


def _check(
    problem: InverseProblem,
    engine: str,
    fresh: InverseProblem | None,
    forward: Callable[[Estimate], float] | None,
) -> Checks:
    with stop_annotating():
        program = program_of(problem)
        model = choice.start(program, choice.resolve(program, engine), test=False)
    rows = [*_derivatives(model)]
    if fresh is not None:
        rows.append(_against_rebuilt(model, fresh))
    if forward is not None:
        rows.append(_against_forward(model, forward))
    if program.problem.function is not None:
        rows.append(_against_function(model, program.problem.function))
    if fresh is None and forward is None:
        rows += _against_recorded(model)
    return Checks(model.engine, tuple(rows))


def _derivatives(model: Engine) -> Iterator[Row]:
    def settled(test: taylor.Test[Linearization]) -> bool:
        return test.central <= _TOLERANCE / 10 and len(test.remainders) > 1

    point = model.at(model.current())
    for test in taylor.compare(model, point, _STEPS, settled):
        yield Row(test.name, test.central, test.rate)
    yield Row("symmetry", taylor.asymmetry(model, point))


def _replay_row(name: str, model: Engine, z: Array, expected: float) -> Row:
    expected *= model.program.problem.scale
    found = model.fresh(z).objective
    if found == expected:
        return Row(name, 0.0)
    # At a perfect fit J is rounding alone, so it is judged beside J a little way off.
    nearby = model.fresh(z + 1e-4 * taylor.directions(model, 1)[0][:, 0]).objective
    scale = max(abs(expected), abs(found), abs(nearby))
    test = agreement(found, expected, _TOLERANCE, scale)
    return Row(name, float(test.gap) / scale)


def _against_recorded(model: Engine) -> list[Row]:
    J = model.program.problem.scalars["J"]
    recorded = float(J.block_variable.saved_output)
    return [_replay_row("replay against the tape", model, model.current(), recorded)]


@no_annotations
def _against_rebuilt(model: Engine, fresh: InverseProblem) -> Row:
    program = program_of(fresh)
    size = program.controls.space.size
    if size != model.controls.size:
        raise InputError(
            f"rebuild must make the same problem, but its z has {size} unknowns, and not "
            f"{model.controls.size}."
        )
    J = float(program.problem.scalars["J"].block_variable.saved_output)
    return _replay_row("replay against a fresh run", model, program.evaluator.current(), J)


@no_annotations
def _against_forward(model: Engine, forward: Callable[[Estimate], float]) -> Row:
    def theirs(z: Array, _: Array) -> dict[str, float]:
        controls = model.controls.to_objects(z)
        returned = forward(controls if len(controls) > 1 else controls[0])
        J = validation.as_array(returned)
        if J is None or J.size != 1:
            raise validation.refusal("What forward returns", "the number J", returned)
        return {"J": J.item()}

    dz, dtheta = model.program.examination.move
    found = compare(model.program, model.scalars, theirs, model.current(), (dz, 0 * dtheta))
    return Row("replay at other controls", found.mismatch, limit=found.allowed)


@no_annotations
def _against_function(model: Engine, function: ModelFunction) -> Row:
    def theirs(z: Array, theta: Array) -> dict[str, float]:
        return function.values(model.program.evaluator.inputs_at(z, theta))

    move = model.program.examination.move
    found = compare(model.program, model.scalars, theirs, model.current(), move)
    return Row("second run", found.mismatch, limit=max(found.allowed, function.tolerance or 0.0))
