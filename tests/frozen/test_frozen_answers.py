"""Every answer of the release, on unlike problems. `-k posterior` or `-k bounds` runs a part."""

from functools import cache

import pytest

from frozen.comparison import differences, read
from frozen.corrected import uncorrected
from frozen.problems import SETUPS
from frozen.questions import QUESTIONS, answer, questions_of

LONG_TO_COMPILE = {"mixed": pytest.mark.slow}
CASES = [
    pytest.param(problem, question, marks=LONG_TO_COMPILE.get(problem, ()))
    for problem in SETUPS
    for question in questions_of(problem)
]
recorded = cache(read)


@pytest.mark.parametrize(("problem", "question"), CASES)
def test_answer(problem, question):
    expected = recorded(problem)[question]
    found = differences(expected, answer(problem, question), QUESTIONS[question].tolerance)
    found = uncorrected(f"{problem}-{question}", found)
    if found:
        pytest.fail("\n".join(found), pytrace=False)


@pytest.mark.parametrize("problem", SETUPS)
def test_all_that_was_recorded_is_asked(problem):
    assert list(recorded(problem)) == questions_of(problem)
