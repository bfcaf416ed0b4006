"""`discrepancy` against a dense Gaussian process, and against inverting with the better model."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from pyadjoint import AdjFloat

import hdsa_tape as ht
from hdsa_problems.common import nodal, nodes, sample
from hdsa_tape.decisions.discrepancy.process import Group, Process
from support import rod
from support.folders import refusal
from support.processes import main, python

ROD = Path(rod.__file__)
PRIOR = {"size": 2.0, "length": 0.3, "roughness": 0.2, "variation": 0.7, "noise": 0.05}


def solved(problem=None, **options):
    problem = problem or ht.build(ROD, data=rod.readings(), **options)
    ht.invert(problem, tolerance=1e-11, progress=False)
    return ht.analyze(problem, progress=False)


def values(function):
    return function.dat.data_ro.copy()


def close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max())


class DenseRod:
    """The linear rod in NumPy, in the order of a result's nodes, with u in units of σ."""

    def __init__(self, result, factor=1.0):
        x = nodes(result.estimate.function_space()).ravel()
        h, gaps = 1 / (len(x) - 1), np.abs(x[:, None] - x)
        self._ends, beside = np.isclose(x * (1 - x), 0), np.isclose(gaps, h)
        self.mass = h / 6 * (beside + np.diag(2 * beside.sum(1)))
        self._stiffness = (np.diag(beside.sum(1)) - beside) / h
        self._hats = np.maximum(0, 1 - np.abs(rod.POINTS - x) / h) / rod.SIGMA[:, None]
        self.F, self.w, self.z = self.jacobian(1.0), factor, values(result.estimate)
        self.H = factor * self.F.T @ self.F + self.mass + 0.01 * self._stiffness
        self.r = factor * (self.F @ self.z - rod.readings().value / rod.SIGMA)

    def jacobian(self, decay):
        matrix = self._stiffness + decay * self.mass
        matrix[self._ends] = np.eye(len(matrix))[self._ends]
        return self._hats @ np.linalg.solve(matrix, self.mass * ~self._ends[:, None])

    def posterior(self, points, errors, inverse=None):
        """Condition the Gaussian of (a, L), written out entry by entry, and map it to Δz."""
        m, n = self.F.shape
        distance = np.sqrt(12) * np.abs(rod.POINTS - rod.POINTS.T) / PRIOR["length"]
        C = (1 - PRIOR["roughness"]) * (1 + distance) * np.exp(-distance)
        C = PRIOR["size"] ** 2 * (C + PRIOR["roughness"] * np.eye(m))
        u = self.F @ self.z * rod.SIGMA
        varying = (u - np.average(u, weights=rod.SIGMA**-2)) / rod.SIGMA
        K = np.zeros((n + 1, n + 1))
        K[0, 0], K[1:, 1:] = 1, PRIOR["variation"] ** 2 / (varying @ varying) * self.F.T @ self.F
        covariance, mean = np.kron(K, C), np.zeros(m * (n + 1))
        if len(points):
            A = np.kron([[1, *(z - self.z)] for z in points], np.eye(m))
            noise = (PRIOR["noise"] * PRIOR["size"]) ** 2 * np.eye(len(A))
            gain = np.linalg.solve(A @ covariance @ A.T + noise, A @ covariance).T
            mean, covariance = gain @ np.ravel(errors), covariance - gain @ A @ covariance
        load = np.hstack([self.w * self.F.T, np.kron(np.eye(n), self.r)])
        D = -(np.linalg.inv(self.H) if inverse is None else inverse) @ load
        growth = mean[m:].reshape(n, m).T @ D @ mean
        return self.z + D @ mean + D[:, :m] @ growth, D @ covariance @ D.T


@pytest.fixture(scope="module")
def linear():
    result = solved(cells=40)
    return result, DenseRod(result)


