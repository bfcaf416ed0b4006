"""The measured Ross Ice Shelf with icepack, from its files to a GeoTIFF."""

from importlib.util import find_spec
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import rasterio
from matplotlib.tri import LinearTriInterpolator, Triangulation

from hdsa_tape import build, invert, load
from support.processes import python
from support.public_data import public_file

EXAMPLE = Path(__file__).parents[2] / "examples" / "icepack_ross.py"


def at_points(field, x, y):
    """Interpolate a linear field without Firedrake's help, with NaN outside its mesh."""
    corners = field.function_space().mesh().coordinates
    triangles = Triangulation(*corners.dat.data_ro.T, corners.cell_node_map().values)
    return LinearTriInterpolator(triangles, field.dat.data_ro)(x, y).filled(np.nan)


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_the_geotiff_has_the_estimate_at_the_right_places(tmp_path):
    if find_spec("icepack") is None:
        pytest.skip("icepack is not installed")
    folder = public_file("ross/ross.nc").parent
    python(EXAMPLE, folder, cwd=tmp_path, timeout=1500)
    results = tmp_path / "results" / "icepack_ross"
    assert next(iter(load(results / "15km").ranking)) == "ice_density"

    with rasterio.open(results / "maps.tif") as file:
        assert file.crs is None and file.shape == (111, 147)
        band = file.read(file.descriptions.index("estimate") + 1)
        x, y = np.reshape(file.xy(*np.indices(band.shape).reshape(2, -1)), (2, *band.shape))
    assert (x[-1, 0], y[-1, 0], x[0, -1], y[0, -1]) == pytest.approx((0, 0, 996012, 750420))
    with fd.CheckpointFile(str(results / "15km" / "checkpoint.h5"), "r") as file:
        saved = at_points(file.load_function(file.load_mesh(), "estimate"), x, y)
    assert np.isfinite(saved).sum() > 9000
    np.testing.assert_allclose(band, saved, atol=1e-6)

    # The bundled problem solves the same equations without icepack.
    bundled = invert(build("ross", folder=folder, velocities="stations"), progress=False)
    np.testing.assert_allclose(band, at_points(bundled.estimate, x, y), atol=1e-3)
