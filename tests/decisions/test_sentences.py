"""What the decisions say of several controls, of bounds and of labels, against dense algebra."""

import re

import firedrake as fd
import numpy as np
import pytest
from pyadjoint import Tape, continue_annotation, pause_annotation, set_working_tape

import hdsa_tape as ht
from hdsa_tape.analysis.phrases import resolved
from hdsa_tape.problem.matern import noise_of

QUIET = {"progress": False}
POINTS = np.linspace(0.2, 2.8, 7)
STATIONS = list("GFEDCBA")
CELLS, SIGMA = 6, 0.02
DEVIATIONS = {"tilt": 0.03, "bend": 0.01}


@ht.register("level_and_field")
def level_and_field(*, cells: int = CELLS, data=None):
    """Readings of a field, plus a level, a tilt, a bend and an offset with no deviation."""
    mesh = fd.IntervalMesh(cells, 3.0)
    V = fd.FunctionSpace(mesh, "P", 1)
    (x,) = fd.SpatialCoordinate(mesh)
    values = 100 + 0.1 * np.sin(POINTS)
    table = data or ht.Observations(
        "u", POINTS[:, None], values, standard_deviation=SIGMA, station=STATIONS
    )
    sensors = ht.Sensors(table, mesh, {"u": None})

    def model(z, theta):
        field, level = z
        u = fd.Function(fd.FunctionSpace(mesh, "P", 2))
        u.interpolate(field + level + theta["tilt"] * x + theta["bend"] * x**2 + theta["offset"])
        R = fd.assemble((field.dx(0) ** 2 + 50 * field**2 + (level - 100) ** 2) / 2 * fd.dx)
        mean = fd.assemble(u / 3 * fd.dx)
        moment = fd.assemble(theta["offset"] * x * fd.dx)
        return sensors.misfit("u", u), R, {"mean": mean, "moment": moment}

    return ht.InverseProblem.from_function(
        model,
        [
            fd.Function(V, name="field"),
            fd.Function(fd.FunctionSpace(mesh, "R", 0), name="level").assign(100.0),
        ],
        {name: fd.Constant(0.0) for name in ("tilt", "bend", "offset")},
        deviations=DEVIATIONS,
        labels={"tilt": "the tilt", "mean": "the mean head"},
        units={"field": "cm", "level": "m", "mean": "ft"},
    )


@pytest.fixture(scope="module")
def result():
    problem = ht.build("level_and_field")
    ht.invert(problem, **QUIET)
    return ht.analyze(problem, 0.01, **QUIET)


def rows_at(points, cells=CELLS):
    """Return the gradients of readings in (field, level, tilt, bend), over their noise."""
    nodes = np.linspace(0, 3, cells + 1)
    hats = [np.interp(points, nodes, unit) for unit in np.eye(cells + 1)]
    return np.column_stack([*hats, points**0, points, points**2]) / SIGMA


def dense(cells=CELLS):
    """Return the prior's precision of those, and the weight of each control's mean square."""
    h = 3 / cells
    mass, stiffness = np.zeros((2, cells + 4, cells + 4))
    for i in range(cells):
        mass[i : i + 2, i : i + 2] += h / 6 * np.array([[2, 1], [1, 2]])
        stiffness[i : i + 2, i : i + 2] += np.array([[1, -1], [-1, 1]]) / h
    others = [0] * (cells + 1) + [3, *(size**-2 for size in DEVIATIONS.values())]
    level = np.diag(np.arange(cells + 4) == cells + 1)
    return stiffness + 50 * mass + np.diag(others), {"field": mass / 3, "level": level}


