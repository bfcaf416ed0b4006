"""The fields of a result, as files for ParaView."""

from __future__ import annotations

import re
from collections import Counter
from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any, cast

import firedrake as fd
import numpy as np

from hdsa_tape.aliases import Field, Mesh
from hdsa_tape.analysis.expansion import Expansion
from hdsa_tape.analysis.recurrence import LEADING_CHANGES, Recurrence
from hdsa_tape.analysis.result import Result
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.storage.thinning import pieces

_MODES_A_FILE = 100


def write_paraview(folder: Path, result: Result) -> None:
    """Write the estimate, the informed modes and the leading changes."""
    space = result.solution.controls
    write_vtk(folder / "estimate", space, {"estimate": result.solution.z})
    vectors = result.analysed.explored.vectors[:, : result.rank]
    count = vectors.shape[1]
    for start in range(0, count, _MODES_A_FILE):
        numbers = range(start, min(start + _MODES_A_FILE, count))
        modes = {f"mode_{j:03d}": vectors[:, j] for j in numbers}
        write_vtk(folder / (f"modes_from_{start}" if start else "modes"), space, modes)
    changes = {}
    for place, (name, i, _) in enumerate(result.leading(LEADING_CHANGES)):
        if isinstance(result.expansion, Expansion):
            change = -vectors @ _coefficients(result.expansion, result.rank, name, i)
        else:
            change = cast("Recurrence[Result]", result.analysed).kept_change(name, i)
        changes[f"change_{place}_{name}_{i}"] = change
    write_vtk(folder / "changes", space, changes)


def _coefficients(expansion: Expansion, rank: int, name: str, i: int) -> Array:
    """Return diag(weights) VᵀB eᵢ, from which P D eᵢ follows with no further action."""
    couplings = expansion.couplings[name][:rank]
    if name in expansion.fields and expansion.comm is not None:
        i -= expansion.comm.exscan(couplings.shape[1]) or 0
        column = couplings[:, i] if 0 <= i < couplings.shape[1] else np.zeros(rank)
        return expansion.weights[:rank] * expansion.comm.allreduce(column)
    return expansion.weights[:rank] * couplings[:, i]


def write_vtk(stem: Path, space: Space, vectors: dict[str, Array]) -> None:
    """Write vectors as the arrays of one file, or of one for each mesh."""
    by_mesh: dict[Mesh, list[Field]] = {}
    uses = Counter[str]()
    for label, vector in vectors.items():
        fields = [entry for entry in pieces(space, vector) if isinstance(entry[1], fd.Function)]
        fields = [entry for field in fields for entry in _displayable(*field)]
        for name, function in fields:
            # VTKFile puts a name into its XML as it is.
            safe = re.sub(r"\W", "_", f"{label}_{name}" if len(fields) > 1 else label, flags=re.A)
            uses[safe] += 1
            if uses[safe] > 1:
                safe += f"_{uses[safe]}"
            named = fd.Function(function.function_space(), val=function.dat, name=safe)
            by_mesh.setdefault(function.function_space().mesh(), []).append(named)
    for number, (mesh, functions) in enumerate(by_mesh.items()):
        stop_if_interrupted()
        path = f"{stem}_mesh_{number}.pvd" if number else f"{stem}.pvd"
        vtk_file_class()(path, comm=mesh.comm).write(*functions)


@cache
def vtk_file_class() -> Any:
    """Return Firedrake's VTKFile, such that it works without vtk, which takes over 500 MB.

    All that it needs of vtk comes through `from .paraview_reordering import *`. Loaded as a member
    of this package, it finds our module of that name. The user's `firedrake.VTKFile` is untouched.
    """
    source = Path(fd.output.__file__).with_name("vtk_output.py")
    spec = spec_from_file_location(f"{__package__}.vtk_output", source)
    assert spec is not None and spec.loader is not None
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.VTKFile


def _displayable(name: str, function: Field) -> list[tuple[str, Field]]:
    """Split a field that has more components than VTK's vectors and tensors."""
    shape = function.ufl_shape
    if len(shape) <= 2 and max(shape, default=0) <= 3:
        return [(name, function)]
    components = [function.sub(i) for i in range(np.prod(shape))]
    return [
        (f"{name}_{i}", fd.Function(part.function_space().collapse()).assign(part))
        for i, part in enumerate(components)
    ]
