"""The two engines beside each other, and the ways out for what the frozen one does not know."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, assemble, dx
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape

from hdsa_problems import tracer
from hdsa_tape import HDSAError, InverseProblem, build, check
from hdsa_tape.problem.inverse_problem import model_of
from support.fresh_runs import Inputs, assert_matches_fresh_runs, problem_of
from support.taped_models import MODELS, misfit, poisson, spaces


def close(found, expected, tolerance):
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.slow
def test_the_engines_agree_on_the_tracer():
    problem = build("tracer", cells=8, steps=3)
    points = []
    for name in ("frozen", "replay"):
        model = model_of(problem, name)
        points.append(model.at(0.5 * model.current()))
    frozen, replay = points
    block = model.controls.random(2, 0)
    close(frozen.gradient, replay.gradient, 1e-9)
    for found, expected in zip(frozen.action(block), replay.action(block), strict=True):
        close(found, expected, 1e-9)
    for field in ("gradient", "parameter_gradient"):
        close(*(getattr(point.forecast("remaining_mass"), field) for point in points), 1e-9)


@pytest.mark.slow
def test_repeated_sweeps_of_any_width_leave_earlier_results_alone():
    model = model_of(build("tracer", cells=8, steps=3))
    points = [model.at(scale * model.current()) for scale in (0.5, 0.6)]
    block = model.controls.random(11, 0)
    columns = [[0], [1], [2, 3, 4], [5], [6, 7, 8], [9, 10], [0], [3, 2, 1]]
    for point in points:
        maps = (
            point.misfit_hessian,
            lambda V, at=point: at.action(V)[1],
            point.regularization.apply,
        )
        for apply in maps:
            whole, results = apply(block), [apply(block[:, own]) for own in columns]
            for own, result in zip(columns, results, strict=True):
                close(result, whole[:, own], 1e-11)


@pytest.mark.parametrize("engine", ["frozen", "replay"])
@pytest.mark.slow
def test_both_engines_match_fresh_runs_of_the_tracer(engine):
    V = tracer.function_space(4)
    R = fd.FunctionSpace(V.mesh(), "R", 0)
    P = fd.FunctionSpace(fd.VertexOnlyMesh(V.mesh(), tracer.CONCENTRATION_SENSORS), "DG", 0)

    def model(new):
        kappa = new.control(V)
        sizes = ((V, 1.5), (V, 1.0), (V, 2.0), (R, 0.3))
        inputs = tracer.TracerInputs(*(new.parameter(space, value) for space, value in sizes))
        p = tracer.solve_pressure(kappa, inputs)
        states = tracer.transport(kappa, p, inputs, steps=3)
        return sum(misfit(assemble(fd.interpolate(c, P))) for c in states), tracer.penalty(kappa)

    assert_matches_fresh_runs(model, engine=engine)


def test_replay_matches_fresh_runs_with_a_scale():
    assert_matches_fresh_runs(MODELS["fixed_quadrature"], engine="replay", scale=2.0)


@pytest.mark.parametrize(
    "name",
    [
        "real_dirichlet_value_in_a_solver",
        "dirichlet_value_reassigned_each_step",
        "dirichlet_expression_in_time",
        "scaled_assignment_beside_a_projection",
        "nonlinear_interpolation",
        "cofunction_as_right_hand_side",
    ],
)
@pytest.mark.slow
def test_replay_is_refused_where_stock_pyadjoint_is_wrong(name):
    with pytest.raises(HDSAError, match="stock pyadjoint"):
        model_of(problem_of(MODELS[name]), "replay")


class CubeBlock(Block):
    """y = x³ on the coefficients, with a second derivative that is off by `slip`."""

    def __init__(self, x, slip):
        super().__init__()
        self.slip = slip
        self.add_dependency(x)

    @staticmethod
    def like(function, values):
        return Function(function.function_space(), val=values)

    def recompute_component(self, inputs, block_variable, idx, prepared):
        return self.like(inputs[0], inputs[0].dat.data_ro ** 3)

    def evaluate_tlm_component(self, inputs, tlm_inputs, block_variable, idx, prepared=None):
        return self.like(inputs[0], 3 * inputs[0].dat.data_ro ** 2 * tlm_inputs[0].dat.data_ro)

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        return self.like(adj_inputs[0], 3 * inputs[0].dat.data_ro ** 2 * adj_inputs[0].dat.data_ro)

    def evaluate_hessian_component(
        self, inputs, hessian_inputs, adj_inputs, block_variable, idx, relevant, prepared=None
    ):
        if self.slip is None:
            raise NotImplementedError("no Hessian")
        x, dx_, mu = (f.dat.data_ro for f in (inputs[0], block_variable.tlm_value, adj_inputs[0]))
        values = 3 * x**2 * hessian_inputs[0].dat.data_ro + (6 + self.slip) * x * dx_ * mu
        return self.like(adj_inputs[0], values)


def cube(x, slip=0.0):
    y = CubeBlock.like(x, x.dat.data_ro**3)
    if annotate_tape():
        block = CubeBlock(x, slip)
        get_working_tape().add_block(block)
        block.add_output(y.create_block_variable())
    return y


def with_own_block(slip):
    def model(new):
        V, _ = spaces()
        z = new.control(V)
        return misfit(poisson(cube(cube(z, slip), slip), cube(poisson(z, new.parameter(V)), slip)))

    return model


def test_a_users_block_is_differentiated_by_its_own_methods(caplog):
    problem = assert_matches_fresh_runs(with_own_block(0.0), engine="auto")
    assert model_of(problem).engine == "frozen"
    assert [r.getMessage().count("CubeBlock") for r in caplog.records if r.name == "hdsa_tape"] == [
        1
    ]
    with pytest.raises(HDSAError, match="does not know the block CubeBlock"):
        model_of(problem, "frozen")


@pytest.mark.parametrize(("slip", "message"), [(3.0, "are wrong"), (None, "no Hessian")])
def test_a_users_block_with_a_bad_hessian_is_refused(slip, message):
    with pytest.raises(HDSAError, match=f"CubeBlock.*{message}"):
        problem_of(with_own_block(slip))


def test_a_mesh_that_moves_under_an_element_with_its_own_map_is_named():
    def model(new):
        mesh = fd.UnitSquareMesh(1, 1)
        shift = new.parameter(mesh.coordinates.function_space(), 0.1, 0.02)
        z = new.control(fd.FunctionSpace(mesh, "Regge", 0))
        mesh.coordinates.assign(mesh.coordinates + shift)
        return assemble(fd.tr(z) ** 3 * fd.SpatialCoordinate(mesh)[0] * dx)

    with pytest.raises(HDSAError, match="the mesh moves under a field in Regge"):
        assert_matches_fresh_runs(model, engine="frozen")


def test_check_passes_a_sound_problem_at_the_second_order():
    model = MODELS["dirichlet_value_reassigned_each_step"]
    table = check(problem_of(model), rebuild=lambda: problem_of(model))
    assert table.passed and len(table.rows) == 7
    assert all(row.rate == pytest.approx(2, abs=0.1) for row in table.rows[:5])


@pytest.mark.slow
def test_check_shows_where_stock_pyadjoint_fails():
    table = check(problem_of(MODELS["real_dirichlet_value_in_a_solver"]), engine="replay")
    assert "gradient in θ" in [row.name for row in table.rows if not row.passed]
    assert not table and "FAILED" in str(table)


def test_check_finds_a_dependency_that_left_no_trace():
    def J(a):
        return (a - 1) ** 2 + AdjFloat(float(a) ** 2)

    problem = problem_of(lambda new: J(new.control()))
    assert check(problem).passed
    assert [row.name for row in check(problem, forward=J).rows if not row.passed] == [
        "replay at other controls"
    ]


def test_gauss_newton_is_the_square_of_the_residuals_jacobian():
    def observed(new):
        V, _ = spaces()
        return poisson(new.control(V), new.parameter(V))

    def model(new):
        return 3 * assemble((observed(new) ** 3 - 0.1) ** 2 * dx(degree=6))

    engine = model_of(problem_of(model))
    v = engine.controls.random(1, 0)
    found = engine.at(engine.current()).gauss_newton().misfit_hessian(v)
    h = 1e-5
    ahead, behind = (observed(Inputs(engine.controls.to_objects(s * v[:, 0]))) for s in (h, -h))
    expected = 6 * assemble((ahead**3 - behind**3) ** 2 * dx(degree=6)) / (2 * h) ** 2
    assert (v.T @ found).item() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "name",
    ["dirichlet_value_reassigned_each_step", "krylov_solve", "pure_neumann_with_a_null_space"],
)
def test_a_tight_budget_changes_no_derivative(name, caplog):
    """It recomputes the matrices, and keeps a user's Krylov solver in place of factors."""
    ample = problem_of(MODELS[name])
    tight = InverseProblem(ample.functional, None, ample.parameters, memory_budget="1 kB")
    assert_matches_fresh_runs(MODELS[name], tight)
    assert caplog.text.count("exceeds the memory budget") == 1


@pytest.mark.parametrize("budget", ["lots", -1, "0MB", "2 parsecs"])
def test_a_bad_budget_is_named(budget):
    with pytest.raises(HDSAError, match="memory budget"):
        InverseProblem(problem_of(MODELS["no_mesh"]).functional, memory_budget=budget)
