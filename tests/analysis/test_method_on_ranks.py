"""Singular regularisation, a field as parameter and the options of the analysis, on two ranks."""

import json

import numpy as np
import pytest

from support import spread
from support.processes import python


@pytest.mark.slow
def test_each_of_two_ranks_finds_what_one_finds():
    gathered = json.loads(python(spread.__file__, ranks=2).stdout)
    np.testing.assert_allclose(gathered, [spread.numbers()] * 2, rtol=1e-8)
