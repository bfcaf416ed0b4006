"""Look for what `load.zero()` may have done, of which a bare tape holds no block.

It drops the load's version. So it shows only in a later version that no block has made, and not at
all where a solve reads the load beside a form, as stock pyadjoint records nothing of that.
"""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from itertools import compress, pairwise

import firedrake as fd
import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.blame import blame
from hdsa_tape.derivatives.tape.contents import is_floating
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.derivatives.tape.versions import block_variables


def cause(load: fd.Cofunction) -> str:
    """Say what is lost of a load that was zeroed, and what to do."""
    return (
        f"{name_of(load)} was zeroed, and the tape does not show when or where. Make a new "
        "Cofunction instead, or assign it one that is zero."
    )


class ZeroedLoads:
    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        history = reader.history
        versions = defaultdict(list)
        on_tape = block_variables(history.blocks)
        self._last = {id(version.output): version for version in on_tape}
        for version in on_tape:
            if isinstance(version.output, fd.Cofunction) and not is_floating(version.output):
                versions[id(version.output)].append(version)
        self._switched_off: set[int] = set()
        self._cleared_for_a_sum: set[int] = set()
        self._earlier: dict[BlockVariable, BlockVariable] = {}
        for key, listed in versions.items():
            if listed[0].output.block_variable is not listed[-1]:
                self._switched_off.add(key)
            for earlier, version in pairwise(listed):
                if version in history.produced:
                    continue
                if version in history.order.updated:
                    self._cleared_for_a_sum.add(key)
                else:
                    self._switched_off.add(key)
                    self._earlier[version] = earlier
        self._first_read: dict[BlockVariable, Block] = {}
        self._last_recorded: dict[BlockVariable, int] = {}
        for position, block in enumerate(history.blocks):
            for version in history.reads(block):
                self._first_read.setdefault(version, block)
            self._last_recorded.update(dict.fromkeys(block.get_dependencies(), position))

    def in_doubt(self, block: Block) -> list[BlockVariable]:
        """Return the versions of loads that the present block may have found zeroed."""
        hidden = self._reader.history.hidden[block]
        return [version for version in hidden if self._may_be_gone(version, block)]

    def _may_be_gone(self, version: BlockVariable, block: Block) -> bool:
        load = version.output
        key = id(load)
        if key not in self._switched_off and key not in self._cleared_for_a_sum:
            return False
        if load.block_variable is version:
            return False
        if self._last_recorded.get(version, -1) > self._reader.position:
            return False
        if key in self._switched_off or not self._is_sum(version):
            return True
        # A sum that is cleared at each step is read at least once before that.
        return self._first_read[version] is not block

    def _is_sum(self, version: BlockVariable) -> bool:
        """Whether a version was made by adding to the load's own values."""
        maker = self._reader.history.order.makers.get(version)
        if maker is None:
            return False
        return any(read.output is version.output for read in maker.get_dependencies())

    def refuse_unseen(self, block: Block) -> None:
        """Raise TapeError if the run's values cannot tell whether the block is read rightly."""
        reader = self._reader
        for version in self.in_doubt(block):
            varying = [x for x in reader.value(version) if x.sources]
            if varying and reader.history.replayed:
                raise blame(cause(version.output))
            if varying and not any(x.layout.norm(reader.preview(x)) for x in varying):
                raise blame(cause(version.output))
        for version in reader.history.reads(block):
            for x in self._parts_in_doubt(version):
                if x.sources and not x.layout.norm(reader.preview(x)):
                    raise blame(cause(version.output))
        if remnants := self.remnants(block):
            raise blame(cause(remnants[0].output))

    def _parts_in_doubt(self, version: BlockVariable) -> list[Variable]:
        """Return the parts of a mixed load that the script has taken, and handled off the tape."""
        load = version.output
        if not isinstance(load, fd.Cofunction) or len(load.function_space()) == 1:
            return []
        parts = vars(load).get("subfunctions", ())  # made at the first call of `sub`
        variables = self._reader.value(version)
        if len(parts) != len(variables):
            return []
        if not any(id(part) in self._last for part in parts):
            return list(variables)
        last = [self._last.get(id(part), part.block_variable) for part in parts]
        moved = [known is not part.block_variable for known, part in zip(last, parts, strict=True)]
        return list(compress(variables, moved))

    def remnants(self, block: Block) -> list[BlockVariable]:
        """Return a block's loads that were zeroed on a subset, which cut off the rest of them."""
        reader = self._reader
        zeroed = (version for version in reader.history.reads(block) if version in self._earlier)
        return [v for v in zeroed if reader.shared(("remnant", v), partial(self._is_remnant, v))]

    def _is_remnant(self, version: BlockVariable) -> bool:
        """Whether a version that no block made still holds some of one that depends on z or θ."""
        reader = self._reader
        saved = to_arrays(reader.history.input_value(version), copy=False)
        for x, now in zip(reader.values.get(self._earlier[version], ()), saved, strict=False):
            if not x.sources or not x.layout.norm(now):
                continue
            if reader.history.replayed:
                return True
            kept = (now != 0) & np.isclose(now, reader.preview(x), rtol=1e-6, atol=0)
            if x.layout.norm(kept.astype(float)):
                return True
        return False
