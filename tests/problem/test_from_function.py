"""A model given as a function: what it gets, what is left alone, and what a second run finds."""

import inspect

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, assemble, dx
from firedrake.adjoint import (
    AdjFloat,
    Control,
    annotate_tape,
    continue_annotation,
    get_working_tape,
)

from hdsa_tape import (
    HDSAError,
    InverseProblem,
    Parameter,
    analyze,
    check,
    influence,
    invert,
    linearize,
    load,
)
from support.fresh_runs import assert_matches_fresh_runs, function_problem
from support.taped_models import MODELS, diffusion, heat, misfit, poisson, spaces

from_function = InverseProblem.from_function


def field(value=0.3, name="z"):
    V, _ = spaces()
    return Function(V, val=value * (1 + 0.3 * np.cos(np.arange(V.dim()))), name=name)


def steady(z, theta):
    return misfit(poisson(z, theta["source"])), 1e-3 * misfit(z)


def test_numbers_give_the_closed_form():
    def model(z, theta):
        (a, b), t = z, theta["t"]
        return (a - t) ** 2 + (b - 2 * t) ** 2, a**2 + b**2, {"sum": a + b}

    problem = from_function(model, [0, 1.5], {"t": Parameter(3, basis=[0.5])})
    assert invert(problem, progress=False).estimate == pytest.approx([1.5, 3])
    result = analyze(problem, 0.5, progress=False)
    assert result.indices["t"] == pytest.approx([0.5 * np.hypot(0.5, 1)])
    assert list(problem.quantities) == ["sum"] and check(problem).rows[-2].name == "second run"


def test_the_model_gets_the_very_inputs_and_they_are_left_as_they_were():
    z, source, rate, state, calls = field(), field(1.0), Constant(2.0), field(0.1), []

    def model(control, theta):
        calls.append((control, theta, annotate_tape()))
        state.assign(state + poisson(control, theta["source"]))
        control.assign(theta["rate"] * state)
        theta["rate"].assign(5.0)
        return theta["weight"] * misfit(control), None

    continue_annotation()
    tape, version = get_working_tape(), Control(z).block_variable
    theta = {"source": Parameter(Control(source), [1.0]), "rate": rate, "weight": 2}
    problem = from_function(model, z, theta)
    assert [taped for *_, taped in calls] == [True, False]
    for control, given, _ in calls:
        assert control is z and given["source"] is source and given["rate"] is rate
        assert isinstance(given["weight"], AdjFloat)
    for x, value in ((z, 0.3), (source, 1.0), (state, 0.1)):
        np.testing.assert_array_equal(x.dat.data_ro, field(value).dat.data_ro)
    assert float(rate) == 2 and z.block_variable is version
    assert get_working_tape() is tape and not tape.get_blocks() and annotate_tape()
    assert check(problem).passed


def test_a_solver_that_outlives_the_function_serves_every_run():
    z, source, u = field(), field(1.0), field(0.0)
    load = source * fd.TestFunction(u.function_space()) * dx
    linear = fd.LinearVariationalProblem(
        diffusion(z), load, u, DirichletBC(u.function_space(), 0, 1), constant_jacobian=True
    )
    solver = fd.LinearVariationalSolver(linear)
    solver.solve()
    z.assign(field(0.5))
    problem = from_function(
        lambda z, _: (solver.solve(), (misfit(u), None))[1], z, {"source": source}
    )
    assert linearize(problem).objective == pytest.approx(misfit(poisson(z, source)), rel=1e-12)


def condition_applied_from_zero(new):
    V, R = spaces()
    k = Function(V).assign(new.control(V, 0.0, 0.0))
    DirichletBC(V, new.parameter(R, 0.0, 0.0), 2).apply(k)
    return misfit(poisson(k, new.parameter(V)))


def subset_assigned_from_zero(new):
    V, _ = spaces()
    k = Function(V).assign(z := new.control(V, 0.0, 0.0))
    k.assign(3 * z, subset=DirichletBC(V, 0, 2).node_set)
    return misfit(poisson(k, new.parameter(V)))


def homogenized_and_restored(new):
    V, _ = spaces()
    z, u, w = new.control(V), Function(V), Function(V)
    condition = DirichletBC(V, new.parameter(V, 0.0, 0.0), 1)
    fd.solve(diffusion(z) == z * fd.TestFunction(V) * dx, u, condition)
    condition.homogenize()
    fd.solve(diffusion(z) == u * fd.TestFunction(V) * dx, w, condition)
    condition.restore()
    return misfit(w)


def clock_and_forcing_off_the_tape(new):
    V, _ = spaces()
    time, rain = Constant(0.0), Function(V)
    solver, u, old = heat(new.control(V), (time + rain) * new.parameter(V))
    for step in range(3):
        rain.dat.data[:] = 1.0 + step
        solver.solve()
        old.assign(u)
        time.dat.data[:] += 0.2
    return misfit(u)


@pytest.mark.parametrize(
    "model",
    [
        condition_applied_from_zero,
        subset_assigned_from_zero,
        homogenized_and_restored,
        clock_and_forcing_off_the_tape,
    ],
)
def test_what_a_bare_tape_forgets_is_recorded(model):
    assert_matches_fresh_runs(model, function_problem(model))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_block_is_right_through_a_function(name):
    assert_matches_fresh_runs(MODELS[name], function_problem(MODELS[name]))


