"""A bare tape after the user has gone on with it: optimisers, further runs, other problems."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import Constant, DirichletBC, Function, assemble, dx
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    annotate_tape,
    continue_annotation,
    get_working_tape,
    minimize,
    set_working_tape,
    stop_annotating,
)

from hdsa_tape import HDSAError, InverseProblem, analyze, check, forecast, invert, linearize
from hdsa_tape.derivatives.equations import forms, interpolation
from hdsa_tape.problem.inverse_problem import model_of, program_of
from support.fresh_runs import Inputs, Oracle, problem_of, tape
from support.taped_models import MODELS, heat, misfit, poisson, spaces


def steady(new):
    V, _ = spaces()
    z = new.control(V)
    return misfit(poisson(z, new.parameter(V))), 0.01 * misfit(z)


def in_time(between=lambda u: None, schedule=None):
    def model(new):
        V, _ = spaces()
        steps, time = range(3), Constant(0.0)
        if schedule and annotate_tape():
            get_working_tape().enable_checkpointing(schedule())
            steps = get_working_tape().timestepper(iter(steps))
        z = new.control(V)
        solver, u, old = heat(z, new.parameter(V), time)
        for step in steps:
            time.assign(0.1 * step)
            solver.solve()
            old.assign(u)
            between(old)
        return misfit(u), 0.01 * misfit(z)

    return model


@stop_annotating()
def optimised(model, assign=False):
    functional, R, parameters = tape(model)
    z = functional.controls[0].control
    start = z.dat.data_ro.copy()
    with set_working_tape(functional.tape):
        estimate = minimize(functional, options={"ftol": 0.1})
    if assign:
        z.assign(estimate)
    return InverseProblem(functional, R, parameters), estimate.dat.data_ro - start


@pytest.mark.slow
@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize(
    "model",
    [steady, in_time(), in_time(schedule=lambda: Revolve(3, 2))],
    ids=["steady", "loop", "revolve"],
)
def test_a_sound_tape_is_right_after_an_optimiser(model, assign):
    problem, step = optimised(model, assign)
    engine = model_of(problem)
    J = Oracle(model, engine)(step, np.zeros(engine.parameters.size))
    result = analyze(problem, 0.01, progress=False)
    assert result.objective == pytest.approx(J, rel=1e-9)
    warned = any("could not be compared" in text for text in result.diagnostics["warnings"])
    assert warned == (assign or model is not steady)


def doubled_off_the_tape(new):
    V, _ = spaces()
    z = new.control(V)
    w = Function(V, name="w").assign(poisson(z, new.parameter(V)) + 1)
    w.dat.data[:] *= 2
    return misfit(w), 0.01 * misfit(z)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize(
    "model",
    [in_time(lambda u: DirichletBC(u.function_space(), 0, 2).apply(u)), doubled_off_the_tape],
    ids=["bc.apply", "dat.data"],
)
def test_an_optimiser_does_not_hide_a_fault(model, assign):
    cause = ".dat.data" if model is doubled_off_the_tape else "bc.apply"
    with pytest.raises(HDSAError, match=cause):
        optimised(model, assign)


def test_a_condition_that_changed_no_value_is_refused():
    def model(new):
        V, _ = spaces()
        k = Function(V, name="k").assign(new.control(V, 0.0, 0.0))
        DirichletBC(V, 0, 2).apply(k)
        return misfit(poisson(k, new.parameter(V)))

    with pytest.raises(HDSAError, match="put on the Function 'k' by bc.apply"):
        problem_of(model)


def test_a_state_that_was_iterated_off_the_tape_and_then_copied_is_refused():
    def model(new):
        V, _ = spaces()
        z, u = new.control(V), Function(V, name="iterate")
        increment = poisson(z, u + new.parameter(V))
        with stop_annotating():
            u.assign(u + increment)
        return misfit(u.copy(deepcopy=True) * z)

    with pytest.raises(HDSAError, match="'iterate' was changed without the tape"):
        problem_of(model)


def test_an_offset_does_not_hide_a_change_off_the_tape():
    def model(new):
        V, _ = spaces()
        z, rate = new.control(V), Constant(1.0)
        u = poisson(z, rate * new.parameter(V), Constant(2e7))
        rate.dat.data[:] = 0.9
        return misfit(u)

    with pytest.raises(HDSAError, match="does not satisfy its equation"):
        problem_of(model)


def test_an_estimate_that_the_tape_has_not_seen_is_warned_of_and_can_be_given():
    best = problem_of(steady)
    estimate = invert(best, progress=False).estimate
    problem = problem_of(steady)
    problem.functional.controls[0].control.assign(estimate)
    with pytest.warns(RuntimeWarning, match="at="):
        assert "at=" in analyze(problem, 0.01, progress=False).diagnostics["warnings"][0]
    found, expected = (
        analyze(problem, 0.01, at=estimate, progress=False),
        analyze(best, 0.01, progress=False),
    )
    assert found.set_indices == pytest.approx(expected.set_indices, rel=1e-8)
    assert found.diagnostics["warnings"] == expected.diagnostics["warnings"]
    with pytest.raises(HDSAError, match="at= does not fit"):
        analyze(problem, at=[estimate, estimate])


def test_a_forecast_from_a_second_run_follows_the_estimate_or_is_refused():
    continue_annotation()
    V, R = spaces()
    new = Inputs()
    z, source = new.control(V), new.parameter(R)
    u, P = poisson(z, source), 0.01 * misfit(z)
    functional = ReducedFunctional(misfit(u) + P, new.controls)
    problem = InverseProblem(functional, P, {"s": Control(source)}, quantities={"Q": misfit(u)})
    invert(problem, progress=False)
    result = analyze(problem, 0.01, progress=False)
    with pytest.raises(HDSAError, match="would not follow the estimate"):
        forecast(result, misfit(poisson(result.estimate, source)))
    z.assign(result.estimate)
    found = forecast(result, misfit(poisson(z, source))).total["Q"]["s"]
    assert found == pytest.approx(forecast(result).total["Q"]["s"], rel=1e-9)


def test_a_second_problem_on_the_tape_sees_what_the_first_has_estimated():
    continue_annotation()
    V, _ = spaces()
    k, f = Function(V).assign(0.1), Function(V).assign(1.0)
    controls = Control(k), Control(f)
    J = misfit(poisson(k, f)) + 0.01 * (misfit(k) + misfit(f))
    problems = [InverseProblem(ReducedFunctional(J, control)) for control in controls]
    for one, other in (problems, problems[::-1], problems):
        found = invert(one, max_iterations=2, progress=False).objective
        assert linearize(other).objective == pytest.approx(found, rel=1e-12)


def test_a_copy_of_a_tape_knows_the_run_that_an_inversion_has_overwritten():
    functional, R, parameters = tape(steady)
    z = functional.controls[0]
    start = z.control.dat.data_ro.copy()
    invert(InverseProblem(functional, R, parameters), max_iterations=2, progress=False)
    on_copy = ReducedFunctional(functional.functional, z, tape=functional.tape.copy())
    program = program_of(InverseProblem(on_copy, R, parameters))
    assert not np.allclose(program.evaluator.current(), start)
    np.testing.assert_array_equal(program.values.original[z.block_variable][0], start)


def test_the_tape_of_a_function_is_read_again_after_a_stock_replay():
    def model(z, theta):
        return misfit(poisson(z, theta["f"])), 0.01 * misfit(z)

    V, _ = spaces()
    source, other = Function(V).assign(1.0), Function(V).assign(0.5)
    first = InverseProblem.from_function(model, Function(V).assign(0.1), {"f": source})
    with set_working_tape(first.functional.tape):
        first.functional(other)
    again = InverseProblem(first.functional, first.regularization, first.parameters)
    assert linearize(again).objective == pytest.approx(sum(model(other, {"f": source})), rel=1e-9)


def test_a_mesh_that_is_moved_afterwards_is_refused():
    mesh = fd.UnitIntervalMesh(2)
    problem = problem_of(lambda new: misfit(new.control(fd.FunctionSpace(mesh, "CG", 1))))
    mesh.coordinates.dat.data[:] *= 1e-3
    with pytest.raises(HDSAError, match="has been moved"):
        linearize(problem)


def test_check_judges_a_forward_run_by_its_change():
    def J(a):
        return 1e3 + (a - 1) ** 2 + 1e-4 * float(a)

    assert not check(problem_of(lambda new: J(new.control())), forward=J).passed


@pytest.mark.parametrize(
    ("owner", "name", "model", "message"),
    [
        (forms.Family, "first_terms", "linear_solve", "first derivative"),
        (forms.Family, "second_terms", "linear_solve", "second derivative"),
        (
            interpolation.Interpolation,
            "curvature_terms",
            "nonlinear_interpolation",
            "second derivative",
        ),
    ],
)
def test_a_fault_of_our_own_is_found_by_default(monkeypatch, owner, name, model, message):
    whole = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: list(whole(*a, **k))[1:])
    with pytest.raises(HDSAError, match=f"fails our own test: its {message}"):
        problem_of(MODELS[model])


@pytest.mark.parametrize("loss", [lambda r: fd.norm(r) ** 2, lambda r: fd.norm(r) * fd.norm(r)])
def test_gauss_newton_sees_through_a_squared_norm(loss):
    at = [
        model_of(problem_of(lambda new, f=f: f(new.control(spaces()[0]) ** 2 - 0.5)))
        for f in (loss, lambda r: assemble(r * r * dx))
    ]
    v = at[0].controls.random(1, 0)
    found, expected = (m.at(m.current()).gauss_newton().misfit_hessian(v) for m in at)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
