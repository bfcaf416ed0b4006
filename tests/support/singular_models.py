"""Models with singular matrices or idle multipliers, in the form that `fresh_runs` takes."""

from functools import cache

import firedrake as fd
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    TestFunction,
    TrialFunction,
    assemble,
    curl,
    div,
    dx,
    exp,
    grad,
    inner,
    solve,
    sym,
)

from support.taped_models import spaces, square

PLAIN = {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-13, "ksp_gmres_restart": 300}
JACOBI = {**PLAIN, "pc_type": "jacobi"}


def energy(u):
    return assemble(inner(u, u) * dx)


def constants():
    return fd.VectorSpaceBasis(constant=True, comm=square().comm)


@cache
def ring():
    return fd.PeriodicUnitIntervalMesh(7)


def cell_problem(new, count=3, nonlinear=False):
    """Periodic fields, each with a multiplier for its mean. The multipliers are always zero."""
    V = FunctionSpace(ring(), "CG", 1)
    R = FunctionSpace(ring(), "R", 0)
    W = fd.MixedFunctionSpace([V] * count + [R] * count)
    z, t, w = new.control(V), new.parameter(V), Function(W)
    u, v = fd.split(w), fd.TestFunctions(W)
    F = 0
    for i in range(count):
        slope = u[i].dx(0) + t ** (i + 1)
        flux = exp(z) * (slope + nonlinear * slope**3)
        F += (flux * v[i].dx(0) + u[count + i] * v[i] + u[i] * v[count + i]) * dx(degree=4)
    solve(F == 0, w, solver_parameters={**PLAIN, "mat_type": "nest", "snes_rtol": 1e-12})
    return assemble(sum((1 + t) * u[i].dx(0) ** 2 for i in range(count)) * dx)


def nonlinear_cell_problem(new):
    return cell_problem(new, 2, nonlinear=True)


def insulated(z, load, options=JACOBI, **keywords):
    V, _ = spaces()
    u = Function(V, name="potential")
    a = exp(z) * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    solve(a == load, u, solver_parameters=options, **keywords)
    return u


def balanced(t):
    return 5 * t * TestFunction(spaces()[0]).dx(0) * dx


def neumann(new):
    V, _ = spaces()
    return energy(grad(insulated(new.control(V), balanced(new.parameter(V)))))


def neumann_less_its_mean(new):
    """A later step reads the level, and takes it out again."""
    V, _ = spaces()
    u = insulated(new.control(V), balanced(new.parameter(V)))
    return energy(u - Constant(assemble(u * dx)))


def nonlinear_neumann_in_a_loop(new):
    V, _ = spaces()
    z, t, u, old, v = new.control(V), new.parameter(V), Function(V), Function(V), TestFunction(V)
    flux = (exp(z) + inner(grad(u), grad(u))) * grad(u) - grad(old) / 2
    F = inner(flux, grad(v)) * dx(degree=2) - balanced(t)
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(F, u),
        solver_parameters={**JACOBI, "ksp_rtol": 1e-6, "snes_rtol": 1e-13, "snes_stol": 0},
    )
    for _ in range(2):
        solver.solve()
        old.assign(u)
    return energy(grad(u))


def cavity(new, viscosity=1.0, options=PLAIN, measured=0):
    V, _ = spaces()
    W = fd.VectorFunctionSpace(square(), "CG", 2) * V
    z, t, w = new.control(V), new.parameter(V), Function(W, name="flow")
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (viscosity * exp(z) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    x, _ = fd.SpatialCoordinate(square())
    load = viscosity * 300 * x * t * v[1] * dx
    solve(a == load, w, DirichletBC(W.sub(0), 0, "on_boundary"), solver_parameters=options)
    return energy(w.sub(measured))


def cavity_by_lu(new):
    options = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
    return cavity(new, 1e4, options)


def floating_body(new, **keywords):
    """Elasticity with no support: three rigid motions are open."""
    V, _ = spaces()
    U = fd.VectorFunctionSpace(square(), "CG", 1)
    z, t, u, v = new.control(V), new.parameter(V), Function(U), TestFunction(U)
    a = exp(z) * inner(sym(grad(TrialFunction(U))), sym(grad(v))) * dx
    solve(a == t * t * div(v) * dx, u, solver_parameters=JACOBI, **keywords)
    return energy(sym(grad(u)))


def floating_body_with_its_translations_declared(new):
    U = fd.VectorFunctionSpace(square(), "CG", 1)
    with fd.adjoint.stop_annotating():
        basis = fd.VectorSpaceBasis([Function(U).assign(Constant(e)) for e in ((1, 0), (0, 1))])
        basis.orthonormalize()
    return floating_body(new, nullspace=basis)


def ungauged_curl_curl(new):
    """Every gradient is a null vector."""
    V, _ = spaces()
    E = FunctionSpace(square(), "N1curl", 2)
    z, t, A, v = new.control(V), new.parameter(V), Function(E), TestFunction(E)
    a = exp(z) * inner(curl(TrialFunction(E)), curl(v)) * dx
    solve(a == t * t * curl(v) * dx, A, solver_parameters={**JACOBI, "ksp_type": "cg"})
    return energy(curl(A))


def advected(new):
    """Constants are the right null vectors. The left one varies with z, and only θ's load fits."""
    V, R = spaces()
    z, t, u, v = new.control(V), new.parameter(R), Function(V), TestFunction(V)
    shape = Function(V).interpolate(t * t * fd.SpatialCoordinate(square())[0] ** 2 + t * z)

    def operator(w):
        return (inner(grad(w), grad(v)) + 3 * z * w.dx(0) * v) * dx

    a, load = operator(TrialFunction(V)), operator(shape)
    solve(a == load, u, nullspace=constants(), solver_parameters=PLAIN)
    return energy(u)


def steady_density(new, options=PLAIN):
    """Constants are the left null vectors. The right one varies with z, and the guess is kept."""
    V, _ = spaces()
    z, t, v = new.control(V), new.parameter(V), TestFunction(V)
    u, c = Function(V).assign(2 * t), TrialFunction(V)
    a = (inner(grad(c), grad(v)) - 3 * z * c * v.dx(0)) * dx
    solve(a == balanced(t), u, transpose_nullspace=constants(), solver_parameters=options)
    return energy(u)


SINGULAR = {
    model.__name__: model
    for model in (
        cell_problem,
        nonlinear_cell_problem,
        neumann,
        neumann_less_its_mean,
        nonlinear_neumann_in_a_loop,
        cavity,
        cavity_by_lu,
        floating_body,
        floating_body_with_its_translations_declared,
        ungauged_curl_curl,
        advected,
        steady_density,
    )
}
