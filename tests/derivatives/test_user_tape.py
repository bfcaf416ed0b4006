"""The user's tape is read at its present values, and left as it was."""

import numpy as np
import pytest
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import Function, SpatialCoordinate
from firedrake.adjoint import (
    annotate_tape,
    continue_annotation,
    get_working_tape,
    stop_annotating,
    taylor_test,
)

from hdsa_tape import HDSAError, InverseProblem, Parameter, analyze, check, invert, linearize
from hdsa_tape.problem.inverse_problem import model_of
from support.fresh_runs import Oracle, assert_matches_fresh_runs, problem_of, tape
from support.taped_models import MODELS, heat, misfit, spaces, square


def regularized_heat(new):
    """Stock pyadjoint replays this with the boundary data of the last step."""
    V, R = spaces()
    z, g, t = new.control(V), Function(R), new.parameter(R)
    solver, u, old = heat(z, new.parameter(V), g)
    for step in range(2):
        g.assign((step + 1) * t)
        solver.solve()
        old.assign(u)
    return misfit(u), 0.05 * misfit(z)


def fingerprint(functional):
    def numbers(value):
        return value.dat.data_ro.tolist() if isinstance(value, Function) else repr(value)

    blocks = list(functional.tape.get_blocks())
    found = [len(blocks), functional.tape.recompute_count, annotate_tape()]
    found += [id(get_working_tape()), len(get_working_tape().get_blocks())]
    for block in blocks:
        for v in (*block.get_dependencies(), *block.get_outputs()):
            held = (v.checkpoint, v.adj_value, v.tlm_value, v.hessian_value, v.output)
            found += [*map(id, held), numbers(v.checkpoint), numbers(v.output), v.is_control]
    return found


@pytest.mark.parametrize("engine", ["frozen", "replay"])
def test_analysis_and_check_change_nothing(engine):
    functional, R, parameters = tape(MODELS["fixed_quadrature"])
    functional.derivative()
    continue_annotation()
    before = fingerprint(functional)
    problem = InverseProblem(functional, R, parameters)
    analyze(problem, 0.01, engine=engine, progress=False)
    assert check(problem, engine=engine).passed
    assert fingerprint(functional) == before


def test_an_error_changes_nothing():
    def interrupt(state):
        raise KeyboardInterrupt

    functional, R, parameters = tape(regularized_heat)
    continue_annotation()
    before = fingerprint(functional)
    problem = InverseProblem(functional, R, parameters)
    with pytest.raises(HDSAError, match="stock pyadjoint is wrong"):
        analyze(problem, engine="replay", progress=False)
    with pytest.raises(KeyboardInterrupt):
        invert(problem, callback=interrupt, progress=False)
    assert fingerprint(functional) == before


def test_invert_finds_the_minimum_of_fresh_runs_where_stock_replay_is_wrong():
    problem = problem_of(regularized_heat)
    model = model_of(problem)
    start, J = model.current(), Oracle(regularized_heat, model)
    found = invert(problem, progress=False)
    step, theta = model.current() - start, np.zeros(model.parameters.size)
    h = 1e-4 * model.controls.random(1, 0)[:, 0]
    assert found.objective == pytest.approx(J(step, theta), rel=1e-10)
    assert abs(J(step + h, theta) - J(step - h, theta)) < 1e-6 * abs(J(h, theta) - J(-h, theta))
    again = InverseProblem(problem.functional, problem.regularization, problem.parameters)
    assert analyze(again, 0.1, progress=False).objective == pytest.approx(found.objective)


@pytest.mark.parametrize("engine", ["frozen", "replay"])
def test_after_invert_the_tape_holds_a_run_at_the_estimate(engine):
    problem = problem_of(MODELS["fixed_quadrature"])
    found = invert(problem, engine=engine, max_iterations=2, progress=False)
    gradient = problem.functional.derivative()[0].dat.data_ro
    assert np.linalg.norm(gradient) == pytest.approx(found.gradient_norm, rel=1e-7)


