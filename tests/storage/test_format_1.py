"""Every version must open this result whole. Never write the folder again: add a new one.

It came from `hdsa-tape run plume --set cells=6 --lambda-min 5` of version 0.1.0. Its
report.html is left out: nothing reads it, and the last test writes it again.
"""

import csv
import shutil

import firedrake as fd
import numpy as np
import pytest

from hdsa_tape import load, read_observations
from hdsa_tape.storage.pictures import load_pictures
from hdsa_tape.storage.rows import read_header
from support.folders import CHECKOUT, contents, document
from support.processes import main

FOLDER = CHECKOUT / "tests/fixtures/format_1"


def test_the_numbers_are_those_stored():
    result, stored = load(FOLDER), document(FOLDER)
    assert (result.rank, result.lambda_min, result.objective) == (13, 5, 40.35181091092078)
    assert result.set_indices["wind"] == pytest.approx(0.008406557641809797, rel=1e-12)
    assert result.eigenvalues.tolist() == stored["eigenvalues"]
    for key in ("alpha", "gradient_norm", "engine", "history", "hessian_actions", "seconds"):
        assert getattr(result, key) == stored[key]
    for key in ("diagnostics", "settings", "provenance"):
        assert stored[key].items() <= getattr(result, key).items()
    with (FOLDER / "indices.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(result.to_df()) == 13
    for row in rows:
        index = result.indices[row["parameter"]][int(row["position"])]
        assert index == pytest.approx(float(row["index"]), rel=1e-12)
    assert result.locations["wind"][2].tolist() == [0.5, 0.5]


def test_a_higher_threshold_needs_no_solve():
    higher = load(FOLDER).at(50)
    assert higher.rank == 4 and higher.diagnostics["findings"]
    assert higher.set_indices["wind"] == pytest.approx(0.007100712218693147, rel=1e-12)
    assert "crosswind" in higher.summary()
    assert (
        dict(zip(higher.effects.parameter, higher.effects.score, strict=True)) == higher.set_indices
    )
    assert higher.fit is None and higher.estimates.empty


def test_the_estimate_and_the_data_open():
    assert len(read_observations(FOLDER / "observations.csv")) == 81
    with fd.CheckpointFile(str(FOLDER / "checkpoint.h5"), "r") as file:
        values = np.sort(file.load_function(file.load_mesh(), "estimate").dat.data_ro)
    assert read_header(FOLDER / "estimate.npz")["sizes"] == [49]
    with np.load(FOLDER / "estimate.npz") as archive:
        assert np.array_equal(np.sort(archive["values_0_0"]), values)
    assert np.array_equal(np.sort(load_pictures(FOLDER)[0].values), values)


def test_it_is_reported_and_saved_again(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "old")
    main("report", folder)
    assert "crosswind" in (folder / "report.html").read_text()
    load(FOLDER).save(tmp_path / "new")
    assert set(contents(FOLDER)) <= set(contents(tmp_path / "new"))
