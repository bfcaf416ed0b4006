"""Correlations and losses on the tape. Run as a script, it is the test on several ranks."""

import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation

import hdsa_tape as ht
from hdsa_tape.problem.inverse_problem import model_of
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


def estimate(made, decay=DECAY):
    problem = made.problem(decay)
    assert ht.invert(problem, tolerance=1e-12, progress=False).converged
    return problem


@pytest.mark.parametrize(("kind", "loss"), EACH)
def test_derivatives_and_effects(kind, loss):
    made = case(kind, loss)
    problem = made.problem()
    derivatives_are_the_dense_ones(made, problem, "frozen")

    assert ht.invert(problem, tolerance=1e-11, progress=False).converged
    model = model_of(problem, "frozen")
    point = ht.linearize(problem)
    eye = np.eye(len(point.z))
    effect = -np.linalg.solve(point.hessian(eye), point.action(eye)[1]["decay"][0])
    ends = []
    for step in (1e-4, -1e-4):  # Newton's method on the dense J, from the estimate
        z = point.z
        for _ in range(4):
            there = model.at(z, np.array([step]))
            z = z - np.linalg.solve(point.hessian(eye), there.gradient)
        ends.append(z)
    close(effect, (ends[0] - ends[1]) / 2e-4, 1e-6)


@pytest.mark.parametrize(("kind", "loss"), [("loggers", "student"), ("steady matrix", None)])
def test_a_bare_tape_under_both_engines_and_stock_pyadjoint(kind, loss):
    made = case(kind, loss)
    z, theta = made.inputs()
    assert made.sensors.data
    continue_annotation()
    M, R = made.model(z, theta)
    functional = ReducedFunctional(M + R, Control(z))
    problem = ht.InverseProblem(functional, R, {"decay": Control(theta["decay"])})
    derivatives_are_the_dense_ones(made, problem, "frozen")
    derivatives_are_the_dense_ones(made, problem, "replay")


def test_two_ranks():
    python(__file__, ranks=2)


if __name__ == "__main__":
    for kind, loss in ("map", "pseudo_huber"), ("loggers", "student"), ("matrix", None):
        made = case(kind, loss)
        problem = made.problem()
        for engine in "frozen", "replay":
            derivatives_are_the_dense_ones(made, problem, engine)
