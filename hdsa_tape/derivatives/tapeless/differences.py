"""Test the derivatives that a model in NumPy claims, against differences of its own runs.

Each input moves alone, and each input's rows of a gradient are judged alone. So an error cannot
hide behind an input of another unit, and the verdict can name it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from hdsa_tape.derivatives.engines.taylor import Test
from hdsa_tape.derivatives.tapeless.point import Terms
from hdsa_tape.derivatives.tapeless.term import CheckedTerm
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.bounds import Bounds

TOLERANCE = 1e-5
_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)

Listed = list[CheckedTerm]


def compare(
    run: Callable[[Array], Terms],
    x: Array,
    sizes: Array,
    inputs: Mapping[str, slice],
    bounds: Bounds,
) -> list[Test[Listed]]:
    """Test each derivative near x, within the bounds, along lines of about these `sizes`.

    The gradients come first: a wrong one would also contradict a Hessian that is right.
    """
    # The offset gives a line a smooth part, which is what data see.
    line = sizes * (0.5 + np.random.default_rng(1).standard_normal(len(x))) / 2
    room = bounds.upper - bounds.lower
    line = line.clip(-room, room)
    margin = 2 * _STEPS[0] * np.abs(line)
    x = x.clip(bounds.lower + margin, bounds.upper - margin)
    here = _listed(run(x))
    of_gradients = []
    of_hessians = []
    for name, rows in inputs.items():
        v = np.zeros(len(x))
        v[rows] = line[rows]
        first = list(_gradient_tests(here, name, v))
        second = list(_hessian_tests(here, name, v, inputs))
        tests = first + second
        for h in _STEPS:
            try:
                runs = _listed(run(x - h * v)), here, _listed(run(x + h * v))
            except SolveError:
                continue
            for test in tests:
                test.add(h, runs)
            if all(test.central <= TOLERANCE / 10 and len(test.remainders) > 1 for test in tests):
                break
        of_gradients += first
        of_hessians += second
    return of_gradients + of_hessians


def _listed(terms: Terms) -> Listed:
    return [*terms.of_objective, *terms.quantities.values()]


def _gradient_tests(terms: Listed, name: str, v: Array) -> Iterator[Test[Listed]]:
    for i, term in enumerate(terms):
        slope = np.array([term.gradient @ v])
        yield Test(f"gradient of {term.name} in {name}", partial(_value, i), slope, _norm)


def _hessian_tests(
    terms: Listed, name: str, v: Array, inputs: Mapping[str, slice]
) -> Iterator[Test[Listed]]:
    for i, term in enumerate(terms):
        if term.hessian is None:
            continue
        image = term.hessian(v[:, None])[:, 0]
        for other, rows in inputs.items():
            what = f"hessian of {term.name} in {other} and {name}"
            yield Test(what, partial(_gradient, i, rows), image[rows], _norm)


def _value(i: int, terms: Listed) -> Array:
    return np.array([terms[i].value])


def _gradient(i: int, rows: slice, terms: Listed) -> Array:
    return terms[i].gradient[rows]


def _norm(x: Array) -> float:
    return float(np.linalg.norm(x))
