"""Small models, written as users write them, that the frozen engine must get right.

See `fresh_runs` for their form. They share spaces and terms, as each new form must be compiled.
"""

from functools import cache, cached_property

import firedrake as fd
import numpy as np
from firedrake import (
    Cofunction,
    Constant,
    DirichletBC,
    Function,
    TestFunction,
    TrialFunction,
    assemble,
    div,
    dot,
    dS,
    ds,
    dx,
    exp,
    grad,
    inner,
    interpolate,
    solve,
)
from pyadjoint import stop_annotating

MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


@cache
def square():
    return fd.UnitSquareMesh(3, 3)


@cache
def spaces():
    return fd.FunctionSpace(square(), "CG", 1), fd.FunctionSpace(square(), "R", 0)


@cache
def sensors():
    cloud = fd.VertexOnlyMesh(square(), [(0.2, 0.3), (0.55, 0.8), (0.9, 0.45), (0.4, 0.1)])
    return fd.FunctionSpace(cloud, "DG", 0)


def misfit(u):
    return assemble((u - 0.1) ** 2 * dx)


def diffusion(z):
    V = z.function_space()
    return exp(z) * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx


def poisson(z, source, boundary=0.0, **options):
    V = z.function_space()
    u = Function(V, name="u")
    solve(diffusion(z) == source * TestFunction(V) * dx, u, DirichletBC(V, boundary, 1), **options)
    return u


def heat(z, source, boundary=0.0):
    """Return a nonlinear step's solver, its unknown, and the state before it."""
    V = z.function_space()
    u, old, v = Function(V, name="u"), Function(V, name="old"), TestFunction(V)
    F = ((u - old) * v + exp(z) * (1 + u**2) * inner(grad(u), grad(v)) - source * v) * dx
    problem = fd.NonlinearVariationalProblem(F, u, DirichletBC(V, boundary, 1))
    return fd.NonlinearVariationalSolver(problem, solver_parameters=TIGHT), u, old


TIGHT = {"snes_rtol": 1e-13, "snes_atol": 1e-14, "snes_stol": 1e-13}
KRYLOV = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}


@model
def linear_solve(new):
    V, _ = spaces()
    z = new.control(V)
    return misfit(poisson(z, new.parameter(V))), assemble(0.1 * z**2 * dx)


@model
def fixed_quadrature(new):
    """Stock pyadjoint's derivatives are exact only under a quadrature that the user has fixed."""
    V, _ = spaces()
    z, u, v = new.control(V), Function(V), TestFunction(V)
    a = exp(z) * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=3)
    solve(a == z * v * dx(degree=3), u, DirichletBC(V, new.parameter(V), 1))
    return misfit(u), assemble(0.1 * z**2 * dx)


@model
def krylov_solve(new):
    V, _ = spaces()
    return misfit(poisson(new.control(V), new.parameter(V), solver_parameters=KRYLOV))


@model
def dirichlet_field_as_parameter(new):
    V, _ = spaces()
    return misfit(poisson(new.control(V), new.parameter(V), new.parameter(V)))


@model
def dirichlet_field_as_control_with_overlap(new):
    V, R = spaces()
    u, z = Function(V), new.parameter(V)
    bcs = [DirichletBC(V, new.control(V), (1, 3)), DirichletBC(V, new.parameter(R), 2)]
    solve(diffusion(z) == z * TestFunction(V) * dx, u, bcs)
    return misfit(u)


@model
def real_dirichlet_value_in_a_solver(new):
    V, R = spaces()
    solver, u, _ = heat(new.control(V), new.parameter(V), new.parameter(R))
    solver.solve()
    return misfit(u)


@model
def dirichlet_value_reassigned_each_step(new):
    V, R = spaces()
    g, t = Function(R), new.parameter(R)
    solver, u, old = heat(new.control(V), new.parameter(V), g)
    J = 0
    for step in range(3):
        g.assign((step + 1) * t)
        solver.solve()
        old.assign(u)
        J += misfit(u)
    return J


