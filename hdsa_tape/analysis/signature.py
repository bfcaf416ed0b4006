"""All that an analysis rests on, applied to two random vectors, to tell later if it has changed.

J alone would not tell: a parameter can get another role, deviation or unit at the same J.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from hdsa_tape.analysis.solution import Solution
from hdsa_tape.errors import StaleError
from hdsa_tape.linalg.snapshot import Snapshot, differ
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.restricted import unrestricted
from hdsa_tape.observations.network import Network
from hdsa_tape.problem.inverse_problem import InverseProblem, internals

_NUDGE = 1e-3  # of z: g need agree no better than the change that such a step makes in it

_MEANINGS = {
    "misfit": "the Hessian of the misfit",
    "regularization": "the regularisation",
    "mixed": "the way in which the parameters enter",
    "covariance": "a parameter's deviation",
    "mass": "the norm of a parameter",
    "measure": "the mesh or the region",
    "lower": "a bound",
    "upper": "a bound",
    "free": "the set of entries on a bound",
}


def signature(solution: Solution) -> Snapshot:
    """Return the probes and their images, at two Hessian actions. Call it on all ranks."""
    controls = solution.controls
    sizes = controls.sizes(solution.z)
    sizes = np.where(sizes > 0, sizes, 1.0)
    # The second has a mean, which shows what acts on smooth fields alone.
    means = np.array([0.0, 1.0])
    probes = Snapshot(
        controls={"probes": controls.spread(sizes)[:, None] * (controls.random(2, 0) + means)},
        parameters={"probes": solution.parameters.random(2, 0) + means},
    )
    return probes | _images(solution, probes)


def require_unchanged(solution: Solution, kept: Snapshot) -> None:
    """Raise StaleError unless a solution has the signature that was kept."""
    now = _images(solution, kept)
    if not np.array_equal(now.whole["texts"], kept.whole["texts"]):
        raise StaleError("what the problem states of its controls and parameters has changed")
    if not np.array_equal(now.whole.get("noise", ()), kept.whole.get("noise", ())):
        raise StaleError("the correlation or the loss of the readings has changed")
    sides = [
        (solution.controls, now.controls, kept.controls),
        (solution.parameters, now.parameters, kept.parameters),
    ]
    for space, new, old in sides:
        for name, meaning in _MEANINGS.items():
            if name in new and differ(space, new[name], old[name], old[name]):
                raise StaleError(f"{meaning} has changed")
    # At a minimiser g is rounding, so it is set beside the terms that cancel in it.
    old_gradient = kept.controls["gradient"]
    of_prior = unrestricted(solution.point).regularization_gradient
    terms = np.column_stack([old_gradient, of_prior, _NUDGE * kept.controls["misfit"]])
    if differ(solution.controls, now.controls["gradient"], old_gradient, terms):
        raise StaleError("the gradient of J has changed")


def _images(solution: Solution, probes: Snapshot) -> Snapshot:
    v = np.ascontiguousarray(probes.controls["probes"])
    t = np.ascontiguousarray(probes.parameters["probes"])
    point = solution.as_analysed(unrestricted(solution.point))
    measure = solution.measure
    sigma = solution.covariance()
    misfit, mixed = point.action(v)
    controls = {
        "gradient": point.gradient[:, None],
        "misfit": misfit,
        "measure": measure.in_region(v),
    }
    if point.regularization is not None:
        controls["regularization"] = point.regularization.apply(v)
    if solution.bounds is not None:
        controls["lower"] = _finite(solution.bounds.lower)
        controls["upper"] = _finite(solution.bounds.upper)
        controls["free"] = np.asarray(solution.point.free)[:, None]
    parameters = {
        "mixed": mixed,
        "covariance": sigma.apply(t),
        "mass": solution.parameters.mass(t),
    }
    texts = [
        sorted(controls),
        list(map(measure.described, measure.pieces)),
        [internals(solution.problem).described("parameter", name) for name in sigma.space.parts],
        sigma.unstated,
        solution.problem.mesh_unit,
    ]
    whole = {"texts": _encoded(texts)}
    if noise := _stated_noise(solution.problem):
        whole["noise"] = _encoded(noise)
    return Snapshot(controls, parameters, whole)


def _stated_noise(problem: InverseProblem) -> list[str]:
    kept = internals(problem)
    texts = [text for sensors in kept.sensors for text in Network.of(sensors).noise.description]
    if kept.members is not None:
        texts = kept.members.allreduce(texts)
    return sorted(set(texts))


def _encoded(texts: object) -> Any:
    return np.frombuffer(json.dumps(texts).encode(), dtype=np.uint8)


def _finite(bound: Array) -> Array:
    """Return a bound as a column, with 0 where there is none."""
    return np.where(np.isfinite(bound), bound, 0.0)[:, None]