def test_the_picks_lower_each_control_as_dense_algebra_does(result):
    places = np.linspace(0, 3, 9)
    found = ht.place_sensors(result, places[:, None], 2, **QUIET)
    prior, weights = dense()
    picked = [pick["location"][0] for pick in found.picks]
    expected = []
    for count in range(3):
        C = rows_at(np.append(POINTS, picked[:count]))
        X = np.linalg.inv(prior + C.T @ C)
        expected.append([np.trace(W @ X) ** 0.5 for W in weights.values()])
    expected = np.array(expected)
    table = found.tables["Standard deviations, with θ estimated too"]
    assert table["Of"].tolist() == ["field (cm, rms)", "level (m)"]
    np.testing.assert_allclose(table[["Now", "After all picks"]].T, expected[::2], rtol=1e-6)
    best = np.argmin(expected[2] / expected[0])
    picks = found.tables["The picks, each after those above it"]
    left = picks[f"Standard deviation left, of {table['Of'][best]}"]
    np.testing.assert_allclose(left, expected[1:, best], rtol=1e-6)
    assert f"of {list(weights)[best]}" in found.findings[0]
    assert "counting the error of θ" in found.findings[1]


def test_influence_is_on_the_control_that_the_leader_moves_most(result):
    effects = result.effects[result.effects.parameter == next(iter(result.ranking))]
    control = effects.control[effects.score.idxmax()]
    prior, weights = dense()
    z = slice(CELLS + 2)
    C = rows_at(POINTS)[:, z]
    gains = np.linalg.solve(prior[z, z] + C.T @ C, C.T)
    variances = np.diag(gains.T @ weights[control][z, z] @ gains)
    found = ht.influence(result)
    np.testing.assert_allclose(found.effects["u"], variances**0.5, rtol=1e-6)
    assert f"most to {control}." in found.findings[0]
    assert f"with {variances.max() / variances.sum():.0%} of the variance" in found.findings[0]
    order = [STATIONS[i] for i in np.argsort(-variances)]
    assert f"sensor of station {order[0]} at" in found.findings[0]
    assert next(iter(found.tables.values())).Station[0] == order[0]


def map_gap(texts):
    """Return the rms that some sentences give a map, and the one that they quote."""
    (text,) = [text for text in texts if text.startswith("The map of")]
    return tuple(map(float, re.search(r"has (\S+) .*and not the (\S+) ", text).groups()))


def test_a_map_of_deviations_with_another_rms_is_told_from_the_sentence(result):
    alike = ht.posterior(result, sensitivities=False, test=False, **QUIET)  # to 2.4%
    assert "map_gap" not in [note.code for note in alike.notes]
    cells = 24
    problem = ht.build("level_and_field", cells=cells)
    ht.invert(problem, **QUIET)
    result = ht.analyze(problem, 0.01, **QUIET)
    prior, weights = dense(cells)
    W = weights["field"]
    C = rows_at(POINTS, cells)
    H = prior + C.T @ C
    z = slice(cells + 2)
    inverse = np.linalg.inv(H[z, z])
    D = inverse @ H[z, cells + 2 :] * list(DEVIATIONS.values())
    for answer, X in [
        (ht.posterior(result, sensitivities=False, test=False, **QUIET), inverse + D @ D.T),
        (ht.marginalize(result, **QUIET), np.linalg.inv(H)[z, z]),
    ]:
        nodal = np.sqrt(np.diag(X))
        expected = np.sqrt([nodal @ W[z, z] @ nodal, np.trace(W[z, z] @ X)])
        assert map_gap(answer.findings) == pytest.approx(expected, rel=5e-3)
        assert next(iter(answer.tables.values())).Of[:2].tolist() == [
            "field (cm, values as means, the rest as rms)",
            "level (m)",
        ]
        assert "field (cm, rms)" in str(answer)


def test_a_row_of_refine_is_the_ranking_s_and_agrees_with_itself(result):
    found = ht.refine(result, cells=24, **QUIET)
    table = found.tables["The effects"].dropna()
    np.testing.assert_allclose(table.Change, abs(table.After / table.Before - 1))
    for name in DEVIATIONS:
        effects = result.effects[result.effects.parameter == name]
        first, *others = table[table.Parameter == name].itertuples()
        assert abs(first.Before) == pytest.approx(effects.rms[effects.score.idxmax()])
        assert all(row.Settled == "no" for row in others)
    row = found.tables["The forecasts"].iloc[0]
    values = [ht.forecast(own).values["mean"] for own in (result, found.result)]
    assert [row.Before, row.After] == pytest.approx(values, rel=1e-12)
    assert any("the mean head moves by under 0.01%" in text for text in found.findings)


