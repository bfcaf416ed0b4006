"""P H⁻¹V = d − T g(T) T d, for d = H⁻¹V, where g(t) is 1/t² below the threshold in λ and 0 above.

The recurrence gives the part that P removes. The powers of T damp its error in the directions that
the data inform best, which are the ones that a norm of z magnifies.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hdsa_tape.aliases import Mask
from hdsa_tape.curvature.factor.hessian import FactoredHessian
from hdsa_tape.curvature.factor.recurrence import MOST_STEPS, block_width, cut_at, lengthening
from hdsa_tape.curvature.protocol import Projected
from hdsa_tape.linalg.space import Array

_TRUSTED = 32  # with fewer steps, norms agree by chance unless the vectors do too
_SETTLED = 3e-3
_FURTHER = 1e-2  # the same for the thresholds after the first
_NOTHING = 1e-3  # of the whole answer's norm: a projected one under this needs no digits


def solve_projected(
    hessian: FactoredHessian,
    loads: Array,
    thresholds: Sequence[float],
    norm: Callable[[Array], Array],
) -> Projected:
    """See `RecurrentCurvature.solve_projected`."""
    images = [np.zeros(loads.shape) for _ in thresholds]
    rough = [np.zeros(loads.shape) for _ in thresholds]
    width = block_width(hessian.space, _checks(thresholds[0])[-1])
    for start in range(0, loads.shape[1], width):
        columns = slice(start, start + width)
        some = _project(hessian, np.ascontiguousarray(loads[:, columns]), thresholds, norm)
        for whole, part in zip([*images, *rough], [*some.images, *some.rough], strict=True):
            whole[:, columns] = part
    return Projected(images, rough)


def _checks(lambda_min: float) -> list[int]:
    """Return the steps at which to look. Each is twice the last but one."""
    checks = [4, 6]
    while checks[-1] < MOST_STEPS * lengthening(lambda_min):
        checks.append(2 * checks[-2])
    return checks


def _project(
    hessian: FactoredHessian,
    loads: Array,
    thresholds: Sequence[float],
    norm: Callable[[Array], Array],
) -> Projected:
    whole = hessian.solve(loads)
    least = _NOTHING * norm(whole)
    recurrence = hessian.recurrence(hessian.prior(whole))

    def projected(threshold: float, columns: Mask, *, rough: bool = False) -> Array:
        removed = recurrence.apply(lambda t: t**-2, cut_at(threshold), rough=rough)[:, columns]
        return whole[:, columns] - hessian.solve_roughly(hessian.prior(removed))

    # The latest three answers. A column that has settled keeps its own.
    half, earlier, image = np.zeros((3, *whole.shape))
    further, further_rough = np.zeros((2, len(thresholds) - 1, *whole.shape))
    is_open = np.ones(loads.shape[1], dtype=bool)
    checks = _checks(thresholds[0])
    trusted = _TRUSTED * lengthening(thresholds[0])
    for steps in checks:
        recurrence.advance(steps)
        half[:, is_open] = earlier[:, is_open]
        earlier[:, is_open] = image[:, is_open]
        image[:, is_open] = projected(thresholds[0], is_open)
        if steps < 2 * checks[0]:
            continue
        size = norm(image)
        change = np.maximum(np.abs(size - norm(half)), np.abs(size - norm(earlier)))
        if steps < trusted:
            change = np.maximum(change, norm(image - half) / 3)
        closing = is_open & (change <= _SETTLED * np.maximum(size, least))
        if steps == checks[-1]:
            closing = is_open.copy()
        if not closing.any():
            continue
        for threshold, fine, rough in zip(thresholds[1:], further, further_rough, strict=True):
            fine[:, closing] = projected(threshold, closing)
            rough[:, closing] = projected(threshold, closing, rough=True)
        for fine, rough in zip(further, further_rough, strict=True):
            size = norm(fine)
            closing &= np.abs(size - norm(rough)) <= _FURTHER * np.maximum(size, least)
        is_open &= ~closing
        recurrence.stop(~is_open)
        if not is_open.any():
            break
    return Projected([image, *further], [half, *further_rough])
