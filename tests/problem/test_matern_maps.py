"""Matérn fields that vary in space or with direction, against closed forms and dense algebra."""

import json

import firedrake as fd
import numpy as np
import pytest
from scipy.special import k1

import hdsa_tape as ht
from hdsa_tape import InputError, Matern
from hdsa_tape.linalg import smoothed_noise
from hdsa_tape.linalg.sparse.product import Product
from hdsa_tape.problem.matern import noise_of
from support import error_map
from support.fresh_runs import assert_matches_fresh_runs, function_problem
from support.processes import python

slow = pytest.mark.slow


def linear(mesh):
    return fd.FunctionSpace(mesh, "P", 1)


def points(space):
    return space.mesh().coordinates.dat.data_ro


def deviations(field):
    return np.sqrt(field.variance().dat.data_ro)


def x_of(space):
    return fd.SpatialCoordinate(space.mesh())[0]


def correlations(field, centre):
    """Return the offsets of all nodes from one, and their correlations with it."""
    offsets = points(field.space).reshape(field.space.dim(), -1) - centre
    is_centre = np.linalg.norm(offsets, axis=1) < 1e-9
    column = noise_of(field).apply(is_centre[:, None])[:, 0]
    return offsets, column / deviations(field) / deviations(field)[is_centre]


@pytest.fixture(scope="module")
def V():
    return linear(fd.UnitSquareMesh(6, 6))


@pytest.fixture(scope="module")
def fine():
    return linear(fd.UnitSquareMesh(40, 40))


def test_a_rough_map_scales_the_dense_covariance_of_a_uniform_field(V):
    units = np.eye(V.dim())
    sigma = fd.Function(V, val=np.exp(2 * np.random.default_rng(0).standard_normal(V.dim())))
    scales = np.outer(sigma.dat.data_ro, sigma.dat.data_ro)
    correlation = noise_of(Matern(V, 1, 0.6)).apply(units)
    field = Matern(V, sigma, 0.6, mean=3)
    root = noise_of(field).root(units)
    np.testing.assert_allclose(noise_of(field).apply(units) / scales, correlation, atol=1e-11)
    np.testing.assert_allclose(root @ root.T / scales, correlation, atol=1e-10)
    np.testing.assert_allclose(noise_of(field).root(units, transpose=True), root.T, atol=1e-10)
    np.testing.assert_allclose(deviations(field) ** 2, (scales * correlation).diagonal())
    z = field.sample(seed=1)
    d = (z.dat.data_ro - 3) / sigma.dat.data_ro
    assert field(z) == pytest.approx(d @ np.linalg.solve(correlation, d) / 2, rel=1e-10)
    before = deviations(field)
    sigma *= 3
    np.testing.assert_allclose(deviations(field), 3 * before)


def test_maps_that_are_uniform_give_the_uniform_field(V):
    units = np.eye(V.dim())
    expected = noise_of(Matern(V, 2, 0.6)).apply(units)
    length = fd.Function(V).assign(0.6)
    field = Matern(V, fd.Function(V).assign(2), length, anisotropy=(1, (3, 4)))
    np.testing.assert_allclose(noise_of(field).apply(units), expected, atol=1e-11)


def test_a_map_of_cells_jumps_within_one_cell_and_may_be_zero_but_not_in_a_prior(V, monkeypatch):
    cells = fd.FunctionSpace(V.mesh(), "DG", 0)
    sigma = fd.Function(cells).interpolate(fd.conditional(x_of(V) < 0.5, 0, 40))
    field = Matern(V, sigma, 0.6, mean=7)
    x, y = points(V).T
    ratio = deviations(field) / deviations(Matern(V, 1, 0.6))
    inside = (y > 0) & (y < 1)
    np.testing.assert_allclose(ratio[inside], 20 + 20 * np.sign((x - 0.5).round(9))[inside])
    assert (field.sample(seed=0).dat.data_ro[x < 0.49] == 7).all()
    assert repr(field) == "Matern(deviation=0 to 40, length=0.6)"
    with pytest.raises(InputError, match=r"prior must be positive, but is 0 at \(0, 0\)"):
        field(fd.Function(V))
    monkeypatch.setattr(smoothed_noise, "_WORK", 0)
    with pytest.warns(RuntimeWarning, match="sampled"):
        np.testing.assert_allclose(deviations(Matern(V, sigma, 0.6)), deviations(field), rtol=0.1)


@pytest.mark.parametrize("direction", [(1, 0), (-3, 4)])
def test_correlation_along_and_across_is_the_closed_form(fine, direction):
    field = Matern(fine, 2.0, 0.15, anisotropy=(3, direction))
    offsets, found = correlations(field, 0.5)
    along = np.array(direction) / np.hypot(*direction)
    distance = np.hypot(offsets @ along / 0.45, offsets @ [-along[1], along[0]] / 0.15)
    near = (distance > 0.3) & (distance < 1.05)
    scaled = 8**0.5 * distance[near]
    np.testing.assert_allclose(found[near], scaled * k1(scaled), atol=0.04)
    is_corner = (np.abs(points(fine) - 0.5) > 0.42).all(axis=1)
    np.testing.assert_allclose(deviations(field)[~is_corner], 2.0, rtol=0.1)
    np.testing.assert_allclose(deviations(field), 2.0, rtol=0.2)


