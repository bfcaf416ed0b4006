"""Refine and correct the rod alone and on a shared mesh, and print numbers as JSON."""

import json

import firedrake as fd

import hdsa_tape as ht
from support import rod


def decide(comm):
    problem = ht.build(rod.__file__, factor=0.5, square=0.1, upper=2.6, comm=comm)
    ht.invert(problem, tolerance=1e-11, progress=False)
    result = ht.analyze(problem, progress=False)
    found = ht.discrepancy(result, lambda z: rod.temperature(z, fd.Constant(1.5), 0.1))
    finer = ht.refine(result, cells=30, progress=False)
    return {
        "discrepancy": [found.change, found.spread, fd.norm(found.deviation)],
        "refine": [finer.estimate_change, *finer.set_changes.values()],
        "indices": finer.index_changes["decay"].tolist(),
    }


if __name__ == "__main__":
    gathered = fd.COMM_WORLD.gather([decide(fd.COMM_SELF), decide(fd.COMM_WORLD)])
    if gathered:
        print(json.dumps(gathered))
