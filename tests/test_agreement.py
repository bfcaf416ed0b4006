"""The one test of whether two values of a scalar agree."""

import numpy as np

from hdsa_tape.agreement import agreement


def test_the_scale_is_the_users_value_unless_one_is_given():
    assert agreement(-100.5, -100.0, 1e-2).holds
    assert agreement(-100.5, -100.0, 1e-2, scale=1.0).fails


def test_noise_is_allowed_for_each_scalar_apart():
    test = agreement([1.0, 0.5], [1.0, 0.0], 1e-8)
    assert test.fails and test.allowing([0.5, 0.0]).fails
    assert test.allowing([0.0, 0.5]).holds


def test_what_is_not_a_number_neither_agrees_nor_disagrees():
    test = agreement([1.0, np.nan], [1.0, 2.0], 1e-8)
    assert not test.holds and not test.fails
    assert agreement([3.0, np.nan], [1.0, 2.0], 1e-8).fails
