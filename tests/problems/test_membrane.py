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


@pytest.mark.parametrize("case", range(6))
def test_taped_objective_is_the_negative_log_posterior(problem, case):
    space = problem.functional.controls[0].control.function_space()
    m = nodal(space, membrane.log_stiffness(published(f"input.{case}")).dat.data_ro)
    expected = -published(f"output.{case}.loglikelihood") - published(f"output.{case}.logprior")
    assert problem.functional(m) == pytest.approx(expected, rel=1e-9)


def test_generated_data_are_the_published_ones_up_to_the_mesh(problem):
    generated = membrane.synthetic_data(seed=0, noise=0.0)
    np.testing.assert_allclose(generated.value, problem.observations.value, rtol=0, atol=2e-4)


@pytest.mark.parametrize(("text", "cause"), [("1 2 3", "3 numbers"), ("1 two", "cannot read")])
def test_bad_measurements(tmp_path, text, cause):
    (tmp_path / "z.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        membrane.membrane(measurements=tmp_path / "z.txt")
