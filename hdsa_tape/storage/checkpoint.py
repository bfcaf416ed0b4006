"""The estimate in Firedrake's own checkpoint format, and its transfer to another mesh."""

from __future__ import annotations

import ast
import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import finat.ufl
import firedrake as fd
import h5py
import numpy as np
import ufl
from pyadjoint import stop_annotating
from scipy.spatial import KDTree

from hdsa_tape.aliases import Comm, Field
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Part, Space
from hdsa_tape.lone_failure import announcing, require_shared
from hdsa_tape.ranks import on_root
from hdsa_tape.storage.atomic import require_room
from hdsa_tape.upstream import note_versions, require

CHECKPOINT = "checkpoint.h5"

_SYNTAX = (ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.Tuple)
_ELEMENT_PARTS = (finat.ufl.FiniteElementBase, ufl.AbstractCell, ufl.sobolevspace.SobolevSpace)


def stored_name(space: Space, position: int) -> str:
    """Name a control by its position: a Function's default name differs from run to run."""
    return "estimate" if len(space.parts) == 1 else f"estimate_{position}"


@contextmanager
def _opened(kind: type[fd.CheckpointFile], path: Path, mode: str, comm: Comm) -> Iterator[Any]:
    """Open a checkpoint. To close it is collective, so a rank that fails alone leaves it open."""
    file = kind(str(path), mode, comm=comm)
    try:
        with announcing(comm):
            yield file
    except Exception as error:
        require_shared(error)
        file.close()
        raise
    file.close()


def write_checkpoint(path: Path, space: Space, z: Array) -> None:
    """Store each field of the estimate with its mesh, and any other control as an attribute."""
    values = space.to_objects(z)
    fields = [v for v, part in zip(values, space.parts.values(), strict=True) if part.is_field]
    meshes = {f.function_space().mesh().unique() for f in fields}
    if any(mesh.topological_dimension == 0 for mesh in meshes):
        raise ValueError("Firedrake cannot store a VertexOnlyMesh")
    if len({mesh.name for mesh in meshes}) < len(meshes):
        raise ValueError("two of their meshes have the same name")
    # HDF5 cannot close a file on a full disk, and then crashes at exit. This bound is generous.
    entities = space.sum(sum(mesh.topology_dm.getChart()[1] for mesh in meshes))
    on_root(space.comm, lambda: require_room(path, 2**18 + 160 * entities + 64 * space.size))
    with _opened(fd.CheckpointFile, path, "w", space.comm) as file:
        for position, (name, part) in enumerate(space.parts.items()):
            label = stored_name(space, position)
            if part.is_field:
                file.save_function(values[position], name=label)
            else:
                file.set_attr("/", label, space.comm.bcast(z[space.rows[name]]))


def read_checkpoint(path: Path, space: Space, current: Array) -> Array:
    """Read the controls from a checkpoint, interpolating them if it has another mesh."""
    note_versions()
    require(fd.CheckpointFile, "_unpickle", "_load_ufl_element")
    rows = []
    try:
        with h5py.File(path, "r") as bare:  # PETSc cannot even close what it failed to open.
            if "dmplex_storage_version" not in bare.attrs:
                raise ValueError("Firedrake's CheckpointFile did not write it")
        with _opened(_DataOnlyFile, path, "r", space.comm) as file:
            for position, (name, part) in enumerate(space.parts.items()):
                names = (stored_name(space, position), name)
                if part.is_field:
                    target = part.to_object(current[space.rows[name]])
                    _transfer(file.find(names, alone=len(space.parts) == 1), target)
                    rows.append(part.from_object(target))
                else:
                    numbers = file.numbers(names).reshape(part.size)
                    rows.append(numbers[: part.local_size])
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read as a checkpoint of this control: {cause}"
        ) from error
    return np.concatenate(rows)


@stop_annotating()
def transfer(old: Space, z: Array, new: Space, current: Array) -> Array | None:
    """Carry an estimate to the same controls on other meshes, or return None if they differ.

    A node outside the old mesh, as on a curved boundary, takes the value of the nearest inside.
    """
    if len(old.parts) != len(new.parts):
        return None
    rows = []
    pairs = zip(old.parts.values(), old.to_objects(z), new.parts.items(), strict=True)
    for was, source, (name, part) in pairs:
        guess = current[new.rows[name]]
        if not (was.is_field and part.is_field):
            if was.is_field or part.is_field or was.size != part.size:
                return None
            rows.append(z[old.rows[was.name]])
            continue
        target = part.to_object(guess)
        try:
            _transfer(source, target, allow_missing_dofs=True, default_missing_val=np.nan)
        except (ValueError, TypeError, NotImplementedError):  # other shapes, or other elements
            return None
        rows.append(_fill(part, part.from_object(target), guess, target))
    return np.concatenate(rows)