def compare(result, dense, count, inverse=None, **options):
    generator, space = np.random.default_rng(1), result.estimate.function_space()
    points = [dense.z + (j > 0) * generator.standard_normal(len(dense.z)) for j in range(count)]
    better = [dense.jacobian(2.0) @ z + 0.5 for z in points]
    runs = [(nodal(space, z), u * rod.SIGMA) for z, u in zip(points, better, strict=True)]
    found = ht.discrepancy(result, runs or None, **PRIOR, **options)
    errors = [u - dense.F @ z for z, u in zip(points, better, strict=True)]
    mean, covariance = dense.posterior(points, errors, inverse)
    close(values(found.estimate) - dense.z, mean - dense.z)
    close(values(found.deviation), np.sqrt(np.diag(covariance)))
    sizes = np.sqrt(np.sort(np.linalg.eigvals(covariance @ dense.mass).real)[::-1][:3])
    close(found.mode_sizes[:3], sizes)
    mode = values(found.mode(0))
    close(covariance @ dense.mass @ mode, sizes[0] ** 2 * mode)
    assert found.spread == pytest.approx(np.trace(covariance @ dense.mass) ** 0.5, rel=1e-6)
    return found, mean, covariance


@pytest.mark.parametrize("count", [0, 1, 3])
def test_it_agrees_with_a_dense_gaussian_process(linear, count):
    found, mean, covariance = compare(*linear, count)
    draws = np.array([values(z) for z in found.samples(1000)])
    close(draws.mean(axis=0) - mean + np.diag(covariance) ** 0.5, np.diag(covariance) ** 0.5, 0.15)
    close(np.cov(draws.T), covariance, 0.2)


def test_the_term_of_second_order_is_the_answer_to_the_errors_change(linear):
    result, dense = linear
    L = dense.jacobian(2.0) - dense.F
    found = ht.discrepancy(result, lambda z: (dense.F + L) @ values(z) * rod.SIGMA, noise=1e-9)
    A = np.linalg.solve(dense.H, dense.F.T @ L)
    step = np.linalg.solve(np.eye(len(A)) - A, values(found.estimate) - dense.z)
    term = A @ step
    assert found.second_order == pytest.approx(np.sqrt(term @ dense.mass @ term), rel=0.01)


def test_the_projected_answer_keeps_to_the_informed_subspace(linear):
    result, dense = linear
    V = np.array([values(result.mode(j)) for j in range(result.rank)]).T
    compare(result, dense, 2, V @ np.linalg.solve(V.T @ dense.H @ V, V.T), projected=True)


@pytest.mark.slow
def test_a_factor_on_the_misfit_is_found():
    result = solved(factor=0.07)
    compare(result, DenseRod(result, 0.07), 3)


@pytest.mark.slow
def test_entries_on_a_bound_stay_and_none_passes_it():
    result = solved(upper=3.0)
    dense = DenseRod(result)
    free = np.flatnonzero(dense.z < 3.0)
    assert 0 < len(free) < len(dense.z)
    inverse = np.zeros_like(dense.H)
    inverse[np.ix_(free, free)] = np.linalg.inv(dense.H[np.ix_(free, free)])
    compare(result, dense, 0, inverse)
    found = ht.discrepancy(result, [(result.estimate, (dense.F @ dense.z - 15) * rod.SIGMA)])
    expected = dense.z + inverse @ dense.F.T @ np.full(12, 15.0)
    assert expected.max() > 3.0 and "bounds cut off" in str(found)
    close(values(found.estimate), np.minimum(expected, 3.0))
    assert max(values(z).max() for z in found.samples(20)) == 3.0


@pytest.mark.slow
def test_with_runs_that_span_the_controls_the_error_is_of_second_order():
    result, left = solved(cells=6, square=0.1), []
    space, z = result.estimate.function_space(), values(result.estimate)
    for extra in 0.2, 0.02:
        points = [nodal(space, z + 1e-3 * step) for step in [0 * z, *np.eye(len(z))]]
        runs = [(p, rod.temperature(p, fd.Constant(1 + extra), 0.1)) for p in points]
        goal = values(solved(cells=6, square=0.1, decay=1 + extra).estimate)
        found = ht.discrepancy(result, runs, noise=1e-9)
        left.append(np.linalg.norm(values(found.estimate) - goal) / np.linalg.norm(z - goal))
    assert left[0] < 0.05 and left[1] < 0.13 * left[0]


