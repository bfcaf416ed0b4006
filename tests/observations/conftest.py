import pytest

from hdsa_tape import read_observations


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / "data"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(file, **options)

    return read
