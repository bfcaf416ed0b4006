"""Correlations and losses on the tape. Run as a script, it is the test on several ranks."""

from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation

import hdsa_tape as ht
from hdsa_tape.problem.inverse_problem import model_of
from hdsa_tape.problem.probes import Probes
from hdsa_tape.uncertainty.data import Data
from support.processes import python
from support.stated_noise import DECAY, case

KINDS = ["independent", "map", "maps", "maps between", "loggers", "whole loggers", "matrix"]
QUICK = [("independent", "own"), ("map", "student"), ("loggers", None)]
slow = pytest.mark.slow
EACH = [
    pytest.param(kind, loss, marks=() if (kind, loss) in QUICK else slow)
    for kind in KINDS
    for loss in (None, "pseudo_huber", "student", "own")
    if (kind, loss) != ("independent", None)
]


def close(found, expected, tolerance=1e-8):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def derivatives_are_the_dense_ones(made, problem, engine):
    mine = made.mine
    J, g, H, B = made.derivatives(made.start)
    point = model_of(problem, engine).at(made.start[mine])
    V = np.random.default_rng(0).normal(size=(len(g), 2))
    of_misfit, couplings = point.action(V[mine])
    close(point.objective, J)
    close(point.gradient, g[mine])
    close(of_misfit, ((H - made.prior) @ V)[mine])
    close(problem.comm.allreduce(couplings.sum(axis=0)), B @ V)
    if engine == "replay":
        return
    positive = made.derivatives(made.start, positive=True)[2]
    close(point.gauss_newton().misfit_hessian(V[mine]), ((positive - made.prior) @ V)[mine])
    for at, matrix in (point, H), (point.gauss_newton(), positive):
        system = at.optimality_system()
        factor = system.factorize()
        assert factor.is_exact
        close(factor.solve(V[mine]), np.linalg.solve(matrix, V)[mine])
        close(factor.inverse_diagonal(), np.linalg.inv(matrix).diagonal()[mine], 1e-6)
        close(factor.log_determinant(), np.linalg.slogdet(matrix)[1])
        assert system.negative_count() == np.sum(np.linalg.eigvalsh(matrix) < 0)


@pytest.mark.parametrize(("kind", "loss"), EACH)
def test_derivatives_and_effects(kind, loss):
    made = case(kind, loss)
    problem = made.problem()
    derivatives_are_the_dense_ones(made, problem, "frozen")
    close(float(sum(made.model(*made.inputs()))), made.derivatives(made.start)[0])  # untaped

    assert ht.invert(problem, tolerance=1e-11, progress=False).converged
    point = ht.linearize(problem)
    eye = np.eye(len(point.z))
    H = point.hessian(eye)
    effect = -np.linalg.solve(H, point.action(eye)[1]["decay"][0])
    ends = []
    for step in (1e-4, -1e-4):  # invert the dense J again
        z = point.z
        for _ in range(4):
            z = z - np.linalg.solve(H, made.derivatives(z, DECAY + step)[1])
        ends.append(z)
    close(effect, (ends[0] - ends[1]) / 2e-4, 1e-6)


@slow
@pytest.mark.parametrize(("kind", "loss"), [("loggers", "student"), ("steady matrix", None)])
def test_a_bare_tape_under_both_engines(kind, loss):
    made = case(kind, loss)
    z, theta = made.inputs()
    continue_annotation()
    M, R = made.model(z, theta)
    functional = ReducedFunctional(M + R, Control(z))
    problem = ht.InverseProblem(functional, R, {"decay": Control(theta["decay"])})
    derivatives_are_the_dense_ones(made, problem, "frozen")
    derivatives_are_the_dense_ones(made, problem, "replay")
    ht.invert(problem, progress=False)
    frozen, replay = (
        ht.analyze(problem, engine=engine, trial=False, progress=False).fit
        for engine in ("frozen", "replay")
    )
    residuals = made.jacobian() @ ht.linearize(problem).z - made.table.value
    close(replay.misfit, made.misfit(residuals)[0])
    close(replay.whitened, frozen.whitened)
    assert replay.factors == pytest.approx((1, 1))


@slow
@pytest.mark.parametrize(
    ("kind", "eigensolver"), [("map", "factor"), ("loggers", "auto"), ("matrix", "auto")]
)
def test_the_posterior_and_the_derivative_in_the_data(kind, eigensolver):
    made = case(kind, None)
    problem = made.problem()
    ht.invert(problem, progress=False)
    result = ht.analyze(problem, 1e-8, eigensolver=eigensolver, progress=False)
    F = made.jacobian()
    weighed = np.linalg.solve(made.covariance, F)
    variance = np.linalg.inv(F.T @ weighed + made.prior).diagonal()
    found = ht.posterior(result, tolerance=1e-8, progress=False)
    close(found.total.dat.data_ro**2, variance, 1e-6)

    data = Data.of(result.solution)
    point = result.solution.point_of(data.model)
    rows = np.concatenate([visit.reading.rows for visit, _ in point.predictions()])
    couplings = point.action(np.eye(len(variance)))[1]
    close(couplings, np.where(rows[:, None] >= 0, -weighed[rows], 0))


