"""What is said of a J that is no negative log posterior, and of an estimate far from its prior."""

import firedrake as fd
import numpy as np
import pytest

import hdsa_tape as ht

MESH = fd.IntervalMesh(20, 1e3)
SPACE = fd.FunctionSpace(MESH, "P", 1)
(X,) = fd.SpatialCoordinate(MESH)
PLACES = np.linspace(0, 1e3, 25)[:, None]
NOISE = 0.1 * np.random.default_rng(0).standard_normal((2, 25))


def real(value):
    return fd.Function(fd.FunctionSpace(MESH, "R", 0), val=value)


def sensors_of(level=1.0, **options):
    tables = [
        ht.Observations(name, PLACES, level + noise, standard_deviation=0.1)
        for name, noise in zip("uv", NOISE, strict=True)
    ]
    return ht.Sensors(tables[0] + tables[1], MESH, {"u": None, "v": None}, **options)


def analysed(terms, control=None, **options):
    """Analyse the problem whose M and R are `terms(z, u)`, where u = z + θ is a field."""

    def model(z, theta):
        return terms(z, fd.Function(SPACE).interpolate(z + theta["offset"]))

    control = real(0.5) if control is None else control
    problem = ht.InverseProblem.from_function(
        model, control, {"offset": real(0.0)}, deviations={"offset": 0.01}, **options
    )
    ht.invert(problem, progress=False)
    return ht.analyze(problem, trial=False, progress=False)


def warnings_of(answer):
    return [note.text for note in answer.notes if note.warns]


def warned(result, words):
    return [text for text in result.diagnostics["warnings"] if words in text]


@pytest.mark.slow
def test_replay_knows_the_factors_too():
    s = sensors_of()

    def model(z, theta):
        u = fd.Function(SPACE)
        fd.solve((u - fd.exp(z) - theta["offset"]) * fd.TestFunction(SPACE) * fd.dx == 0, u)
        M = 3 * s.misfit("u", u) + s.misfit("v", u) / 2
        return M, fd.assemble(1e-3 * z**2 * fd.dx)

    problem = ht.InverseProblem.from_function(
        model, fd.Function(SPACE), {"offset": fd.Function(SPACE)}
    )
    result = ht.analyze(problem, engine="replay", trial=False, progress=False)
    assert result.fit.factors == pytest.approx((0.5, 3))


@pytest.mark.parametrize(("a", "b", "words"), [(25, 25, "were 0.2 times"), (1, 4, "from 1 to 4")])
def test_a_factor_on_a_misfit_is_named(a, b, words, tmp_path):
    s = sensors_of()
    result = analysed(lambda z, u: (a * s.misfit("u", u) + s.misfit("v", u) * b, None))
    assert result.fit.factors == pytest.approx((a, b)) and warned(result, words)
    assert result.estimates.standard_error.iloc[0] == pytest.approx(0.1 / np.sqrt(25 * (a + b)))
    result.save(tmp_path)
    assert ht.load(tmp_path).fit == result.fit


def test_a_function_of_a_misfit_is_named_with_its_slope():
    s = sensors_of()
    result = analysed(lambda z, u: ((s.misfit("u", u) + s.misfit("v", u)) ** 0.5, None))
    slope = 0.5 / np.sqrt(result.fit.residuals.chi_squared.sum() / 2)
    assert result.fit.factors == pytest.approx((slope, slope)) and warned(result, "nonlinear")


def test_a_misfit_counts_as_often_as_it_is_added():
    s = sensors_of()
    result = analysed(
        lambda z, u: (s.misfit("u", u) + s.misfit("u", u) + 0 * s.misfit("v", u), None)
    )
    assert result.fit.factors == (2, 2) and warned(result, "25 of the table's readings are no part")


def test_other_terms_are_no_scaling_and_a_penalty_is_no_misfit():
    s = sensors_of()

    def terms(z, u):
        reading = (fd.assemble(u**2 * fd.dx) / 1e3 - 1) ** 2
        penalty = fd.assemble(1e-3 * u**2 * fd.dx)
        return (2 * s.misfit("u", u)) / 2 + s.misfit("v", u) + reading + penalty + 7, None

    result = analysed(terms)
    assert result.fit.caveat() is None and not result.diagnostics["warnings"]


