"""A refusal names its cause and the user's line, and the remedy that it gives works.

Each case is a step of a model, written in the way that is refused and, with `mended`, as the
refusal says. The line that the refusal must give is marked.
"""

import inspect
import math
import re
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import (
    Cofunction,
    Constant,
    DirichletBC,
    Function,
    TestFunction,
    TrialFunction,
    assemble,
    ds,
    dx,
    max_value,
    min_value,
    solve,
)
from firedrake.adjoint import stop_annotating

from hdsa_tape import HDSAError, InverseProblem
from support.fresh_runs import assert_matches_fresh_runs, function_problem, problem_of
from support.taped_models import TIGHT, diffusion, misfit, poisson, sensors, spaces

CASES = {}


def refused(message):
    def register(step):
        CASES[step.__name__] = step, message
        return step

    return register


def model_of(step, mended):
    def model(new):
        V, _ = spaces()
        return step(new.control(V), new.parameter(V), mended)

    return model


@cache
def levels():
    return [fd.FunctionSpace(m, "CG", 1) for m in fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)]


def load(f):
    return f * TestFunction(f.function_space()) * dx


def wall():
    return DirichletBC(spaces()[0], 0.0, 1)


# Values that leave the tape.


@refused(r"UFL's sqrt at HERE .*np\.sqrt")
def root_of_a_term(z, f, mended):
    root = (np.sqrt if mended else fd.sqrt)(misfit(poisson(z, f)))  # here
    return misfit(z) + 3 * root


@refused(r"M is a plain number.*UFL's ln at HERE .*np\.log")
def logarithm_of_the_misfit(z, f, mended):
    return 2 * (np.log if mended else fd.ln)(misfit(poisson(z, f)))  # here


@refused(r"UFL's exp at HERE .*np\.exp")
def exponential_in_a_constant(z, f, mended):
    gain = Constant((np.exp if mended else fd.exp)(misfit(z)))  # here
    return misfit(poisson(z, gain * f))


@refused(r"UFL's erf at HERE .*Real Function c, and write assemble\(erf")
def function_that_numpy_lacks(z, f, mended):
    x = misfit(z * f)
    if mended:
        return misfit(z) * assemble(fd.erf(Function(spaces()[1]).assign(x)) * dx)
    return misfit(z) * fd.erf(x)  # here


@refused(r"math\.atan at HERE .*np\.arctan")
def angle_by_math(z, f, mended):
    wave = math.cos(0.3)
    angle = (np.arctan if mended else math.atan)(misfit(poisson(z, f)))  # here
    return misfit(z) + wave * angle


@refused(r"number from HERE is made a plain one, as by float\(\)")
def converted_by_float(z, f, mended):
    float(poisson(z, f).dat.data_ro.max())  # harmless, as for a log
    total = assemble(z * f * dx)  # here
    return misfit(z) * (1 + (total if mended else float(total)))


@refused(r"Real Function is made a plain number at HERE\. Use it in the form")
def real_function_by_float(z, f, mended):
    level = Function(spaces()[1]).assign(misfit(z))
    return misfit(poisson(z, (level if mended else Constant(float(level))) * f))  # here


@refused(r"'u'.*written through \.dat\.data at HERE.*assign or interpolate")
def state_scaled_in_its_array(z, f, mended):
    u = poisson(z, f)
    if mended:
        return misfit(u.assign(2 * u))
    u.dat.data[:] *= 2  # here
    return misfit(u)


@refused(r"read through \.dat\.data_ro at HERE")
def field_made_of_an_array(z, f, mended):
    V, _ = spaces()
    k = Function(V).assign(z) if mended else Function(V, val=z.dat.data_ro.copy())  # here
    return misfit(poisson(k, f))


@refused("step at HERE is under stop_annotating")
def step_that_is_paused(z, f, mended):
    k = Function(spaces()[0])
    if mended:
        return misfit(poisson(k.interpolate(z * f), f))
    with stop_annotating():
        k.interpolate(z * f)  # here
    return misfit(poisson(k, f))


@refused("step at HERE is under .* annotate=False")
def step_that_is_not_annotated(z, f, mended):
    keywords = {} if mended else {"annotate": False}
    return misfit(poisson(Function(spaces()[0]).assign(2 * z, **keywords), f))  # here