def _fill(part: Part, values: Array, fallback: Array, function: fd.Function) -> Array:
    """Replace each NaN by the nearest value of the same component on this rank, if there is one."""
    places = part.locations()
    start = 0
    values = values.copy()
    if places is None:
        return np.where(np.isnan(values), fallback, values)
    for field in function.subfunctions:
        width = field.dat.cdim
        end = start + field.dat.data_ro.size
        for rows in np.arange(start, min(end, len(values))).reshape(-1, width).T:
            placed = rows[np.isfinite(places[rows]).all(axis=1)]
            missing = placed[np.isnan(values[placed])]
            known = placed[~np.isnan(values[placed])]
            if len(missing) and len(known):
                values[missing] = values[known[KDTree(places[known]).query(places[missing])[1]]]
        start = end
    return np.where(np.isnan(values), fallback, values)


def _transfer(source: fd.Function, target: fd.Function, **options: Any) -> None:
    for old, new in zip(source.subfunctions, target.subfunctions, strict=True):
        if old.ufl_shape != new.ufl_shape:
            raise ValueError(f"its values have the shape {old.ufl_shape}, not {new.ufl_shape}")
        if new.ufl_element().family() == "Real" or _same_nodes(old, new):
            new.dat.data[...] = old.dat.data_ro
        else:
            new.interpolate(old, **options)


def _same_nodes(old: fd.Function, new: fd.Function) -> bool:
    def layout(function: Field) -> list[Any]:
        coordinates = function.function_space().mesh().coordinates
        maps = [f.cell_node_map().values for f in (function, coordinates)]
        return [*maps, coordinates.dat.data_ro, function.dat.data_ro.shape]

    same = all(map(np.array_equal, layout(old), layout(new)))
    return all(new.comm.allgather(same and old.ufl_element() == new.ufl_element()))


class _DataOnlyUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        raise ValueError(f"it asks to run {module}.{name}, and loading never runs code")


class _DataOnlyFile(fd.CheckpointFile):
    """Firedrake's reader unpickles its tables and evaluates its elements. This one checks both."""

    def _unpickle(self, obj: Any) -> Any:
        return _DataOnlyUnpickler(io.BytesIO(obj.tobytes())).load()

    def _load_ufl_element(self, path: str, name: str) -> Any:
        known = {
            key: value
            for key, value in (vars(ufl) | vars(finat.ufl)).items()
            if issubclass(value if isinstance(value, type) else type(value), _ELEMENT_PARTS)
        }
        tree = ast.parse(self.get_attr(path, f"{name}_repr"), mode="eval")
        for node in ast.walk(tree):
            unknown = isinstance(node, ast.Name) and node.id not in known
            if unknown or not isinstance(node, (*_SYNTAX, ast.List, ast.Dict)):
                raise ValueError("an element in it is code, and loading never runs code")
        return eval(compile(tree, "<element>", "eval"), {"__builtins__": {}} | known)

    def find(self, names: tuple[str, ...], *, alone: bool) -> Any:
        """Load the Function of one of these names or, for a lone control, the only one."""
        homes: dict[str, str] = {}
        for mesh, topology in self._get_mesh_name_topology_name_map().items():
            stored = [
                *self._get_mixed_function_name_mixed_function_space_name_map(mesh),
                *self._get_function_name_function_space_name_map(topology, mesh),
            ]
            homes |= {name: mesh for name in stored if not name.startswith("firedrake_embedded")}
        found = [name for name in names if name in homes] or list(homes) * alone
        if not found or (len(found) > 1 and found[0] not in names):
            raise InputError(
                f"{self.filename} has no Function named {' or '.join(map(repr, names))}; "
                f"it holds {list(homes)}"
            )
        return self.load_function(self.load_mesh(homes[found[0]]), found[0])

    def numbers(self, names: tuple[str, ...]) -> Array:
        """Return a control that is no field: an attribute of the root, or a Real Function."""
        for name in names:
            if self.has_attr("/", name):
                return np.asarray(self.get_attr("/", name), dtype=float)
        return np.array(self.find(names, alone=False).dat.data_ro)
