"""Each decision on dense data, with the numbers by which two answers to it can be compared.

A decision returns its answer, the numbers that no method may sample, and those that one may.
Run as a script, it prints the errors of the factor against eigenpairs, on any number of ranks.
"""

import json
from collections.abc import Mapping

import firedrake as fd
import numpy as np

import hdsa_tape as ht
from support.pixels import pixels

QUIET = {"progress": False}
THETA = {"leakage": 0.1, "wells": [0.2, -0.3, 0.4]}
CANDIDATES = 0.05 + 0.9 * (np.outer(np.arange(1, 16), [0.6180339887, 0.4142135624]) % 1)
CAUSES = ("total", "from_prior", "from_data", "from_parameters")
PROBLEMS = {
    "field": {},
    "seminorm and a number": {"seminorm": True, "with_number": True},
    "bounds": {"bounds": (-0.4, 0.45)},
}


def inverted(name):
    """Return a problem with 441 nodes, which are too many to be answered by whole matrices."""
    problem = pixels(20, flux=True, **PROBLEMS[name])
    ht.invert(problem, tolerance=1e-9, **QUIET)
    return problem


def forecast(result, **options):
    answer = ht.forecast(result, **options)
    return answer, {"effects": answer.effects}, {"gradient": answer.total}


def predict(result, **options):
    answer = ht.predict(result, THETA, **options, **QUIET)
    return answer, {"change": answer.change, "values": answer.values}, {}


def verify(result):
    """Each method draws its own error of a field, so only a number's re-inversions are the same."""
    answer = ht.verify(result, 2, **QUIET)
    field, number = sorted(answer.parameters, key=lambda entry: not entry["as_a_whole"])
    assert field["as_a_whole"] and not number["as_a_whole"]
    firm = {key: [step[key] for step in number["steps"]] for key in ("actual", "error")}
    sampled = {"change": [step["actual"] for step in field["steps"]], "order": field["order"]}
    return answer, firm | {"passed": answer.passed}, sampled


def budget(result, **options):
    answer = ht.budget(result, **options)
    spreads = {"estimate": answer.estimate, **answer.controls, **answer.quantities}
    firm = {name: [getattr(x, cause) for cause in CAUSES] for name, x in spreads.items()}
    firm["shares"] = answer.estimate.set_shares
    firm["gain"] = answer.information_gain or 0.0
    return answer, firm, {"θ": answer.parameter_deviation, "noise": answer.noise_deviation}


def posterior(result):
    answer = ht.posterior(result, sensitivities=False, test=False, **QUIET)
    firm = {cause: getattr(answer, cause) for cause in CAUSES}
    firm |= answer.controls | answer.quantities | {"gain": answer.information_gain or 0.0}
    return answer, firm, {}


def sensitivities(result):
    answer = ht.posterior(result, test=False, **QUIET)
    sampled = {"gain": answer.information_gain_gradient or 0.0}
    return answer, {"variance": answer.variance_gradients}, sampled


def marginalize(result, **options):
    """The joint peak. The marginal samples a field's gradient, and has its own tests."""
    answer = ht.marginalize(result, peak=True, **options, **QUIET)
    names = ("estimate", "deviation", "theta", "theta_deviation", "value_deviations")
    return answer, {name: getattr(answer, name) for name in names}, {}


def influence(result):
    answer = ht.influence(result)
    firm = {"flux": answer.on_quantities, "largest": answer.effects["head"].max()}
    return answer, firm, {"norms": answer.on_estimate, "effects": answer.effects}


def place_sensors(result):
    answer = ht.place_sensors(result, CANDIDATES, 2, **QUIET)
    return answer, {"variance": answer.variance, "worth": answer.worth}, {}


def discrepancy(result):
    answer = ht.discrepancy(result)
    sampled = {"deviation": answer.deviation, "modes": answer.mode_sizes[:3]}
    return answer, {"spread": answer.spread}, sampled


def global_indices(result):
    answer = ht.global_indices(result, 2, **QUIET)
    firm = {"effects": answer.effects, "wells": answer.indices["wells"]}
    return answer, firm, {"recharge": answer.mean["recharge"]}


def choose_weight(result, rule):
    answer = ht.choose_weight(result, rule, **QUIET)
    return answer, {"estimate": answer.estimate}, {"weight": answer.weight, **answer.ranking}


DECISIONS = {
    "forecast": forecast,
    "projected forecast": lambda result: forecast(result, projected=True),
    "predict": predict,
    "projected predict": lambda result: predict(result, projected=True),
    "exact predict": lambda result: predict(result, exact=True),
    "verify": verify,
    "budget": budget,
    "whole budget": lambda result: budget(result, projected=False),
    "projected budget": lambda result: budget(result, projected=True),
    "posterior": posterior,
    "sensitivities": sensitivities,
    "marginalize": marginalize,
    "exact marginalize": lambda result: marginalize(result, exact=True),
    "influence": influence,
    "place_sensors": place_sensors,
    "discrepancy": discrepancy,
    "global_indices": global_indices,
    "weight by discrepancy": lambda result: choose_weight(result, "discrepancy"),
    "weight by evidence": lambda result: choose_weight(result, "evidence"),
    "weight by lcurve": lambda result: choose_weight(result, "lcurve"),
}


def flat(value):
    """Return all the numbers in a value, from all ranks."""
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list):
        return np.concatenate([flat(x) for x in value])
    if isinstance(value, fd.Function):
        value = value.dat.data_ro
    return np.concatenate(fd.COMM_WORLD.allgather(np.ravel(value).astype(float)))


def errors(found, expected):
    """Return the relative error of each group of numbers, in the Euclidean norm."""
    pairs = {name: (flat(found[name]), flat(expected[name])) for name in expected}
    return {n: np.linalg.norm(a - b) / (np.linalg.norm(b) or 1.0) for n, (a, b) in pairs.items()}


if __name__ == "__main__":
    import sys

    problem = inverted(sys.argv[1])
    results = [ht.analyze(problem, eigensolver=name, **QUIET) for name in ("factor", "lanczos")]
    assert not results[0].has_eigenpairs
    table = {}
    for name in sys.argv[2:]:
        found, expected = (DECISIONS[name](result)[1:] for result in results)
        table[name] = list(map(errors, found, expected))
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(table))
