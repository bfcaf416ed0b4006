"""The ice shelf: closed forms of its flow, its files, and the measured Ross Ice Shelf."""

import sys
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from scipy.io import netcdf_file
from scipy.spatial.distance import cdist
from scipy.special import k1

from hdsa_problems import ross, shelf_flow
from hdsa_problems.common import nodal, nodes, real
from hdsa_problems.shelf_flow import Shelf
from hdsa_problems.shelf_mesh import COAST, FRONT, shelf_mesh
from hdsa_problems.shelf_survey import FLOATING, made_up_bay, read_grid, read_survey
from hdsa_tape import InputError, analyze, budget, build, check, invert, posterior
from support.processes import python
from support.public_data import public_file

STUDIES = Path(__file__).resolve().parents[2] / "studies"
# The ice spreads under ρᵢ (1 − ρᵢ/ρ_w), and the flow feels only that over B. So a uniform change of
# ln B by as much as its logarithm leaves the misfit as it is, and a gradient penalty too.
PER_ICE_DENSITY = 1 / 910 - 1 / (1028 - 910)
PER_WATER_DENSITY = 1 / (1028 - 910) - 1 / 1028


@pytest.fixture
def measured():
    return public_file("ross/ross.nc").parent


@pytest.fixture(scope="module")
def shelf():
    return Shelf(made_up_bay(), 20e3)


@pytest.fixture
def folder(tmp_path):
    """The made-up bay in the files of EISMINT-Ross, with 50 cells of velocity for 2 stations."""
    bay = made_up_bay()
    speed = np.full(bay.mask.shape, np.nan)
    speed[10:15, 16:26] = 100.0
    arrays = {"mask": bay.mask, "thickness": bay.thickness, "vx": 0.1 * speed, "vy": -speed}
    with netcdf_file(tmp_path / "ross.nc", "w") as file:
        for name, axis in {"x": bay.x, "y": bay.y}.items():
            file.createDimension(name, len(axis))
            file.createVariable(name, "d", (name,))[:] = axis
        for name, values in arrays.items():
            file.createVariable(name, "d", ("y", "x"))[:] = values
    bay.inflow.to_csv(tmp_path / "inflow.csv", index=False)
    stations = {"station": ["A", "B"], "x": [140e3, 180e3], "y": 100e3, "vx": 10.0, "vy": -100.0}
    pd.DataFrame(stations).to_csv(tmp_path / "riggs.csv", index=False)
    return tmp_path


def test_a_slab_spreads_at_weertmans_rate(shelf):
    """Free ice spreads each way at (ρᵢ g (1 − ρᵢ/ρ_w) h/B)³/72, here in SI units."""
    stiffness = 1.9e8 * np.exp(-0.2)
    rate = (910 * 9.81 * (1 - 910 / 1028) * 400 / stiffness) ** 3 / 72 * 365.25 * 86400
    exact = rate * (nodes(shelf.space) - [120e3, 200e3])
    slab = replace(
        shelf.inputs,
        thickness=nodal(shelf.space, 400.0),
        inflow=nodal(shelf.inputs.inflow.function_space(), exact),
    )
    u = shelf.velocity(nodal(shelf.space, -0.2), slab)
    assert np.abs(u.dat.data_ro - exact).max() < 1e-5 * np.abs(exact).max()


def test_glens_exponent_leaves_the_stress_at_the_reference_strain_rate(shelf):
    y = fd.SpatialCoordinate(shelf.mesh)[1]
    u = fd.as_vector([0, shelf_flow.STRAIN_RATE * y])
    forces = [
        fd.assemble(shelf_flow.membrane_stress(u, 0.0, real(shelf.mesh, n, "n"))[1, 1] * fd.dx)
        for n in (3.0, 4.0)
    ]
    assert forces[1] == pytest.approx(forces[0], rel=1e-5)


@pytest.mark.parametrize("spacing", [5e3, 30e3])
def test_the_mesh_covers_the_floating_cells_and_marks_its_whole_boundary(spacing):
    bay = made_up_bay()
    mesh = shelf_mesh(bay, spacing, None)
    area, front, coast, boundary = (
        fd.assemble(1 * measure(domain=mesh))
        for measure in (fd.dx, fd.ds(FRONT), fd.ds(COAST), fd.ds)
    )
    assert area == pytest.approx((bay.mask == FLOATING).sum() * bay.cell**2, rel=0.01)
    assert front == pytest.approx(240e3, rel=0.03)
    assert front + coast == pytest.approx(boundary)


