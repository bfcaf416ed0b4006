"""Algorithm 1 at one linearisation of any Model: update, eigenpairs, indices, diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.accuracy import measure_accuracy
from hdsa_tape.analysis.active_set import free_entries
from hdsa_tape.analysis.certificate import effect_of_alpha, newton_step
from hdsa_tape.analysis.diagnostics import diagnose
from hdsa_tape.analysis.eigenproblem import build_pencil
from hdsa_tape.analysis.ranking import compare_ranking
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.subspace import Subspace
from hdsa_tape.analysis.unprojected import span_derivative
from hdsa_tape.analysis.updates import FirstOrderUpdate, length_scale, length_scales
from hdsa_tape.errors import AnalysisError, InputError
from hdsa_tape.inversion.held import hold, unheld
from hdsa_tape.linalg.basis import IndefiniteError
from hdsa_tape.linalg.lanczos import block_lanczos, count_above, unconverged
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.randomized import randomized_eigenpairs
from hdsa_tape.linalg.semidefinite import INDEFINITE
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.model import Linearization, Model, Remark
from hdsa_tape.problem.bounds import Bounds
from hdsa_tape.progress import Progress, convergence

TOLERANCE = 3e-9


@dataclass(frozen=True)
class Settings:
    """The options of `analyze` that are plain data, already checked."""

    lambda_min: float = 1.0
    eigensolver: str = "lanczos"
    lambda_floor: float | None = None
    projected: bool | None = None
    gauss_newton: bool = False
    alpha: float | None = None
    tolerance: float = TOLERANCE
    max_actions: int | None = None
    seed: int = 0

    @property
    def floor(self) -> float:
        """The lowest threshold down to which eigenpairs are converged."""
        return min(self.lambda_floor or self.lambda_min, self.lambda_min)


def analyze_point(
    model: Model,
    point: Linearization,
    settings: Settings,
    *,
    weight: Operator | None = None,
    width: int = 8,
    progress: bool = False,
    remarks: Sequence[Remark] = (),
    bounds: Bounds | None = None,
) -> Result:
    """Analyse at a linearisation, with W_z = `weight` and blocks of `width`. See `analyze`.

    Under `bounds`, the entries that press on one at this point are held there.
    """
    started = perf_counter()
    before = point.actions
    space = model.controls
    free = None if bounds is None else free_entries(space, bounds, unheld(point))
    point = hold(space, point, free)
    regularized = point.regularization is not None
    if settings.projected and not regularized:
        raise InputError("Projected indices need a regularisation: pass it as regularization=.")
    projected = regularized and settings.projected is not False
    gradient_norm = space.norm(point.gradient)
    if not np.isfinite(gradient_norm):
        raise AnalysisError("The gradient of J is not finite here; J must be differentiable.")
    scales = length_scales(space, point.z, model.start())
    alpha = settings.alpha or length_scale(space, scales, point.gradient)
    limit = settings.max_actions or _default_limit(space)
    update = FirstOrderUpdate(space, point.z, point.gradient, alpha).factor
    error = 0.0
    converged = True
    with Progress("Analysis", enabled=progress) as bar:

        def monitor(excess: float | None, rank: int | None = None) -> None:
            done = excess and convergence(1 / settings.tolerance, excess, 1.0)
            found = "" if rank is None else f", rank {rank} so far"
            bar.update(done, f"{point.actions - before} actions{found}")

        try:
            pencil = build_pencil(model, point, update, settings.gauss_newton, free)
            if regularized:
                ritz, converged = _eigenpairs(pencil, point, settings, width, limit, monitor)
        except IndefiniteError:
            raise AnalysisError(INDEFINITE) from None
        if not projected:
            mixed = partial(point.mixed, gauss_newton=settings.gauss_newton)
            error, converged = span_derivative(
                pencil, mixed, model.parameters,
                tolerance=settings.tolerance / 100, limit=limit, monitor=monitor,
            )  # fmt: skip
            ritz = pencil.rayleigh_ritz()

    size = count_above(ritz.values, settings.floor) if projected else len(ritz.values)
    rank = count_above(ritz.values, settings.lambda_min) if projected else size
    subspace = Subspace(
        model, point, pencil, ritz, size, alpha, weight or space.mass, settings.gauss_newton, limit,
        bounds,
    )  # fmt: skip
    expansion = subspace.expand(ritz, size)
    evidence = _evidence(subspace, settings, rank, projected, error, converged)
    evidence["newton"] = newton_step(subspace, scales)
    evidence["remarks"] = [list(remark) for remark in remarks]
    return Result(
        expansion=expansion,
        rank=rank,
        lambda_min=settings.lambda_min,
        alpha=alpha,
        objective=float(point.objective),
        gradient_norm=gradient_norm,
        engine=model.engine,
        history=[{"objective": float(point.objective), "gradient_norm": gradient_norm}],
        diagnostics=diagnose(expansion, rank, settings.lambda_min, evidence),
        settings={
            **asdict(settings),
            "lambda_floor": settings.floor,
            "projected": projected,
            "norm": "mass" if weight is None else "user",
        },
        locations=_locations(model.parameters),
        evidence=evidence,
        subspace=subspace,
        hessian_actions={"inversion": 0, "analysis": point.actions - before},
        seconds={"inversion": 0.0, "analysis": perf_counter() - started},
    )


def _default_limit(space: Space) -> int:
    """Return a basis size that keeps its three blocks within about 3 GB a rank."""
    return int(np.clip(2**27 * space.comm.size // max(space.size, 1), 256, 2400))


def _eigenpairs(
    pencil: Pencil, point: Linearization, settings: Settings, width: int, limit: int, monitor: Any
) -> tuple[Ritz, bool]:
    if settings.eigensolver == "randomized":
        return randomized_eigenpairs(
            pencil,
            partial(point.misfit_hessian, gauss_newton=settings.gauss_newton),
            settings.floor,
            limit=limit,
            seed=settings.seed,
            increment=width,
            monitor=lambda rank: monitor(None, rank),
        )
    return block_lanczos(
        pencil,
        sorted({settings.floor, settings.lambda_min}),
        tolerance=settings.tolerance,
        width=width,
        limit=limit,
        seed=settings.seed,
        monitor=lambda rank, excess: monitor(excess, rank),
    )


def _evidence(
    subspace: Subspace, settings: Settings, rank: int, projected: bool, error: float, done: bool
) -> Record:
    """Measure all that the diagnostics need of the basis, as plain data."""
    ritz = subspace.ritz
    pencil = subspace.pencil
    lambda_min = settings.lambda_min
    everything = subspace.expand(ritz, len(ritz.values), sets=False)
    wider = count_above(ritz.values, lambda_min / 2)
    accuracy = measure_accuracy(
        subspace, everything, max(wider, subspace.size) + 1, residuals=projected
    )
    half = None
    if projected and settings.floor > lambda_min / 2:
        # A ranking needs few digits, which the basis often holds already.
        values = np.array(accuracy["values"])
        residuals = np.array(accuracy["residuals"])
        if done and unconverged(values, residuals / 10, lambda_min / 2, 1e-3) <= 1:
            half = compare_ranking(subspace.expand(ritz, wider), rank, wider)
    if error:
        error *= float(np.sqrt(np.linalg.eigvalsh(subspace.gram)[-1]))
    return {
        "rank": rank,
        "lambda_min": lambda_min,
        "lambda_floor": settings.floor,
        "alpha": subspace.alpha,
        "projected": projected,
        "regularized": pencil.regularized,
        "gauss_newton": settings.gauss_newton,
        "randomized": settings.eigensolver == "randomized",
        "nullity": pencil.nullity,
        "limit": subspace.limit,
        "limit_reached": not done,
        "smallest_eigenvalue": float(ritz.values[-1]),
        "solve_error": error,
        "accuracy": accuracy,
        "alpha_effects": effect_of_alpha(
            subspace, everything, rank, lambda_min if projected else None
        ),
        "half": half,
    }


def _locations(parameters: Space) -> dict[str, Array | None]:
    found = {name: part.locations() for name, part in parameters.parts.items()}
    return {
        name: found[name] if part.is_field else parameters.comm.bcast(found[name])
        for name, part in parameters.parts.items()
    }
