"""The units and the clock of a table, by which a second file is read to go with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field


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
        The coordinate system of its places, as text.
    """

    time_unit: str | None = None
    origin: str | None = None
    time_zone: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    crs: str | None = None

    @classmethod
    def stored(cls, record: object) -> Conventions:
        """Return those of a result's record. An older result has none."""
        if not isinstance(record, dict) or not isinstance(record.get("units"), dict):
            return cls()
        units = {name: str(unit) for name, unit in record["units"].items()}
        clock = record.get("time_unit"), record.get("origin"), record.get("time_zone")
        return cls(*clock, units, record.get("crs"))
