"""A problem's own Σ, as a matrix or as a researcher's operator, with public names alone."""

import firedrake as fd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdsa_tape as ht
from support import deblurring as blur

ROOT = np.array([[0.1, 0, 0, 0], [0.004, 0.02, 0, 0], [0, -0.04, 0.005, 0], [0.1, 0, 0, 0.2]])
SIGMA = ROOT @ ROOT.T


class Factored:
    """Σ = L Lᵀ."""

    def __init__(self, factor):
        self.factor = factor
        self.diagonal = np.sum(factor**2, axis=1)

    def apply(self, block):
        return self.factor @ (self.factor.T @ block)

    def root(self, block, transpose=False):
        return (self.factor.T if transpose else self.factor) @ block


@pytest.mark.parametrize("covariance", [SIGMA, Factored(ROOT)], ids=["matrix", "operator"])
def test_it_reaches_the_ranking_and_the_decisions(covariance):
    result = blur.analysed(covariance=covariance)
    projected = np.column_stack([result.change("drift", i) for i in (0, 1)])
    variance = np.trace(projected @ SIGMA[1:3, 1:3] @ projected.T) / blur.SIZE
    assert result.ranking["drift"] == pytest.approx(np.sqrt(variance))
    independent = blur.analysed(covariance=np.diag(np.diag(SIGMA)))
    assert result.ranking["drift"] < 0.5 * independent.ranking["drift"]

    D = blur.derivative()
    posterior = ht.posterior(result, sensitivities=False, test=False, progress=False)
    assert_allclose(posterior.from_parameters**2, np.diag(D @ SIGMA @ D.T), rtol=1e-6)
    slope = blur.derivative(lambda theta: theta[0] * blur.estimate(theta).mean())
    spread = ht.budget(result).quantities["mean"]
    assert spread.from_parameters**2 == pytest.approx(slope @ SIGMA @ slope)
    by_call = ht.marginalize(independent, covariance=SIGMA, peak=True, progress=False)
    assert_allclose(
        ht.marginalize(result, peak=True, progress=False).estimate, by_call.estimate, atol=1e-8
    )


def taped(**keywords):
    """J = ½ ‖z + a + b − 1‖² + ½ 0.01 ‖z‖², so that z falls by (δa + δb)/1.01."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "DG", 0)

    def model(z, theta):
        misfit = fd.assemble(0.5 * (z + theta["a"] + theta["b"] - 1) ** 2 * fd.dx)
        return misfit, fd.assemble(0.005 * z**2 * fd.dx)

    theta = {"a": fd.Function(V), "b": ht.Parameter(fd.Constant(0.0), deviation=0.25)}
    return ht.InverseProblem.from_function(model, fd.Function(V), theta, **keywords)


def test_an_operator_on_a_field_beside_a_parameter_with_its_own_deviation():
    factor = np.tril(np.full((4, 4), 0.2))
    problem = taped(covariance={"a": Factored(factor)})
    ht.invert(problem, progress=False)
    expected = {"a": np.linalg.norm(factor) / 2 / 1.01, "b": 0.25 / 1.01}
    assert ht.analyze(problem, progress=False).ranking == pytest.approx(expected)


def spoilt(**members):
    operator = Factored(ROOT)
    vars(operator).update(members)
    return operator


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (spoilt(diagonal=2 * np.diag(SIGMA)), "diagonal must hold the variances"),
        (spoilt(diagonal=np.ones(3)), "diagonal must give finite numbers of the shape"),
        (spoilt(root=lambda block, transpose: ROOT @ block), "must be root"),
        (spoilt(apply=lambda block: 2 * SIGMA @ block), "does not agree with itself"),
        (type("Partial", (), {"apply": np.copy})(), "lacks root and diagonal"),
        (SIGMA[:3, :3], r"shape \(4, 4\)"),
        (ROOT, "symmetric"),
        ({"wind": [[1.0]]}, "not a parameter"),
    ],
)
def test_a_bad_one_is_refused_when_the_problem_is_made(covariance, message):
    with pytest.raises(ht.InputError, match=message):
        blur.problem(covariance=covariance)


@pytest.mark.parametrize("again", [{"deviations": {"b": 1.0}}, {"covariance": {"b": [[1.0]]}}])
def test_an_uncertainty_that_is_given_twice_is_refused(again):
    with pytest.raises(ht.InputError, match="'b' is given twice"):
        taped(**again)