@pytest.mark.parametrize(
    ("misfit", "is_integral"),
    [
        (lambda z, u: fd.assemble((u - X / 1e3) ** 2 * fd.dx) / 1e3, True),
        (lambda z, u: fd.assemble((u - X / 1e3) ** 2 * fd.dx) ** 0.5, True),
        (lambda z, u: (fd.assemble(u * fd.dx) - 1e3) ** 2, False),
        (lambda z, u: (1 + (fd.assemble(u**2 * fd.dx) / 1e3 - 1) ** 2) ** 0.5, False),
    ],
)
def test_an_integral_is_told_from_a_reading_of_one(misfit, is_integral):
    result = analysed(lambda z, u: (misfit(z, u), None), observations=sensors_of().observations)
    assert result.fit.integral == is_integral == (result.fit.chi_squared is None)
    assert ("an integral over the mesh" in " ".join(str(result).split())) == is_integral
    for answer in ht.posterior(result, progress=False), ht.budget(result):
        assert (
            any("an integral over the mesh" in text for text in warnings_of(answer)) == is_integral
        )


def test_weights_get_no_chi_squared_and_no_verdict(tmp_path):
    def fitted(**options):
        s = sensors_of(**options)
        return analysed(lambda z, u: (s.misfit("u", u) + s.misfit("v", u + X / 1e2), None))

    noise, some, weights = fitted(), fitted(as_weights=["v"]), fitted(as_weights=True)
    assert noise.objective == some.objective == weights.objective
    assert warned(noise, "stated noise") and not weights.diagnostics["warnings"]
    assert weights.fit.chi_squared is None and weights.fit.residuals.chi_squared.isna().all()
    expected = np.mean((float(some.estimate) - 1 - NOISE[0]) ** 2) / 0.01
    assert some.fit.chi_squared == pytest.approx(expected)
    assert "are weights, and no noise levels" in " ".join(str(weights).split())
    assert any("are weights" in text for text in warnings_of(ht.budget(weights)))
    weights.save(tmp_path)
    assert ht.load(tmp_path).fit.chi_squared is None
    with pytest.raises(ht.InputError, match="as_weights"):
        sensors_of(as_weights=["w"])


def with_prior(level, penalty, control=None, **options):
    s = sensors_of(level, as_weights=options.pop("as_weights", False))

    def terms(z, u):
        R = fd.assemble(penalty(z) / 2e3 * fd.dx(domain=MESH))
        return s.misfit("u", u) + s.misfit("v", u), R

    return warned(analysed(terms, control, **options), "contradicts its prior")


def test_a_number_far_from_its_prior_is_named():
    assert "lies 16 of the prior's standard" in with_prior(16, lambda z: z**2)[0]
    assert not with_prior(3, lambda z: z**2)
    assert not with_prior(16, lambda z: z**2, as_weights=True)


def test_a_bound_hides_no_conflict_and_makes_none():
    assert "lies 12 of" in with_prior(16, lambda z: z**2, bounds=(0.0, 12.0))[0]
    assert not with_prior(11, lambda z: z**2, fd.Constant(13.0), bounds=(12.0, 20.0))


def test_a_field_far_from_its_prior_is_named():
    def proper(z):
        return z**2 + (300 * z.dx(0)) ** 2

    assert "the mean of" in with_prior(16, proper, fd.Function(SPACE))[0]
    assert not with_prior(2, proper, fd.Function(SPACE))


def test_a_singular_prior_is_contradicted_by_a_slope_and_not_by_a_level():
    def seminorm(z):
        return (1e3 * z.dx(0)) ** 2

    assert not with_prior(1e3, seminorm, fd.Function(SPACE))
    assert with_prior(16 * PLACES[:, 0] / 1e3, seminorm, fd.Function(SPACE))