@refused(r"written through \.dat\.data at HERE")
def part_written_in_its_array(z, f, mended):
    w = Function(spaces()[0] * spaces()[0])
    w.sub(0).assign(z)
    if mended:
        w.sub(1).assign(f)
    else:
        w.sub(1).dat.data[:] = f.dat.data_ro  # here
    return misfit(w[0] * w[1])


@refused("written by par_loop at HERE.*interpolate")
def kernel_of_ones_own(z, f, mended):
    k = Function(spaces()[0])
    if mended:
        return misfit(poisson(k.interpolate(z * z), f))
    kernel = ("{[i]: 0 <= i < k.dofs}", "k[i, 0] = z[i, 0] * z[i, 0]")
    fd.par_loop(kernel, dx, {"k": (k, fd.WRITE), "z": (z, fd.READ)})  # here
    return misfit(poisson(k, f))


@refused(r"written by prolong at HERE.*fine\.interpolate\(coarse\)")
def prolonged(z, f, mended):
    coarse, fine = Function(levels()[0]).interpolate(z * f), Function(levels()[1])
    return misfit(fine.interpolate(coarse) if mended else fd.prolong(coarse, fine))  # here


@refused(r"written by inject at HERE.*coarse\.interpolate\(fine\)")
def injected(z, f, mended):
    coarse, fine = Function(levels()[0]), Function(levels()[1]).interpolate(z * f)
    return misfit(coarse.interpolate(fine) if mended else fd.inject(fine, coarse))  # here


@refused(r"written by restrict at HERE.*interpolate\(TestFunction")
def restricted(z, f, mended):
    V = levels()[0]
    fine, coarse = assemble(load(Function(levels()[1]).interpolate(z * f))), Cofunction(V.dual())
    if mended:
        coarse = assemble(fd.interpolate(TestFunction(V), fine))
    else:
        fd.restrict(fine, coarse)  # here
    solve(TrialFunction(V) * TestFunction(V) * dx == coarse, u := Function(V))
    return misfit(u)


@refused("written by orthogonalize at HERE.*subtract Constant")
def mean_removed(z, f, mended):
    u = poisson(z, f)
    if mended:
        return misfit(u - Constant(assemble(u * dx)))
    fd.VectorSpaceBasis(constant=True, comm=u.comm).orthogonalize(u)  # here
    return misfit(u)


# Steps whose result is not that of their equation.


@refused("HERE stops so far .*preonly.*fgmres")
def one_sweep_of_a_preconditioner(z, f, mended):
    options = {"pc_type": "sor", "ksp_type": "preonly"}
    if mended:
        options |= {"ksp_type": "fgmres", "ksp_rtol": 1e-10}
    u = Function(spaces()[0])
    solve(diffusion(z) == load(f), u, wall(), solver_parameters=options)  # here
    return misfit(u)


@refused("HERE does not satisfy .*bcs= in assemble")
def conditions_in_assemble(z, f, mended):
    other, u = DirichletBC(spaces()[0], 0.0, 2), Function(spaces()[0])
    b = assemble(load(f), bcs=None if mended else other)  # here
    solve(diffusion(z) == b, u, [wall(), other] if mended else wall())
    return misfit(u)


@refused(r"HERE does not satisfy .*form_compiler_parameters=\. Write dx\(degree")
def degree_in_assemble(z, f, mended):
    if mended:
        return assemble((z * f) ** 2 * dx(degree=1))
    return assemble((z * f) ** 2 * dx, form_compiler_parameters={"quadrature_degree": 1})  # here


@refused("HERE does not satisfy .*constant_jacobian=False")
def stale_matrix(z, f, mended):
    k, u = Function(spaces()[0]), Function(spaces()[0])
    problem = fd.LinearVariationalProblem(
        diffusion(k), load(f), u, wall(), constant_jacobian=not mended
    )
    solver = fd.LinearVariationalSolver(problem)
    for share in (0.0, 2.0):
        k.interpolate(share * z + 0.1)
        solver.solve()  # here
    return misfit(u)


# Values that are not finite.


def survey(mended):
    """Return a map with a gap, and a weight that is zero there."""
    values, weight = Function(spaces()[0], name="survey"), Function(spaces()[0])
    values.dat.data[3] = 0.0 if mended else np.nan
    weight.dat.data[:] = np.arange(len(weight.dat.data_ro)) != 3
    return values, weight


