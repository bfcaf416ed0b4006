"""`invert`: minimise a problem's J, and leave the estimate on its tape."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from hdsa_tape import validation
from hdsa_tape.errors import InputError
from hdsa_tape.inversion.records import Inversion, State
from hdsa_tape.inversion.trust_region import minimize
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.problem.bounds import bounds_of
from hdsa_tape.problem.inverse_problem import InverseProblem, internals, model_of
from hdsa_tape.progress import Progress, convergence
from hdsa_tape.ranks import is_root

_LATEST: WeakKeyDictionary[InverseProblem, Inversion] = WeakKeyDictionary()


def invert(
    problem: InverseProblem,
    *,
    max_iterations: int | None = None,
    tolerance: float = 1e-8,
    norm: str = "regularization",
    engine: str = "auto",
    callback: Callable[[State], object] | None = None,
    resume: State | None = None,
    progress: bool = True,
) -> Inversion:
    """Minimise J(z) = M(z) + R(z) from the controls' current values.

    The method is Newton's, with truncated conjugate gradients in a trust region. A trial step whose
    solve fails, or whose J is not finite, is rejected. At the end the tape is moved to the
    estimate; after an error it is as it was.

    Under the problem's `bounds` the start is clipped to them, the model is never run outside them,
    and g leaves out the entries that press on a bound.

    Parameters
    ----------
    problem
        The taped problem.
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
        "auto", "frozen" or "replay".
    callback
        Called on every rank with the State at the start and after each iteration.
    resume
        A State that a callback was given, to go on from there as the unbroken run would.
    progress
        Whether to show the progress on stderr.
    """
    internals(problem)
    tolerance = validation.positive("tolerance", tolerance)
    validation.choice("norm", norm, ("regularization", "euclidean"))
    if max_iterations is not None:
        max_iterations = validation.whole("max_iterations", max_iterations)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one argument, not {callback!r}.")
    model = model_of(problem, engine)
    space = model.controls
    bounds = bounds_of(problem, space)
    if resume is not None and space.sum(int(np.shape(resume.z) != (space.local_size,))):
        raise InputError("The state to resume from belongs to other controls or another mesh.")

    with Progress("Inversion", enabled=progress) as bar:

        def report(state: State) -> None:
            first = state.history[0]["gradient_norm"]
            last = state.history[-1]
            done = convergence(first, last["gradient_norm"], tolerance)
            status = f"J = {last['objective']:.6g}, ‖g‖ = {last['gradient_norm']:.1e}"
            done = max(done, state.iteration / max_iterations) if max_iterations else done
            bar.update(done, f"iteration {state.iteration}, {status}")
            if callback is not None:
                callback(state)

        run = partial(
            minimize,
            model,
            max_iterations=max_iterations,
            tolerance=tolerance,
            norm=norm,
            callback=report,
            bounds=bounds,
        )
        # A State does not hold the iterate's solutions, so a run that may be resumed does without.
        resumable = callback is not None or resume is not None
        inversion, point = run(
            model.current() if resume is None else resume.z,
            memory=None if resume is None else resume.memory,
            start=lambda z, iterate: model.approach(z, None if resumable else iterate),
        )
        if not model.confirm(point):
            del point
            inversion, point = run(model.current())
    model.commit(point)
    _LATEST[problem] = inversion
    asked_to_stop = max_iterations is not None and inversion.iterations >= max_iterations
    if is_root() and not (inversion.converged or asked_to_stop):
        warnings.warn(inversion.message, RuntimeWarning, stacklevel=2)
    elif is_root() and progress:
        print(inversion, file=sys.stderr, flush=True)
    return inversion


def inversion_at(problem: InverseProblem, space: Space, z: Array) -> Inversion | None:
    """Return the problem's latest inversion if z is still its estimate."""
    inversion = _LATEST.get(problem)
    moved = inversion is None or not np.array_equal(inversion.z, z)
    return None if space.sum(int(moved)) else inversion