@model
def dirichlet_expression_in_time(new):
    V, _ = spaces()
    time, (_, y) = Constant(0.0), fd.SpatialCoordinate(square())
    solver, u, old = heat(new.control(V), new.parameter(V), time * (1 + y))
    for step in range(3):
        time.assign(0.2 * (step + 1))
        solver.solve()
        old.assign(u)
    return misfit(u)


@model
def linear_solver_in_a_time_loop(new):
    V, R = spaces()
    z, rate = new.control(V), new.parameter(R)
    u, old, v = Function(V), Function(V), TestFunction(V)
    old.assign(new.control(V))
    a = diffusion(z) + rate * TrialFunction(V) * v * dx
    problem = fd.LinearVariationalProblem(a, old * v * dx, u, constant_jacobian=True)
    solver = fd.LinearVariationalSolver(problem)
    for _ in range(3):
        solver.solve()
        old.assign(u)
    return misfit(u)


@model
def unknown_on_the_right_hand_side(new):
    V, _ = spaces()
    z, u = new.control(V), Function(V).assign(new.parameter(V))
    for _ in range(2):
        solve(diffusion(z) == u * TestFunction(V) * dx, u, DirichletBC(V, 0.5, 1))
    return misfit(u)


@model
def source_with_a_finer_quadrature_than_the_matrix(new):
    V, _ = spaces()
    x, y = fd.SpatialCoordinate(square())
    z = Function(V).assign(8 * new.control(V))
    return misfit(poisson(z, 9 * new.parameter(V) * fd.sin(3 * x) * fd.cos(y), new.parameter(V)))


@model
def robin_terms_in_one_dimension(new):
    V = fd.FunctionSpace(interval(), "CG", 2)
    z, h = new.control(V), new.parameter(fd.FunctionSpace(interval(), "R", 0))
    u, v = Function(V), TestFunction(V)
    F = (exp(z) * u.dx(0) * v.dx(0) - v) * dx + h * (u + u**3) * v * ds(1) + u * v * ds
    solve(F == 0, u, solver_parameters={**TIGHT, "snes_linesearch_type": "bt"})
    return misfit(u)


@cache
def interval():
    return fd.UnitIntervalMesh(6)


@cache
def cube():
    return fd.UnitCubeMesh(2, 1, 1)


@model
def three_dimensions(new):
    V = fd.FunctionSpace(cube(), "CG", 1)
    return misfit(poisson(new.control(V), Constant(1.0), new.parameter(V)))


@model
def cofunction_as_right_hand_side(new):
    V, _ = spaces()
    z, u = new.control(V), Function(V)
    load = assemble(z * new.parameter(V) * TestFunction(V) * dx)
    solve(diffusion(z) == load, u, DirichletBC(V, 0, 1))
    return misfit(u) + assemble(fd.action(load, u))


@model
def point_sources(new):
    V, _ = spaces()
    P, u = sensors(), Function(V)
    strengths = assemble(new.parameter(P) * TestFunction(P) * dx)
    load = assemble(interpolate(TestFunction(V), strengths))
    solve(diffusion(new.control(V)) == load, u, DirichletBC(V, 0, 1))
    return misfit(u)


@model
def pure_neumann_with_a_null_space(new):
    V, _ = spaces()
    u, null = Function(V), fd.VectorSpaceBasis(constant=True, comm=square().comm)
    solve(
        diffusion(new.control(V)) == 20 * new.parameter(V) * TestFunction(V) * dx,
        u,
        nullspace=null,
        transpose_nullspace=null,
        solver_parameters=KRYLOV,
    )
    return misfit(u)


@model
def real_multiplier_in_a_mixed_space(new):
    V, R = spaces()
    z, mean, w = new.control(V), new.parameter(R), Function(V * R)
    (u, c), (v, d) = fd.TrialFunctions(V * R), fd.TestFunctions(V * R)
    a = (exp(z) * inner(grad(u), grad(v)) + c * v + u * d) * dx
    schur = {
        "mat_type": "nest",
        "ksp_type": "gmres",
        "ksp_rtol": 1e-14,
        "pc_type": "none",
    }
    solve(a == (9 * z * v + mean * z * d) * dx, w, solver_parameters=schur)
    return misfit(w.sub(0)) + misfit(w.sub(1))