def test_each_gate_lets_in_its_cells_flux(shelf):
    normal = fd.FacetNormal(shelf.mesh)
    found = {name: fd.assemble(-fd.dot(u, normal) * fd.ds) for name, u in shelf.gates.items()}
    cells = {"west": 7 * 300, "east": 8 * 400, "side": 4 * 250}
    assert found == pytest.approx({name: 8e3 * flux for name, flux in cells.items()}, rel=0.03)


@pytest.mark.slow
def test_the_made_up_stiffness_is_found():
    problem = build("ross", spacing=20, noise=3)
    assert check(problem).passed
    estimate = invert(problem, progress=False).estimate
    truth = ross.true_log_stiffness(nodes(estimate.function_space()))
    assert np.corrcoef(estimate.dat.data_ro, truth)[0, 1] > 0.85
    assert 0.7 < analyze(problem, progress=False).fit.chi_squared < 1.2


@pytest.mark.parametrize("data", ["made up", pytest.param("measured", marks=pytest.mark.slow)])
def test_under_a_gradient_penalty_the_densities_shift_the_stiffness_exactly(data, request):
    folder = request.getfixturevalue("measured") if data == "measured" else None
    problem = build("ross", folder=folder, spacing=25, prior="gradient")
    invert(problem, progress=False)
    result = analyze(problem, progress=False)
    assert round(10 * PER_ICE_DENSITY, 6) == -0.073757
    np.testing.assert_allclose(result.change("ice_density").dat.data_ro, PER_ICE_DENSITY, 1e-6)
    np.testing.assert_allclose(result.change("water_density").dat.data_ro, PER_WATER_DENSITY, 1e-6)
    assert result.ranking["ice_density"] == pytest.approx(0.073757, abs=5e-7)


@pytest.mark.parametrize("spacing", [25e3, 12e3])
def test_a_uniform_stiffness_scores_as_the_published_models_do(measured, spacing):
    """The five models of MacAyeal et al. (1996), table 1, have a χ² from 3,605 to 12,518."""
    shelf = Shelf(read_survey(measured), spacing)
    chi_squared, stations = ross.eismint_score(shelf, shelf.uniform_flow, measured)
    assert stations == 132
    assert 3605 < chi_squared < 12518


def test_every_measured_gate_reaches_the_shelf(measured):
    """Three glaciers lie a cell inland. A gate of n cells is from n/√2 to n cells wide."""
    survey = read_survey(measured)
    shelf = Shelf(survey, 25e3)
    assert len(shelf.gates) == 7 and len(read_grid(measured)) == 2 * 7076
    for name, cells in survey.inflow.groupby("gate"):
        given = np.hypot(cells.vx, cells.vy).sum() * survey.cell
        found = fd.assemble(fd.sqrt(fd.dot(shelf.gates[name], shelf.gates[name])) * fd.ds)
        assert 0.5 * given < found < 1.3 * given, name


def test_an_interpolated_grid_weighs_as_much_as_its_stations(folder):
    """The model's velocity is the same in both, so the misfits differ only by its variation."""
    grid, stations = (
        build("ross", folder=folder, spacing=20, velocities=kind) for kind in ("grid", "stations")
    )
    assert (len(grid.observations), len(stations.observations)) == (100, 4)
    J = [float(problem.functional.functional) for problem in (grid, stations)]
    assert J[0] == pytest.approx(J[1], rel=0.2)


@pytest.mark.slow
def test_with_a_correlation_each_cell_has_its_whole_weight(folder):
    options = {"correlation_length": 40, "correlation_share": 0.6}
    problem = build("ross", folder=folder, spacing=20, **options)
    shelf = Shelf(read_survey(folder), 20e3)
    places = problem.observations.coordinates[:50]
    residuals = (shelf.velocity_at(shelf.uniform_flow, places) - [10, -100]) / 30
    scaled = 8**0.5 * cdist(places, places).clip(1e-9) / 40e3
    correlation = 0.6 * scaled * k1(scaled) + 0.4 * np.eye(50)
    expected = np.sum(residuals * np.linalg.solve(correlation, residuals)) / 2
    assert float(problem.functional.functional) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_loss_takes_the_place_of_the_squares(folder):
    problem = build("ross", folder=folder, spacing=20, velocities="stations", loss="student")
    shelf = Shelf(read_survey(folder), 20e3)
    places = problem.observations.coordinates[:2]
    residuals = (shelf.velocity_at(shelf.uniform_flow, places) - [10, -100]) / 30
    expected = 2.5 * np.log1p(residuals**2 / 4).sum()
    assert float(problem.functional.functional) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("fill", [-9999.0, None])
