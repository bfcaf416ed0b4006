"""The membrane against the published outputs of Aristoff and Bangerth's benchmark."""

import firedrake as fd
import numpy as np
import pytest

from hdsa_problems import membrane
from hdsa_problems.common import nodal, sample, unit_square
from hdsa_tape import InputError
from support.public_data import public_file


def published(name):
    return np.loadtxt(public_file(f"aristoff_bangerth/{name}.txt"))


@pytest.fixture(scope="module")
def problem():
    return membrane.membrane(measurements=public_file("aristoff_bangerth/z_hat.txt"))


@pytest.mark.parametrize("case", range(6))
def test_deflections(case):
    space = fd.FunctionSpace(unit_square(32), "Q", 1)
    m = membrane.log_stiffness(published(f"input.{case}"))
    u = membrane.deflection(m, membrane.nominal_inputs(space))
    (values,) = sample([u], membrane.SENSORS)
    np.testing.assert_allclose(values, published(f"output.{case}.z"), rtol=1e-9)


@pytest.fixture(scope="module")
def benchmark():
    file = public_file("aristoff_bangerth/z_hat.txt")
    return membrane.membrane(measurements=file, prior="benchmark")


def objective(problem, case):
    space = problem.functional.controls[0].control.function_space()
    m = nodal(space, membrane.log_stiffness(published(f"input.{case}")).dat.data_ro)
    return problem.functional(m)


def log_density_of_stiffness(case):
    return published(f"output.{case}.loglikelihood") + published(f"output.{case}.logprior")


@pytest.mark.parametrize("case", range(6))
def test_the_default_takes_the_published_density_of_a_for_one_of_its_logarithm(problem, case):
    assert objective(problem, case) == pytest.approx(-log_density_of_stiffness(case), rel=1e-9)


@pytest.mark.parametrize("case", range(6))
def test_the_benchmark_prior_gives_the_published_posterior(benchmark, case):
    log_jacobian = np.log(published(f"input.{case}")).sum()  # da = a d(ln a)
    constant = 64 * 4**2 / 8
    expected = constant - log_density_of_stiffness(case) - log_jacobian
    assert objective(benchmark, case) == pytest.approx(expected, rel=1e-9)


def test_generated_data_are_the_published_ones_up_to_the_mesh(problem):
    generated = membrane.synthetic_data(seed=0, noise=0.0)
    np.testing.assert_allclose(generated.value, problem.observations.value, rtol=0, atol=2e-4)


@pytest.mark.parametrize(("text", "cause"), [("1 2 3", "3 numbers"), ("1 two", "cannot read")])
def test_bad_measurements(tmp_path, text, cause):
    (tmp_path / "z.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        membrane.membrane(measurements=tmp_path / "z.txt")
