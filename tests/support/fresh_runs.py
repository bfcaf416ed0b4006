"""The oracle for the engines: finite differences of fresh, untaped runs.

A model is a function of `new`, from which it takes its controls and parameters. It returns M, or M
and R. The same function is run once on a tape, and then many times without one.
"""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
from firedrake.adjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)

from hdsa_tape import InverseProblem
from hdsa_tape.problem.inverse_problem import model_of


class Inputs:
    def __init__(self, controls=(), parameters=()):
        self.controls, self.parameters = [], []
        self._changes = iter(controls), iter(parameters)

    def control(self, space=None, value=0.3, ripple=0.1):
        return self._make(space, value, ripple, self.controls, self._changes[0], "z")

    def parameter(self, space=None, value=0.7, ripple=0.1, name=None):
        return self._make(space, value, ripple, self.parameters, self._changes[1], name or "t")

    def _make(self, space, value, ripple, made, changes, name):
        change = next(changes, None)
        if space is None:
            x = AdjFloat(value + float(change or 0))
        else:
            x = fd.Function(space, name=f"{name}{len(made) or ''}")
            for i, dat in enumerate(x.dat):
                data = dat.data_wo
                data[...] = value + ripple * np.cos(3.0 * np.arange(data.size)).reshape(data.shape)
                data += 0 if change is None else change.dat[i].data_ro
        made.append(Control(x))
        return x


def _objective(model, inputs):
    returned = model(inputs)
    M, R = returned if isinstance(returned, tuple) else (returned, None)
    return (M if R is None else M + R), R


def tape(model, **options):
    """Return the ReducedFunctional, R and the parameters of a taped run."""
    with set_working_tape(), stop_annotating():
        continue_annotation()
        inputs = Inputs()
        J, R = _objective(model, inputs)
        parameters = {f"p{i}": control for i, control in enumerate(inputs.parameters)}
        return ReducedFunctional(J, inputs.controls, **options), R, parameters


def problem_of(model, **options):
    return InverseProblem(*tape(model, **options))


class Oracle:
    """J at the taped values plus a change, by fresh runs."""

    def __init__(self, model, engine, scale=1.0):
        self._model, self._scale = model, scale
        self._spaces = engine.controls, engine.parameters

    def __call__(self, dz, dtheta):
        changes = [space.to_objects(x) for space, x in zip(self._spaces, (dz, dtheta), strict=True)]
        with stop_annotating():
            return self._scale * float(_objective(self._model, Inputs(*changes))[0])


def assert_matches_fresh_runs(model, problem=None, *, engine="frozen", scale=1.0, moved=True):
    """Check J, ∇J, H and B, by default away from the taped point."""
    problem = problem or problem_of(model, scale=scale)
    engine = model_of(problem, engine)
    Z, T = engine.controls, engine.parameters
    J = Oracle(model, engine, scale)
    (shift, u, v), t = (0.5 + 0.5 * Z.random(3, 7)).T, 0.5 + 0.5 * T.random(1, 8)[:, 0]
    shift = 0.05 * moved * shift
    point = engine.at(engine.current() + shift, 0.03 * moved * t)

    def at(dz, dt):
        return J(shift + dz, (0.03 * moved + dt) * t)

    size = abs(point.objective)
    np.testing.assert_allclose(point.objective, at(0 * u, 0), rtol=1e-9)
    misfit, transposed = point.action(v[:, None])
    whole = misfit + point.regularization.apply(v[:, None]) if point.regularization else misfit

    # Each stencil of four runs gives a second derivative, and a first one to O(h²).
    h = 2e-4
    cases = [(u, 0, Z.inner(point.gradient, u), Z.inner(u, whole[:, 0]))]
    if T.size:
        cases.append((0 * u, 1, T.inner(point.parameter_gradient, t), T.inner(t, transposed[:, 0])))
        np.testing.assert_allclose(
            Z.inner(v, point.mixed(t[:, None])[:, 0]), cases[1][3], rtol=1e-8
        )
    for dz, dt, slope, bend in cases:
        runs = np.array([[at(a * dz + b * v, a * dt) for b in (h, -h)] for a in (h, -h)])
        first = (runs[0].sum() - runs[1].sum()) / (4 * h)
        second = (runs[0, 0] - runs[0, 1] - runs[1, 0] + runs[1, 1]) / (4 * h**2)
        assert abs(second) > 1e-5 * size, "the model must have something to get wrong"
        np.testing.assert_allclose(slope, first, rtol=5e-6, atol=1e-7 * size)
        np.testing.assert_allclose(bend, second, rtol=1e-5, atol=1e-6 * size)
    return problem


def function_problem(model):
    """Hand a model over as a function of the inputs that it would make for itself."""
    with stop_annotating():
        model(made := Inputs())

    def function(z, theta):
        z, theta = iter(z), iter(theta.values())
        given = SimpleNamespace(
            control=lambda *_, **__: next(z), parameter=lambda *_, **__: next(theta)
        )
        return model(given)

    theta = {f"p{i}": control for i, control in enumerate(made.parameters)}
    return InverseProblem.from_function(function, made.controls, theta)
