"""The steps of which `random_models.py` makes its models: all that a tape may hold.

A step takes a Run and replaces its state `u`. The state is in physical units, offset + scale · u,
and those are Constants, so that a few compiled forms serve every model.
"""

from functools import cache

import firedrake as fd
import numpy as np
from firedrake import Constant, DirichletBC, Function, assemble, dx, exp, grad, inner, solve
from firedrake.adjoint import annotate_tape, get_working_tape, stop_annotating

NEWTON = {"snes_rtol": 1e-11, "snes_atol": 1e-300, "snes_stol": 1e-14}
KRYLOV = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15, "ksp_atol": 1e-300}
dx = dx(degree=3)
STEPS = {}


@cache
def spaces():
    """Return P1, P0, the Real space, and the values at a few points."""
    mesh = fd.UnitSquareMesh(2, 2)
    cloud = fd.VertexOnlyMesh(mesh, [(0.2, 0.3), (0.55, 0.8), (0.9, 0.45)])
    kinds = [(mesh, "CG", 1), (mesh, "DG", 0), (mesh, "R", 0), (cloud, "DG", 0)]
    return [fd.FunctionSpace(*kind) for kind in kinds]


class Run:
    """One run of a model. `z`, `s` and `f` are its inputs as expressions of order one."""

    def __init__(self, z, s, f, units, random):
        self.V, self.D, self.R, self.P = spaces()
        self.v, self.w = fd.TestFunction(self.V), fd.TrialFunction(self.V)
        self.y = fd.SpatialCoordinate(self.V.mesh())[1]
        self.scale, self.offset = Constant(units["u"]), Constant(units["offset"])
        s = Function(self.R).assign(s) if isinstance(s, float) else s
        self.z, self.s, self.f = (
            x / Constant(units[k]) for x, k in zip((z, s, f), "zsf", strict=True)
        )
        self.random, self.extra = random, 0.0
        self.u = self.state(self.z + self.f * self.s)

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def natural(self, u=None):
        return ((self.u if u is None else u) - self.offset) / self.scale

    def physical(self, expression):
        return self.offset + self.scale * expression

    def state(self, expression):
        return Function(self.V, name="u").interpolate(self.physical(expression))

    def operator(self, u):
        return (u * self.v + exp(self.z) * inner(grad(u), grad(self.v))) / self.scale * dx

    def load(self):
        return (self.u / self.scale + self.s * self.f + self.z) * self.v * dx

    def boundary(self, time=None):
        """Return a Dirichlet condition of some kind."""
        values = [self.offset, self.physical(self.s * self.y), self.physical(self.f + self.z)]
        value = self.pick(*values, *([] if time is None else [self.physical(time * self.y)]))
        if time is None and self.pick(True, False):
            value = Function(self.V).interpolate(value)
        return DirichletBC(self.V, value, 1)


def step(trace="whole", *, loses=False, first_seed=0):
    """Register a step, and say whether it `loses` a dependence on z or θ.

    Seeds below `first_seed` do without it, so that those which found a fault keep their models.

    A bare tape holds the "whole" of it, or else a "clear", a "faint" or "no" trace of what it does
    off the tape. A faint trace is in the values alone, so zeros or an optimiser erase it.
    """

    def register(function):
        function.trace, function.loses = trace, loses or trace == "no"
        function.first_seed = first_seed
        STEPS[function.__name__] = function
        return function

    return register


@step()
def linear_solve(run):
    u, load = Function(run.V, name="u"), run.load()
    options = run.pick(None, KRYLOV)
    solve(
        run.operator(run.w) == run.pick(load, assemble(load)),
        u,
        run.boundary(),
        solver_parameters=options,
    )
    run.u = u


@step()
def nonlinear_solve(run):
    u = Function(run.V, name="u").assign(run.u)
    F = run.operator(u) + run.natural(u) ** 3 * run.v * dx - run.load()
    solve(F == 0, u, run.boundary(), solver_parameters=NEWTON)
    run.u = u


@step()
def chord_step(run):
    u = Function(run.V, name="u").assign(run.u)
    F = run.operator(u) + run.natural(u) ** 3 * run.v * dx - run.load()
    solve(F == 0, u, J=run.operator(run.w), solver_parameters={"snes_type": "ksponly"})
    run.u = u


def _loop(run, time, before=None, after=None):
    """Take three steps with a solver object. `before` and `after` get the number of the step."""
    u, forcing = Function(run.V, name="new").assign(run.u), Function(run.V, name="forcing")
    load = run.load() + (time + forcing) * run.f * run.v * dx
    if run.pick(True, False):
        problem = fd.LinearVariationalProblem(run.operator(run.w), load, u, run.boundary(time))
        solver = fd.LinearVariationalSolver(problem)
    else:
        F = run.operator(u) + run.natural(u) ** 3 * run.v * dx - load
        problem = fd.NonlinearVariationalProblem(F, u, run.boundary(time))
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=NEWTON)
    for n in range(3):
        before and before(n, forcing)
        solver.solve()
        run.u.assign(u)
        after and after(n)
        run.extra += assemble((run.natural() - 0.1) ** 2 * dx)
        if annotate_tape():
            get_working_tape().end_timestep()


