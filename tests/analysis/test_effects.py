"""Effects in the user's units, against closed forms and dense algebra."""

import firedrake as fd
import numpy as np
import pytest

from hdsa_problems.common import nodes
from hdsa_tape import (
    InputError,
    InverseProblem,
    Observations,
    Parameter,
    Sensors,
    analyze,
    invert,
    load,
)
from hdsa_tape.problem.inverse_problem import unmeasurable
from support import well
from support.dense import matrices, oracle, part, quadratic
from support.processes import python


def solved(problem, **options):
    invert(problem, progress=False)
    return analyze(problem, progress=False, **options)


@pytest.fixture(scope="module")
def pumped():
    return solved(well.well(units={"k": "m/s"}, labels=["conductivity", None]))


def test_numbers_move_as_the_closed_form_says(pumped):
    """Only k b/Q and Ss b/Q matter."""
    effects = pumped.effects.set_index(["parameter", "control"])
    for control in ("k", "Ss"):
        assert effects.relative["b", control] == pytest.approx(-0.1, rel=1e-7)
        assert effects.relative["Q", control] == pytest.approx(0.05, rel=1e-7)
    assert list(pumped.ranking) == ["b", "Q"]
    assert pumped.set_indices["Q"] > 100 * pumped.set_indices["b"]
    text = " ".join(str(pumped).split())
    assert text.startswith("The estimate depends most on the thickness b. A 10% error in the thi")
    assert "(+3.7 m) lowers conductivity (k) by 10% (5.3e-5 m/s), which is" in text
    assert not pumped.diagnostics["warnings"]


def test_standard_errors_are_those_of_the_hessian(pumped):
    table, z = well.readings(), pumped.estimates.value.to_numpy()

    def J(x):
        return np.sum(((well.predicted(table, *x) - table.value) / well.SIGMA) ** 2) / 2

    steps = np.diag(1e-4 * z)
    H = [[J(z + a + b) - J(z + a - b) - J(z - a + b) + J(z - a - b) for a in steps] for b in steps]
    errors = np.sqrt(np.diag(np.linalg.inv(H))) * 2e-4 * z
    np.testing.assert_allclose(pumped.estimates.standard_error, errors, rtol=1e-5)
    assert f"k = {z[0] * 1e4:.2f}e-4 m/s ± {errors[0] * 1e5:.1f}e-5 (conductivity)" in str(pumped)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"logs": True}, {"unit": 1 / 86400}])
def test_the_ranking_is_the_same_in_other_units_and_in_logarithms(pumped, options):
    assert solved(well.well(**options)).ranking == pytest.approx(pumped.ranking, rel=1e-6)


def test_a_parameter_without_a_deviation_is_not_ranked_against_those_with_one():
    result = solved(well.well(deviations={"b": 1.0}))
    assert list(result.ranking) == ["b", "Q"] and "Not ranked, for lack" in str(result)


def test_bad_deviations_are_refused_before_any_work():
    with pytest.raises(InputError, match=r"deviations\['b'\] needs one number or 1, not 2"):
        well.well(deviations={"b": [1, 2]})


def line(region=lambda x: None, **keywords):
    """A source seen near x = 0 alone, whose prior mean acts everywhere."""
    mesh = fd.IntervalMesh(40, 0.0, 40.0)
    space, (x,) = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)
    table = Observations("u", [[1.0], [2], [3], [4]], [1, 1.2, 0.9, 1.1], standard_deviation=0.1)
    sensors = Sensors(table, mesh, {"u": None})

    def model(z, theta):
        R = fd.assemble((400 * z.dx(0) ** 2 + (z - theta["mean"]) ** 2) / 100 * fd.dx)
        return sensors.misfit("u", z + theta["offset"]), R

    offset = Parameter(fd.Function(space), basis=[1.0, x], label="the offset")
    theta = {"offset": offset, "mean": fd.Constant(1.0)}
    keywords.setdefault("deviations", {"offset": [0.1, 0.02], "mean": 0.3})
    z = fd.Function(space, name="source")
    return InverseProblem.from_function(model, z, theta, region=region(x), **keywords)


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("end", [40, 5])
def test_a_field_moves_as_dense_algebra_says(end, stated, tmp_path):
    problem = line(
        lambda x: None if end == 40 else x < end, **({} if stated else {"deviations": {}})
    )
    result = solved(problem)
    solution, space = result.solution, result.estimate.function_space()
    u, v, (x,) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    W = fd.assemble(fd.conditional(x < end, 1.0, 0.0) * u * v * fd.dx).petscmat[:, :] / end
    result.save(tmp_path)
    for threshold in (1.0, 100.0):
        dense = matrices(solution.point, solution.parameters)
        D = oracle(*dense, 0 * solution.z, W, lambda_min=threshold).derivative[:, :2]
        D = D * [0.1, 0.02] if stated else D @ np.linalg.eigh(D.T @ W @ D)[1][:, -1:]
        rms = np.sqrt(np.trace(D.T @ W @ D))
        largest = np.linalg.norm(D, axis=1)[nodes(space) <= end].max()
        same_rank = result.at(threshold).rank == result.rank
        for own, known in ((result, True), (load(tmp_path), same_rank)):
            row = own.at(threshold).effects.set_index("parameter").loc["offset"]
            assert row.rms == row.score == pytest.approx(rms, rel=1e-7)
            assert row.largest == pytest.approx(largest if known else np.nan, 1e-7, nan_ok=True)
    far = any("far from all data" in text for text in result.diagnostics["warnings"])
    assert far == (end == 40)
    assert unmeasurable(problem) == ["mean"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["vector", "mixed", "fluxes", "extruded"])