def test_fill_values_are_no_velocities_and_a_scale_is_applied(folder, fill):
    with netcdf_file(folder / "ross.nc", "a") as file:
        for name in ("vx", "vy"):
            variable = file.variables[name]
            variable[:] = np.nan_to_num(variable[:] / 2, nan=fill or 9.969209968386869e36)
            variable.scale_factor = 2.0
            variable.units = "m yr-1"
            if fill:
                variable._FillValue = fill
    assert sorted(read_grid(folder).value) == [-100.0] * 50 + [10.0] * 50


@pytest.mark.parametrize(("name", "unit"), [("vx", "m/s"), ("vy", "km/year"), ("x", "km")])
def test_other_units_are_refused(folder, name, unit):
    with netcdf_file(folder / "ross.nc", "a") as file:
        file.variables[name].units = unit
    with pytest.raises(InputError, match=f"{name} must be in m.*{unit}"):
        read_grid(folder)


def test_a_survey_is_read_as_it_was_written_with_no_extra(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    bay, read = made_up_bay(), read_survey(folder)
    for name in ("x", "y", "mask", "thickness"):
        np.testing.assert_array_equal(getattr(read, name), getattr(bay, name))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("ross.nc", None, "there is no .*ross.nc"),
        ("ross.nc", "mask", "cannot read .*ross.nc as classic NetCDF"),
        ("inflow.csv", "gate,x,y\na,0,0\n", "cannot read the columns .* of .*inflow.csv"),
        ("inflow.csv", "gate,x,y,vx,vy\na,900000,0,0,1\n", "km from the shelf's shore"),
        ("riggs.csv", "station,x,y,vx,vy\nA,0,0,,1\n", "riggs.csv must have rows, each with"),
    ],
)
def test_a_bad_file_is_named(folder, name, text, cause):
    (folder / name).unlink()
    if text is not None:
        (folder / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        build("ross", folder=folder, spacing=30)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"spacing": 0.0}, "spacing must be finite and positive"),
        ({"spacing": 0.01}, "spacing is in km"),
        ({"noise": 0.0}, "noise must be finite and positive"),
        ({"weight": -1.0}, "weight"),
        ({"margin": 25e3}, "margin is in km"),
        ({"prior": "smooth"}, "gradient"),
        ({"correlation_length": 80e3}, "correlation_length is in km"),
        ({"correlation_length": 80, "correlation_share": 1.0}, "correlation_share"),
    ],
)
def test_bad_option(options, cause):
    with pytest.raises(InputError, match=cause):
        build("ross", **options)


@pytest.mark.slow
def test_the_study_predicts_stations_that_it_has_not_seen(measured, tmp_path):
    for name in ("ross.nc", "inflow.csv"):
        (tmp_path / name).symlink_to(measured / name)
    # Each station that is left out costs six adjoint solves.
    pd.read_csv(measured / "riggs.csv")[::3].to_csv(tmp_path / "riggs.csv", index=False)
    python(STUDIES / "ross.py", tmp_path, "--spacing", "40", "--folds", "2", "--out", tmp_path)
    rows = (tmp_path / "held_out.md").read_text("utf-8").splitlines()[2:]
    errors = np.array([row.split("|")[3] for row in rows], dtype=float)
    # With B = B₀ a component is off by about 186 m/year.
    assert len(rows) == 3 and (errors > 20).all() and (errors < 186).all()
    assert errors[0] < 186 / 2  # from the stations


@pytest.mark.slow
def test_the_page_of_figures_is_drawn_from_a_folder(tmp_path):
    problem = build("ross", spacing=40, velocities="stations")
    invert(problem, progress=False)
    result = analyze(problem, progress=False)
    for found in (result, budget(result), posterior(result, sensitivities=False)):
        found.save(tmp_path)
    python(STUDIES / "ross_figures.py", tmp_path)
    assert b"/MediaBox [ 0 0 504 648 ]" in (tmp_path / "ross.pdf").read_bytes()  # 178 mm wide
    assert 20_000 < (tmp_path / "ross.png").stat().st_size < 120_000
