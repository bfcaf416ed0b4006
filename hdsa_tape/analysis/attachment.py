"""Make a stored result live again, with no eigensolver, no effects and no trial.

cli/restore.py makes the problem again, and storage/curvature_file.py has kept a `Snapshot` of
arrays. Each kind of curvature says in its kept.py what it needs. `signature` tests that nothing has
changed, so whatever a new part of the analysis reads of the problem belongs in it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np

from hdsa_tape.analysis.pipeline import repeater
from hdsa_tape.analysis.recurrence import Recurrence
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.signature import require_unchanged, signature
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.analysis.subspace import Explored, Subspace
from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.curvature.basis.eigenproblem import build_pencil
from hdsa_tape.curvature.basis.kept import refill, snapshot_of
from hdsa_tape.curvature.capped.curvature import CappedCurvature
from hdsa_tape.curvature.capped.kept import capped_from, snapshot_of_capped
from hdsa_tape.curvature.factor.curvature import factor_curvature
from hdsa_tape.curvature.protocol import Count, RecurrentCurvature
from hdsa_tape.errors import StaleError
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.snapshot import Snapshot
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.progress import Progress


def keep(result: Result) -> Snapshot:
    """Return what `attach` needs beside the stored result. Call it on all ranks of the job."""
    solution = result.solution
    parameters = solution.parameters
    positions = np.zeros((parameters.local_size, 1))
    for name, rows in parameters.rows.items():
        positions[rows, 0] = parameters.positions(name)
    kept = signature(solution) | Snapshot(parameters={"positions": positions})
    analysed = result.analysed
    if isinstance(analysed, Subspace):
        return kept | snapshot_of(analysed.pairs.pencil, analysed.pairs.ritz)
    if isinstance(analysed.recurrent, CappedCurvature):
        kept |= snapshot_of_capped(analysed.recurrent)
    explored = Snapshot(controls={"leading": analysed.explored.vectors})
    return kept | explored | analysed.responses.snapshot()


def attach(stored: Result, solution: Solution, kept: Snapshot) -> Result:
    """Return a loaded result with its model, or raise StaleError if it is not of that solution."""
    require_unchanged(solution, kept)
    analysed = _subspace if stored.has_eigenpairs else _recurrence
    method = solution.settings.basis_method
    if not stored.has_eigenpairs:
        method = stored.settings["eigensolver"]
    return replace(
        _on_own_rows(stored, solution.parameters, kept.parameters["positions"]),
        settings=stored.settings | solution.settings.as_record(method),
        problem=solution.problem,
        subspace=analysed(stored, solution, kept),
    )


def _pencil(solution: Solution) -> Pencil:
    point = solution.as_analysed(solution.point)
    return build_pencil(solution.objective, point, solution.first_order_update().factor)


def _subspace(stored: Result, solution: Solution, kept: Snapshot) -> Subspace:
    settings = solution.settings
    point = solution.as_analysed(solution.point)
    pencil = _pencil(solution)
    ritz = refill(pencil, kept)
    limit = stored.evidence["limit"]
    pairs = Eigenpairs(
        solution.objective, point, pencil, ritz, settings.floor, not settings.projected, limit
    )
    return Subspace(solution, pairs)


def _recurrence(stored: Result, solution: Solution, kept: Snapshot) -> Recurrence[Result]:
    pencil = cache(partial(_pencil, solution))
    curvature: RecurrentCurvature
    if stored.evidence["recurrence"]["method"] == "factor":
        curvature = _factor(stored, solution)
    else:
        point = solution.as_analysed(solution.point)
        curvature = capped_from(solution.objective, point, pencil(), kept)
    vectors = kept.controls["leading"]
    explored = Explored(
        solve=lambda block: pencil().basis.metric.solve(block),
        null=vectors[:, : stored.evidence["nullity"]],
        values=stored.expansion.eigenvalues,
        vectors=vectors,
    )
    again = repeater(solution, solution.covariance(), progress=True)
    recurrence = Recurrence(solution, curvature, explored, again, progress=True)
    recurrence.responses.take_up(kept)
    return recurrence


def _factor(stored: Result, solution: Solution) -> RecurrentCurvature:
    """Factorise again, which is quicker than reading a factor. The rank would take another."""
    point = solution.as_analysed(solution.point)
    update = solution.first_order_update().factor
    with Progress("Factorising"):
        curvature = factor_curvature(solution.objective, point, update, stored.lambda_min)
    if curvature is None:
        raise StaleError("the sparse factor that it was analysed by cannot be made here")
    curvature.adopt(Count(stored.rank, stored.evidence["recurrence"]["rank_error"]))
    return curvature


def _on_own_rows(stored: Result, parameters: Space, positions: Array) -> Result:
    """Undo the gathering of the fields, whose entries had these positions when they were stored."""
    locations = dict(stored.locations)
    own = {}
    for name in stored.expansion.fields:
        own[name] = positions[parameters.rows[name], 0].astype(int)
        locations[name] = parameters.parts[name].locations()
    comm = parameters.comm if parameters.comm.size > 1 else None
    return replace(stored, expansion=stored.expansion.scattered(own, comm), locations=locations)
