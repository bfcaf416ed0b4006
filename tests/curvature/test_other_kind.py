"""The decisions give the same numbers from a Curvature that keeps no basis."""

import numpy as np
import pytest
from frozen.problems import SETUPS, analysed

import hdsa_tape as ht
from support.dense_curvature import with_dense_curvature

QUIET = {"progress": False}
DECISIONS = {
    "forecast": lambda result, setup: ht.forecast(result),
    "projected forecast": lambda result, setup: ht.forecast(result, projected=True),
    "budget": lambda result, setup: ht.budget(result, projected=False),
    "projected budget": lambda result, setup: ht.budget(result, projected=True),
    "posterior": lambda result, setup: ht.posterior(result, **QUIET),
    "joint peak": lambda result, setup: ht.marginalize(result, peak=True, **QUIET),
    "exact marginalize": lambda result, setup: ht.marginalize(result, exact=True, **QUIET),
    "influence": lambda result, setup: ht.influence(result),
    "place_sensors": lambda result, setup: ht.place_sensors(result, setup.candidates, 2, **QUIET),
    "discrepancy": lambda result, setup: ht.discrepancy(result),
    "predict": lambda result, setup: ht.predict(result, setup.theta, **QUIET),
    "exact predict": lambda result, setup: ht.predict(result, setup.theta, exact=True, **QUIET),
    "verify": lambda result, setup: ht.verify(result, 1, **QUIET),
    "global_indices": lambda result, setup: ht.global_indices(result, 2, **QUIET),
}


@pytest.mark.parametrize("decision", DECISIONS)
@pytest.mark.parametrize("problem", ["bounds", pytest.param("mixed", marks=pytest.mark.slow)])
def test_a_decision_needs_no_basis(problem, decision):
    setup = SETUPS[problem]
    result = analysed(setup)
    expected = DECISIONS[decision](result, setup).tables
    found = DECISIONS[decision](with_dense_curvature(result), setup).tables
    assert list(found) == list(expected)
    compared = 0
    for title, table in expected.items():
        numbers = table.select_dtypes("number").fillna(0)
        for name, column in numbers.items():
            other = found[title][name].fillna(0)
            atol = 1e-5 * np.abs(column).max()
            np.testing.assert_allclose(other, column, rtol=0, atol=atol, err_msg=f"{title}: {name}")
            compared += 1
    assert compared
