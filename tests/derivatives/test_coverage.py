"""The frozen engine against finite differences of fresh, untaped runs."""

import pytest

from support.fresh_runs import assert_matches_fresh_runs
from support.taped_models import MODELS

# Each of these takes ten seconds or so to compile.
SLOW = {
    "discontinuous_upwinding",
    "mixed_darcy_with_subfunctions",
    "nonlinear_interpolation_into_densities",
    "nonlinear_interpolation_into_moments",
    "one_chord_step",
    "real_under_a_gradient_on_an_extruded_mesh",
    "robin_terms_in_one_dimension",
    "source_with_a_finer_quadrature_than_the_matrix",
    "stokes_with_a_component_condition_and_a_null_space",
    "subdomains_with_their_own_degrees",
    "three_dimensions",
    "vector_in_the_real_space",
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in MODELS]
)
def test_derivatives_match_fresh_runs(name):
    assert_matches_fresh_runs(MODELS[name])


def test_the_scale_of_a_reduced_functional_counts():
    assert_matches_fresh_runs(MODELS["linear_solve"], scale=3.5)
