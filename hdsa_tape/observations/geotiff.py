"""A band of a GeoTIFF as a grid."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import InputError
from hdsa_tape.observations.layers import Cells, Coordinate, Floats, Index, Layers, window_of
from hdsa_tape.observations.projections import Georeference
from hdsa_tape.observations.readings import DEVIATION, Readings
from hdsa_tape.observations.request import Request


class Band:
    """The `Grid` of the band that a request asks for, in an image that rasterio has opened."""

    def __init__(self, image: Any, source: str, request: Request) -> None:
        if image.transform.is_identity:
            raise InputError(
                f"{source} is a TIFF image without a georeference, so its pixels have no place on "
                "the map; give it one, as with gdal_translate -a_ullr, or a world file beside it"
            )
        names = [name or "" for name in image.descriptions]
        self._image = image
        self.layers = Layers(source, "bands", names, request)
        self._value = self.layers.value(list(range(image.count)))
        self.shape = image.shape
        self.name = names[self._value] or Path(source).name.split(".")[0]
        self.description = names[self._value] or Path(source).stem
        self.unit = self.layers.unit("value", self._value, self._unit(self._value))
        self.notes: list[str] = []
        is_packed = (image.scales[self._value], image.offsets[self._value]) != (1, 0)
        self.has_classes = image.dtypes[self._value] in ("int8", "uint8") and not is_packed
        t = image.transform
        self.affine: Floats | None = np.array([[t.a, t.b, t.c], [t.d, t.e, t.f]])
        system = image.crs.to_wkt() if image.crs else None
        is_rotated = "DERIVINGCONVERSION" in str(system)
        in_degrees = bool(system and image.crs.is_geographic and not is_rotated)
        self.georeference = Georeference(system, in_degrees, is_aligned=True)

    def coordinates(self, roles: Collection[str]) -> dict[str, Coordinate]:
        down, across = (np.arange(size) + 0.5 for size in self.shape)
        return {"x": Coordinate((1,), across), "y": Coordinate((0,), down)}

    def at(self, index: Index) -> Cells:
        window, within = window_of(index)
        return self._cells(self._value, self._stored(self._value, window)[within])

    def readings(self, chosen: list[Indices]) -> Readings:
        layers = self.layers
        image = self._image
        rows = layers.rows(chosen, self.shape)
        down, across = (index + 0.5 for index in np.unravel_index(rows - 1, self.shape))
        t = image.transform
        places = {"x": t.c + t.a * across + t.b * down, "y": t.f + t.d * across + t.e * down}
        names = {"quantity": layers.request.quantity or self.name}
        readings = Readings(layers.source, rows, places, names, {})
        error = layers.error(self._value, list(range(image.count)), {}, readings.notes)
        for role, band in (("value", self._value), (DEVIATION, error)):
            if band is not None:
                layers.take(readings, role, self._cells(band, self._picked(band, *chosen)))
                layers.state_unit(readings, role, band, self._unit(band))
        if error is not None:
            name = layers.names[error] or error
            readings.notes.append(f"the standard deviation is the band {name!r}")
        readings.georeference = self.georeference
        readings.description = self.description
        return readings

    def _unit(self, band: int) -> str | None:
        """Return a band's unit. rioxarray writes it as a tag."""
        shared = self._image.tags() if self._image.count == 1 else {}
        return self._image.units[band] or (shared | self._image.tags(band + 1)).get("units")

    def _picked(self, band: int, rows: Indices, columns: Indices) -> Any:
        """Return the cells in some rows and columns. No row between them is loaded."""
        across = slice(columns[0], columns[-1] + 1)
        parts = []
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
            loaded = self._stored(band, (slice(run[0], run[-1] + 1), across))
            parts.append(loaded[:, columns - columns[0]].ravel())
        return np.ma.concatenate(parts)

    def _stored(self, band: int, window: tuple[slice, ...]) -> Any:
        if "complex" in self._image.dtypes[band]:
            name = self.layers.names[band] or band
            raise self.layers.refusal(f"the band {name!r} holds no real numbers")
        limits = tuple((part.start, part.stop) for part in window)
        return self._image.read(band + 1, window=limits, masked=True)

    def _cells(self, band: int, masked: Any) -> Cells:
        stored: Floats = masked.astype(float).filled(np.nan)
        scale = self._image.scales[band]
        offset = self._image.offsets[band]
        may_hide_fills = (scale, offset) != (1, 0) and self._image.nodata is None
        return self.layers.cells(stored * scale + offset, stored, may_hide_fills)
