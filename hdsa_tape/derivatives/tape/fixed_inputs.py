"""What a graph takes as fixed, the data and the meshes, and whether it has changed since."""

from __future__ import annotations

from collections.abc import Container

import firedrake as fd
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Comm, Mesh
from hdsa_tape.derivatives.equations.arrays import differs, is_numeric
from hdsa_tape.derivatives.graph.variable import sources_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.derivatives.tape.versions import block_variables
from hdsa_tape.errors import TapeError


class FixedInputs:
    """All that a tape holds but for its `leaves` and what follows from them, as it was read."""

    def __init__(
        self, reader: Reader, leaves: Container[BlockVariable], comm: Comm, *, meshes: bool
    ) -> None:
        self._history = reader.history
        self._comm = comm
        variables = list(block_variables(reader.history.blocks))
        self._checkpoints = {
            variable: variable.checkpoint
            for variable in variables
            if variable not in leaves
            and not sources_of(reader.values.get(variable, ()))
            and is_numeric(variable.output)
        }
        owners = (variable.output for variable in variables if meshes)
        found = {id(x): x for x in owners if isinstance(x, fd.MeshGeometry)}.values()
        self._meshes = [(mesh, mesh.coordinates.dat.data_ro.copy()) for mesh in found]
        self._shaped = any(sources_of(moving.values()) for moving in reader.geometry.values())

    def are_current(self) -> bool:
        """Whether every input but the controls and parameters is as it was when it was read."""
        produced = self._history.produced
        others = self._history.ledger.settled
        if self._shaped and self._moved_mesh() is not None:  # as any replay by stock does
            return False
        # Stock replays what is produced, perhaps wrongly, unless it is another problem's control.
        return all(
            variable.checkpoint is then or (variable in produced and variable not in others)
            for variable, then in self._checkpoints.items()
        )

    def _moved_mesh(self) -> Mesh | None:
        for mesh, then in self._meshes:
            if differs([then], [mesh.coordinates.dat.data_ro], self._comm):
                return mesh
        return None

    def require_meshes(self) -> None:
        """Refuse to go on if a mesh has moved, as the stand-ins are assembled on it."""
        if (mesh := self._moved_mesh()) is not None:
            raise TapeError(
                f"the mesh {mesh.name!r} has been moved since the problem was made. Put its "
                "coordinates back; to draw in other units, make a second Mesh."
            )
