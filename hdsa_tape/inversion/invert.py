"""`invert`: minimise a problem's J, and leave the estimate on its tape."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.errors import InputError, SolveError
from hdsa_tape.interrupts import interrupts_held, stop_if_interrupted
from hdsa_tape.inversion.follow import Guess, follow
from hdsa_tape.inversion.records import Inversion, State
from hdsa_tape.inversion.search import MAX_ITERATIONS, Search
from hdsa_tape.inversion.start import Start, first_guess
from hdsa_tape.jupyter import notebook_shell
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.bounds import Bounds, within
from hdsa_tape.objective.protocol import Model, gives_objective
from hdsa_tape.problem.bounds import bounds_of
from hdsa_tape.problem.inverse_problem import InverseProblem, internals, model_of, optimizer_of
from hdsa_tape.progress import Progress, reported
from hdsa_tape.ranks import is_root
from hdsa_tape.user_code import call_user


@interrupts_held()
@reported("Inversion")
def invert(
    problem: InverseProblem,
    *,
    start: Start | None = None,
    max_iterations: int | None = None,
    tolerance: float = 1e-8,
    norm: str = "regularization",
    engine: str = "auto",
    callback: Callable[[State], object] | None = None,
    resume: State | None = None,
    progress: bool = True,
) -> Inversion:
    """Minimise J(z) = M(z) + R(z) from `start`, or from the controls' current values.

    The method is Newton's in a trust region, unless the problem has an `optimizer`. It takes
    Gauss–Newton steps far from the minimiser, and a sparse factor where conjugate gradients are
    slow. A trial step whose solve fails, or whose J is not finite, is rejected. At the end the tape
    is moved to the estimate; after an error it is as it was.

    Under the problem's `bounds` the start is clipped to them, the model is never run outside them,
    and g leaves out the entries that press on a bound.

    Parameters
    ----------
    problem
        The taped problem.
    start
        A value for each control, as in `Inversion.estimate`, or the folder of a stored result. A
        Function or a result on another mesh is interpolated, and a node outside that mesh takes
        the value of the nearest node inside.
    max_iterations
        Stop after this many steps, rejected ones included; 0 keeps the initial guess. By default,
        1000.
    tolerance
        Converge to ‖g‖₂ ≤ tolerance. Where the units of J or z make g that small too soon, it goes
        on until g has fallen by this factor or Newton's step is negligible.
    norm
        The norm of the trust region: "regularization", that of H_R, whose iterations do not grow
        with the mesh; or "euclidean", the paper's, with radius 1 and growth 2.5.
    engine
        "auto", "frozen" or "replay", as for `analyze`.
    callback
        Called on every rank with the State at the start and after each iteration.
    resume
        A State that a callback was given, to go on from there to the unbroken run's estimate. Give
        the other arguments as they were, `start` too.
    progress
        Whether to show the progress on stderr.
    """
    internals(problem)
    tolerance = validation.positive("tolerance", tolerance)
    validation.choice("norm", norm, ("regularization", "euclidean"))
    max_iterations = validation.optional(validation.whole, "max_iterations", max_iterations)
    validation.optional(validation.function, "callback", callback, ["a State"])
    validation.optional(validation.instance, "resume", resume, State, "a State that a callback got")
    progress = validation.flag("progress", progress)
    model = model_of(problem, engine)
    space = model.controls
    bounds = bounds_of(problem, space)
    if resume is not None and space.sum(int(np.shape(resume.z) != (space.local_size,))):
        raise InputError("The state to resume from belongs to other controls or another mesh.")
    guess = Guess(first_guess(model, start), near=model.first_run())
    if start is not None and resume is None:
        _require_solvable(model, bounds, guess)

    with Progress("Inversion", enabled=progress) as bar:

        def report(state: State) -> None:
            last = state.history[-1]
            status = f"J = {last['objective']:.6g}, ‖g‖ = {last['gradient_norm']:.1e}"
            bar.update(None, f"iteration {state.iteration}, {status}")
            if callback is not None:
                call_user(space.comm, callback, state)

        search = Search(
            bounds=bounds,
            optimizer=optimizer_of(problem),
            max_iterations=MAX_ITERATIONS if max_iterations is None else max_iterations,
            tolerance=tolerance,
            norm=norm,
            has_gauss_newton=model.has_gauss_newton,
            callback=report,
        )
        resumption = _resumption(model, search, resume, guess.z)
        arrival = follow(model, guess, [search], resume=resumption)
    stop_if_interrupted()
    model.commit(arrival.point)
    inversion = arrival.inversion
    internals(problem).inversion = inversion
    asked_to_stop = max_iterations is not None and inversion.iterations >= max_iterations
    if is_root() and not (inversion.converged or asked_to_stop):
        warnings.warn(inversion.message, RuntimeWarning, stacklevel=4)
    elif is_root() and progress and notebook_shell() is None:  # which shows what is returned
        print(inversion, file=sys.stderr, flush=True)
    return inversion


def _require_solvable(model: Model, bounds: Bounds | None, guess: Guess) -> None:
    try:
        model.at(within(bounds, guess.z), near=guess.near)  # the model keeps it for the search
    except SolveError as error:
        raise SolveError(f"The model cannot be solved at the start: {error}") from error


def _resumption(
    model: Model, search: Search, state: State | None, start: Array
) -> tuple[Guess, Record] | None:
    """Return where a run goes on and with what memory, or None if it starts from the beginning."""
    if state is None or must_start_again(model, search.bounds, state, start):
        return None
    if search.optimizer is None and "radius" not in state.memory:
        raise InputError("The state to resume from was left by an optimizer of your own.")
    model.at(state.z)  # from the user's own start; the model keeps it for the search
    near = None if state.memory.get("cold") else model.first_run()
    return Guess(state.z, near=near), state.memory


def must_start_again(model: Model, bounds: Bounds | None, state: State, start: Array) -> bool:
    """Say whether a State can be reached only along the way that led to it from `start`.

    It does not hold the solutions at its iterate. If those came from warm starts, the user's own
    start may fail there or find others. The same run from its beginning then finds them again.
    """
    if not state.memory.get("warm") or _gives(model, state.z, state.history[-1]):
        return False
    return _gives(model, within(bounds, start), state.history[0])


def _gives(model: Model, z: Array, iteration: Record) -> bool:
    with suppress(SolveError):
        return gives_objective(model, model.at(z), iteration["objective"], 1e-6)
    return False


def inversion_at(problem: InverseProblem, space: Space, z: Array) -> Inversion | None:
    """Return the problem's latest inversion if z is still its estimate."""
    inversion: Inversion | None = internals(problem).inversion
    moved = inversion is None or not np.array_equal(inversion.z, z)
    return None if space.any(moved) else inversion
