"""The estimate in Firedrake's own checkpoint format."""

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

from hdsa_tape.aliases import Comm, Field
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.lone_failure import announcing, require_shared
from hdsa_tape.problem.transfer import Carry, interpolated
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


def read_checkpoint(path: Path, space: Space, current: Array, carry: Carry | None = None) -> Array:
    """Read the controls from a checkpoint, interpolating them if it has another mesh."""
    carry = carry or interpolated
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
                    source = file.find(names, alone=len(space.parts) == 1)
                    rows.append(carry(source, part, current[space.rows[name]]))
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


def read_only_field(path: Path) -> Field:
    """Return the one Function of a checkpoint, whole on this process."""
    try:
        with h5py.File(path, "r"), _opened(_DataOnlyFile, path, "r", fd.COMM_SELF) as file:
            return file.find(("estimate",), alone=True)
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        raise InputError(f"{path} cannot be read as a checkpoint: {error}") from error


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