@pytest.mark.parametrize(
    ("steps", "error", "cause"),
    [
        ([0, 3, 4], ht.InputError, "step 3 .* has come before 'u' at step 1"),
        ([0, 1, 1], ht.InputError, "step 1 .* has come twice"),
        ([0, 1, 2, 3], ht.TapeError, "never calls misfit for 'u' at step 4"),
        ([0, -1, 3, 4], ht.TapeError, "J holds only some"),
    ],
)
def test_a_logger_needs_every_step_once(steps, error, cause):
    """A negative step is one whose misfit the model drops."""
    made = case("whole loggers", None)

    def model(z, theta, steps):
        misfits = [made.sensors.misfit("u", z, abs(step), experiment="a") for step in steps]
        return sum(M for M, step in zip(misfits, steps, strict=True) if step >= 0), None

    z, _ = made.inputs()
    with pytest.raises(error, match=cause):
        ht.InverseProblem.from_function(partial(model, steps=steps), z, {})
    # A run that broke off leaves nothing behind for the next.
    table = made.table
    residuals = np.where(table.experiment == "a", -table.value, 0)
    close(model(fd.Constant(0.0), {}, range(5))[0], made.misfit(residuals)[0])


@pytest.mark.parametrize(
    ("total", "is_alike"),
    [
        (lambda misfits: sum(0.1 * M for M in misfits), True),
        (lambda misfits: sum(misfits) ** 0.5, True),
        (lambda misfits: sum((1 + step) * M for step, M in enumerate(misfits)), False),
        (lambda misfits: sum(M**0.5 for M in misfits), False),
        (lambda misfits: sum(misfits) + misfits[1], False),
    ],
)
def test_a_loggers_calls_must_have_one_factor(total, is_alike):
    made = case("whole loggers", None)

    def model(z, theta):
        return total([made.sensors.misfit("u", z, step, experiment="a") for step in range(5)]), None

    z, _ = made.inputs()
    if not is_alike:
        with pytest.raises(ht.TapeError, match="J gives their misfits different factors"):
            ht.InverseProblem.from_function(model, z, {})
        return
    untaped = float(model(z, {})[0])
    close(ht.linearize(ht.InverseProblem.from_function(model, z, {})).objective, untaped)


def test_a_forecast_cannot_be_the_misfit_of_one_step_of_a_logger():
    made = case("whole loggers", None)

    def model(z, theta):
        misfits = [made.sensors.misfit("u", z, step, experiment="a") for step in range(5)]
        return sum(misfits), None, {"last": misfits[-1]}

    with pytest.raises(ht.TapeError, match=r"last.* holds only some"):
        ht.InverseProblem.from_function(model, made.inputs()[0], {})


@slow
def test_a_misfit_of_ones_own_has_its_derivatives_and_its_fit():
    made = case("independent", None)

    def in_logarithms(*call, **experiment):
        if (found := made.sensors.predict(*call, **experiment)) is None:
            return 0
        modelled, observed, weight = found
        residual = fd.ln(1 + modelled) - fd.ln(abs(observed))
        return fd.assemble(weight * residual**2 / 2 * fd.dx)

    model = partial(made.model, misfit=in_logarithms)
    problem = ht.InverseProblem.from_function(model, *made.inputs())
    table = made.table
    F = made.jacobian()
    y = F @ made.start
    slope = (np.log(1 + y) - np.log(abs(table.value))) / table.standard_deviation**2 / (1 + y)
    close(ht.linearize(problem).gradient, F.T @ slope + made.prior @ made.start)
    ht.invert(problem, progress=False)
    fit = ht.analyze(problem, progress=False).fit
    close(fit.residuals["modelled"], F @ ht.linearize(problem).z)


def test_predict_may_serve_a_forecast_but_not_drop_a_stated_noise():
    made = case("map", None)

    def model(z, theta, fits):
        M = made.sensors.misfit("u", z, experiment="a")
        Q = fd.assemble(made.sensors.predict("u", z, experiment="a").modelled * fd.dx)
        return (M + Q if fits else M), None, {"sum": Q}

    z, _ = made.inputs()
    problem = ht.InverseProblem.from_function(partial(model, fits=False), z, {})
    rows = made.table[made.table.experiment == "a"]
    probes = Probes(problem, model_of(problem, "frozen").at(made.start), rows)
    close(probes.values, made._serial[3][: len(rows)] @ made.start)
    with pytest.raises(ht.InputError, match="knows nothing of its correlation"):
        ht.InverseProblem.from_function(partial(model, fits=True), z, {})


@slow
def test_two_ranks():
    python(__file__, ranks=2)


@slow
def test_experiments_on_an_ensemble():
    python(str(Path(__file__).with_name("run_noise_members.py")), ranks=2)


if __name__ == "__main__":
    for made in case("map", "pseudo_huber"), case("loggers", None):
        problem = made.problem()
        derivatives_are_the_dense_ones(made, problem, "frozen")
        if made.is_steady:
            derivatives_are_the_dense_ones(made, problem, "replay")
            ht.invert(problem, progress=False)  # one rank holds none of θ
            result = ht.analyze(problem, eigensolver="factor", progress=False)
            z = np.zeros(len(made.start))
            z[made.mine] = ht.linearize(problem).z
            close(result.fit.residuals["modelled"], made.jacobian() @ problem.comm.allreduce(z))
