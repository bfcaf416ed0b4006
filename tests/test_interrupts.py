"""Ctrl-C at any moment is a KeyboardInterrupt, and leaves the problem with the same numbers."""

import signal
import sys
import threading

import firedrake as fd
import numpy as np
import pytest
from pyadjoint import annotate_tape

import hdsa_tape as ht
from hdsa_tape.interrupts import interruptible, interrupts_held, stop_if_interrupted

QUIET = {"progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(autouse=True)
def ctrl_c_works():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler
    assert sys.getprofile() is None


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def twice():
    ctrl_c()
    ctrl_c()


def plain_raise():
    raise KeyboardInterrupt


class Countdown:
    """Does `action` at its n-th call."""

    def __init__(self):
        self.set(0, None)

    def set(self, n, action):
        self.left, self.action = n, action

    def __call__(self, *_):
        self.left -= 1
        if self.left == 0:
            self.action()


def rod(**keywords):
    """A nonlinear model whose Krylov solver and state outlive a run."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(6), "P", 1)
    source, u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    k = fd.Function(fd.FunctionSpace(space.mesh(), "R", 0)).assign(0.1)
    F = (k * fd.dot(fd.grad(u), fd.grad(v)) + (u + u**3 - source) * v) * fd.dx
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13, "snes_rtol": 1e-12}
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(F, u), solver_parameters=options
    )
    (x,) = fd.SpatialCoordinate(space.mesh())

    def model(z, theta):
        solver.solve()
        quantities = {"mean": fd.assemble(u * fd.dx)}
        return fd.assemble((u - x) ** 2 * fd.dx), fd.assemble(z**2 * fd.dx) / 100, quantities

    return ht.InverseProblem.from_function(
        model, source, {"k": k}, deviations={"k": 0.01}, **keywords
    )


def works(problem, engine="auto"):
    """Return by name functions that each give the same numbers whenever they are called."""
    ht.invert(problem, engine=engine, tolerance=1e-11, **QUIET)
    result = ht.analyze(problem, engine=engine, **QUIET)

    def analysis():
        found = ht.analyze(problem, engine=engine, **QUIET)
        assert found.diagnostics["warnings"] == result.diagnostics["warnings"]
        return [*found.eigenvalues, *found.indices["k"]]

    def samples():
        answer = ht.global_indices(result, 2, **QUIET)
        assert not answer.failures
        return next(iter(answer.tables.values())).select_dtypes("number").to_numpy()

    return {
        "invert": lambda: ht.invert(problem, engine=engine, **QUIET).z,
        "analyze": analysis,
        "global_indices": samples,
        "budget": lambda: ht.budget(result).estimate.total,
    }


def at_call(n, action, work):
    """Do some work, with an action at its n-th call of a Python function. Return the calls."""
    countdown = Countdown()
    countdown.set(n, action)
    earlier = sys.gettrace()
    sys.settrace(countdown)
    try:
        work()
    finally:
        sys.settrace(earlier)
    return n - countdown.left


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, "1kB"])
def test_ctrl_c_at_random_moments(budget):
    rng = np.random.default_rng(0)
    for name, work in works(rod(memory_budget=budget)).items():
        expected = work()
        calls = at_call(0, None, work)
        for n in rng.integers(1, calls, 5):
            try:
                made = at_call(n, ctrl_c, work)
            except KeyboardInterrupt:
                assert not annotate_tape()
            else:
                assert made < n, f"{name} lost Ctrl-C at call {n}"
        np.testing.assert_allclose(work(), expected, rtol=1e-7, atol=1e-12, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("action", [ctrl_c, twice, plain_raise])
@pytest.mark.parametrize("engine", ["frozen", "replay"])
def test_ctrl_c_in_a_callback_of_petsc(monkeypatch, engine, action):
    countdown = Countdown()
    residual = fd.solving_utils._SNESContext.form_function

    def timed(*arguments):
        countdown()
        return residual(*arguments)

    monkeypatch.setattr(fd.solving_utils._SNESContext, "form_function", staticmethod(timed))
    all_work = works(rod(memory_budget="1kB"), engine)
    for name in ("analyze", "global_indices") if engine == "frozen" else ("analyze",):
        work = all_work[name]
        expected = work()
        countdown.set(0, None)
        work()
        calls = -countdown.left
        for n in (1, calls // 3, 2 * calls // 3):
            countdown.set(n, action)
            with pytest.raises(KeyboardInterrupt):
                work()
        np.testing.assert_allclose(work(), expected, rtol=1e-7, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("action", [ctrl_c, plain_raise])
def test_the_users_own_solver_stays_usable(action):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "P", 1)
    source, u, v = fd.Function(space).assign(2.0), fd.Function(space), fd.TestFunction(space)
    countdown = Countdown()
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem((u + u**3 - source) * v * fd.dx, u),
        pre_function_callback=countdown,
    )

    def model(z, theta):
        solver.solve()
        raise AssertionError("Ctrl-C should have ended the model by now")

    countdown.set(2, action)
    with pytest.raises(KeyboardInterrupt):
        ht.InverseProblem.from_function(model, source, {})
    assert not u.dat.data_ro.any()
    solver.solve()
    assert u.dat.data_ro == pytest.approx(1.0)


def test_it_waits_for_a_stopping_point_but_not_in_the_users_code():
    steps = []

    def work():
        ctrl_c()
        steps.append("went on")
        stop_if_interrupted()
        steps.append("went too far")

    with pytest.raises(KeyboardInterrupt), interrupts_held():
        work()
    with pytest.raises(KeyboardInterrupt), interrupts_held():
        interruptible(work)
    assert steps == ["went on"]


def test_a_handler_of_the_users_is_called_and_put_back():
    heard = []
    signal.signal(signal.SIGINT, lambda *_: heard.append(1))
    with interrupts_held():
        ctrl_c()
    ctrl_c()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert heard == [1, 1]


def test_a_handler_that_the_user_sets_meanwhile_stays_and_may_call_ours():
    def chained(*arguments):
        earlier(*arguments)

    with interrupts_held():
        earlier = signal.signal(signal.SIGINT, chained)
    assert signal.getsignal(signal.SIGINT) is chained
    with pytest.raises(KeyboardInterrupt), interrupts_held():
        ctrl_c()
    signal.signal(signal.SIGINT, signal.default_int_handler)


def test_the_user_may_make_an_error_of_ctrl_c():
    def callback():
        try:
            ctrl_c()
        except KeyboardInterrupt as error:
            raise StopIteration from error

    with pytest.raises(StopIteration), interrupts_held():
        interruptible(callback)


@pytest.mark.parametrize("kind", [TimeoutError, type("Preempted", (Exception,), {})])
def test_the_error_of_an_alarm_is_not_blamed_on_the_tape(kind):
    def ring():
        raise kind

    def model(z, theta):
        form = z**2 * fd.dx
        return at_call(20, ring if annotate_tape() else tuple, lambda: fd.assemble(form)), None

    space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "P", 1)
    with pytest.raises(kind):
        ht.InverseProblem.from_function(model, fd.Function(space), {})


def test_an_error_while_an_earlier_ctrl_c_is_handled_stays_an_error():
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises(ht.InputError):
            ht.invert(None)


def test_it_works_in_another_thread():
    done = []
    thread = threading.Thread(target=interrupts_held()(lambda: done.append(1)))
    thread.start()
    thread.join()
    assert done
