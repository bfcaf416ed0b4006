"""Fixtures that choose where scratch files go."""

import gc
import tempfile

import psutil
import pytest

from hdsa_tape.memory import scratch as folders


def mount(monkeypatch, root, kinds, others=()):
    """Make folders under `root`, and list them as mounts of these kinds. The first is TMPDIR."""
    lines = ["/dev/sda / ext4 rw 0 0"]
    for name, kind in kinds.items():
        (root / name).mkdir(parents=True, exist_ok=True)
        place = str((root / name).resolve()).replace(" ", r"\040")
        lines.append(f"none {place} {kind} rw 0 0")
    (root / "mounts").write_text("\n".join(lines))
    monkeypatch.setattr(folders, "_MOUNTS", root / "mounts")
    monkeypatch.setattr(folders, "_OTHER_FOLDERS", tuple(str(root / name) for name in others))
    monkeypatch.setattr(tempfile, "tempdir", str(root / next(iter(kinds))))


def mapped_in(folder):
    """Return this process's mapped files in a folder."""
    gc.collect()
    return [m.path for m in psutil.Process().memory_maps() if m.path.startswith(str(folder))]


@pytest.fixture
def scratch(tmp_path, tmp_path_factory, monkeypatch):
    """Send scratch files to `tmp_path`, and return a function that lists those in use."""
    mount(monkeypatch, tmp_path_factory.mktemp("system"), {"disk": "ext4"})
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return lambda: mapped_in(tmp_path)


@pytest.fixture
def no_disk(tmp_path, monkeypatch):
    """Leave only a folder that passes for a tmpfs, and return a function that lists its files."""
    mount(monkeypatch, tmp_path, {"memory": "tmpfs"})
    return lambda: mapped_in(tmp_path)
