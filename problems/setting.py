"""What every bundled problem takes besides its own options, and how it is put together."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import firedrake as fd
from mpi4py import MPI
from pyadjoint import stop_annotating

from hdsa_tape import InverseProblem, Observations, Parameter, Sensors, register

from .common import require_at_least

Builder = Callable[..., InverseProblem]

_DOCUMENTATION = """
seed
    {seed}
noise
    {noise}
"""


@dataclass(frozen=True)
class Setting:
    """The user's observations, or else the seed and the noise of generated ones, and the ranks."""

    seed: int
    noise: float
    data: Observations | None
    comm: MPI.Intracomm | None

    def observations(
        self, generate: Callable[..., Observations], **options: object
    ) -> Observations:
        """Return the user's data, or `generate(seed=, noise=, **options)`."""
        if self.data is not None:
            return self.data
        return generate(seed=self.seed, noise=self.noise, **options)


def bundled(
    name: str,
    *,
    noise: float,
    noise_help: str,
    seed_help: str = "Seed of the noise in the generated data.",
) -> Callable[[Builder], Builder]:
    """Register `build(setting, **options)`, with the fields of Setting as further keywords."""
    shared = {
        "seed": (0, int),
        "noise": (noise, float),
        "data": (None, Observations | None),
        "comm": (None, MPI.Intracomm | None),
    }

    def decorate(build: Builder) -> Builder:
        @wraps(build)
        def problem(**options: Any) -> InverseProblem:
            setting = Setting(
                **{key: options.pop(key, value) for key, (value, _) in shared.items()}
            )
            require_at_least(0, seed=setting.seed, noise=setting.noise)
            with stop_annotating():
                return build(setting, **options)

        _, *keywords = inspect.signature(build).parameters.values()
        for key, (value, kind) in shared.items():
            keywords.append(
                inspect.Parameter(key, keywords[0].kind, default=value, annotation=kind)
            )
        problem.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
        helps = _DOCUMENTATION.format(seed=seed_help, noise=noise_help)
        problem.__doc__ = f"{inspect.getdoc(build)}{helps}"
        return register(name)(problem)

    return decorate


def estimation(
    model: Callable[..., tuple[Any, ...]],
    control: fd.Function,
    parameters: dict[str, Parameter],
    data: Observations,
    sensors: Sensors,
    **texts: Any,
) -> InverseProblem:
    """Return the problem of a model, whose parameters are scaled to one standard deviation.

    `texts` are the `labels`, the `units` and the `mesh_unit`.
    """
    return InverseProblem.from_function(
        model,
        control,
        parameters,
        observations=data,
        data=sensors.data,
        deviations=dict.fromkeys(parameters, 1.0),
        **texts,
    )
