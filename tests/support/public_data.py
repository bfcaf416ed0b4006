"""Public data sets, read in place from beside the checkout."""

from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def public_file(name):
    """Return the path of a file, or skip the test if it is absent."""
    if not (DATA / name).is_file():
        pytest.skip(f"../shared/data/{name} is absent")
    return DATA / name
