"""Print the errors of the capped curvature against dense algebra, on any number of ranks."""

import json
import sys

import numpy as np
from scipy import linalg

import hdsa_tape as ht
from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.curvature.basis.eigenproblem import build_pencil
from hdsa_tape.curvature.capped.curvature import capped_curvature
from hdsa_tape.linalg.lanczos import block_lanczos
from hdsa_tape.linalg.space import identity
from hdsa_tape.objective.restricted import without_active_set
from hdsa_tape.problem.bounds import bounds_of
from hdsa_tape.problem.inverse_problem import model_of
from hdsa_tape.ranks import is_root
from support.pixels import pixels

CAP = 96
PROBLEMS = {
    "seminorm": {"seminorm": True, "with_number": True},
    "bounds": {"bounds": (-0.4, 0.45)},
}


def errors(name):
    problem = pixels(noise=5e-3, **PROBLEMS[name])
    ht.invert(problem, tolerance=1e-9, progress=False)
    model = model_of(problem, "auto")
    space = model.controls
    point = without_active_set(space, model.at(model.current()), bounds_of(problem, space))
    pencil = build_pencil(model, point, np.zeros(space.local_size))
    ritz, _ = block_lanczos(pencil, [1.0], tolerance=1e-6, width=8, limit=CAP, seed=0)
    curvature = capped_curvature(Eigenpairs(model, point, pencil, ritz, 1.0, False, CAP), 1.0)

    def whole(block):
        return np.concatenate(space.comm.allgather(block))

    def norm(block):
        return np.linalg.norm(whole(block), axis=0)

    E = identity(space, point.free)
    misfit = space.inner(E, point.misfit_hessian(E))
    prior = space.inner(E, point.regularization.apply(E))
    t, modes = linalg.eigh(prior, misfit + prior)  # t = 1/(1 + λ)
    modes = E @ modes
    parameters = curvature.parameters
    loads = point.mixed(np.column_stack([parameters.unit("wells", j) for j in range(3)]))
    along = space.inner(modes, loads)
    projected = curvature.solve_projected(loads, [1.0], norm).images[0]
    count = curvature.count(1.0)
    variance = curvature.gaussian(0.1).variance()
    exact = whole(np.sum(modes**2, axis=1))
    ratios = whole(variance.pointwise)[exact > 0] / exact[exact > 0]
    lowest = np.sort(1 / t[t > 1] - 1)
    depth = -lowest[:2].mean()
    return {
        "vectors": curvature.vectors,
        "solve": max(norm(curvature.solve(loads) - modes @ along) / norm(modes @ along)),
        "indices": max(abs(norm(projected) / norm(modes @ (along * (t <= 0.5)[:, None])) - 1)),
        "rank, in stated errors": abs(count.value - np.sum(t <= 0.5)) / count.error,
        "variance, in stated errors": np.sqrt(np.mean((ratios - 1) ** 2)) / variance.error,
        "concave": abs(curvature.concave(depth)[0].item() / lowest[0] - 1),
    }


if __name__ == "__main__":
    found = errors(*sys.argv[1:])
    if is_root():
        print(json.dumps(found))
