"""The products and solves of a sweep, bound to their memory so that they can be repeated."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import partial

import numpy as np

from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.sharing import SharedTensor, shared_tensors
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import Call, new_block
from hdsa_tape.linalg.sparse.tensor import Slope, Tensor

Blocks = dict[Variable, Array]
"""One block for each variable; a missing block is zero."""


class Script:
    """Does operations on blocks of one width, and lists them for `repeat`.

    To walk the graph takes as long as a third of a single direction's arithmetic, and fresh memory
    costs page faults. A repeat does neither: it is a list of calls, nearly all straight into C.
    """

    def __init__(self, point: Point, width: int) -> None:
        self._point = point
        self._width = width
        self._calls: list[Call] = []
        self._held: list[object] = []  # all that the calls know only by address
        self._spare: dict[int, list[Array]] = defaultdict(list)
        self._work: dict[int, Array] = {}
        self._shared: dict[MatrixRecipe, SharedTensor] = {}
        self._tensors: dict[Hashable, Tensor] = {}
        self._changes: dict[tuple[Slope, Variable], Array] = {}  # T δz
        self._sums: dict[Variable, dict[Slope, Array]] = {}  # Λ, until it is settled

    def expect(self, terms: Iterable[MatrixTerm]) -> None:
        """Announce a sweep's terms, so that those alike can share a tensor. See `settle`."""
        self._shared.update(shared_tensors(terms))

    def repeat(self) -> None:
        for call in self._calls:
            stop_if_interrupted()
            call()

    def block(self, variable: Variable) -> Array:
        """Return a new block, which keeps what the caller writes into it."""
        block = new_block(variable.layout.local_size, self._width, np.empty)
        self._held.append(block)
        return block

    def zeros(self, variable: Variable) -> Array:
        """Return a block that is zero at this place in the script."""
        spare = self._spare[variable.layout.local_size]
        block = spare.pop() if spare else self.block(variable)
        block.fill(0.0)
        self._calls.append(partial(block.fill, 0.0))
        return block

    def set_aside(self, block: Array) -> Array:
        """Return a block from `zeros` that is to stay as it is, or its copy on disk."""
        if not self._point.spill.takes(block.nbytes):
            return block
        copy = self._point.spill.empty(block.shape)
        self._calls.append(partial(np.copyto, copy, block))
        self._calls[-1]()
        self.release([block])
        return copy

    def keep(self, block: Array) -> Array:
        """As `set_aside`, but faster, for a script that is not repeated."""
        kept = self._point.spill.keep(block)
        if kept is not block:
            self.release([block])
        return kept

    def release(self, blocks: Iterable[Array]) -> None:
        """Let later operations reuse blocks from `zeros`, while they are still in the cache."""
        for block in blocks:
            self._spare[len(block)].append(block)

    def add(self, blocks: Blocks, term: MatrixTerm, x: Array, *, transpose: bool = False) -> None:
        """Add a term's product with x to the block of its row, or of its column if transposed."""
        variable = term.column if transpose else term.row
        if variable not in blocks:
            blocks[variable] = self.zeros(variable)
        shared = self._shared.get(term.matrix)
        if shared is None or not self._tensor(shared).is_sound:
            self._apply(term.matrix, blocks[variable], x, term.scale, transpose)
        else:
            self._add_shared(shared, term, blocks[variable], x, transpose)

    def _tensor(self, shared: SharedTensor) -> Tensor:
        key = shared.recipe.key
        if key not in self._tensors:
            self._tensors[key] = self._point.get(shared.recipe)
        return self._tensors[key]

    def _add_shared(
        self, shared: SharedTensor, term: MatrixTerm, y: Array, x: Array, transpose: bool
    ) -> None:
        tensor = self._tensor(shared)
        z = term.row if shared.transposed else term.column
        towards_z = transpose != shared.transposed
        if tensor.constant is not None:
            self._do(tensor.constant.bind(y, x, term.scale, towards_z))
        for slope in tensor.slopes:
            u = self._point[term.matrix.variables[slope.place]]
            if towards_z:
                self._do(slope.bind(u, self._sum(slope, z), x, term.scale, True))
            else:
                self._do(slope.bind(u, y, self._change(slope, z, x), term.scale, False))

    def _change(self, slope: Slope, z: Variable, tangent: Array) -> Array:
        """Return the change T δz of a matrix. A script has one tangent of each variable."""
        if (slope, z) not in self._changes:
            self._changes[slope, z] = self.zeros(Variable(slope.layout))
            self._do(slope.entries.bind(self._changes[slope, z], tangent, 1.0, False))
        return self._changes[slope, z]

    def _sum(self, slope: Slope, z: Variable) -> Array:
        sums = self._sums.setdefault(z, {})
        if slope not in sums:
            sums[slope] = self.zeros(Variable(slope.layout))
        return sums[slope]

    def settle(self, blocks: Blocks, variables: Iterable[Variable] | None = None) -> None:
        """Complete the adjoints of some variables, or of all. This must precede any use of them."""
        for z in list(self._sums) if variables is None else variables:
            for slope, total in self._sums.pop(z, {}).items():
                self._do(slope.entries.bind(blocks[z], total, 1.0, True))
                self.release([total])

    def _do(self, call: Call) -> None:
        stop_if_interrupted()
        call()
        self._calls.append(call)

    def solve(self, node: Node, blocks: Blocks, *, transpose: bool = False) -> None:
        """Multiply the blocks of an implicit node's outputs by A⁻¹, or by A⁻ᵀ, in place."""
        assert node.inverse is not None
        blocks.update({y: self.zeros(y) for y in node.outputs if y not in blocks})
        right = [blocks[y] for y in node.outputs]
        rows = len(right[0])
        if rows not in self._work:
            self._work[rows] = new_block(rows, 8, np.empty)
        self._apply(node.inverse, right, self._work[rows], transpose)

    def _apply(self, recipe: MatrixRecipe, *operands: object) -> None:
        stop_if_interrupted()
        point = self._point
        built = self._point.get(recipe)
        call = built.bind(*operands)
        call()
        if point.keeps(recipe):
            self._held.append(built)
            self._calls.append(call)
        else:  # beyond the memory budget, so it is built again each time
            self._calls.append(partial(_rebuild_and_apply, point, recipe, operands))


def _rebuild_and_apply(point: Point, recipe: MatrixRecipe, operands: Sequence[object]) -> None:
    built = point.get(recipe)
    built.bind(*operands)()