@pytest.mark.parametrize("deviations", [None, {"offset": 0}])
def test_forecast_names_a_parameter_that_is_taken_as_exact(result, deviations):
    found = ht.forecast(result, deviations=deviations)
    assert found.findings[1].endswith("but it depends on offset.")
    table = found.tables["What parameters taken as exact do to moment"]
    assert table[["Parameter", "Total"]].values.tolist() == [["offset", pytest.approx(4.5)]]


def test_sentences_use_the_labels_and_attributes_keep_the_names(result):
    spread = ht.posterior(result, sensitivities=False, **QUIET)
    marginal = ht.marginalize(result, **QUIET)
    for answer in spread, marginal, ht.budget(result), ht.influence(result):
        assert any(re.search(r"the mean head.*\d ft", text) for text in answer.findings)
    assert any(re.match(r"The mean head.*\d ft", text) for text in ht.forecast(result).findings)
    assert list(spread.quantities) == list(marginal.values) == ["mean", "moment"]
    verified = ht.verify(result, 2, **QUIET)
    assert "the tilt" in verified.findings[0]
    assert {entry["label"] for entry in verified.parameters} == set(DEVIATIONS)
    assert ht.predict(result, {"tilt": 0.1}).findings[0].startswith("With the tilt changed, ")
    text = next(text for text in marginal.findings if "the mean head" in text)
    value, error = map(float, re.search(r"is (\S+) ± (\S+) ft", text).groups())
    assert abs(value - marginal.values["mean"]) < error / 20
    assert text.endswith("counting the error of θ.")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (102.18304, 0.00586, "102.1830"),
        (-0.1315, 0.496, "-0.13"),
        (28585.7, 1710, "28600"),
        (5.01234e-6, 2e-8, "5.012e-6"),
        (0.0996, 0.0996, "0.10"),
        (1e-9, 1.0, "0"),
        (1 / 3, 0.0, "0.333333"),
    ],
)
def test_a_value_ends_at_the_second_digit_of_its_error(value, error, text):
    assert resolved(value, error) == text


def linear(A, B, data, prior, **options):
    """Return the analysis of ½‖A z + B θ − data‖² + ½ prior ‖z‖², which forecasts z₀ + θ₀."""
    G = np.hstack([A, B])
    size = A.shape[1]

    def model(controls, theta):
        z = controls["z"]
        r = G @ np.append(z, list(theta.values())) - data
        slope = np.isin(np.arange(G.shape[1]), [0, size]) * 1.0
        R = ht.Term(prior * z @ z / 2, prior * z, prior * np.eye(size))
        return ht.Term(r @ r / 2, G.T @ r, G.T @ G), R, {"q": ht.Term(z[0] + theta["a"], slope)}

    theta = dict.fromkeys("ab"[: B.shape[1]], 0.0)
    problem = ht.InverseProblem.from_arrays(model, {"z": np.zeros(size)}, theta, **options)
    ht.invert(problem, **QUIET)
    return ht.analyze(problem, 1e-3, **QUIET)


def test_the_map_of_an_effect_with_many_parts_is_told_from_its_rms():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "P", 1)

    def model(z, theta):
        return fd.assemble(50 * (z - theta["a"]) ** 2 * fd.dx), fd.assemble(z**2 / 2 * fd.dx)

    problem = ht.InverseProblem.from_function(
        model, fd.Function(V), {"a": fd.Function(V)}, deviations={"a": 1.01}
    )
    # z = a/1.01, so its nodes have independent errors of 1, and a cell's mean square is 2/3.
    result = ht.analyze(problem, **QUIET)
    assert map_gap(result.diagnostics["findings"]) == pytest.approx((1, (2 / 3) ** 0.5), rel=1e-3)
    assert "by 0.82 rms, as a standard deviation that peaks at 1." in " ".join(str(result).split())