@pytest.mark.slow
def test_three_runs_of_a_function_correct_a_nonlinear_model():
    result, called = solved(square=0.1), []

    def better(z):
        called.append(values(z))
        return {"Temperature": rod.temperature(z, fd.Constant(2.0), 0.1)}

    found, z = ht.discrepancy(result, better), values(result.estimate)
    goal = values(solved(square=0.1, decay=2.0).estimate)
    assert np.linalg.norm(values(found.estimate) - goal) < np.linalg.norm(z - goal) / 3
    assert len(called) == len(found.errors) == 3 and np.array_equal(called[0], z)
    close(called[1], values(ht.discrepancy(result, better, count=1).estimate))
    same = ht.discrepancy(result, lambda _: found.predictions)
    assert (same.change, same.spread, len(same.errors)) == (0, 0, 1)


@pytest.mark.slow
def test_a_misfit_of_whole_fields_needs_only_its_data_named():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(20), "P", 1)
    data = nodal(space, 0.2 * np.sin(np.pi * nodes(space).ravel()))

    def problem(offset):
        def model(source, _):
            error = rod.temperature(source, fd.Constant(1.0)) + fd.Constant(offset) - data
            return fd.assemble(1e4 * error**2 * fd.dx), fd.assemble(source**2 * fd.dx)

        return ht.InverseProblem.from_function(model, fd.Function(space), data={"u": data})

    result = solved(problem(0.0))
    better = nodal(space, values(rod.temperature(result.estimate, fd.Constant(1.0))) + 0.01)
    found = ht.discrepancy(result, [(result.estimate, better)])
    close(values(found.estimate), values(solved(problem(0.01)).estimate))