@refused("'survey' holds NaN or infinity at 1 of its points when the step at HERE")
def gap_in_the_data(z, f, mended):
    values, weight = survey(mended)
    residual = Function(spaces()[0]).assign(poisson(z, f) - values)  # here
    return misfit(weight * residual)


@refused("'survey' holds NaN .* the step at HERE")
def gap_in_a_source(z, f, mended):
    u = Function(spaces()[0])
    solve(diffusion(z) == load(f) + load(survey(mended)[0]), u, wall())  # here
    return misfit(u)


@refused(r"first guess, the step at HERE makes NaN .* in its ln\..*'z' \(0\.2\d* to 0\.4\)")
def logarithm_of_a_negative_field(z, f, mended):
    argument = fd.sqrt((z - 1) ** 2 + 1e-8) if mended else z - 1
    return misfit(z * f) + assemble(fd.ln(argument) * dx)  # here


@refused("first guess, the step at HERE makes NaN .* in its sqrt")
def root_of_a_negative_source(z, f, mended):
    u, source = Function(spaces()[0]), fd.sqrt(f**2 + 1e-8 if mended else -f)
    solve(diffusion(z) == source * TestFunction(spaces()[0]) * dx, u, wall())  # here
    return misfit(u)


# Steps that Firedrake cannot tape.


@refused("HERE: Firedrake cannot tape a LinearSolver.*constant_jacobian=True")
def linear_solver(z, f, mended):
    u, b = Function(spaces()[0]), assemble(load(f))
    if mended:
        problem = fd.LinearVariationalProblem(diffusion(z), b, u, wall(), constant_jacobian=True)
        fd.LinearVariationalSolver(problem).solve()
    else:
        fd.LinearSolver(assemble(diffusion(z), bcs=wall())).solve(u, b)  # here
    return misfit(u)


@refused(r"HERE: Firedrake cannot tape solve\(A, x, b\).*solve\(a == L")
def assembled_system(z, f, mended):
    u, b = Function(spaces()[0]), assemble(load(f))
    if mended:
        solve(diffusion(z) == b, u, wall())
    else:
        solve(assemble(diffusion(z), bcs=wall()), u, b)  # here
    return misfit(u)


@refused(r"HERE: Firedrake cannot tape a product .*action\(a, u\)")
def product_with_a_matrix(z, f, mended):
    u = Function(spaces()[0])
    b = assemble(fd.action(diffusion(z) if mended else assemble(diffusion(z)), f))  # here
    solve(diffusion(f) == b, u, wall())
    return misfit(u)


@refused("HERE: Firedrake cannot tape a slope limiter.*max_value")
def limiter(z, f, mended):
    u = Function(fd.FunctionSpace(spaces()[0].mesh(), "DG", 1)).interpolate(z * f)
    if mended:
        u.interpolate(max_value(0.0, min_value(u, 0.5)))
    else:
        fd.VertexBasedLimiter(u.function_space()).apply(u)  # here
    return misfit(u)


@refused("HERE: Firedrake cannot tape an EquationBC.*large weight")
def equation_on_the_boundary(z, f, mended):
    V, _ = spaces()
    u, a, L = Function(V), TrialFunction(V) * TestFunction(V) * ds(1), f * TestFunction(V) * ds(1)
    if mended:
        solve(diffusion(z) + 1e8 * a == load(f) + 1e8 * L, u)
    else:
        solve(diffusion(z) == load(f), u, fd.EquationBC(a == L, u, 1))  # here
    return misfit(u)


@refused(r"HERE: Firedrake cannot tape \+=.*load\.assign\(load \+ other\)")
def load_added_in_place(z, f, mended):
    total, u = assemble(load(f)), Function(spaces()[0])
    if mended:
        total.assign(total + assemble(load(z)))
    else:
        total += assemble(load(z))  # here
    solve(diffusion(z) == total, u, fd.DirichletBC(spaces()[0], 0, 1))
    return misfit(u)


@refused(r"HERE: Firedrake cannot tape a Projector.*target\.project")
def projector(z, f, mended):
    u = Function(spaces()[0])
    if mended:
        return misfit(u.project(z * f, solver_parameters={"ksp_rtol": 1e-14}))
    return misfit(fd.Projector(z * f, u).project())  # here


@refused(r"HERE: Firedrake cannot tape assemble of an expression.*assign\(a - b\)")
def assembled_difference(z, f, mended):
    u = poisson(z, f)
    return misfit(Function(spaces()[0]).assign(u - f) if mended else assemble(u - f))  # here


