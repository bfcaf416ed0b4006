"""Whole maps in one npz file, which is written rank by rank and read without Firedrake.

Its header lists the maps, each with the number d of its domain. Rank r's `Patch` of that is in
`places_d_r`, `corners_d_r` and `nodes_d_r`, which is left out if it equals the corners. The bases
are `basis_d` and `geometry_d`, and the values of map m are `values_m_r`. The arrays of its
`boundary`, if it has one, are `boundary_points_m`, and so on.
"""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_tape.aliases import Comm, Record
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.storage.containers import checked, open_archive
from hdsa_tape.storage.field_map import Domain, Map, Tessellation
from hdsa_tape.storage.patch import Element, Patch
from hdsa_tape.storage.rows import write_pieces
from hdsa_tape.storage.schema import MapsHeader, StoredMap

_ABOUT = [key for key in StoredMap.__annotations__ if key not in ("domain", "shape")]


def maps_file(kind: str = "result") -> str:
    """Name the file that holds the maps of a result, or of an answer of this kind."""
    return f"{kind}.maps.npz"


def write_map_file(comm: Comm, path: Path, maps: Sequence[Map], rank: int) -> None:
    """Store live maps, which are for a subspace of this rank. Call it on all ranks."""
    domains = list(dict.fromkeys(entry.domain for entry in maps))
    own: dict[str, Any] = {}
    whole: dict[str, Array] = {}
    for d, domain in enumerate(domains):
        (patch,) = domain.patches
        whole |= {f"basis_{d}": patch.element.basis, f"geometry_{d}": patch.geometry.basis}
        own |= {f"places_{d}": patch.places, f"corners_{d}": patch.geometry.nodes}
        if not all(comm.allgather(np.array_equal(patch.element.nodes, patch.geometry.nodes))):
            own[f"nodes_{d}"] = patch.element.nodes
    listed = []
    for m, entry in enumerate(maps):
        (own[f"values_{m}"],) = entry.values
        if entry.boundary is not None:
            whole |= {f"boundary_{key}_{m}": array for key, array in vars(entry.boundary).items()}
        about = {key: getattr(entry, key) for key in _ABOUT}
        listed.append(about | {"shape": entry.shape, "domain": domains.index(entry.domain)})
    cells = [domain.patches[0].simplices for domain in domains]
    write_pieces(comm, path, {"rank": rank, "maps": listed, "cells": cells}, own, whole)


def read_map_file(path: Path) -> tuple[list[Map], int]:
    """Return the maps of a file, whose arrays are read at their first use, and their rank."""
    with open_archive(path) as archive:
        header = checked(json.loads(archive["header"].tobytes()), path, MapsHeader)
        stamp = _stamp(archive)
        if not header["pieces"]:
            raise ValueError("its header has no pieces")
        if not all(all(entry["shape"]) for entry in header["maps"]):
            raise ValueError("its header has a map with no component")

    def read(reader: Any, number: int) -> Any:
        with open_archive(path) as archive:
            if _stamp(archive) != stamp:
                raise InputError(f"{path} has been replaced since it was opened: load it again")
            return reader(archive, header, number)

    domain = cache(partial(read, _domain))
    maps = [
        Map(
            **{key: entry.get(key) for key in _ABOUT},
            shape=tuple(entry["shape"]),
            find_domain=partial(domain, entry["domain"]),
            find_values=partial(read, partial(_values, domain), m),
            find_boundary=partial(read, _boundary, m),
        )
        for m, entry in enumerate(header["maps"])
    ]
    return maps, header["rank"]


def _stamp(archive: Any) -> list[int]:
    return [member.CRC for member in archive.zip.infolist()]


def _domain(archive: Any, header: Record, d: int) -> Domain:
    patches = []
    for r in range(header["pieces"]):
        corners = archive[f"corners_{d}_{r}"]
        geometry = Element(corners, archive[f"geometry_{d}"])
        element = Element(archive.get(f"nodes_{d}_{r}", corners), archive[f"basis_{d}"])
        places = archive[f"places_{d}_{r}"]
        _require_fitting(geometry, places, f"places_{d}_{r}")
        patches.append(Patch(tuple(header["cells"][d]), element, geometry, places))
    domain = Domain(patches)
    if not all(_are_cells(patch, domain.dimension) for patch in patches):
        raise ValueError(f"its places_{d}, nodes and bases are not those of a mesh")
    if not any(len(patch.element.nodes) for patch in patches):
        raise ValueError(f"its corners_{d} have no cell")
    return domain


def _are_cells(patch: Patch, dimension: int) -> bool:
    count = sum(patch.simplices)
    for basis in patch.element.basis, patch.geometry.basis:
        is_cube = basis.shape[:-1] == basis.shape[:1] * count
        if not (is_cube and basis.size and basis.dtype.kind == "f" and np.isfinite(basis).all()):
            return False
    return (
        0 < count <= dimension == patch.places.shape[1] <= 3
        and all(patch.simplices)
        and patch.geometry.degree > 0
        and len(patch.element.nodes) == len(patch.geometry.nodes)
        and bool(np.isfinite(patch.places).all())
    )


def _values(domain: Any, archive: Any, header: Record, m: int) -> list[Array]:
    found = []
    for r, patch in enumerate(domain(header["maps"][m]["domain"]).patches):
        found.append(archive[f"values_{m}_{r}"])
        _require_fitting(patch.element, found[-1], f"values_{m}_{r}")
        if found[-1].shape[1] != math.prod(header["maps"][m]["shape"]):
            raise ValueError(f"its values_{m}_{r} do not have the shape that its header gives")
    return found


def _boundary(archive: Any, header: Record, m: int) -> Tessellation | None:
    if f"boundary_points_{m}" not in archive:
        return None
    found = Tessellation(*(archive[f"boundary_{key}_{m}"] for key in Tessellation.__annotations__))
    for values in found.points, found.values:
        _require_fitting(
            Element(found.cells, np.eye(found.cells.shape[-1])), values, f"boundary_cells_{m}"
        )
    return found


def _require_fitting(element: Element, values: Array, key: str) -> None:
    nodes = element.nodes
    are_nodes = nodes.dtype.kind == "i" and nodes.shape[1:] == element.basis.shape[-1:]
    are_values = values.dtype.kind == "f" and values.ndim == 2 and values.shape[1]
    if not (are_nodes and are_values and np.all((nodes >= 0) & (nodes < len(values)))):
        raise ValueError(f"its {key} does not have numbers for each node of its cells")
