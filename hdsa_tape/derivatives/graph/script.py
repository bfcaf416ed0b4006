"""The products and solves of a sweep, bound to their memory so that they can be repeated."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import partial

import numpy as np

from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.schedule import LANES
from hdsa_tape.derivatives.graph.shared_products import SharedProducts
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.batching import batched
from hdsa_tape.linalg.sparse.interleave import WORTH_JOINING, bind_copy, shared_block
from hdsa_tape.linalg.sparse.kernels import Call, new_block
from hdsa_tape.linalg.sparse.operators import Sparse

Blocks = dict[Variable, Array]
"""One block for each variable; a missing block is zero."""

Operand = tuple[MatrixTerm, Array, bool]
"""(term, x, transpose): the product goes to the term's row, or if transposed to its column."""


class Script:
    """Does operations on blocks of one width, and lists them for `repeat`.

    To walk the graph takes as long as a third of a single direction's arithmetic, and fresh memory
    costs page faults. A repeat does neither: it is a list of calls, nearly all straight into C.
    """

    def __init__(self, point: Point, width: int) -> None:
        self.point = point
        self.width = width
        self.spill = point.spill
        """Where `set_aside` puts blocks."""
        self.nbytes = 0
        """That of its blocks in memory, on this rank."""
        self._calls: list[Call] = []
        self._is_batched = False
        self._held: list[object] = []  # all that the calls know only by address
        self._spare: dict[int, list[Array]] = defaultdict(list)
        self._on_disk: set[int] = set()  # the ids of the copies that `set_aside` made
        self._spare_on_disk: dict[int, list[Array]] = defaultdict(list)
        self._work: dict[tuple[Hashable, int, int], Array] = {}
        self._shared = SharedProducts(point)

    def expect(self, terms: Iterable[MatrixTerm]) -> None:
        """Announce a sweep's terms, so that those alike can share a tensor. See `settle`."""
        self._shared.expect(terms)

    def shares(self, term: MatrixTerm) -> bool:
        """Whether a tensor stands for this term's matrix."""
        return self._shared.takes(term)

    def repeat(self) -> None:
        if not self._is_batched:
            self._calls = batched(self._calls)
            self._is_batched = True
        for call in self._calls:
            stop_if_interrupted()
            call()

    def block(self, variable: Variable) -> Array:
        """Return a new block, which keeps what the caller writes into it."""
        block = new_block(variable.layout.local_size, self.width, np.empty)
        self._held.append(block)
        self.nbytes += block.nbytes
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
        if not self.spill.takes(block.nbytes):
            return block
        spare = self._spare_on_disk[len(block)]
        copy = spare.pop() if spare else self.spill.empty(block.shape)
        self._on_disk.add(id(copy))
        self._do(partial(np.copyto, copy, block))
        self.release([block])
        return copy

    def keep(self, block: Array) -> Array:
        """As `set_aside`, but faster, for a script that is not repeated."""
        kept = self.point.spill.keep(block)
        if kept is not block:
            self.release([block])
        return kept

    def release(self, blocks: Iterable[Array]) -> None:
        """Let later operations reuse blocks from `zeros`, while they are still in the cache."""
        for block in blocks:
            spare = self._spare_on_disk if id(block) in self._on_disk else self._spare
            spare[len(block)].append(block)

    def add(self, blocks: Blocks, operands: Iterable[Operand], *, of_group: bool) -> None:
        """Add products to their blocks. In a group, those with one matrix share a pass over it."""
        alike: dict[tuple[Hashable, float, bool], list[tuple[MatrixRecipe, Array, Array]]] = {}
        shared = []
        may_share = self._shared.has_tensors
        for term, x, transpose in operands:
            variable = term.column if transpose else term.row
            y = blocks.get(variable)
            if y is None:
                y = blocks[variable] = self.zeros(variable)
            if may_share and self._shared.takes(term):
                shared.append((term, x, transpose, y))
            elif of_group:
                key = (term.matrix.key, term.scale, transpose)
                alike.setdefault(key, []).append((term.matrix, y, x))
            else:
                self._apply(term.matrix, y, x, term.scale, transpose)
        for (_, scale, transpose), products in alike.items():
            self._multiply(products, scale, transpose)
        if shared:
            for call in self._shared.add(shared, self.zeros):
                self._do(call)

    def _multiply(
        self, products: Sequence[tuple[MatrixRecipe, Array, Array]], scale: float, transpose: bool
    ) -> None:
        """Do y += scale · K x for each (K, y, x), where all K are one matrix."""
        recipe = products[0][0]
        if len(products) == 1 or not self._gains_from_joining(recipe):
            for product in products:
                self._apply(*product, scale, transpose)
            return
        _, results, given = zip(*products, strict=True)
        x = self._joined(given, 0)
        y = self._work_space("product", len(results[0]), x.shape[1])
        self._apply(recipe, y, x, scale, transpose)
        self._do(bind_copy("drain", results, y))

    def _gains_from_joining(self, recipe: MatrixRecipe) -> bool:
        if 4 * self.width > LANES:
            return False
        matrix = self.point.get(recipe)
        if not isinstance(matrix, Sparse):
            return False
        return matrix.pattern.entries >= WORTH_JOINING * max(matrix.rows.size, matrix.columns.size)

    def _joined(self, parts: Sequence[Array], purpose: Hashable) -> Array:
        whole = self._work_space(purpose, len(parts[0]), len(parts) * self.width)
        self._do(bind_copy("join", parts, whole))
        return whole

    def _work_space(self, purpose: Hashable, rows: int, columns: int) -> Array:
        """Return a block that starts as zero, and serves all operations of one purpose in turn."""
        key = (purpose, rows, columns)
        if key not in self._work:
            self._work[key] = new_block(rows, columns)
        return self._work[key]

    def settle(self, blocks: Blocks, variables: Iterable[Variable] | None = None) -> None:
        """Complete the adjoints of some variables, or of all. This must precede any use of them."""
        if self._shared.has_tensors:
            for call in self._shared.settle(blocks, variables):
                self._do(call)

    def _do(self, call: Call) -> None:
        stop_if_interrupted()
        call()
        self._calls.append(call)

    def solve(self, group: Sequence[Node], blocks: Blocks, *, transpose: bool = False) -> None:
        """Multiply the blocks of a group's outputs by its one A⁻¹, or by A⁻ᵀ, in place."""
        nodes = [node for node in group if any(y in blocks for y in node.outputs)]
        inverse = group[0].inverse
        if inverse is None or not nodes:
            return
        for node in nodes:
            blocks.update({y: self.zeros(y) for y in node.outputs if y not in blocks})
        rights = [[blocks[y] for y in node.outputs] for node in nodes]
        key = ("solve", len(rights[0][0]), LANES)
        if key not in self._work:
            self._work[key] = shared_block(key[1])
        work = self._work[key]
        if len(nodes) == 1 or not self.point.get(inverse).gains_from_blocks:
            for right in rights:
                self._apply(inverse, right, work, transpose)
            return
        fields = list(zip(*rights, strict=True))
        joined = [self._joined(parts, field) for field, parts in enumerate(fields)]
        self._apply(inverse, joined, work, transpose)
        for parts, whole in zip(fields, joined, strict=True):
            self._do(bind_copy("split", parts, whole))

    def _apply(self, recipe: MatrixRecipe, *operands: object) -> None:
        stop_if_interrupted()
        point = self.point
        store = point.store_of(recipe)
        built = store.get(recipe, point)
        call = built.bind(*operands)
        call()
        if store.keeps(recipe):
            self._held.append(built)
            self._calls.append(call)
        else:  # beyond the memory budget, so it is built again each time
            self._calls.append(partial(_rebuild_and_apply, point, recipe, operands))


def _rebuild_and_apply(point: Point, recipe: MatrixRecipe, operands: Sequence[object]) -> None:
    built = point.get(recipe)
    built.bind(*operands)()
