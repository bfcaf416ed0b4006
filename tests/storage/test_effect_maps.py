"""The map of an effect is what the estimate really does, or else says that it is a part."""

import firedrake as fd
import numpy as np
import pytest
from matplotlib.figure import Figure

from hdsa_tape import InputError, InverseProblem, Parameter, analyze, invert, load, predict
from hdsa_tape.report.amounts import effect as sentence
from hdsa_tape.storage.maps import informed_maps, result_maps
from support.processes import python

CELLS = 60
PLACES = np.linspace(0, 1, CELLS + 1)[:, None]
PART = "the part in the informed directions"


def ringing(*, inverted=True):
    """The error of `front` makes a layer at x = 1, which the few informed cosines ring around."""
    mesh = fd.UnitIntervalMesh(CELLS)
    (x,) = fd.SpatialCoordinate(mesh)
    reals = fd.FunctionSpace(mesh, "R", 0)

    def model(z, theta):
        layer = theta["front"] * fd.exp(60 * (x - 1))
        residual = z - 1 - layer - theta["tilt"] * x - theta["rough"]
        prior = fd.assemble((0.01 * z**2 + 1e-3 * z.dx(0) ** 2) / 2 * fd.dx)
        return fd.assemble(residual**2 / 2 * fd.dx), prior

    parameters = {
        "front": Parameter(fd.Function(reals), deviation=2.0),
        "tilt": Parameter(fd.Function(reals), deviation=0.01),
        "rough": Parameter(fd.Function(fd.FunctionSpace(mesh, "DG", 0)), deviation=0.1),
    }
    start = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="bed")
    problem = InverseProblem.from_function(model, start, parameters)
    if inverted:
        invert(problem)
    return problem


def effect(maps, name):
    return next(own for own in maps if own.parameter == name and "effect" in own.kind)


def title(result, **options):
    return " ".join(result.plot(Figure().subplots(), **options).get_title().split())


@pytest.fixture(scope="module")
def problem():
    return ringing()


@pytest.fixture(scope="module")
def result(problem):
    return analyze(problem, eigensolver="lanczos")


@pytest.fixture(scope="module")
def inverted_again(result):
    change = predict(result, {"front": 2.0}, exact=True).estimate.dat.data_ro
    change = change - result.estimate.dat.data_ro
    return change[np.argsort(result.estimate.function_space().mesh().coordinates.dat.data_ro)]


@pytest.mark.parametrize("eigensolver", ["lanczos", "factor", "capped"])
def test_the_map_is_that_of_inverting_again(problem, inverted_again, eigensolver):
    most = 6 if eigensolver == "capped" else None  # or all its eigenpairs would fit
    result = analyze(problem, eigensolver=eigensolver, max_actions=most)
    assert result.has_eigenpairs == (eigensolver == "lanczos")
    whole = effect(result_maps(result), "front")
    part = effect(informed_maps(result), "front")
    size = np.linalg.norm(inverted_again)
    assert np.linalg.norm(whole.sample(PLACES) - inverted_again) < 0.005 * size
    assert np.linalg.norm(part.sample(PLACES) - inverted_again) > 0.2 * size
    assert PART in part.title and PART not in whole.title
    assert result.effects.whole_largest[0] == pytest.approx(inverted_again.max(), rel=0.005)
    assert "Its map shows the whole change, and holds to 1%" in " ".join(str(result).split())


def test_a_folder_has_both_and_each_figure_says_which(result, inverted_again, tmp_path):
    result.save(tmp_path)
    for own in result, load(tmp_path):
        assert "rms in all (the ranking counts" in title(own, kind="effect")
        assert PART in title(own, kind="informed_effect")
        assert not any(name.startswith("informed") for name in own.to_xarray())
        grid = own.to_xarray(maps=["effect_front", "informed_effect"])
        assert PART in grid["informed_effect_front"].long_name
        expected = np.interp(grid.x, PLACES[:, 0], inverted_again)
        assert grid["effect_front"].values == pytest.approx(expected, abs=0.005)
    assert "rms in all (the ranking counts" in (tmp_path / "report.html").read_text()


def test_an_error_of_many_parts_has_a_deviation_and_no_limit(problem, result):
    assert PART in title(result, kind="effect", parameter="rough")  # a few draws make no map
    unprojected = analyze(problem, projected=False)
    exact = effect(result_maps(unprojected), "rough").sample(PLACES)
    by_factor = effect(result_maps(analyze(problem, eigensolver="factor")), "rough")
    assert by_factor.sample(PLACES) == pytest.approx(exact, rel=0.01)
    said = sentence(unprojected, unprojected.impact.parameters[2])
    assert said.endswith(f"as a standard deviation that peaks at {exact.max():.2g}.")
    with pytest.raises(InputError, match="counts all of this effect"):
        title(unprojected, kind="informed_effect")


def test_away_from_a_minimum_the_map_is_the_informed_part():
    result = analyze(ringing(inverted=False), eigensolver="lanczos")
    assert PART in title(result, kind="effect")
    assert PART in effect(result_maps(result), "front").title


@pytest.mark.slow
def test_two_ranks_save_the_same_map(inverted_again, tmp_path):
    script = "from storage.test_effect_maps import *; analyze(ringing()).save('run')"
    python("-c", script, ranks=2, cwd=tmp_path)
    loaded = load(tmp_path / "run")
    found = effect(result_maps(loaded), "front").sample(PLACES)
    assert found == pytest.approx(inverted_again, abs=0.005)
    assert loaded.effects.whole_largest[0] == pytest.approx(found.max())
