"""Finished runs that the tests share. Copy one before changing it."""

import shutil

import pytest

from support.folders import DECAY, PLATE
from support.processes import main


@pytest.fixture(scope="session")
def decay_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decay") / "run"
    main("run", DECAY, "--out", folder)
    return folder


@pytest.fixture(scope="session")
def plate_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plate") / "run"
    main("run", PLATE, "--out", folder)
    return folder


@pytest.fixture
def copied_run(decay_run, tmp_path):
    return shutil.copytree(decay_run, tmp_path / "copy")
