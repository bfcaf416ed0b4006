"""All decisions tell one story, and tell it in any units."""

import re
from functools import cache

import firedrake as fd
import numpy as np
import pytest

import hdsa_tape as ht

QUIET = {"progress": False}
UNITS = {
    "mesh": {"length": 1e5},
    "control": {"source_unit": 1e-9, "level_unit": 1e6},
    "parameter": {"decay_unit": 1e-12, "wall_unit": 1e4},
}


@ht.register("strip")
def strip(
    *,
    cells: int = 6,
    seed: int = 0,
    with_level: bool = False,
    length: float = 1.0,
    source_unit: float = 1.0,
    level_unit: float = 1.0,
    decay_unit: float = 1.0,
    wall_unit: float = 1.0,
):
    """A source in a strip of 3 by 0.5 lengths, and perhaps the level of the readings."""
    rng = np.random.default_rng(seed)
    mesh = fd.RectangleMesh(cells, cells // 2, 3 * length, 0.5 * length)
    V = fd.FunctionSpace(mesh, "P", 1)
    x, y = fd.SpatialCoordinate(mesh)
    L, per_source, per_level, per_decay, per_wall = map(
        fd.Constant, (length, source_unit, level_unit, decay_unit, wall_unit)
    )
    points = rng.uniform(0.05, 0.95, (14, 2)) * [3, 0.5]
    values = 0.5 + 0.2 * np.sin(points[:, 0]) + 0.02 * rng.standard_normal(14)
    table = ht.Observations("u", points * length, values, standard_deviation=0.02)
    sensors = ht.Sensors(table, mesh, {"u": None})
    dx = fd.dx(degree=3)

    def model(z, theta):
        source = (z[0] if with_level else z) / per_source
        u, v = fd.Function(V), fd.TestFunction(V)
        decay = theta["decay"] / per_decay
        F = L**2 * fd.dot(fd.grad(u), fd.grad(v)) + (decay * u + u**3 - source) * v
        fd.solve(F / L**2 * dx == 0, u, fd.DirichletBC(V, theta["wall"] / per_wall, 1))
        level = z[1] / per_level if with_level else fd.Constant(0.0)
        roughness = L**2 * fd.dot(fd.grad(source), fd.grad(source))
        R = fd.assemble((roughness + (source - 1) ** 2 + 20 * level**2) / L**2 * dx)
        mean = fd.assemble(u / L**2 * dx)
        return sensors.misfit("u", theta["gain"] * u + level), R, {"mean": mean}

    source = fd.Function(V, name="source").assign(source_unit)
    wall = fd.Function(V).assign(0.5 * wall_unit)
    sizes = 10 ** rng.uniform(-1.6, -0.4, 3)
    return ht.InverseProblem.from_function(
        model,
        [source, fd.Constant(0.01 * level_unit)] if with_level else source,
        {
            "decay": fd.Constant(decay_unit),
            "wall": ht.Parameter(wall, basis={"mean": 1.0, "tilt": 4 * y / L - 1}),
            "gain": fd.Constant(1.0),
        },
        deviations={
            "decay": sizes[0] * decay_unit,
            "wall": sizes[1] * wall_unit / 3,
            "gain": sizes[2] / 2,
        },
        region=x > 0.9 * L,
        labels=["the source", "the level"][: 1 + with_level],
    )


@cache
def answers(seed, with_level, units=None):
    options = UNITS.get(units, {})
    problem = ht.build("strip", seed=seed, with_level=with_level, **options)
    ht.invert(problem, **QUIET)
    result = ht.analyze(problem, 0.1, **QUIET)
    places = np.random.default_rng(1).uniform(0.05, 0.95, (12, 2)) * [3, 0.5]
    return {
        "result": result,
        "verify": ht.verify(result, 2, **QUIET),
        "refine": ht.refine(result, cells=12, **QUIET),
        "weight": ht.choose_weight(result, "evidence", **QUIET),
        "sample": ht.global_indices(result, 3, **QUIET),
        "forecast": ht.forecast(result),
        "budget": ht.budget(result),
        "posterior": ht.posterior(result, sensitivities=False, **QUIET),
        "marginal": ht.marginalize(result, **QUIET),
        "influence": ht.influence(result),
        "place": ht.place_sensors(result, places * options.get("length", 1), 2, **QUIET),
        "discrepancy": ht.discrepancy(result),
    }


def story(found):
    """Return the leaders, the verdicts and the advice, and the numbers that have no unit."""
    result = found["result"]
    budget = found["budget"]
    effects = found["influence"].effects["u"]
    words = {
        "ranking": list(result.ranking),
        "at twice": list(result.at(0.2).ranking),
        "warnings": len(result.diagnostics["warnings"]),
        "verified": [entry["label"] for entry in found["verify"].parameters],
        "unsettled": found["refine"].unsettled,
        "same ranking": found["refine"].same_ranking,
        "at the weight": list(found["weight"].ranking),
        "stability": found["sample"].stability,
        "forecast": list(found["forecast"].effects["mean"]),
        "measure": [entry[:2] for entry in budget.estimate.measure_next],
        "for the mean": [entry[:2] for entry in budget.quantities["mean"].measure_next],
        "sensors": np.argsort(effects).tolist(),
        "picks": [pick["rows"] for pick in found["place"].picks],
        "model error": re.search("move (.*) by", found["discrepancy"].findings[0])[1],
    }
    for kind, answer in list(found.items())[1:]:
        words[f"warnings of {kind}"] = [note.code for note in answer.notes if note.warns]
    numbers = [
        result.diagnostics["trial"]["holds_up_to"],
        *(entry["valid_up_to"] / entry["deviation"] for entry in found["verify"].parameters),
        *found["refine"].effect_changes.values(),
        *budget.estimate.set_shares.values(),
        *(effects / effects.max()),
        *(found["place"].gains / found["place"].variance),
    ]
    return words, numbers


CASES = [(0, True), *(pytest.param(s, s % 2 == 0, marks=pytest.mark.slow) for s in range(1, 5))]


@pytest.mark.slow
@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize(("seed", "with_level"), CASES)
def test_units_change_no_leader_verdict_or_advice(seed, with_level, units):
    words, numbers = story(answers(seed, with_level))
    other_words, other_numbers = story(answers(seed, with_level, units))
    assert other_words == words
    np.testing.assert_allclose(other_numbers, numbers, rtol=1e-3, atol=1e-6)
    weights = (answers(seed, with_level, *other)["weight"].weight for other in ((), (units,)))
    assert next(weights) == pytest.approx(next(weights), rel=0.03)


@pytest.mark.parametrize(("seed", "with_level"), CASES)
def test_all_name_the_same_leader_and_the_same_standard_deviation(seed, with_level):
    found = answers(seed, with_level, "mesh")
    result = found["result"]
    leader = next(iter(result.ranking))
    shares = found["budget"].estimate.set_shares
    curve = found["weight"].curve
    assert found["verify"].parameters[0]["parameter"] == leader
    assert max(shares, key=shares.get) == leader
    assert curve[curve.weight == 1].ranking.iloc[0] == pytest.approx(result.ranking, rel=1e-3)
    assert found["sample"].findings[0].startswith(f"Of 3 samples of θ, {leader} leads the ranking")
    assert next(iter(found["refine"].effect_changes)) == leader
    of_mean = found["budget"].quantities["mean"]
    effects = found["forecast"].effects["mean"]
    variance = of_mean.from_parameters**2
    assert {name: x**2 / variance for name, x in effects.items()} == pytest.approx(
        of_mean.set_shares
    )
    assert f"most on {next(iter(effects))}:" in found["forecast"].findings[0]

    posterior = found["posterior"]
    totals = [x["total"] for x in (*posterior.controls.values(), posterior.quantities["mean"])]
    assert [x.total for x in (*found["budget"].controls.values(), of_mean)] == pytest.approx(totals)
    beside = found["marginal"].tables["With θ fixed, and with θ uncertain"]
    assert beside["Standard deviation, fixed (with θ's error)"].tolist() == pytest.approx(totals)
    first = found["budget"].findings[0].partition(":")[0]
    assert any(sentence.startswith(f"{first}.") for sentence in posterior.findings)
    if not with_level:
        assert f"is now {first.partition(' is ')[2]}." in found["place"].findings[1]


def test_the_standard_deviation_is_the_rms_of_the_error_over_the_region():
    found = answers(0, True, "mesh")
    result = found["result"]
    V = result.estimate[0].function_space()
    inside = fd.conditional(fd.SpatialCoordinate(V.mesh())[0] > 0.9e5, 1.0, 0.0)
    W = fd.assemble(inside * fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx).petscmat[:, :]
    point = ht.linearize(result.problem)
    gamma = np.linalg.inv(point.hessian(np.eye(len(point.z))))
    deviations = result.problem.deviations
    changes = [deviations[name] * x.T for name, x in point.action(gamma)[1].items()]
    covariance = gamma + sum(x @ x.T for x in changes)
    expected = [np.trace(W @ covariance[:-1, :-1]) / W.sum(), covariance[-1, -1]]
    assert [x.total**2 for x in found["budget"].controls.values()] == pytest.approx(expected)
    table = result.effects.set_index(["control", "parameter"]).whole["source"]
    whole = [np.sqrt(np.trace(x[:-1].T @ W @ x[:-1]) / W.sum()) for x in changes]
    assert table[list(deviations)].tolist() == pytest.approx(whole, rel=5e-3)
    assert "wall[tilt]" in str(found["budget"])
