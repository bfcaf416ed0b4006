"""The blocks that tie a mesh to its coordinates. Both only pass a variable on."""

from __future__ import annotations

from collections.abc import Sequence

from pyadjoint import Block

from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.tape_reader import Reader


def read_input(reader: Reader, block: Block) -> Sequence[Variable]:
    (mesh,) = block.get_dependencies()
    return [reader.coordinates(mesh.output)]


def read_output(reader: Reader, block: Block) -> Sequence[Variable]:
    (coordinates,) = block.get_dependencies()
    return reader.value(coordinates)
