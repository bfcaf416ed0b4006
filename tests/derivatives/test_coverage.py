"""The frozen engine against finite differences of fresh, untaped runs."""

import pytest

from support.fresh_runs import assert_matches_fresh_runs
from support.taped_models import MODELS


@pytest.mark.parametrize("name", MODELS)
def test_derivatives_match_fresh_runs(name):
    assert_matches_fresh_runs(MODELS[name])


def test_the_scale_of_a_reduced_functional_counts():
    assert_matches_fresh_runs(MODELS["linear_solve"], scale=3.5)
