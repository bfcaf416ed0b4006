"""A few of the random models: each is right, or refused for something that it does off the tape."""

import importlib

import pytest

from support.folders import CHECKOUT

# In the last four, two inputs are zero and multiply each other, or one hides a lost value.
SEEDS = [*range(40), 585, 685, 705, 975]
# These may hold loads. In the last, rounding under a large offset hides a small loss.
SEEDS += [*range(2000, 2010), 2029, 2141]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", SEEDS)
def test_no_answer_is_wrong(seed, monkeypatch):
    monkeypatch.syspath_prepend(CHECKOUT / "studies")
    models = importlib.import_module("random_models")
    verdict, model, words = models.outcome(seed)
    steps = [models.STEPS[name] for name in model.steps]
    lossy = any(step.loses if model.way == "function" else step.trace != "whole" for step in steps)
    assert verdict == "right" or (verdict == "refused" and lossy), words
