"""Time loops whose tangents are worth recomputing, for `fresh_runs`.

As a script, it compares their recomputed actions with kept ones on however many ranks there are.
"""

import math
from functools import partial

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, TrialFunction, assemble, dx, exp

from hdsa_tape.derivatives.equations import form_tensors
from hdsa_tape.problem.inverse_problem import model_of
from support.fresh_runs import problem_of
from support.looped_models import bump, line, stepper


def pendulums(new, steps=30, shots=1, spin_up=0, total=lambda M: M):
    """Each step reads the two before it, nonlinearly, and the misfit joins steps far apart."""
    V = FunctionSpace(line(), "CG", 1)
    z, t = new.control(V), new.parameter(V)
    u, now, old, v = Function(V), bump(V), bump(V), TestFunction(V)
    force = 0.05 * exp(z) * now * (1 + 0.1 * old**2) + 0.05 * (now - old) - 0.02 * t * z
    solver = stepper((TrialFunction(V) - 2 * now + old + force) * v * dx(degree=2), u)

    def advance(count):
        for _ in range(count):
            solver.solve()
            old.assign(now)
            now.assign(u)

    advance(spin_up)
    start = Function(V).assign(now)
    M = 0.0
    for shot in range(shots):
        now.assign(start)
        old.assign((1 - 0.1 * shot) * start)
        for _ in range(steps // 10):
            earlier = Function(V).assign(now)
            advance(10)
            swing = Function(V).assign(now + earlier)  # its tangent is used on the way forward
            M += assemble(((now - earlier) ** 2 + 0.1 * z * swing) * dx)
    return total(M)


SWEEPS = {
    "one shot": pendulums,
    "shots after a spin-up": partial(pendulums, shots=4, spin_up=20),
    "shots that the misfit joins": partial(pendulums, shots=3, total=lambda M: M * M),
}


def actions(problem, memory=math.inf, disk=0.0):
    """Return actions of each kind at a new point, where the tangents may take so many bytes."""
    model = model_of(problem)
    model.program.budget.for_tangents = memory
    model.program.budget.disk_for_tangents = disk
    point = model.fresh(model.current())
    found = []
    for seed, width in enumerate((1, 8, 8)):  # the last repeats a script
        found += point.action(model.controls.random(width, seed))
    found += point.parameter_action(model.parameters.random(3, 0))
    return np.concatenate([rows.ravel() for rows in found])


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * abs(expected).max())


if __name__ == "__main__":
    form_tensors.FEWEST_ENTRIES = 0
    problem = problem_of(SWEEPS["shots after a spin-up"])
    kept = actions(problem)
    for room in ((0.0, 0.0), (1e4, math.inf)):
        assert_same(actions(problem, *room), kept)