def test_a_long_axis_askew_of_the_cells_is_warned_of_until_they_are_small(fine):
    with pytest.warns(RuntimeWarning, match="askew"):
        coarse = Matern(fine, 1.0, 0.15, anisotropy=(5, (1, 1)))
    finer = Matern(fine, 1.0, 0.45, anisotropy=(3, (1, 1)))
    assert np.quantile(deviations(coarse), 0.1) < 0.85 < np.quantile(deviations(finer), 0.1)


def test_a_deviation_that_is_a_tenth_too_low_along_the_boundary_is_warned_of():
    space = linear(fd.UnitSquareMesh(40, 40))
    with pytest.warns(RuntimeWarning, match="askew"):
        field = Matern(space, 1.0, 0.15, anisotropy=(3, (1, 1)))
    assert np.quantile(deviations(field), 0.05) < 0.9


def test_a_length_that_varies_stretches_the_line():
    """With s = ∫dx/length the field is uniform in s, and so (1 + √12 s) exp(−√12 s) holds."""
    space = linear(fd.UnitIntervalMesh(200))
    field = Matern(space, 1.0, 0.05 + 0.2 * x_of(space))
    offsets, found = correlations(field, 0.5)
    scaled = 12**0.5 * np.abs(np.log(1 + 0.2 * offsets[:, 0] / 0.15)) / 0.2
    np.testing.assert_allclose(found, (1 + scaled) * np.exp(-scaled), atol=0.003)
    np.testing.assert_allclose(deviations(field), 1.0, rtol=0.08)


def test_the_long_axis_follows_a_flow_that_turns_and_stops(fine):
    x, y = fd.SpatialCoordinate(fine.mesh())
    vectors = fd.VectorFunctionSpace(fine.mesh(), "P", 1)
    turning = fd.conditional(x + y < 0.2, 0, 1e-5) * fd.as_vector([-y, x])
    field = Matern(fine, 1.0, 0.12, anisotropy=(3, fd.Function(vectors).interpolate(turning)))
    _, found = correlations(field, [0.75, 0.25])
    radius = np.hypot(*points(fine).T)
    arc = 0.625**0.5 * np.abs(np.arctan2(*points(fine).T[::-1]) - np.arctan2(1, 3))
    on_streamline = (np.abs(radius - 0.625**0.5) < 0.006) & (arc > 0.1) & (arc < 0.5)
    scaled = 8**0.5 * arc[on_streamline] / 0.36
    np.testing.assert_allclose(found[on_streamline], scaled * k1(scaled), atol=0.05)
    assert np.quantile(np.abs(deviations(field) - 1), 0.98) < 0.1


@slow
def test_thin_layers_in_three_dimensions_are_a_squeezed_uniform_field():
    def column(height):
        return linear(fd.ExtrudedMesh(fd.UnitSquareMesh(8, 8), 8, height / 8))

    layered = Matern(column(0.01), 1.0, 0.4, anisotropy=(0.01, (0, 0, 1)))
    plain = Matern(column(1.0), 1.0, 0.4)
    np.testing.assert_allclose(deviations(layered), deviations(plain), rtol=1e-8)
    expected = correlations(plain, 0.5)[1]
    np.testing.assert_allclose(correlations(layered, [0.5, 0.5, 0.005])[1], expected, atol=1e-8)


@slow
def test_quadratic_vectors_take_a_map_from_another_mesh():
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(8, 8, quadrilateral=True), "Q", 2)
    raster = linear(fd.UnitSquareMesh(3, 5))
    sigma = fd.Function(raster).interpolate(1 + 9 * x_of(raster))
    field = Matern(space, sigma, 0.3, mean=(1, 2), anisotropy=(2, (0, 1)))
    stated = fd.Function(space).interpolate(fd.as_vector([1 + 9 * x_of(space)] * 2))
    np.testing.assert_allclose(deviations(field), stated.dat.data_ro, rtol=0.1)
    white = np.random.default_rng([4, 0]).standard_normal(space.dim())
    assert 2 * field(field.sample(seed=4)) == pytest.approx(white @ white, rel=1e-9)


@slow
@pytest.mark.parametrize("family", ["P", "DG"])
def test_maps_the_ratio_and_the_direction_can_be_parameters(V, family):
    maps = fd.FunctionSpace(V.mesh(), family, int(family == "P"))
    real = fd.FunctionSpace(V.mesh(), "R", 0)

    def model(new):
        z = new.control(V, 1.0, 0.5)
        angle = new.parameter(real)
        anisotropy = new.parameter(value=1.5), (fd.cos(angle), fd.sin(angle))
        prior = Matern(V, new.parameter(maps, 2.0), new.parameter(maps), anisotropy=anisotropy)
        return fd.assemble(z**4 * fd.dx), prior(z)

    assert_matches_fresh_runs(model, function_problem(model))
    if family == "P":
        assert_matches_fresh_runs(model)