@pytest.mark.slow
def test_experiments_with_their_own_factors_and_readings_between_steps():
    """Equal readings at one place must still get the weights of their own experiments."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(20), "P", 1)
    x, t, name = (np.ravel(c) for c in np.meshgrid([0.3, 0.6], [0.5, 1.5, 1.8], ["a", "b"]))
    table = ht.Observations(
        "u", x[:, None], np.round(t / 5, 1), time=t, experiment=name, standard_deviation=0.01
    )
    offset = 0.02 * np.sin(np.arange(len(table)))

    def problem(data):
        sensors = ht.Sensors(data, space.mesh(), {"u": [0, 1, 2]}, interpolate=True)

        def model(source, _):
            M = 0
            for experiment, factor in {"a": 0.2, "b": 3.0}.items():
                for step in range(3):
                    u = rod.temperature(
                        fd.Function(space).assign((step + 1) * source), fd.Constant(factor)
                    )
                    M += factor * sensors.misfit("u", u, step, experiment=experiment)
            return M, fd.assemble(source**2 * fd.dx)

        return ht.InverseProblem.from_function(model, fd.Function(space))

    result = solved(problem(table))
    better = table.replace(value=ht.discrepancy(result).predictions + offset)
    found = ht.discrepancy(result, [(result.estimate, better)])
    goal = solved(problem(table.replace(value=table.value - offset))).estimate
    close(values(found.estimate) - values(result.estimate), values(goal) - values(result.estimate))


def numbers(loss, offset=0.0):
    """Fit a line in SI-like units, with no regularisation."""
    data = [AdjFloat(1e9 * y) for y in (1.1, 1.9, 3.2, 3.9)]

    def model(z, _):
        terms = (loss(z[0] + 1e12 * z[1] * t + offset * t, d) for t, d in enumerate(data))
        return sum(terms) / 1e16, None

    return ht.InverseProblem.from_function(model, [1e9, 1e-3], data={"y": data})


def test_scalar_controls_without_regularisation():
    def squares(u, d):
        return (u - d) ** 2

    result = solved(numbers(squares))
    found = ht.discrepancy(result, lambda z: [z[0] + (1e12 * z[1] + 2e7) * t for t in range(4)])
    np.testing.assert_allclose(found.estimate, solved(numbers(squares, 2e7)).estimate, rtol=1e-6)
    with pytest.raises(ht.InputError, match="sum of squares"):
        ht.discrepancy(solved(numbers(lambda u, d: (u - d) ** 2 + (u - d) ** 4 / 1e16)))


def test_many_readings_keep_their_correlation_in_a_small_factor():
    points = np.random.default_rng(0).uniform(0, 2, (1500, 2))
    group = Group.of(np.arange(1500), points)
    distance = np.sqrt(12) * np.linalg.norm(points[:, None] - points, axis=2)
    held = group.vectors * group.values @ group.vectors.T + group.rest * np.eye(1500)
    assert group.vectors.shape[1] == 200
    close(held, (1 + distance) * np.exp(-distance), 0.05)


def test_bad_input_is_named(linear):
    result, z = linear[0], linear[0].estimate
    u = sample([rod.temperature(z, fd.Constant(1.0))], rod.POINTS)[0]
    for runs, options, words in [
        ([(z, u[1:])], {}, "each of 12 readings, not 11"),
        ([(z, u * np.nan)], {}, "finite"),
        ([(z, "u")], {}, "an array, Observations or a Function"),
        ([(z, rod.readings()[np.arange(12) > 0])], {}, "no row for"),
        ([(z, {"head": z})], {}, "a state for each"),
        ([(nodal(z.function_space(), 1.0), u)], {}, "first run must be at the estimate"),
        ([("z", u)], {}, "does not fit the controls"),
        ((z, u), {}, "list of pairs"),
        (None, {"length": -1}, "length must be a positive"),
        (None, {"length": [1, 2]}, "each of 1 axes"),
        (None, {"size": {"head": 1}}, "size names 'head'"),
        (None, {"roughness": 2}, "at most 1"),
        (None, {"count": 0}, "count must be"),
    ]:
        with pytest.raises(ht.InputError, match=words):
            ht.discrepancy(result, runs, **options)
    assert "Check the predictions' units" in " ".join(ht.discrepancy(result, [(z, 3 * u)]).findings)


@pytest.mark.slow
def test_the_command_takes_options_or_a_table_or_neither(tmp_path):
    folder, stored = tmp_path / "run", tmp_path / "run" / "discrepancy.json"
    main("run", ROD, "--out", folder)
    assert (
        "a reading's noise, would move source by" in main("discrepancy", folder, "--size", 2).stdout
    )
    result = solved(ht.build(ROD))
    fine = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(40), "P", 1))
    u = sample([rod.temperature(fine.interpolate(result.estimate), fd.Constant(2.0))], rod.POINTS)
    expected = ht.discrepancy(result, [(result.estimate, u)]).change
    (tmp_path / "u.csv").write_text(rod.readings().replace(value=u[0]).to_csv())
    for flags in ["--predictions", tmp_path / "u.csv"], "--set cells=40 --set decay=2 --count 1":
        main("discrepancy", folder, *(flags.split() if isinstance(flags, str) else flags))
        assert json.loads(stored.read_text())["change"] == pytest.approx(expected, rel=1e-6)
    assert "The error of the model" in (folder / "report.html").read_text()
    assert "not allowed with" in refusal(
        "discrepancy", folder, "--set", "a=1", "--predictions", "u"
    )


@pytest.mark.slow
def test_two_ranks_give_the_numbers_of_one():
    script = ROD.with_name("rod_on_ranks.py")
    for alone, shared in json.loads(python(script, ranks=2).stdout.splitlines()[-1]):
        for key, expected in alone.items():
            np.testing.assert_allclose(shared[key], expected, rtol=1e-5, err_msg=key)


@pytest.mark.parametrize("moved", [[], [0.0], [0.0, 1.0, 0.5], [1.0]])
def test_the_root_of_the_loads_covariance_squares_to_it(moved):
    rng = np.random.default_rng(0)
    count = 12
    groups = [Group.of(rows, rng.uniform(size=(6, 2))) for rows in np.arange(count).reshape(2, 6)]
    steps = rng.standard_normal((count, len(moved))) * moved
    process = Process(groups, 0.3, 0.1, steps, rng.standard_normal(steps.shape))
    weights = rng.uniform(1, 2, (count, 1))
    residual = rng.standard_normal(count)
    root = process.root(lambda block: weights * block, residual)
    matrix = root.apply(np.eye(root.size))
    np.testing.assert_allclose(root.transpose(np.eye(count)), matrix.T, atol=1e-12)
    expected = process.covariance(lambda block: weights * block, residual, np.eye(count))
    np.testing.assert_allclose(matrix @ matrix.T, expected, atol=1e-10)
