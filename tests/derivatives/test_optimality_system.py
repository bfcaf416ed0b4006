"""The sparse factor of the Hessian, against dense algebra on the tape's own actions."""

from functools import cache

import pytest

from support.steady_models import PROBLEMS, assert_matches_dense, point_of


@cache
def made(name):
    return PROBLEMS[name]()


@pytest.mark.parametrize("name", PROBLEMS)
def test_system_matches_dense_algebra(name):
    space, point = point_of(made(name))
    assert_matches_dense(space, point)
    assert_matches_dense(space, point.gauss_newton(), weights=[1.0])
