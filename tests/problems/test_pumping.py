"""The pumping problem against Theis's solution, at sites of several scales."""

import json

import numpy as np
import pytest
from scipy.special import exp1

from hdsa_problems.pumping import true_ln_T
from hdsa_problems.well_tests import fit_theis, read_campaign
from hdsa_tape import InputError, analyze, build, check, invert
from support.processes import python
from support.public_data import public_file

slow = pytest.mark.slow
SMALL = {"cells": 10, "steps": 2}
PLACES = {"PW 1": (0, 0), "7": (1, 0.2), "Brunnen-ü": (-0.4, 0.9), "far": (-2, -3)}
SKINS = {"PW 1": 3.0, "7": -1.0}


def site(folder, *, size=10.0, T=1e-3, S=1e-4, origin=(0, 0), rates=(2e-3, 5e-3), edit=str):
    """Write the tables of a uniform aquifer, whose wells are about `size` apart."""
    xy = {name: origin + size * np.array(place) for name, place in PLACES.items()}
    wells = [f"{name},{x:.17g},{y:.17g},{size / 100}" for name, (x, y) in xy.items()]
    rows = []
    for (pumped, skin), rate in zip(SKINS.items(), rates, strict=True):
        for name, place in xy.items():
            r = np.linalg.norm(place - xy[pumped]) or size / 100
            for t in size**2 * S / T * np.geomspace(0.5, 200, 8):
                W = exp1(r**2 * S / (4 * T * t)) + 2 * skin * (name == pumped)
                rows.append(f"{pumped},{name},{rate},{t:.9g},{rate * W / (4 * np.pi * T):.9g}")
    texts = {
        "wells": ["well,x_m,y_m,radius_m", *wells],
        "readings": ["pumped,observed,rate_m3_per_s,time_s,drawdown_m", *rows],
    }
    for name, lines in texts.items():
        (folder / f"{name}.csv").write_text(edit("\n".join(lines) + "\n"), encoding="utf-8")
    return {name: folder / f"{name}.csv" for name in texts}


SITES = {
    "map coordinates": {"origin": (512345.6, 5412345.7)},
    "kilometres of clay": {"size": 800.0, "T": 2e-7, "S": 1e-6, "rates": (1e-6, -3e-6)},
}


@pytest.mark.parametrize("name", SITES)
def test_theis_fit_finds_a_uniform_aquifer(name, tmp_path):
    given = {"T": 1e-3, "S": 1e-4} | SITES[name]
    found, _ = fit_theis(read_campaign(**site(tmp_path, **given)))
    np.testing.assert_allclose([found.ln_T, found.ln_S], np.log([given["T"], given["S"]]), 1e-5)
    assert found.skins == pytest.approx(SKINS, abs=1e-3)


@slow
def test_model_converges_to_theis_inside_and_outside_the_pumped_wells(tmp_path):
    files = site(tmp_path, **SITES["kilometres of clay"], **SITES["map coordinates"])

    def error(**options):
        problem = build("pumping", **files, standard_deviation=1, **options)
        values = problem.observations.value
        return np.sqrt(2 * float(problem.functional.functional) / (values @ values))

    coarse, fine = error(cells=12, steps=3), error()
    assert fine < 0.01 and fine < coarse / 3


@slow
def test_generated_site_passes_the_check_and_shows_its_lenses():
    problem = build("pumping", pumped_wells=False, **SMALL)
    assert not any(name.startswith("skin") for name in problem.parameters)
    assert check(problem, engine="frozen").passed
    invert(problem, tolerance=1e-4, progress=False)
    estimate = analyze(problem, progress=False).estimate
    space = estimate.function_space()
    near = np.hypot(*space.mesh().coordinates.dat.data_ro.T) < 20
    assert np.corrcoef(estimate.dat.data_ro[near], true_ln_T(space).dat.data_ro[near])[0, 1] > 0.8


@slow
def test_own_observations_and_two_ranks_give_the_same_objective(tmp_path):
    options = {key: str(path) for key, path in site(tmp_path).items()} | SMALL | {"start": 6.0}
    first = build("pumping", **options)
    objective = float(first.functional.functional)
    assert (
        float(build("pumping", data=first.observations, **options).functional.functional)
        == objective
    )
    script = f"import hdsa_tape as h; J = h.build('pumping', **{options}).functional.functional"
    script += "\nfrom mpi4py.MPI import COMM_WORLD as c\nif both := c.gather(float(J)): print(both)"
    np.testing.assert_allclose(json.loads(python("-c", script, ranks=2).stdout), objective, 1e-8)


def test_two_tests_of_one_well_are_told_apart_by_their_rates(tmp_path):
    files = site(tmp_path, edit=lambda text: text.replace("PW 1,far,0.002", "PW 1,far,0.004"))
    rates = {name: test.rate for name, test in read_campaign(**files).tests.items()}
    assert rates == {"7": 0.005, "PW 1_1": 0.002, "PW 1_2": 0.004}


def test_theis_fit_of_horkheim_is_that_of_its_source():
    files = (
        public_file(f"crosswell_pumping/horkheim_{name}.csv") for name in ("drawdown", "wells")
    )
    found, _ = fit_theis(read_campaign(*files))
    np.testing.assert_allclose([found.ln_T, found.ln_S], [-3.329, -4.166], atol=0.03)


@pytest.mark.parametrize(
    ("old", "new", "options", "cause"),
    [
        ("\n7,far,", "\n8,far,", {}, "pumped well '8', which is not in"),
        ("\n7,far,", "\n7,lost,", {}, "lost"),
        ("7,10,2,0.1", "7,10,2,", {}, "'7' a positive radius"),
        (",0.005,2000,", ",0.001,2000,", {}, "rate of '7' changes in time"),
        (",0.005,2000,", ",0,2000,", {}, "rate is 0"),
        ("7,far,0.005,2000,", "7,far,,2000,", {}, "rate is missing"),
        (",0.00", ",-0.00", {}, "positive downwards"),
        ("rate_m3_per_s", "rate_l_per_s", {}, "rate_m3_per_s"),
        ("x_m", "x_ft", {}, "x_ft"),
        ("", "", {"wells": None}, "both files"),
        ("", "", {"start": 1e9}, "no readings after"),
        ("", "", {"length": -5.0}, "length must be positive"),
        ("", "", {"length": 1e-3}, "too fine a mesh"),
        ("", "", {"boundary": 5.0}, "boundary must be at least"),
    ],
)
def test_bad_input_is_named(old, new, options, cause, tmp_path):
    files = site(tmp_path, edit=lambda text: text.replace(old, new))
    with pytest.raises(InputError, match=cause):
        build("pumping", **files | options)