@pytest.mark.parametrize("eigensolver", ["auto", "factor", "capped"])
def test_the_peak_of_an_effect_is_that_of_the_whole_change(eigensolver):
    mesh = fd.UnitIntervalMesh(4)
    (x,) = fd.SpatialCoordinate(mesh)
    weight = fd.conditional(x < 0.5, 99.0, 0.5)

    def model(z, theta):
        misfit = fd.assemble(weight * (z - theta["a"]) ** 2 / 2 * fd.dx)
        return misfit, fd.assemble(z**2 / 2 * fd.dx)

    start = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    problem = ht.InverseProblem.from_function(
        model, start, {"a": fd.Constant(0.0)}, deviations={"a": 0.5}, labels={"a": "the level"}
    )
    result = ht.analyze(problem, eigensolver=eigensolver, **QUIET)
    # z = 0.99 a in the informed half, and a/3 in the other.
    assert result.effects.whole[0] == pytest.approx(0.5 * np.hypot(0.99, 1 / 3) / 2**0.5, rel=3e-3)
    assert result.effects.whole_largest[0] == pytest.approx(0.5 * 0.99, rel=3e-3)
    assert result.effects.loc[0, ["label", "error"]].tolist() == ["the level", "+0.5"]


def test_budget_advises_no_measurement_that_it_would_call_too_slight():
    # The variance is 1 from the noise, and 0.0162 and 0.008 from θ: a alone gains 0.8%.
    deviations = {"a": 0.0162**0.5, "b": 0.008**0.5}
    result = linear(np.eye(1), np.ones((1, 2)), np.ones(1), 1e-9, deviations=deviations)
    assert "Measuring a and b exactly would lower it by 1.2%" in ht.budget(result).findings[0]


def test_a_clipped_prediction_has_the_quantities_of_forecast():
    # z₀ = (100/101) (0.1 − a), which crosses its bound.
    A = 10 * np.eye(2)
    result = linear(A, A[:, :1], np.ones(2), 1.0, bounds=(0, None))
    found = ht.predict(result, {"a": 0.5})
    assert found.estimate[0] == 0 and found.notes[-1].warns
    assert found.values["q"] == pytest.approx((10 + 0.5) / 101)


@pytest.mark.parametrize(("crossing", "warns"), [(10.0, True), (300.0, False)])
def test_another_leader_is_a_warning_only_near_the_result_or_the_choice(crossing, warns):
    # In standard errors the effects are 900/√(900 + γ) and b 4000/√(4000 + γ).
    A = np.diag([900.0, 4000.0]) ** 0.5
    deviations = {"a": 1.0, "b": 900 / 4000 * ((4000 + crossing) / (900 + crossing)) ** 0.5}
    data = np.array([2**0.5 * (900 + 50) / 50, 0])  # so that 2M = 2 at γ = 50
    result = linear(A, A, data, 1.0, deviations=deviations)
    choice = ht.choose_weight(result, data_count=2, **QUIET)
    assert choice.weight == pytest.approx(50, rel=1e-2)
    (note,) = [note for note in choice.notes if note.code == "leader_changes"]
    assert note.warns == warns and "the present weight" in note.text
    assert choice.searched == pytest.approx((choice.curve.weight.min(), choice.curve.weight.max()))


def test_a_budget_that_was_cut_short_is_not_exact_and_places_its_nodes():
    mesh = fd.IntervalMesh(400, 3.0)
    V = fd.FunctionSpace(mesh, "P", 1)

    def model(z, theta):
        misfit = fd.assemble(200 * (z + theta["f"] - 1) ** 2 * fd.dx)
        return misfit, fd.assemble((z.dx(0) ** 2 + z**2) * fd.dx)

    problem = ht.InverseProblem.from_function(
        model, fd.Function(V), {"f": fd.Function(V)}, deviations={"f": ht.Matern(V, 1.0, 2.0)}
    )
    ht.invert(problem, **QUIET)
    found = ht.budget(ht.analyze(problem, 10, max_actions=60, **QUIET))
    assert "max_actions" in [note.code for note in found.notes]
    assert not found._summary.exact_posterior
    node = found.estimate.measure_next[0][1]
    assert f"f[{node}] at ({mesh.coordinates.dat.data_ro[node]:.7g})" in found.findings[0]


def test_the_covariance_of_a_matern_field_leaves_the_tape_alone():
    field = ht.Matern(fd.FunctionSpace(fd.UnitIntervalMesh(4), "P", 1), 1.0, 1.0)
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            noise_of(field)
        finally:
            pause_annotation()
    assert not tape.get_blocks()
