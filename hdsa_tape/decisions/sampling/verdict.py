"""Whether some chains may be summarised, and if not how many runs that would take.

J and each forecast must have enough effective samples, and chains that agree. So must four in five
of the unknowns. A few slow ones are usual where the data say little, and get a warning alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hdsa_tape.decisions.sampling import arviz_library
from hdsa_tape.decisions.sampling.mixing import FEWEST_EFFECTIVE, MOST_R_HAT, Mixing, Verdict
from hdsa_tape.decisions.sampling.traces import Traces
from hdsa_tape.linalg.space import Array
from hdsa_tape.uncertainty.chain_record import WARM_UP, ChainRecord
from hdsa_tape.uncertainty.chain_rounds import steps_of

FEWEST_DRAWS = 10
"""Of each chain, to judge it at all."""

_MAY_LACK = 0.2  # of the unknowns
_MARGIN = 1.5  # a short chain overstates its effective samples
_DRAWS_FOR_A_SAMPLE = 5  # a guess, for chains that cannot be judged yet
_ROUNDING = 1e-12


def mixing_of(draws: Array, labels: Sequence[str]) -> list[Mixing]:
    """Judge each column of draws with the axes (chain, draw, column)."""
    found = []
    for label, (bulk, tail, r_hat) in zip(labels, arviz_library.diagnostics(draws).T, strict=True):
        if np.isfinite([bulk, tail, r_hat]).all():
            found.append(Mixing(label, float(bulk), float(tail), float(r_hat)))
        else:
            found.append(Mixing(label, 0.0, 0.0, None))
    return found


def varies(draws: Array) -> bool:
    """Say whether a number is not the same in all draws, as a forecast of a fixed θ alone is."""
    return bool(np.ptp(draws) > _ROUNDING * np.abs(draws).max())


def judge(record: ChainRecord, traces: Traces, quantities: Sequence[str]) -> Verdict:
    """Return the verdict. `quantities` are their labels."""
    chains = len(record.states)
    if record.draws < FEWEST_DRAWS:
        paths = chains * max(WARM_UP - record.rounds, 0) + _DRAWS_FOR_A_SAMPLE * FEWEST_EFFECTIVE
        guess = _rounded_up(record.runs + paths * steps_of(record))
        return Verdict(False, [], None, None, 0, 0, traces.unknowns, None, guess)
    draws = record.traces.by_chain()
    labels = ["J", *quantities]
    columns = [j for j in range(len(labels)) if j == traces.objective or varies(draws[:, :, j])]
    required = mixing_of(draws[:, :, columns], [labels[j] for j in columns])
    entries = sorted(mixing_of(draws[:, :, traces.entries], traces.labels), key=_shortfall)
    lacking = [entry for entry in entries if not entry.is_enough]
    obstacles = [mixing for mixing in required if not mixing.is_enough]
    tolerated = int(_MAY_LACK * len(entries))
    if len(lacking) > tolerated:
        obstacles.append(entries[-1 - tolerated])
    obstacle = max(obstacles, key=_shortfall, default=None)
    needed = None
    if lacking or obstacles:
        factor = _MARGIN * _shortfall(obstacle or entries[-1])
        needed = _rounded_up(record.warm_up_runs + factor * (record.runs - record.warm_up_runs))
    return Verdict(
        enough=obstacle is None,
        required=required,
        median=_median(entries),
        worst=entries[-1],
        watched=len(entries),
        lacking=len(lacking),
        unknowns=traces.unknowns,
        obstacle=obstacle,
        runs_needed=needed,
    )


def _shortfall(mixing: Mixing) -> float:
    """Return about how many times as long the chains must be. It is over 1 for one that lacks."""
    factor = FEWEST_EFFECTIVE / max(mixing.effective, 1.0)
    if mixing.r_hat is None:
        return factor
    # R-hat less 1 falls with the length, unless the chains are in separate modes.
    return max(factor, min((mixing.r_hat - 1) / (MOST_R_HAT - 1), 2.0))


def _median(entries: list[Mixing]) -> Mixing:
    bulk = float(np.median([entry.bulk for entry in entries]))
    tail = float(np.median([entry.tail for entry in entries]))
    r_hat = float(np.median([entry.r_hat or np.inf for entry in entries]))
    return Mixing("the median unknown", bulk, tail, r_hat if np.isfinite(r_hat) else None)


def _rounded_up(runs: float) -> int:
    """Keep two digits."""
    unit = 10 ** max(math.floor(math.log10(runs)) - 1, 0)
    return unit * math.ceil(runs / unit)
