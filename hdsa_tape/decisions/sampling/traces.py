"""Which numbers of each draw are kept whole, to judge the chains and to summarise them."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import accumulate, pairwise

import numpy as np

from hdsa_tape.analysis.phrases import entry_label, place
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.joint import Joint
from hdsa_tape.uncertainty.chain import ChainState

_WATCHED = 400  # entries of z and θ, shared out among the controls and the parameters


class Traces:
    """The columns of a draw's trace.

    Parameters
    ----------
    free
        1 on this rank's entries of z, and then of any θ, that can move.
    features
        By parameter, the columns that give its features.

    Attributes
    ----------
    objective, values
        The column of J, and those of the quantities.
    changes
        Those of each control's distance from the estimate: a number's own, or a field's rms.
    entries, labels
        Those of the watched entries, and what each is called.
    features
        Those of each parameter's features.
    unknowns
        The number of entries that can move. If they are few, all are watched.
    """

    objective = 0

    def __init__(
        self,
        solution: Solution,
        joint: Joint | None,
        free: Array,
        quantities: int,
        features: Mapping[str, Array],
    ) -> None:
        self._solution = solution
        self._joint = joint
        self._features = features
        space = solution.controls
        spaces = [space] if joint is None else [space, solution.parameters]
        most = max(_WATCHED // sum(len(each.parts) for each in spaces), 1)
        self.unknowns = space.count(free)
        if self.unknowns <= _WATCHED:
            most = _WATCHED
        rows: list[int] = []
        labels: list[str] = []
        for each, start in zip(spaces, (0, space.local_size), strict=False):
            for name in each.parts:
                chosen = _watched(each, name, free[start:], most)
                rows += [start + row for row in chosen]
                labels += chosen.values()
        self._rows = np.array(rows, dtype=int)
        self.labels = [label for own in space.comm.allgather(labels) for label in own]
        widths = [quantities, len(solution.measure.pieces), len(self.labels)]
        widths += [block.shape[1] for block in features.values()]
        columns = [slice(*ends) for ends in pairwise(accumulate([1, *widths]))]
        self.values, self.changes, self.entries = columns[:3]
        self.features = dict(zip(features, columns[3:], strict=True))

    def of(self, state: ChainState) -> tuple[Array, Array]:
        """Return a state's trace, and this rank's rows of z and then of any θ."""
        solution = self._solution
        space = solution.controls
        z = state.z[: space.local_size]
        rows = z if self._joint is None else np.append(z, self._joint.theta(state.z))
        changes = [size.value for size in solution.measure.sizes(z - solution.z)]
        watched = space.comm.allgather(rows[self._rows])
        features = [space.inner(block, state.z) for block in self._features.values()]
        return np.concatenate([[state.objective], state.values, changes, *watched, *features]), rows


def _watched(space: Space, name: str, free: Array, most: int) -> dict[int, str]:
    """Return by row the labels of this rank's share of some evenly spaced entries of a part."""
    part = space.parts[name]
    rows = space.rows[name]
    (own,) = np.nonzero(free[rows])
    numbers = (space.comm.exscan(len(own)) or 0) + np.arange(len(own))
    stride = max(-(-space.sum(len(own)) // most), 1)
    positions = space.positions(name)
    locations = part.locations() if part.is_field else None
    chosen = {}
    for row in own[numbers % stride == 0]:
        where = None if locations is None else place(locations[row].tolist())
        label = entry_label(name, int(positions[row]), part.size, part.modes)
        chosen[rows.start + int(row)] = f"{name} at {where}" if where else label
    return chosen
