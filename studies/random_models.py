"""Look for wrong answers on random small models, against differences of fresh, untaped runs.

    python studies/random_models.py FIRST LAST    # the seeds

A model is a chain of steps from `random_steps.py` and `random_loads.py`, with zero, uniform or
varying inputs in wild units. It is handed over as a function, as a bare tape, or as a tape that an
optimiser has used.
"""

import argparse
import logging
import sys
import warnings
from collections import Counter

import firedrake as fd
import numpy as np
import random_loads  # noqa: F401  (it registers its steps)
from checkpoint_schedules import SingleMemoryStorageSchedule
from firedrake.adjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    continue_annotation,
    minimize,
    set_working_tape,
    stop_annotating,
)
from random_steps import STEPS, Run, dx, spaces

from hdsa_tape import HDSAError, InverseProblem, linearize

WAYS = ("function", "function", "tape", "optimised")
STEP, TOLERANCE = 1e-3, 1e-4
NATURAL = {"z": 1.0, "s": 1.0, "f": 1.0, "u": 1.0, "J": 1.0, "offset": 0.0}


class Untapeable(Exception):
    """Stock Firedrake fails to tape the model, before hdsa-tape sees it."""


class Model:
    """The model of one seed. Its reference runs in natural units, where differences are sharp."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.seed, self.way = seed, WAYS[seed % len(WAYS)]
        self.units = dict(NATURAL)
        if self.way != "optimised" and random.random() < 0.6:  # SciPy's optimiser needs them tame
            self.units = {key: 10.0 ** random.integers(-20, 21) for key in NATURAL}
            self.units["offset"] = self.units["u"] * random.choice([0.0, 2e7])
        V, D, R, _ = spaces()
        self.kinds = {
            "z": [V, V, D][random.integers(3)],
            "s": [R, fd.Constant, AdjFloat][random.integers(3)],
            "f": V,
        }
        sizes = {"z": self.kinds["z"].dim(), "s": 1, "f": V.dim()}
        starts = {key: random.choice(["zero", "uniform", "varying"]) for key in sizes}
        self.start = {
            key: (starts[key] != "zero")
            * random.uniform(0.2, 0.6, n if starts[key] == "varying" else 1)
            * np.ones(n)
            for key, n in sizes.items()
        }
        # A bare tape is judged only on what it can show.
        shown = self.way == "tape" and set(starts.values()) == {"varying"}
        traces = ["whole", "clear", "faint", "no"][: 4 if self.way == "function" else 2 + shown]
        known = {name: step for name, step in STEPS.items() if step.first_seed <= seed}
        names = [name for name, step in known.items() if step.trace in traces]
        self.steps = list(random.choice(names, random.integers(1, 4)))
        self.scheduled, self.assigned = random.random(2) < (0.2, 0.5)

    def inputs(self, values, units):
        made = {}
        for key, kind in self.kinds.items():
            x = values[key] * units[key]
            made[key] = (
                kind(x[0]) if isinstance(kind, type) else fd.Function(kind, val=x.copy(), name=key)
            )
        return made.pop("z"), made

    def __call__(self, z, theta, units=None):
        units = units or self.units
        run = Run(z, theta["s"], theta["f"], units, np.random.default_rng(self.seed))
        for name in self.steps:
            STEPS[name](run)
        fit = fd.assemble((run.natural() + run.s * run.f - 0.3 - run.y) ** 2 * dx)
        return units["J"] * (fit + run.extra), units["J"] * 0.1 * fd.assemble(run.z**2 * dx)

    def problem(self):
        z, theta = self.inputs(self.start, self.units)
        if self.way == "function":
            return InverseProblem.from_function(self, z, theta)
        with set_working_tape() as tape, stop_annotating():
            continue_annotation()
            if self.scheduled:
                tape.enable_checkpointing(SingleMemoryStorageSchedule())
            control, named = Control(z), {key: Control(x) for key, x in theta.items()}
            try:
                M, R = self(z, theta)
            except TypeError as error:  # as for a component of a vector under a schedule
                raise Untapeable(repr(error)) from error
            functional = ReducedFunctional(M + R, control)
            if self.way == "optimised":
                optimize(functional, z if self.assigned else None)
        return InverseProblem(functional, R, named)

    @stop_annotating()
    def fresh(self, moves):
        values = {key: x + moves.get(key, 0.0) for key, x in self.start.items()}
        return sum(self(*self.inputs(values, NATURAL), NATURAL))


@stop_annotating()
def optimize(functional, z):
    """Take a few of stock pyadjoint's steps, which may be wrong or fail, as a user's would."""
    try:
        estimate = minimize(functional, options={"ftol": 0.2}, bounds=(-1.0, 1.0))
    except Exception:
        return
    if z is not None:
        z.assign(estimate)


def error(model, problem, h):
    """Return the largest relative error of J, g, H and B, away from the start."""
    random, units = np.random.default_rng([model.seed, 1]), model.units
    shift, u, v = random.uniform(-0.3, 1, (3, len(model.start["z"]))) * [[0.2], [1], [1]]
    t = {key: random.uniform(-0.3, 1, len(model.start[key])) for key in "sf"}
    point = linearize(problem, units["z"] * (model.start["z"] + shift))
    rows = point.action(units["z"] * v)[1]
    mixed = sum(units[key] * rows[key] @ t[key] for key in t)
    bend = units["z"] * u @ point.hessian(units["z"] * v)
    found = np.array([point.objective, units["z"] * point.gradient @ v, bend, mixed]) / units["J"]
    signs = [(h, h), (h, -h), (-h, h), (-h, -h)]
    zz = np.array([model.fresh({"z": shift + a * v + b * u}) for a, b in signs])
    zt = np.array([model.fresh({"z": shift + a * v} | {k: b * t[k] for k in t}) for a, b in signs])
    cross = np.array([1, -1, -1, 1]) / (4 * h * h)
    wanted = np.array([zz.mean(), zz @ [1, 1, -1, -1] / (4 * h), zz @ cross, zt @ cross])
    # Any one of them may be small by chance, and the differences are no better for that.
    return np.max(np.abs(found - wanted) / np.maximum(np.abs(wanted), 0.1 * np.abs(wanted).max()))


def outcome(seed):
    """Return "right", "refused", "untapeable" or "WRONG", the model, and a few words more."""
    model = Model(seed)
    try:
        problem = model.problem()
        off = error(model, problem, STEP)
        if off > TOLERANCE:  # If the differences are at fault, a shorter step shows it.
            off = error(model, problem, STEP / 5)
    except Untapeable as failure:
        return "untapeable", model, str(failure)
    except HDSAError as refusal:
        return "refused", model, str(refusal)
    return "right" if off <= TOLERANCE else "WRONG", model, f"off by {off:.0e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", type=int, nargs=2)
    first, last = parser.parse_args().seeds
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    counts = Counter()
    for seed in range(first, last + 1):
        try:
            verdict, model, words = outcome(seed)
        except Exception as crash:
            verdict, model, words = "CRASH", Model(seed), repr(crash)
        counts[model.way, verdict] += 1
        print(seed, verdict, model.way, "+".join(model.steps), words[:300], flush=True)
    for (way, verdict), count in sorted(counts.items()):
        print(f"{way}: {count} {verdict}")
    return any(verdict.isupper() for _, verdict in counts)


if __name__ == "__main__":
    sys.exit(main())
