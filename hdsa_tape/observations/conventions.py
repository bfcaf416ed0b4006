"""The units and the clock of a table, by which a second file is read to go with it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Conventions:
    """What is known of a table that was read from a file. None and "" stand for what is not.

    Attributes
    ----------
    time_unit, origin, time_zone
        As for `read_observations`.
    units
        By quantity, that of its values.
    crs
        The coordinate system of its places, as text, if they have that system's unit.
    mesh_crs, mesh_unit
        Their system whatever their unit, and that unit.
    """

    time_unit: str | None = None
    origin: str | None = None
    time_zone: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    crs: str | None = None
    mesh_crs: str | None = None
    mesh_unit: str | None = None

    def with_places_of(self, *others: Conventions) -> Conventions:
        """Return these with the system and the unit of other places, where those agree."""
        return replace(
            self,
            crs=_agreed(other.crs for other in others),
            mesh_crs=_agreed(other.mesh_crs or other.crs for other in others),
            mesh_unit=_agreed(other.mesh_unit for other in others),
        )

    @classmethod
    def stored(cls, record: object) -> Conventions:
        """Return those of a result's record. An older result has none."""
        if not isinstance(record, dict) or not isinstance(record.get("units"), dict):
            return cls()
        units = {name: str(unit) for name, unit in record["units"].items()}
        clock = record.get("time_unit"), record.get("origin"), record.get("time_zone")
        places = record.get("crs"), record.get("mesh_crs"), record.get("mesh_unit")
        return cls(*clock, units, *places)


def _agreed(texts: Iterable[str | None]) -> str | None:
    known = set(texts) - {None}
    return known.pop() if len(known) == 1 else None
