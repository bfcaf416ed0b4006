"""Make a stored result live again, with no eigensolver, no effects and no trial."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.signature import require_unchanged, signature
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.analysis.subspace import Subspace
from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.curvature.basis.eigenproblem import build_pencil
from hdsa_tape.curvature.basis.kept import refill, snapshot_of
from hdsa_tape.linalg.snapshot import Snapshot
from hdsa_tape.linalg.space import Array, Space


def keep(result: Result) -> Snapshot:
    """Return what `attach` needs beside the stored result. Call it on all ranks of the job."""
    solution = result.solution
    parameters = solution.parameters
    positions = np.zeros((parameters.local_size, 1))
    for name, rows in parameters.rows.items():
        positions[rows, 0] = parameters.positions(name)
    kept = signature(solution) | Snapshot(parameters={"positions": positions})
    return kept | snapshot_of(result.eigenpairs.pencil, result.eigenpairs.ritz)


def attach(stored: Result, solution: Solution, kept: Snapshot) -> Result:
    """Return a loaded result with its model, or raise StaleError if it is not of that solution."""
    require_unchanged(solution, kept)
    settings = solution.settings
    point = solution.as_analysed(solution.point)
    pencil = build_pencil(solution.objective, point, solution.first_order_update().factor)
    ritz = refill(pencil, kept)
    limit = stored.evidence["limit"]
    pairs = Eigenpairs(
        solution.objective, point, pencil, ritz, settings.floor, not settings.projected, limit
    )
    return replace(
        _on_own_rows(stored, solution.parameters, kept.parameters["positions"]),
        settings=stored.settings | vars(settings),
        problem=solution.problem,
        subspace=Subspace(solution, pairs),
    )


def _on_own_rows(stored: Result, parameters: Space, positions: Array) -> Result:
    """Undo the gathering of the fields, whose entries had these positions when they were stored."""
    couplings = dict(stored.expansion.couplings)
    locations = dict(stored.locations)
    for name in stored.expansion.fields:
        own = positions[parameters.rows[name], 0].astype(int)
        couplings[name] = couplings[name][:, own]
        locations[name] = parameters.parts[name].locations()
    comm = parameters.comm if parameters.comm.size > 1 else None
    expansion = replace(stored.expansion, couplings=couplings, comm=comm)
    return replace(stored, expansion=expansion, locations=locations)
