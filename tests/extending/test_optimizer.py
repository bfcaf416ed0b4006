"""A researcher's own optimiser, written with public names alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, minimize

import hdsa_tape as ht
from support import deblurring as blur
from support.folders import PLATE

QUIET = {"progress": False}


class Newton:
    """SciPy's trust region with dense Hessians. It lists the size of each task."""

    def __init__(self):
        self.sizes = []

    def __call__(self, task):
        self.sizes.append(len(task.start))
        found = minimize(
            lambda z: task.at(z).objective,
            task.start,
            jac=lambda z: task.at(z).gradient,
            hess=lambda z: task.at(z).hessian(np.eye(len(z))),
            method="trust-exact",
            options={"gtol": 1e-9},
        )
        return found.x


def lbfgsb(task):
    def objective(z):
        point = task.at(z)
        return point.objective, point.gradient

    options = {"ftol": 0, "gtol": 1e-10, "maxcor": 60}
    bounds = Bounds(task.lower, task.upper)
    return minimize(objective, task.start, jac=True, bounds=bounds, options=options)


DECISIONS = {
    "predict": lambda result: ht.predict(result, {"gain": 0.2}, exact=True, **QUIET),
    "verify": lambda result: ht.verify(result, 1, **QUIET),
    "global_indices": lambda result: ht.global_indices(result, 2, **QUIET),
    "marginalize": lambda result: ht.marginalize(result, {"weight": 0}, exact=True, **QUIET),
    "choose_weight": lambda result: ht.choose_weight(result, data_count=blur.SIZE, **QUIET),
}


@pytest.mark.parametrize("decision", DECISIONS)
def test_each_decision_that_inverts_again_uses_it(decision):
    newton = Newton()
    result = blur.analysed(optimizer=newton)
    assert newton.sizes == [blur.SIZE]
    assert_allclose(result.estimate, blur.estimate(), atol=1e-9)
    theirs = DECISIONS[decision](result)
    assert len(newton.sizes) > 1
    assert theirs.findings[0] == DECISIONS[decision](blur.analysed()).findings[0]


def test_it_serves_a_taped_problem_and_its_refinement():
    problem = ht.build(PLATE)
    ours = ht.invert(ht.build(PLATE), tolerance=1e-10, **QUIET)
    problem.optimizer = newton = Newton()
    theirs = ht.invert(problem, **QUIET)
    assert theirs.converged and theirs.objective == pytest.approx(ours.objective, rel=1e-10)
    ht.refine(ht.analyze(problem, **QUIET), cells=6, **QUIET)
    assert newton.sizes == [25, 49]


def test_it_is_given_the_bounds():
    ours = ht.invert(blur.problem(bounds=(0.05, 0.7)), tolerance=1e-10, **QUIET)
    theirs = ht.invert(blur.problem(bounds=(0.05, 0.7), optimizer=lbfgsb), **QUIET)
    assert theirs.converged and (theirs.estimate.min(), theirs.estimate.max()) == (0.05, 0.7)
    assert_allclose(theirs.estimate, ours.estimate, atol=1e-5)


def test_one_that_stops_early_is_not_believed():
    problem = blur.problem(optimizer=Newton())
    ht.invert(problem, **QUIET)
    result = ht.analyze(problem, **QUIET)
    problem.optimizer = lambda task: task.start
    with pytest.raises(ht.AnalysisError, match="your optimizer does not converge"):
        ht.predict(result, {"gain": 0.5}, exact=True, **QUIET)
    with pytest.warns(RuntimeWarning, match="Not converged. Your optimizer"):
        assert not ht.invert(blur.problem(optimizer=problem.optimizer), **QUIET).converged


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        ("L-BFGS-B", "must be a function"),
        (lambda task: None, "returned is None"),
        (lambda task: task.start - 1, "outside task.lower"),
        (lambda task: task.start[:3], "What the optimizer returned"),
        (lambda task: task.start * np.nan, "not finite"),
    ],
)
def test_what_is_no_optimizer_is_refused(optimizer, message):
    with pytest.raises(ht.InputError, match=message):
        ht.invert(blur.problem(optimizer=optimizer, bounds=(0, None)), **QUIET)