@slow
def test_the_ratio_can_be_a_parameter_at_edges_and_corners():
    space = linear(fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2))

    def model(new):
        z = new.control(space)
        prior = Matern(space, 1.0, 1.2, anisotropy=(new.parameter(value=1.5), (1, 2, 2)))
        return fd.assemble(z**4 * fd.dx), prior(z)

    assert_matches_fresh_runs(model, function_problem(model))


def gap(V, value):
    field = fd.Function(V).assign(1.0)
    field.dat.data[np.abs(points(V) - [0.5, 1]).sum(axis=1) < 1e-9] = value
    return field


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda V: Matern(V, gap(V, np.nan), 0.5), r"deviation .* is nan near \(0.33+, 1\)"),
        (lambda V: Matern(V, gap(V, 9.97e36), 0.5), r"everywhere, but is 9.97e\+36 near"),
        (lambda V: Matern(V, gap(V, -9999), 0.5), r"negative, but is -9999 at \(0.5, 1\)"),
        (lambda V: Matern(V, 1, gap(V, np.nan)), r"length .* is nan near \(0.4.*, 0.9"),
        (lambda V: Matern(V, 1, x_of(V) - 0.5), r"length .* positive, but is -0.4.* at \(0.05"),
        (lambda V: Matern(V, fd.grad(gap(V, 2)), 0.5), r"one number at a point, not .*\(2,\)"),
        (lambda V: Matern(V, 1, 0.5, anisotropy=3), r"a pair \(ratio, direction\)"),
        (lambda V: Matern(V, 1, 0.5, anisotropy=(3, 0.5)), "direction .* 2 numbers or a vector"),
        (lambda V: Matern(V, 1, 0.5, anisotropy=((1, 0), 3)), "direction .* 2 numbers"),
        (lambda V: Matern(V, 1, 0.5, anisotropy=(3, (0, 0))), "direction .* is 0 everywhere"),
        (lambda V: Matern(V, 1, 0.5, anisotropy=(3, (gap(V, np.nan), 1))), "direction .* nan near"),
        (lambda V: Matern(V, 1, 0.5, anisotropy=(0, (1, 0))), "ratio .* positive"),
    ],
)
def test_a_bad_map_is_named_with_the_place(V, make, cause):
    with pytest.raises(InputError, match=cause):
        make(V)


def test_the_mesh_must_hold_the_short_axis_only_across_it():
    strip = linear(fd.RectangleMesh(10, 10, 10, 1))
    Matern(strip, 1, 0.4, anisotropy=(10, (1, 0)))
    with pytest.warns(RuntimeWarning, match="too coarse"):
        Matern(strip, 1, 0.4, anisotropy=(10, (0, 1)))


def test_a_length_that_spoils_the_deviation_is_warned_of_with_the_true_ratio(fine):
    with pytest.warns(RuntimeWarning, match="times the stated one at") as caught:
        field = Matern(fine, 5.0, fd.conditional(x_of(fine) < 0.5, 0.1, 3))
    said = float(str(caught[0].message).split(" is ")[1].split()[0])
    assert deviations(field).min() / 5 - 0.01 < said < 0.8


@pytest.fixture(scope="module")
def result():
    return error_map.analysed()


@pytest.mark.slow
def test_a_problem_quotes_its_maps_also_from_its_folder(result, tmp_path):
    said = "rain of 0 to 0.3 mm over 1.2 km along its direction and 400 m across moves"
    result.save(tmp_path / "run")
    for text in (str(result), str(ht.load(tmp_path / "run"))):
        assert said in " ".join(text.split())


def test_the_prior_stays_a_product_and_suits_the_sparse_factor(result, monkeypatch):
    solves = []
    original = Product.solve
    monkeypatch.setattr(Product, "solve", lambda *x: solves.append(1) or original(*x))
    factored = error_map.analysed(eigensolver="factor")
    spreads = [ht.budget(own).quantities["mean"].total for own in (factored, result)]
    assert solves
    assert spreads[0] == pytest.approx(spreads[1], rel=1e-3)


@slow
def test_what_is_known_stays_known_and_a_finer_mesh_agrees(result):
    is_known = points(result.estimate.function_space())[:, 0] < 499
    marginal = ht.marginalize(result, progress=False)
    assert not marginal.theta["rain"][is_known].any()
    assert not marginal.theta_deviation["rain"][is_known].any()
    assert marginal.theta_deviation["rain"][~is_known].all()
    assert abs(ht.refine(result, cells=20, progress=False).effect_changes["rain"]) < 0.15


@slow
def test_each_of_two_ranks_finds_and_says_what_one_does(result):
    numbers, texts = error_map.found(result)
    assert len(texts) == 3
    for own_numbers, own_texts in json.loads(python(error_map.__file__, ranks=2).stdout):
        np.testing.assert_allclose(own_numbers, numbers, rtol=1e-4)
        assert own_texts == texts