def test_a_uniform_shift_has_its_own_size_in_any_kind_of_field(kind, tmp_path):
    mesh = fd.RectangleMesh(4, 2, 8, 2)
    mesh = fd.ExtrudedMesh(fd.IntervalMesh(4, 8), 2) if kind == "extruded" else mesh
    scalars = fd.FunctionSpace(mesh, "P", 1)
    if kind == "mixed":
        space = fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "R", 0)
    elif kind == "fluxes":
        space = fd.FunctionSpace(mesh, "RT", 1)
    else:
        space = fd.VectorFunctionSpace(mesh, scalars.ufl_element())

    def model(z, theta):
        gap = z - fd.as_vector([3 * theta["shift"], 4 * theta["shift"]])
        return fd.assemble(9 * fd.inner(gap, gap) * fd.dx), fd.assemble(fd.inner(z, z) * fd.dx)

    keywords = {"deviations": {"shift": 2.0}, "region": fd.SpatialCoordinate(mesh)[0] < 4}
    theta = {"shift": fd.Constant(1.0)}
    result = solved(InverseProblem.from_function(model, fd.Function(space), theta, **keywords))
    sizes = 0.9 * 2 * np.array([3, 4] if kind == "mixed" else [5])
    np.testing.assert_allclose(result.effects.rms, sizes)
    np.testing.assert_allclose(result.effects.largest, np.nan if kind == "fluxes" else sizes)
    result.save(tmp_path)
    assert "An error in shift of +2 " in (tmp_path / "report.html").read_text()


def test_a_change_that_the_projection_hides_is_named():
    parameters = [part("seen", 1), part("hidden", 1)]
    matrices = np.diag([9.0, 0.1]), np.eye(2), np.eye(2)
    numbers = analyze(quadratic(*matrices, parameters=parameters), progress=False)
    assert numbers.effects.change.tolist() == pytest.approx([0, -1 / 1.1, -0.1, 0])
    model = quadratic(*matrices, parameters=parameters, mass=np.eye(2))
    field = analyze(model, progress=False)
    assert field.effects.rms.tolist() == pytest.approx([0.1 / 2**0.5, 0])
    assert field.effects.whole.tolist() == pytest.approx([0.1 / 2**0.5, 1 / 1.1 / 2**0.5])
    (warning,) = field.diagnostics["warnings"]
    assert warning.startswith(
        "The effect of hidden on z is about 0.64 rms in all, and 0 is counted"
    )
    assert "Counted in full, hidden would lead." in warning
    lower = analyze(model, 0.01, progress=False)
    assert not lower.diagnostics["warnings"]
    assert warning in lower.at(1.0).diagnostics["warnings"]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"region": lambda x: x < -1}, "must hold a part of the mesh"),
        ({"region": lambda x: x - 20}, "nowhere be negative"),
        ({"region": lambda x: [(0, 1), (0, 1)]}, "a UFL condition"),
        ({"region": lambda x: fd.SpatialCoordinate(fd.UnitIntervalMesh(2))[0]}, "on the mesh of"),
        ({"labels": {"sauce": "the source"}}, "names 'sauce', but the inputs are"),
        ({"units": ["m", "s"]}, "text for each control"),
    ],
)
def test_refusals(keywords, cause):
    with pytest.raises(InputError, match=cause):
        line(**keywords)


def figures():
    results = solved(line(lambda x: x < 5)), solved(well.well())
    tables = [r.effects[["rms", "largest", "score"]].to_numpy().ravel() for r in results]
    return np.concatenate([*tables, *(r.fit.residuals.modelled for r in results)])


@pytest.mark.slow
def test_two_ranks():
    found = np.array(python(__file__, ranks=2).stdout.split(), dtype=float)
    np.testing.assert_allclose(found, figures(), rtol=1e-6)


if __name__ == "__main__":
    found = figures()
    if fd.COMM_WORLD.rank == 0:
        print(*found)
