"""Each example gives the finding in examples/README.md, and inverting again confirms it."""

from importlib.util import find_spec
from pathlib import Path

import pytest

from hdsa_tape import load
from support.processes import cli

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    ("name", "leader"),
    [
        ("irksome_soil", "initial temperature"),
        ("gadopt_mantle", "core temperature"),
        ("icepack_stream", "inflow"),
        ("thetis_estuary", "river"),
    ],
)
def test_an_example_ends_in_a_verified_report(name, leader, tmp_path):
    package = name.partition("_")[0]
    if package != "irksome" and find_spec(package) is None:
        pytest.skip(f"{package} is not installed")
    cli("run", EXAMPLES / f"{name}.py", "--out", tmp_path / "run", timeout=1200)
    indices = load(tmp_path / "run").set_indices
    assert max(indices, key=indices.get) == leader and (tmp_path / "run/report.html").exists()
    cli("verify", tmp_path / "run", timeout=1200)