@refused("HERE: Firedrake cannot tape a copy.*deepcopy=True")
def shallow_copy(z, f, mended):
    return misfit(poisson(z, f).copy(deepcopy=mended))  # here


@refused("HERE: Firedrake cannot tape a solve with bounds=.*penalty")
def obstacle(z, f, mended):
    V, _ = spaces()
    u, low, high = Function(V), Function(V).assign(-0.1), Function(V).assign(9.0)
    F = fd.action(diffusion(z), u) + load(f)
    if mended:
        F -= 1e4 * max_value(low - u, 0) ** 2 * TestFunction(V) * dx
    options = TIGHT if mended else {"snes_type": "vinewtonrsls"}
    problem = fd.NonlinearVariationalProblem(F, u, wall())
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
    solver.solve(bounds=None if mended else (low, high))  # here
    return misfit(u)


@refused("HERE: Firedrake cannot tape a PointEvaluator.*VertexOnlyMesh")
def point_evaluator(z, f, mended):
    u = poisson(z, f)
    if mended:
        return misfit(Function(sensors()).interpolate(u))
    return misfit(z) + fd.PointEvaluator(spaces()[0].mesh(), [(0.2, 0.3)]).evaluate(u)[0]  # here


@refused("HERE: Firedrake cannot tape an assembler object.*tensor=")
def assembler_object(z, f, mended):
    u, b = Function(spaces()[0]), Cofunction(spaces()[0].dual())
    if mended:
        assemble(load(f), tensor=b)
    else:
        inspect.getmodule(assemble).get_assembler(load(f)).assemble(tensor=b)  # here
    solve(diffusion(z) == b, u, wall())
    return misfit(u)


def marked_line(step):
    lines, first = inspect.getsourcelines(step)
    (line,) = (first + i for i, text in enumerate(lines) if text.endswith("# here\n"))
    return re.escape(f"{__file__}, line {line}")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_cause_and_its_line_are_named(name):
    step, message = CASES[name]
    with pytest.raises(HDSAError, match=message.replace("HERE", marked_line(step))) as caught:
        hand_over(step)
    assert not re.search("Control|ReducedFunctional|from_function", str(caught.value))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_remedy_works(name):
    model = model_of(CASES[name][0], mended=True)
    assert_matches_fresh_runs(model, function_problem(model))


def hand_over(step):
    V, _ = spaces()
    z = Function(V, val=0.3 + 0.1 * np.cos(3.0 * np.arange(V.dim())), name="z")
    theta = {"f": Function(V, name="f").assign(0.7)}
    return InverseProblem.from_function(lambda z, theta: step(z, theta["f"], False), z, theta)


@pytest.mark.parametrize(
    ("step", "error"),
    [
        (lambda z, f, _: {}["depth"], KeyError),
        (lambda z, f, _: misfit(z) / assemble(Constant(0.0) * f * dx), ZeroDivisionError),
        (lambda z, f, _: z.depth, AttributeError),
        (lambda z, f, _: solve(diffusion(z) == load(f), Function(spaces()[0]), 3), TypeError),
        (lambda z, f, _: solve(assemble(diffusion(z)), f, 3), TypeError),
        (
            lambda z, f, _: poisson(z, f, solver_parameters={"pc_type": "none", "ksp_max_it": 1}),
            fd.ConvergenceError,
        ),
    ],
)
def test_an_error_of_the_users_own_stays_theirs(step, error):
    with pytest.raises(error):
        hand_over(step)


def test_an_unused_input_of_a_function_is_not_told_to_make_a_control():
    with pytest.raises(HDSAError, match="'f'.* does not reach J on the tape. The model must use"):
        hand_over(lambda z, f, _: misfit(z))


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (state_scaled_in_its_array, "'u' was changed"),
        (gap_in_the_data, "'survey' holds NaN"),
        (logarithm_of_a_negative_field, "makes NaN .* in its ln"),
        (one_sweep_of_a_preconditioner, "preonly"),
        (conditions_in_assemble, "assemble had bcs="),
        (degree_in_assemble, "form_compiler_parameters="),
        (stale_matrix, "constant_jacobian=False"),
    ],
)
def test_a_bare_tape_names_the_cause_too(step, message):
    with pytest.raises(HDSAError, match=message):
        problem_of(model_of(step, mended=False))
