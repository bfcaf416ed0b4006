"""The first folder with whole maps. Never write it again: add a new one.

It is `mapped.analysed(crs="EPSG:3031")` and its `posterior`, saved on two ranks, without the
report, the checkpoint and the files for ParaView.
"""

import json
import shutil

import numpy as np
import pytest
import rasterio

from hdsa_tape import InputError, load
from support import mapped
from support.folders import CHECKOUT
from support.processes import main

FIXTURES = CHECKOUT / "tests/fixtures"
FOLDER = FIXTURES / "format_1_maps"


@pytest.mark.parametrize("name", sorted(path.name for path in FIXTURES.glob("format_*")))
def test_every_stored_folder_reports_and_exports(name, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "copy")
    main("report", folder)
    assert "<figure" in (folder / "report.html").read_text()
    main("export", folder, tmp_path / "maps.tif")
    with rasterio.open(tmp_path / "maps.tif") as image:
        assert image.descriptions[0] == "estimate"
        assert np.isfinite(image.read()).mean() > 0.9


def test_its_maps_are_whole_and_in_their_place():
    found = load(FOLDER).to_xarray(200)
    x, y = np.meshgrid(found.x, found.y)
    expected = np.where(mapped.is_on_mesh(x, y), mapped.bed(x, y), np.nan)
    np.testing.assert_allclose(found.estimate, expected, rtol=1e-9)
    assert {"effect_lift", "sensitivity_error", "posterior_resolution"} < set(found)
    assert "Antarctic Polar Stereographic" in found.crs.crs_wkt


def header_with(change):
    def changed(stored):
        header = json.loads(stored.tobytes())
        change(header)
        return np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)

    return changed


DAMAGE = {
    "no pieces": ("header", header_with(lambda header: header.update(pieces=0))),
    "other cells": ("header", header_with(lambda header: header.update(cells=[[3], [3]]))),
    "a vector": ("header", header_with(lambda header: header["maps"][0].update(shape=[2]))),
    "no domain": ("header", header_with(lambda header: header["maps"][0].update(domain=7))),
    "a pickle": ("values_0_0", lambda values: values.astype(object)),
    "few values": ("values_0_1", lambda values: values[:2]),
    "no places": ("places_0_0", lambda places: places * np.nan),
    "a third axis": ("places_0_1", lambda places: places[:, [0, 1, 1]]),
    "a flat basis": ("basis_0", lambda basis: basis[0]),
    "a basis of text": ("geometry_0", lambda basis: basis.astype(str)),
}


@pytest.mark.parametrize(("key", "change"), DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_file_of_maps_is_refused_by_name(key, change, tmp_path):
    file = shutil.copytree(FOLDER, tmp_path / "copy") / "result.maps.npz"
    with np.load(file) as archive:
        arrays = dict(archive)
    np.savez(file, **arrays | {key: change(arrays[key])})
    with pytest.raises(InputError, match=r"result\.maps\.npz is damaged"):
        load(file.parent).to_xarray()


def test_an_answer_whose_maps_are_damaged_is_left_out(tmp_path, caplog):
    file = shutil.copytree(FOLDER, tmp_path / "copy") / "posterior.maps.npz"
    file.write_bytes(file.read_bytes()[:-100])
    found = load(file.parent).to_xarray()
    assert "estimate" in found and "posterior_resolution" not in found
    assert "posterior.maps.npz is damaged" in caplog.text