def leaking(share):
    def model(z, theta):
        u, copy = poisson(z, theta["source"]), Function(z.function_space(), name="lifted")
        copy.dat.data[:] = theta["other"].dat.data_ro
        total = Function(z.function_space()).assign(u + share * copy + theta["other"])
        return misfit(total), 1e-3 * misfit(z)

    return model, field(), {"source": field(1.0), "other": field(0.1)}


@pytest.mark.parametrize("share", [1.0, 1e-6])
def test_a_lost_dependence_is_named_with_its_line(share):
    lines, first = inspect.getsourcelines(leaking)
    line = first + next(i for i, text in enumerate(lines) if "total = " in text)
    message = f"{__file__}, line {line}, where the Function 'lifted'.* on the parameter 'other'\\."
    with pytest.raises(HDSAError, match=message):
        from_function(*leaking(share))


def test_a_tolerated_mismatch_is_stated(tmp_path):
    with pytest.raises(HDSAError, match="tolerance="):
        from_function(*leaking(1e-2), tolerance=1e-5)
    analyze(from_function(*leaking(1e-2), tolerance=0.1), progress=False).save(tmp_path)
    assert "does not agree with the tape" in load(tmp_path).diagnostics["warnings"][0]
    assert "tolerance=0.1" in (tmp_path / "report.html").read_text("utf-8")


def test_a_number_inside_a_form_is_named():
    def model(z, theta):
        return assemble((z - theta["level"]) ** 2 * dx), None

    with pytest.raises(HDSAError, match="0.1 is a plain number.*the parameter 'level'"):
        from_function(model, field(), {"level": 0.1})


@pytest.mark.parametrize("factor", [1.0, 2.0])
def test_a_number_that_its_form_hides_gets_the_same_remedy(factor):
    def model(z, theta):
        return assemble((theta["factor"] * z - 3) ** 2 * dx), None

    with pytest.raises(HDSAError, match=r"is a plain number.*Constant\(x\)"):
        from_function(model, field(), {"factor": factor})


def test_a_branch_that_only_the_estimate_takes_is_found():
    def model(z, theta):
        return ((z if z < 1 else 2 * z - 1) - theta["t"]) ** 2, 1e-3 * z**2

    problem = from_function(model, 0.5, {"t": 3.0})
    invert(problem, progress=False)
    with pytest.raises(HDSAError, match="near this estimate.*different paths"):
        analyze(problem, progress=False)


def test_a_model_that_has_changed_since_gives_a_warning_and_the_taped_answer():
    weight = 1.0
    problem = from_function(lambda z, t: (weight * (z - t["t"]) ** 2, z**2), 0.5, {"t": 3.0})
    weight = 7.0
    invert(problem, progress=False)
    result = analyze(problem, 0.5, progress=False)
    assert result.indices["t"] == pytest.approx([0.5])
    assert "not at this estimate" in result.diagnostics["warnings"][0]


def test_a_model_that_draws_random_numbers_is_told_so():
    random = np.random.default_rng(0)
    with pytest.raises(HDSAError, match="another J for the same inputs"):
        from_function(lambda z, _: ((z - random.random()) ** 2, None), 2.0)


def test_the_result_says_whether_a_second_run_confirmed_it(tmp_path):
    problem = from_function(steady, field(), {"source": field(1.0)})
    assert "confirms the tape" in " ".join(analyze(problem, progress=False).diagnostics["findings"])
    continue_annotation()
    z, source = field(), field(1.0)
    M, R = steady(z, {"source": source})
    bare = InverseProblem(
        fd.adjoint.ReducedFunctional(M + R, Control(z)), R, {"s": Control(source)}
    )
    result = analyze(bare, progress=False)
    result.save(tmp_path)
    for text in (result.summary(), (tmp_path / "report.html").read_text("utf-8")):
        assert "No second run confirmed" in text


def test_problems_that_share_their_inputs_and_data_do_not_meet():
    z, source, data = field(), field(1.0), field(0.2)

    def model(z, theta):
        return assemble((poisson(z, theta["source"]) - data) ** 2 * dx), 1e-3 * misfit(z)

    def study():
        problem = from_function(model, z, {"source": source}, data={"u": [data]})
        return problem, invert(problem, progress=False).objective

    (first, J), (_, again) = study(), study()
    assert again == J and influence(analyze(first, progress=False)).on_estimate["u"].any()
    data.dat.data[:] *= 2
    assert study()[1] != pytest.approx(J) and linearize(first).objective == pytest.approx(J)


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((3, 1.0), {}, "must be a function"),
        ((steady, []), {}, "list of controls is empty"),
        ((steady, "z"), {}, "a control must be a Function, a Constant or a finite number"),
        ((steady, 1.0, {"t": np.nan}), {}, "'t' must be .* not nan"),
        ((steady, 1.0, [1.0]), {}, "dictionary"),
        ((steady, 1.0), {"tolerance": -1}, "tolerance must be"),
        ((steady, 1.0), {"quantities": {}}, "the model returns that"),
        ((lambda z, _: None, 1.0), {}, "M is a NoneType"),
        ((lambda z, _: (z, z, z), 1.0), {}, "must return M, R"),
        ((lambda z, _: (float(z), None), 1.0), {}, "M is a plain number"),
        ((lambda z, _: (z * z, None), 1.0, {"idle": 2.0}), {}, "'idle'.*does not reach J"),
    ],
)
def test_bad_arguments_are_named(arguments, keywords, message):
    with pytest.raises(HDSAError, match=message):
        from_function(*arguments, **keywords)