@pytest.mark.parametrize("move", ["replay", "update", "taylor_test", "assign"])
def test_the_controls_are_taken_from_the_tape(move):
    functional, R, parameters = tape(regularized_heat)
    (control,) = functional.controls
    start = control.control.dat.data_ro.copy()
    with stop_annotating():
        moved = Function(spaces()[0]).assign(0.5)
        if move == "taylor_test":
            taylor_test(functional, moved, moved, dJdm=0)
        elif move == "update":
            control.update(moved)
        else:
            functional(control.control.assign(moved) if move == "assign" else moved)
    model = model_of(InverseProblem(functional, R, parameters))
    z = model.current()
    np.testing.assert_array_equal(z, control.tape_value().dat.data_ro)
    fresh = Oracle(regularized_heat, model)(z - start, np.zeros(model.parameters.size))
    assert model.at(z).objective == pytest.approx(fresh, rel=1e-10)


def test_an_updated_parameter_is_the_new_nominal_one():
    problem = problem_of(MODELS["linear_solve"])
    model, source = model_of(problem), problem.parameters["p0"].control
    z, change = model.current(), np.full(model.parameters.size, 0.2)
    expected = Oracle(MODELS["linear_solve"], model)(0 * z, change)
    assert model.at(z).objective != pytest.approx(expected)
    source.update(Function(spaces()[0]).assign(source.control + 0.2))
    assert analyze(problem, 0.01, progress=False).objective == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("engine", ["frozen", "replay"])
@pytest.mark.slow
def test_a_linearization_is_a_value(engine):
    def alone(z):
        return model_of(problem_of(MODELS["linear_solver_in_a_time_loop"])).at(z)

    model = model_of(problem_of(MODELS["linear_solver_in_a_time_loop"]), engine)
    z, block = model.current(), model.controls.random(2, 0)
    points = [model.at(z + shift) for shift in (0.0, 0.3)]
    for point in points + points:
        for found, expected in zip(point.action(block), alone(point.z).action(block), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("schedule", [SingleMemoryStorageSchedule, lambda: Revolve(4, 2)])
def test_a_checkpoint_schedule_changes_nothing(schedule):
    def model(new):
        V, _ = spaces()
        steps = range(4)
        if annotate_tape():
            get_working_tape().enable_checkpointing(schedule())
            steps = get_working_tape().timestepper(iter(steps))
        solver, u, old = heat(new.control(V), new.parameter(V))
        for _ in steps:
            solver.solve()
            old.assign(u)
            J = misfit(u)
        return J

    assert_matches_fresh_runs(model)


def test_linearize_gives_the_derivatives_of_a_closed_form():
    def model(new):
        a, b, t = new.control(value=2.0), new.control(value=3.0), new.parameter()
        return a**2 * b * t, a**2

    problem = problem_of(model)
    at = linearize(problem, [1.0, 2.0])
    assert at.objective == pytest.approx(2.4) and linearize(problem).z.tolist() == [2, 3]
    np.testing.assert_allclose(at.gradient, [4.8, 0.7])
    np.testing.assert_allclose(at.hessian(np.eye(2)), [[4.8, 1.4], [1.4, 0]])
    images, rows = at.action([1.0, 0.0])
    np.testing.assert_allclose([*images, *rows["p0"]], [2.8, 1.4, 4])
    with pytest.raises(HDSAError, match="a row for each of this rank's 2"):
        at.hessian([1.0])


def test_modes_are_columns_of_b():
    functional, R, parameters = tape(MODELS["linear_solve"])
    x, _ = SpatialCoordinate(square())
    ramp, source = Function(spaces()[0]).interpolate(x), parameters["p0"]
    named = {"field": source, "modes": Parameter(source, [2.0, x, ramp])}
    model = model_of(InverseProblem(functional, R, named))
    _, rows = model.at(model.current()).action(model.controls.random(1, 0))
    split = model.parameters.split(rows[:, 0])
    along = ramp.dat.data_ro @ split["field"]
    np.testing.assert_allclose(split["modes"], [2 * split["field"].sum(), along, along])
