"""The frozen engine against finite differences of fresh, untaped runs."""

import pytest

from support.fresh_runs import assert_matches_fresh_runs
from support.taped_models import MODELS

# Each of these takes seconds to compile.
SLOW = {
    "assignment_to_subfunctions",
    "boundary_expression",
    "components_of_a_vector",
    "curved_mesh",
    "discontinuous_upwinding",
    "expressions_to_and_from_the_input_ordering",
    "flux_into_a_continuous_space",
    "interpolation_on_a_subset",
    "linear_solver_in_a_time_loop",
    "mixed_darcy_with_subfunctions",
    "nonlinear_interpolation",
    "nonlinear_interpolation_into_densities",
    "nonlinear_interpolation_into_moments",
    "nonlinear_sensors_of_a_gradient",
    "one_chord_step",
    "picard_iteration",
    "preconditioner_applied_once",
    "real_dirichlet_value_in_a_solver",
    "real_multiplier_in_a_mixed_space",
    "real_under_a_gradient_on_an_extruded_mesh",
    "robin_terms_in_one_dimension",
    "scaled_assignment_beside_a_projection",
    "source_with_a_finer_quadrature_than_the_matrix",
    "squared_norm_and_a_product_of_norms",
    "stokes_with_a_component_condition_and_a_null_space",
    "subdomains_with_their_own_degrees",
    "taped_number_in_a_constant",
    "three_dimensions",
    "unknown_on_the_right_hand_side",
    "vector_in_the_real_space",
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in MODELS]
)
def test_derivatives_match_fresh_runs(name):
    assert_matches_fresh_runs(MODELS[name])


def test_the_scale_of_a_reduced_functional_counts():
    assert_matches_fresh_runs(MODELS["linear_solve"], scale=3.5)
