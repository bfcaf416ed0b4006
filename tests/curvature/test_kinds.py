"""Every decision gives the answer of the eigenpairs from each kind of Curvature without them."""

import json
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from frozen.problems import SETUPS, analysed

import hdsa_tape as ht
from hdsa_tape.analysis.recurrence import Recurrence
from hdsa_tape.analysis.responses import EFFORT
from support import decided
from support.decided import DECISIONS, PROBLEMS, QUIET, errors, flat
from support.processes import python


class Kind(NamedTuple):
    """What `analyze` is given, and the errors allowed in firm numbers and in sampled ones.

    `also_sampled` names, by decision, the firm numbers that this kind samples all the same.
    """

    options: dict
    firm: float
    sampled: float
    also_sampled: dict


BY_SAMPLES = {
    "posterior": ("total", "from_prior", "from_data"),
    "marginalize": ("deviation",),
    "exact marginalize": ("deviation",),
    "place_sensors": ("variance", "worth"),
}
# The capped kind samples its traces too, to about 1% on so few unknowns.
KINDS = {
    "factor": Kind({}, 0.01, 0.08, {}),
    "capped": Kind({"max_actions": 96}, 0.02, 0.08, BY_SAMPLES),
}
SAYS_SO = {
    "influence": "A reading's effect on a field is sampled",
    "global_indices": "The indices of the entries of recharge are sampled",
}
QUICK = ("projected forecast", "posterior", "marginalize", "discrepancy")
NOT_DEFINED = {("seminorm and a number", "weight by evidence")}  # that needs a proper prior
# Each takes thousands of actions. The L-curve only repeats what the other two rules ask.
CAPPED = {
    *product(["field"], DECISIONS.keys() - {"weight by lcurve"}),
    *product(PROBLEMS, ["forecast", "projected predict", "posterior"]),
}

inverted = cache(decided.inverted)


@cache
def result_of(problem, kind):
    options = KINDS[kind].options if kind in KINDS else {}
    return ht.analyze(inverted(problem), eigensolver=kind, **options, **QUIET)


@cache
def by_eigenpairs(problem, decision):
    return DECISIONS[decision](result_of(problem, "lanczos"))[1:]


@pytest.fixture(autouse=True)
def no_eigenpairs_on_demand(monkeypatch):
    def refuse(_):
        raise AssertionError("a decision asked for the eigenpairs")

    monkeypatch.setattr(Recurrence, "by_eigenpairs", property(refuse))


def cases():
    for problem, decision, kind in product(PROBLEMS, DECISIONS, KINDS):
        is_quick = (problem, kind) == ("field", "factor") and decision in QUICK
        if kind == "capped" and (problem, decision) not in CAPPED:
            continue
        if (problem, decision) not in NOT_DEFINED:
            yield pytest.param(problem, decision, kind, marks=[] if is_quick else pytest.mark.slow)


def assert_within(kind, firm, sampled):
    assert max(firm.values(), default=0) <= KINDS[kind].firm, firm
    assert max(sampled.values(), default=0) <= KINDS[kind].sampled, sampled


@pytest.mark.parametrize(("problem", "decision", "kind"), list(cases()))
def test_a_decision_gives_the_answer_of_the_eigenpairs(problem, decision, kind):
    result = result_of(problem, kind)
    assert result.curvature.method == kind
    answer, *found = DECISIONS[decision](result)
    firm, sampled = map(errors, found, by_eigenpairs(problem, decision))
    sampled |= {name: firm.pop(name) for name in KINDS[kind].also_sampled.get(decision, ())}
    if kind == "capped" and decision in SAYS_SO:  # it affords few probes
        assert max(sampled.values()) <= (2 * EFFORT[kind].probes) ** -0.5 * 1.2
        assert SAYS_SO[decision] in " ".join(str(answer).split())
        sampled = {}
    assert_within(kind, firm, sampled)
    assert "max_actions" not in str(answer)
    if kind == "factor":
        assert "eigen" not in str(answer)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_marginal_is_that_of_the_eigenpairs(kind):
    """Its means are sampled, so they are compared in standard deviations."""
    found, expected = (ht.marginalize(result_of("field", x), **QUIET) for x in (kind, "lanczos"))
    deviation = flat([expected.deviation, expected.theta_deviation])
    gap = flat([found.estimate, found.theta]) - flat([expected.estimate, expected.theta])
    assert np.abs(gap / deviation).max() < KINDS[kind].sampled
    assert flat(found.theta_deviation) == pytest.approx(
        flat(expected.theta_deviation), rel=KINDS[kind].firm
    )
    assert found.value_deviations == pytest.approx(expected.value_deviations, rel=KINDS[kind].firm)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_finer_mesh_is_analysed_in_the_same_way(kind):
    setup = SETUPS["singular"]
    limits = {"capped": 16}  # below what its few pairs take to converge
    found, expected = (
        ht.refine(
            analysed(setup, eigensolver=name, max_actions=limits.get(name)), **setup.finer, **QUIET
        )
        for name in (kind, "lanczos")
    )
    assert found.result.curvature.method == kind
    assert found.result.ranking == pytest.approx(expected.result.ranking, rel=KINDS[kind].firm)
    assert found.effect_changes == pytest.approx(expected.effect_changes, abs=KINDS[kind].firm)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_samples_have_the_deviation_of_the_map(kind):
    answer = ht.posterior(result_of("field", kind), sensitivities=False, test=False, **QUIET)
    mean = result_of("field", kind).estimate.dat.data_ro
    draws = np.array([x.dat.data_ro - mean for x in answer.sample(400, parameters=False)])
    variance = answer.from_prior.dat.data_ro**2 + answer.from_data.dat.data_ro**2
    assert np.mean(draws**2 / variance) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["field", "seminorm and a number"])
def test_the_factor_decides_on_two_ranks(problem):
    names = ["posterior", "budget", "projected budget", "marginalize", "influence", "discrepancy"]
    names += ["place_sensors", "verify", "weight by discrepancy"]
    table = json.loads(python(decided.__file__, problem, *names, ranks=2).stdout.splitlines()[-1])
    assert list(table) == names
    for firm, sampled in table.values():
        assert_within("factor", firm, sampled)