@step()
def time_loop(run):
    time = run.pick(Constant(0.0), Function(run.R))
    _loop(run, time, lambda n, _: time.assign(0.2 * (n + 1)))


@step("clear")
def clock_advanced_after_each_step(run):
    time = Constant(0.0)
    _loop(run, time, after=lambda n: time.assign(0.2 * (n + 1)))


@step("clear")
def condition_applied_between_steps(run):
    condition = DirichletBC(run.V, run.pick(run.offset, run.physical(run.s * run.y)), 2)
    _loop(run, Constant(0.1), after=lambda n: condition.apply(run.u))


@step("faint")
def clock_advanced_off_the_tape(run):
    time = Constant(0.0)
    _loop(run, time, stop_annotating()(lambda n, _: time.assign(0.2 * (n + 1))))


@step("clear")
def forcing_through_dat(run):
    _loop(run, Constant(0.1), lambda n, forcing: forcing.dat.data.fill(0.3 * (n + 1)))


@step("faint")
def assignment_on_a_subset(run):
    nodes = DirichletBC(run.V, 0, 3).node_set
    run.u.assign(run.pick(run.state(run.s), run.physical(2 * run.natural())), subset=nodes)


@step("faint")
def condition_homogenized(run):
    """The second solve is for an increment."""
    u, du = Function(run.V, name="u"), Function(run.V, name="du")
    condition = DirichletBC(run.V, run.state(run.f), 1)
    solve(run.operator(run.w) == run.load(), u, condition)
    condition.homogenize()
    solve(run.operator(run.w) == run.natural(u) * run.v * dx, du, condition)
    run.pick(condition.restore, lambda: None)()
    u += du
    run.u = u


@step()
def interpolation(run):
    u = run.natural()
    value = run.pick(fd.sin(u) * exp(run.z), exp(run.z) * u.dx(0) + run.f, u * run.s + run.z**2)
    run.u = run.state(value)


@step()
def interpolation_on_a_subset(run):
    cells = fd.op2.Subset(run.V.mesh().cell_set, [0, 3])
    run.u.interpolate(run.physical(run.z * run.s + 0.2), subset=cells)


@step()
def through_cells(run):
    cells = Function(run.D).interpolate(run.physical(run.natural() * exp(run.z)))
    if run.pick(True, False):
        run.u = Function(run.V, name="u").interpolate(cells)
    else:
        run.u = fd.project(cells, run.V, solver_parameters=KRYLOV)


@step()
def updates_in_place(run):
    increment = Function(run.V).interpolate(run.scale * run.z * run.f)
    run.u = run.pick(run.u, run.u.copy(deepcopy=True))
    run.u += increment
    run.u -= 0.25 * increment


@step()
def parts_of_a_mixed_function(run):
    w = Function(run.V * run.V)
    w.sub(0).assign(run.u)
    w.sub(1).interpolate(run.physical(run.z * run.natural(w.sub(0))))
    run.u = run.state(run.natural(w[0]) + run.natural(w[1]))


@step()
def components_of_a_vector(run):
    w = Function(fd.VectorFunctionSpace(run.V.mesh(), "CG", 1))
    w.interpolate(fd.as_vector([run.f, run.z]))
    w.sub(0).assign(run.u)
    run.u = run.state(run.natural(w[0]) * (1 + w[1]))


@step()
def mean_fed_back(run):
    mean = run.pick(Constant(0.0), Function(run.R))
    mean.assign(np.tanh(assemble(run.natural() * dx)))
    run.u = run.state(run.natural() * (1 + mean))


@step()
def sensors(run):
    values = assemble(fd.interpolate(run.natural(), run.P))
    run.extra += assemble((values - 0.3) ** 2 * fd.dx) + fd.norm(run.natural() - run.y) ** 2


@step("no")
def mean_through_float(run):
    mean = run.pick(Constant(0.0), Function(run.R))
    mean.assign(float(assemble(run.natural() * dx)) / 2)
    run.u = run.state(run.natural() * (1 + mean))


@step("no")
def copy_through_dat(run):
    copy = Function(run.V, name="copy")
    copy.dat.data[:] = run.u.dat.data_ro
    run.u = run.state(run.natural() + run.pick(1.0, 1e-3) * run.natural(copy))


@step("no")
def step_off_the_tape(run):
    with stop_annotating():
        other = run.state(run.natural() * run.s)
    run.u = run.state(run.natural() + run.natural(other))


@step("faint", loses=True)
def state_doubled_through_dat(run):
    run.extra += assemble((run.natural() - 0.1) ** 2 * dx)
    run.u.dat.data[:] = 2 * run.u.dat.data_ro - float(run.offset)