@model
def mixed_darcy_with_subfunctions(new):
    W = fd.FunctionSpace(square(), "RT", 1) * fd.FunctionSpace(square(), "DG", 0)
    z, w = new.control(fd.FunctionSpace(square(), "DG", 0)), Function(W)
    (q, p), (r, s) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (exp(-z) * dot(q, r) - p * div(r) - s * div(q)) * dx
    flux = new.parameter(fd.FunctionSpace(square(), "RT", 1))
    solve(a == -s * dx, w, DirichletBC(W.sub(0), flux, 1))
    return misfit(w.subfunctions[1]) + assemble(fd.split(w)[0][0] ** 2 * dx)


@model
def stokes_with_a_component_condition_and_a_null_space(new):
    V, R = spaces()
    W = fd.VectorFunctionSpace(square(), "CG", 2) * V
    z, w = new.control(V), Function(W)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    F = ((1 + z) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx(degree=3)
    bcs = [
        DirichletBC(W.sub(0).sub(0), new.parameter(R), 4),
        DirichletBC(W.sub(0).sub(1), 0, 4),
        DirichletBC(W.sub(0), Constant((0, 0)), (1, 2, 3)),
    ]
    constant = fd.VectorSpaceBasis(constant=True, comm=square().comm)
    null = fd.MixedVectorSpaceBasis(W, [W.sub(0), constant])
    options = {**TIGHT, "mat_mumps_icntl_24": 1, "pc_factor_mat_mumps_icntl_24": 1}
    solve(F == 0, w, bcs, nullspace=null, transpose_nullspace=null, solver_parameters=options)
    return misfit(w.sub(1))


@model
def assignment_to_subfunctions(new):
    V, R = spaces()
    w = Function(V * V)
    w.assign(new.control(V * V))
    w.sub(0).assign(new.parameter(R) * w.sub(1) + w.sub(0))
    return assemble(w[0] ** 2 * w[1] * dx)


@model
def components_of_a_vector(new):
    V, _ = spaces()
    U = fd.VectorFunctionSpace(square(), "CG", 1)
    u = Function(U).assign(new.parameter(spaces()[1]) * new.control(U))
    first = misfit(u[0])
    u.sub(1).assign(new.control(V))
    return first + assemble(u[0] * u[1] ** 2 * dx)


@model
def discontinuous_upwinding(new):
    D = fd.FunctionSpace(square(), "DG", 1)
    z, c, u, v = new.control(spaces()[0]), Function(D), TrialFunction(D), TestFunction(D)
    wind = fd.as_vector([1 + z, 0.3])
    outflow = fd.max_value(dot(wind, fd.FacetNormal(square())), 0)
    a = (u * v - u * dot(wind, grad(v))) * dx + outflow * u * v * ds
    a += fd.jump(outflow * u) * fd.jump(v) * dS
    solve(a == new.parameter(D) * v * dx, c)
    return misfit(c)


@model
def scaled_assignment_beside_a_projection(new):
    V, R = spaces()
    z, t = new.control(V), new.parameter(R)
    u = fd.project(exp(z) * t, V, solver_parameters=KRYLOV)
    return misfit(Function(V).assign(t * u + z / t - 2 * t**2))


@model
def updates_in_place(new):
    V, R = spaces()
    z, total = new.control(V), Function(V)
    for _ in range(2):
        total += z
        total *= new.parameter(R)
    total.interpolate(total * z)
    return misfit(total)


@model
def nonlinear_interpolation(new):
    V, R = spaces()
    z, t = new.control(V), new.parameter(R)
    return misfit(Function(V).interpolate(exp(z * t)))


@model
def nonlinear_sensors_of_a_gradient(new):
    V, _ = spaces()
    u = poisson(new.control(V), new.parameter(V))
    return misfit(assemble(interpolate(u * u.dx(0), sensors())))


@model
def nonlinear_interpolation_into_moments(new):
    V, R = spaces()
    z, t = new.control(V), new.parameter(R)
    flux = Function(fd.FunctionSpace(square(), "RT", 1)).interpolate(fd.as_vector([z**2, t * z]))
    return assemble(inner(flux, flux) * dx)


@model
def interpolation_inside_a_form(new):
    V, _ = spaces()
    u = poisson(new.control(V), new.parameter(V))
    return assemble((interpolate(u, sensors()) - 0.1) ** 2 * dx(sensors().mesh()))


@model
def interpolation_to_another_mesh(new):
    V, _ = spaces()
    u = poisson(new.control(V), new.parameter(V))
    return misfit(Function(finer()).interpolate(u))


@cache
def finer():
    return fd.FunctionSpace(fd.UnitSquareMesh(4, 2), "CG", 1)


@model
def numbers_between_assemblies(new):
    V, R = spaces()
    z, weight = new.control(V), new.parameter()
    mean = Function(R).assign(np.sin(assemble(z * dx)) * weight)
    level = Function(V).assign(new.control())
    return misfit(Function(V).assign(mean * z + level)) ** 1.5


@model
def subdomains_with_their_own_degrees(new):
    V, _ = spaces()
    z, t = new.control(V, ripple=0.9), new.parameter(V)
    return assemble(exp(3 * z) * ds + exp(z) * exp(t) * z * ds(1))


@model
def constant_dirichlet_value_reassigned_each_step(new):
    V, _ = spaces()
    level = Constant(0.0)
    solver, u, old = heat(new.control(V), new.parameter(V), level)
    for step in range(3):
        level.assign(0.1 * (step + 1))
        solver.solve()
        old.assign(u)
    return misfit(u)


@model
def cofunction_as_parameter_and_a_subfunction_as_unknown(new):
    V, _ = spaces()
    w, load = Function(V * V), Cofunction(V.dual())
    load.assign(new.parameter(V.dual()))
    solve(diffusion(new.control(V)) == load, w.sub(1), DirichletBC(V, 0, 1))
    return misfit(w.sub(1))


@model
def picard_iteration(new):
    V, _ = spaces()
    z, u, v = new.control(V), Function(V), TestFunction(V)
    a = exp(z) * (1 + u**2) * inner(grad(TrialFunction(V)), grad(v)) * dx
    F = fd.action(a, u) - new.parameter(V) * v * dx
    solve(F == 0, u, DirichletBC(V, 0, 1), J=a, solver_parameters=TIGHT)
    return misfit(u)


@model
def vector_in_the_real_space(new):
    wind, z = new.parameter(fd.VectorFunctionSpace(square(), "R", 0)), new.control(spaces()[0])
    return assemble((dot(wind, grad(z)) + wind[0] * z) ** 2 * dx)


@model
def functions_of_numbers(new):
    a, b, t = new.control(value=1.3), new.control(value=0.45), new.parameter()
    kinked = np.maximum(a * b, t * t) * abs(a - t)
    return kinked + np.hypot(a, b * t) + 2 ** (a * t) + np.log1p(a * b) + b**a


@model
def no_mesh(new):
    a, b, t = new.control(value=1.3), new.control(value=0.4), new.parameter()
    residuals = [a * (1 - np.exp(-b * x)) + t / (x + a) - 0.3 * x for x in (1.0, 2.0, 3.0)]
    return sum(r * r for r in residuals) + np.sqrt(a) ** t, 0.1 * t * (a**2 + b**2)


@model
def boundary_expression(new):
    V, R = spaces()
    _, y = fd.SpatialCoordinate(square())
    t = new.parameter(R, name="head")
    return misfit(poisson(new.control(V), t * new.parameter(V), t * (1 + y)))


@model
def boundary_by_keyword(new):
    V, _ = spaces()
    z, g, u = new.control(V), new.parameter(V, name="head"), Function(V)
    solve(diffusion(z) == g * TestFunction(V) * dx, u, DirichletBC(V, g=g, sub_domain=1))
    return misfit(u)


@model
def boundary_set_later(new):
    V, _ = spaces()
    z, g, u = new.control(V), new.parameter(V, name="head"), Function(V)
    condition = DirichletBC(V, 0, 1)
    condition.set_value(g)
    solve(diffusion(z) == g * TestFunction(V) * dx, u, condition)
    return misfit(u)


@model
def taped_number_in_a_constant(new):
    V, _ = spaces()
    z, mean = new.control(V), Constant(0.0, name="mean")
    mean.assign(assemble(z**2 * dx))
    return assemble((z - mean) ** 2 * dx)


@model
def flux_into_a_continuous_space(new):
    V, _ = spaces()
    z = new.control(V)
    return misfit(Function(V).interpolate(exp(z) * poisson(z, new.parameter(V)).dx(0)))


@model
def cells_averaged_into_a_continuous_space(new):
    V, _ = spaces()
    z = new.control(fd.FunctionSpace(square(), "DG", 0))
    return misfit(assemble(interpolate(z * new.parameter(V), V, access=fd.INC)))


@model
def expressions_to_and_from_the_input_ordering(new):
    V, _ = spaces()
    P, Q = sensors(), fd.FunctionSpace(sensors().mesh().input_ordering, "DG", 0)
    heads = assemble(interpolate(new.control(V), P)) * assemble(
        interpolate(new.parameter(Q) ** 2, P)
    )
    return misfit(assemble(interpolate(9.81 * heads, Q)))


@model
def nonlinear_interpolation_into_densities(new):
    V, R = spaces()
    densities = fd.FunctionSpace(square(), "DG L2", 1)
    return misfit(Function(densities).interpolate(exp(new.control(V) * new.parameter(R))))


@model
def interpolation_on_a_subset(new):
    V, R = spaces()
    k = Function(V).assign(z := new.control(V))
    k.interpolate(exp(z * new.parameter(R)), subset=fd.op2.Subset(square().cell_set, [0, 1]))
    return misfit(k)


@model
def one_chord_step(new):
    V, _ = spaces()
    z, u, v, w = new.control(V), Function(V), TestFunction(V), TrialFunction(V)
    F = ((1 + 5 * new.parameter(V)) * u * v + inner(grad(u), grad(v)) - 9 * z * v) * dx
    solve(
        F == 0,
        u,
        J=(w * v + inner(grad(w), grad(v))) * dx,
        solver_parameters={"snes_type": "ksponly"},
    )
    return misfit(u * z + new.parameter(V))


@model
def squared_norm_and_a_product_of_norms(new):
    V, _ = spaces()
    r = new.control(V) * new.parameter(V)
    return (fd.norm(r) / 0.3) ** 2 + fd.norm(r) * fd.norm(r)


@model
def curved_mesh(new):
    V = fd.FunctionSpace(annulus(), "CG", 1)
    return assemble(exp(3 * new.control(V, ripple=0.9)) * new.parameter(V) * dx)


@cache
def annulus():
    x, y = fd.SpatialCoordinate(square())
    bent = fd.as_vector([(1 + x) * fd.cos(2 * y), (1 + x) * fd.sin(2 * y)])
    with stop_annotating():
        return fd.Mesh(Function(fd.VectorFunctionSpace(square(), "CG", 2)).interpolate(bent))


@model
def preconditioner_applied_once(new):
    V, _ = spaces()
    z, f, u, v = new.control(V), new.parameter(V), Function(V), TestFunction(V)
    u.assign(z)
    step = fd.LinearVariationalProblem(
        TrialFunction(V) * v * dx, f * z**2 * v * dx, u, DirichletBC(V, f, 1)
    )
    once = {"ksp_type": "preonly", "pc_type": "jacobi"}
    solver = fd.LinearVariationalSolver(step, solver_parameters=once)
    solver.solve()
    solver.solve()
    return misfit(u)


@model
def condition_with_nodes_of_its_own(new):
    class Corner(DirichletBC):
        nodes = cached_property(lambda self: DirichletBC(V, 0, 1).nodes[:1])

    V, _ = spaces()
    z, f, u = new.control(V), new.parameter(V), Function(V)
    solve(diffusion(z) == f * TestFunction(V) * dx, u, Corner(V, f, 1))
    return misfit(u) + misfit(poisson(z, f, f))


@model
def real_under_a_gradient_on_an_extruded_mesh(new):
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2)
    z, t = (
        new.control(fd.FunctionSpace(mesh, "CG", 1)),
        new.parameter(fd.FunctionSpace(mesh, "R", 0)),
    )
    return assemble(grad(t * z)[1] ** 2 * dx)
