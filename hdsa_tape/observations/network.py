"""What the layers above know of Sensors, and of their marks on the tape."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

from hdsa_tape.aliases import Mesh
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.derivatives.tape.watch import Watch
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.noise.model import Noise
from hdsa_tape.observations.sensors import Sensors, Visit


@dataclass(frozen=True)
class Network:
    """What the layers above need to know of some Sensors.

    `deviations` has the σ of each row. Those of the `weighted` quantities are no noise levels.
    `noise` has all that is stated of the errors, also where they are independent and normal.
    All name scalars; `vectors` has the components of those that the model observes as one.
    """

    mesh: Mesh
    times: Mapping[str, Array | None]
    interpolate: bool
    tolerance: float
    deviations: Array
    defaults: Mapping[str, float]
    weighted: frozenset[str]
    noise: Noise
    vectors: Mapping[str, list[str]]

    @classmethod
    def of(cls, s: Sensors) -> Network:
        return cls(
            s._mesh,
            s._times,
            s._interpolate,
            s._tolerance,
            s._deviations,
            s._defaults,
            s._weighted,
            s._noise,
            s._vectors,
        )


def sensor_watches(program: Program) -> list[Watch]:
    """Return the marks of Sensors, but for those of a `predict` that serves only a forecast."""
    in_J = (cast(Visit, watch.tag) for watch in program.misfits())
    own = {(visit.sensors, visit.quantity) for visit in in_J if visit.is_own}
    for sensors, quantity in own:
        if any(call.quantity == quantity for call in sensors._gatherings):
            raise InputError(
                f"J holds what predict gives for {quantity!r}, which knows nothing of its "
                "correlation or loss. Use misfit, or state neither for that quantity."
            )
    visits = {watch: cast(Visit, watch.tag) for watch in program.watches}
    return [w for w, v in visits.items() if not v.is_own or (v.sensors, v.quantity) in own]
