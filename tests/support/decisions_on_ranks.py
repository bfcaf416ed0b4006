"""Make each decision alone, on a shared mesh and in an Ensemble, and print numbers as JSON."""

import json
import sys
from pathlib import Path

import firedrake as fd
import numpy as np

import hdsa_tape as ht
from hdsa_tape.decisions.global_indices import decision as global_indices

COOLING = [[1.0, 0.6], [0.6, 0.5]]


def decide(comm, ensemble=None):
    problem = ht.build(Path(__file__).with_name("plate.py"), comm=comm)
    ht.invert(problem, tolerance=1e-10, progress=False)
    result = ht.analyze(problem, 0.1, ensemble=ensemble, progress=False)
    x, y = fd.SpatialCoordinate(result.estimate.function_space().mesh())
    theta = {"heat": x * y, "cooling": [0.5, -0.2]}
    spreads = ht.budget(result, {"heat": 1 + x}, covariance={"cooling": COOLING}, measure=3)
    sampled = ht.global_indices(result, 3, covariance={"cooling": COOLING}, ensemble=ensemble)
    steps = ht.verify(result, 1, step=0.5).parameters[0]["steps"]
    return result, {
        "verify": [step[key] for step in steps for key in ("actual", "error", "outside")],
        "predict": [ht.predict(result, theta, exact=exact).change for exact in (False, True)],
        "measure": [left for *_, left in spreads.estimate.measure_next],
        "shares": list(spreads.estimate.set_shares.values()),
        "noise": [spreads.estimate.from_noise, fd.norm(spreads.noise_deviation)],
        "gain": spreads.information_gain,
        "influence": ht.influence(result).on_estimate["temperature"].tolist(),
        "samples": sampled.indices["cooling"].tolist(),
        "sets": sampled.set_indices["heat"].tolist(),
        "stability": list(sampled.stability.values()),
    }


def stored_twice(result, folder, ensemble=None):
    """Sample a field too, and return how many samples this rank computed each time."""
    result.save(folder)
    sample, counts, means = global_indices._sample, [], []

    def counted(*arguments):
        counts[-1] += 1
        return sample(*arguments)

    global_indices._sample = counted
    for _ in range(2):
        counts.append(0)
        found = ht.global_indices(result, 4, deviations=0.3, ensemble=ensemble, directory=folder)
        means.append(found.mean["heat"])
    global_indices._sample = sample
    found.save(folder)
    assert np.array_equal(*means)
    return counts


def sampled_beyond_the_basis(comm, ensemble=None):
    """Groups that follow different samples cannot share the solves of their preconditioner."""
    problem = ht.build(Path(__file__).with_name("plate.py"), cells=14, comm=comm)
    ht.invert(problem, tolerance=1e-10, progress=False)
    result = ht.analyze(problem, ensemble=ensemble, progress=False)
    assert not result.curvature.is_complete
    found = ht.global_indices(result, 2, covariance={"cooling": COOLING}, ensemble=ensemble)
    return found.indices["cooling"]


if __name__ == "__main__":
    ensemble, folder = fd.Ensemble(fd.COMM_WORLD, 1), Path(sys.argv[1])
    found = {"alone": decide(fd.COMM_SELF)[1]}
    result, found["mesh"] = decide(fd.COMM_WORLD)
    assert stored_twice(result, folder / "mesh") == [4, 0]
    result, found["ensemble"] = decide(ensemble.comm, ensemble)
    found["computed"] = stored_twice(result, folder / "ensemble", ensemble)
    shared = sampled_beyond_the_basis(ensemble.comm, ensemble)
    np.testing.assert_allclose(shared, sampled_beyond_the_basis(fd.COMM_SELF), rtol=1e-5)
    gathered = fd.COMM_WORLD.gather(found)
    if gathered:
        print(json.dumps(gathered))
