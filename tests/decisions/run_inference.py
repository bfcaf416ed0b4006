"""Run the three functions of inference alone and on a shared mesh, and print numbers as JSON."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np

import hdsa_tape as ht

STATED = {"deviations": {"heat": 2.0}, "covariance": {"cooling": [[1.0, 0.6], [0.6, 0.5]]}}


def infer(comm):
    problem = ht.build(Path(__file__).parents[1] / "support" / "plate.py", cells=5, comm=comm)
    ht.invert(problem, tolerance=1e-10, progress=False)
    result = ht.analyze(problem, 0.1, progress=False)
    # A loose tolerance leaves the basis incomplete, so that samples need the prior's root.
    rough = ht.posterior(result, sensitivities=False, test=False, tolerance=0.5, **STATED)
    squares = [fd.errornorm(result.estimate, draw) ** 2 for draw in rough.sample(400)]
    fixed = ht.posterior(result, test=False, **STATED)
    found = {
        "posterior": [fd.norm(x) for x in (fixed.from_prior, fixed.from_data, fixed.total)],
        "gradient": fixed.information_gain_gradient["cooling"].tolist(),
        "samples": [np.mean(squares)],
    }
    for exact in False, True:
        loose = ht.marginalize(result, exact=exact, peak=True, **STATED)
        found[f"estimate {exact}"] = [fd.norm(loose.estimate), fd.norm(loose.deviation)]
        found[f"theta {exact}"] = [*loose.theta["cooling"], *loose.theta_deviation["cooling"]]
    scaled = ht.marginalize(result, weight_deviation=1, noise_deviation=0.5, **STATED)
    found["marginal"] = [*scaled.factors.values(), *scaled.factor_deviations.values()]
    found["marginal"] += [*scaled.theta["cooling"], fd.norm(scaled.deviation)]
    points = np.random.default_rng(0).random((20, 2))
    placed = ht.place_sensors(result, points, 3, **STATED)
    return found | {"gains": placed.gains.tolist(), "worth": placed.worth.tolist()}


if __name__ == "__main__":
    gathered = fd.COMM_WORLD.gather({"alone": infer(fd.COMM_SELF), "shared": infer(fd.COMM_WORLD)})
    if gathered:
        print(json.dumps(gathered))
