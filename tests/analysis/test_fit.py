"""The fit, and what is said of it."""

import firedrake as fd
import numpy as np
import pandas as pd
import pytest

from hdsa_tape import InverseProblem, analyze, build, invert, load
from support import well


def solved(problem, **options):
    invert(problem, progress=False)
    return analyze(problem, progress=False, **options)


def test_residuals_are_those_of_a_fresh_run(tmp_path):
    table = well.readings()
    result = solved(well.well(table))
    fit, modelled = result.fit, well.predicted(table, *map(float, result.estimate))
    scaled = (modelled - table.value) / well.SIGMA
    np.testing.assert_allclose(fit.residuals.residual, scaled, rtol=1e-8)
    assert fit.residuals.station.tolist() == table.station.tolist()
    assert (fit.count, fit.regularization, len(fit.outliers)) == (16, 0, 0)
    assert 2 * fit.misfit == pytest.approx(16 * fit.chi_squared) == scaled @ scaled
    result.save(tmp_path)
    pd.testing.assert_frame_equal(load(tmp_path).fit.residuals, fit.residuals)
    pd.testing.assert_frame_equal(load(tmp_path).effects, result.effects)


@pytest.mark.parametrize(("noise", "words"), [(4.0, "Either the noise"), (0.01, "far less than")])
def test_a_misfit_far_from_the_noise_warns(noise, words):
    (warning,) = solved(well.well(well.readings(noise))).diagnostics["warnings"]
    assert words in warning


def test_an_outlier_is_named():
    table = well.readings()
    bad = (table.station == "near") & (table.time == 2500)
    result = solved(well.well(table.replace(value=table.value + 0.05 * bad)))
    assert result.fit.outliers.time.tolist() == [2500]
    assert "is an outlier: drawdown at near, time 2500 (row" in result.diagnostics["warnings"][0]


@pytest.mark.parametrize("engine", ["frozen", pytest.param("replay", marks=pytest.mark.slow)])
def test_a_fill_value_among_the_plume_readings_is_named_first(engine):
    table = build("plume", cells=4).observations
    values = np.where(np.arange(len(table)) == 40, -9999, table.value)
    result = solved(build("plume", cells=4, data=table.replace(value=values)), engine=engine)
    assert result.fit.outliers.observed.iloc[0] == -9999
    assert result.fit.misfit + result.fit.regularization == pytest.approx(result.objective)
    assert result.fit.misfit == pytest.approx(result.fit.residuals.chi_squared.sum() / 2)
    assert "at (0.5, 0.5) (row 41) reads -9999" in result.diagnostics["warnings"][0]


def test_a_fill_value_in_a_field_of_data_warns():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "P", 1)
    speed = fd.Function(space, name="speed")
    speed.dat.data[1:3] = -9999

    def model(z, theta):
        return fd.assemble((z + theta["bias"] - speed) ** 2 * fd.dx), fd.assemble(
            0.1 * z**2 * fd.dx
        )

    result = solved(
        InverseProblem.from_function(model, fd.Function(space), {"bias": fd.Constant(1)})
    )
    assert "'speed' holds -9999 at 2 of its points" in result.diagnostics["warnings"][0]
    assert result.fit.chi_squared is None and result.fit.residuals.empty
