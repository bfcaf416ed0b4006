"""Files that were cut off, edited or are not ours: each is named, and nothing else suffers."""

import copy
import fcntl
import json
import os
import shutil
import tracemalloc

import numpy as np
import pytest

import hdsa_tape as ht
from hdsa_tape.report.page import write_report
from hdsa_tape.storage import containers
from hdsa_tape.storage.folder import Folder
from support.folders import CHECKOUT, DECAY, contents, document, refusal
from support.processes import main

RELEASED = CHECKOUT / "tests/fixtures/format_1_decisions"
ABSENT = object()


def paths(value, path=()):
    """Yield the path of everything in some plain data; of a list, the first item alone."""
    if path:
        yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from paths(item, (*path, key))
    elif isinstance(value, list) and value:
        yield from paths(value[0], (*path, 0))


def changed(whole, path, value):
    whole = part = copy.deepcopy(whole)
    for key in path[:-1]:
        part = part[key]
    if value is ABSENT:
        del part[path[-1]]
    else:
        part[path[-1]] = value
    return whole


def edit(file, path, value):
    file.write_text(json.dumps(changed(json.loads(file.read_text()), path, value), indent=1))


@pytest.fixture(scope="module")
def decided(tmp_path_factory):
    """A folder with two decisions of ours and one of a user's, and its live result."""
    folder = tmp_path_factory.mktemp("decided")
    problem = ht.build(DECAY)
    ht.invert(problem, progress=False)
    result = ht.analyze(problem, progress=False)
    result.save(folder)
    ht.verify(result, 1, progress=False).save(folder)
    ht.budget(result, 0.1).save(folder)
    chart = ht.Chart("A curve", [ht.Series([0, 1], [1, 2])])
    ht.Answer.of(result, "mine", title="Mine", notes=["I found it."], figures=[chart]).save(folder)
    return folder, result


@pytest.fixture
def folder(decided, tmp_path):
    return shutil.copytree(decided[0], tmp_path / "copy")


def report(folder):
    write_report(folder)
    return (folder / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("value", [ABSENT, None, "text", [], {}, -1])
def test_any_edit_of_a_result_is_harmless_or_is_refused_by_its_key(copied_run, value):
    file = copied_run / "result.json"
    whole = document(copied_run)
    for path in paths(whole):
        file.write_text(json.dumps(changed(whole, path, value)))
        try:
            result = ht.load(copied_run)
        except ht.InputError as error:
            assert "result.json" in str(error) and path[0] in str(error), path
            continue
        for shown in (result, result.at(rank=1)):
            assert shown.summary() and len(shown.effects), path


def test_a_refusal_gives_the_whole_key(copied_run):
    edit(copied_run / "result.json", ("evidence", "accuracy", "noise", 1), "x")
    assert "its evidence.accuracy.noise[1] is 'x', not a number" in refusal("report", copied_run)


DAMAGE = {
    "empty": lambda file: file.write_text(""),
    "cut early": lambda file: file.write_text(file.read_text()[:12]),
    "cut late": lambda file: file.write_text(file.read_text()[:-9]),
    "no mark": lambda file: edit(file, ("belongs_to",), ABSENT),
    "a wrong mark": lambda file: edit(file, ("belongs_to",), 3),
    "another result": lambda file: edit(file, ("belongs_to", "id"), "0"),
    "a newer format": lambda file: edit(file, ("format_version",), 2),
    "a number as title": lambda file: edit(file, ("title",), 3),
    "no notes": lambda file: edit(file, ("notes",), []),
    "a null note": lambda file: edit(file, ("notes", 0, "text"), None),
    "a bar beyond its table": lambda file: edit(
        file, ("tables",), [{"title": "", "header": ["a"], "rows": [[1]], "bars": 5}]
    ),
}


@pytest.mark.parametrize("kind", ["verify", "mine"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_decision_is_named_and_the_rest_is_reported(folder, caplog, kind, damage):
    DAMAGE[damage](folder / f"{kind}.json")
    page = report(folder)
    assert f"{kind}.json" in caplog.text and f"{kind}.json" in page
    for other in ("verify", "budget", "mine"):
        assert (f'id="decision-{other}"' in page) == (other != kind)


def test_a_damaged_decision_of_the_release_is_named_with_its_key(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "copy")
    edit(folder / "budget.json", ("spreads", 0, "total"), "large")
    assert "spreads[0].total" in report(folder)
    assert "budget.json is damaged" in " ".join(ht.load(folder).summary().split())


def test_another_decision_is_saved_beside_a_damaged_one(decided, folder):
    (folder / "verify.json").write_text("{")
    ht.budget(decided[1], 0.2).save(folder)
    assert "verify.json" in (folder / "report.html").read_text()


def test_a_users_own_files_are_passed_over_and_not_read(folder, caplog):
    shutil.copy(folder / "mine.json", folder / "backup.json")
    (folder / "settings.json").write_text('{"cells": 3}')
    (folder / "lines.json").write_text('{"a": 1}\n{"a": 2}\n')
    (folder / "cases.json").mkdir()
    with (folder / "mesh.json").open("w") as file:
        file.write('{"format_version": 1, "points": [')
        file.truncate(300_000_000)
    ht.load(folder).summary()  # imports what it needs
    tracemalloc.start()
    try:
        page = report(folder)
        ht.load(folder).save(folder, force=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6 and not caplog.text and "leaves out a decision" not in page
    assert (folder / "mesh.json").exists() and (folder / "backup.json").exists()


def test_a_huge_file_under_one_of_our_names_is_refused_unread(folder, tmp_path):
    for file in (folder / "verify.json", tmp_path / "result.json", tmp_path / "numbers.json"):
        with file.open("w") as stream:
            stream.truncate(300_000_000)
    assert "verify.json is damaged or was not written" in report(folder)
    assert "it has 300 MB" in refusal("report", tmp_path)
    words = ("run", DECAY, "--estimate", tmp_path / "numbers.json", "--out", tmp_path / "new")
    assert "far more than the 2 numbers" in refusal(*words)


def test_a_file_that_exceeds_the_memory_is_refused(copied_run, monkeypatch):
    monkeypatch.setattr(containers, "free_here", lambda: 20e6)
    np.savez_compressed(copied_run / "pictures.npz", names=np.zeros(4_000_000))
    assert "pictures.npz is too large" in refusal("report", copied_run)
    os.truncate(copied_run / "result.json", 10_000_000)
    assert "result.json is too large" in refusal("report", copied_run)


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        (("samples",), ABSENT, "it lacks 'samples'"),
        (("samples", 0, "number"), "one", r"samples\[0\].number"),
        (("samples", 1, "indices", 0), ABSENT, r"samples\[1\].indices"),
        (("samples", 1, "set_indices"), None, r"samples\[1\].set_indices"),
        (("samples", 0, "effects"), [1.0], r"samples\[0\].effects"),
    ],
)
def test_a_damaged_journal_of_samples_is_refused(decided, folder, path, value, cause):
    def sample():
        return ht.global_indices(decided[1], 2, deviations=0.01, directory=folder, progress=False)

    sample()
    (file,) = folder.glob("samples-*.json")
    edit(file, path, value)
    with pytest.raises(ht.InputError, match=f"{file.name} is damaged: .*{cause}"):
        sample()
    file.write_text("")
    with pytest.raises(ht.InputError, match=f"{file.name} is damaged"):
        sample()


@pytest.mark.parametrize("key", ["values_0", "points_0", "cells_0"])
def test_pictures_that_do_not_fit_together_are_refused(tmp_path, key):
    folder = shutil.copytree(CHECKOUT / "tests/fixtures/format_1", tmp_path / "copy")
    with np.load(folder / "pictures.npz") as archive:
        arrays = dict(archive)
    np.savez(folder / "pictures.npz", **arrays | {key: arrays[key].ravel()[:3]})
    line = refusal("report", folder)
    assert "pictures.npz is damaged" in line and key in line


def edit_header(file, path, value):
    with np.load(file) as archive:
        arrays = dict(archive)
    header = changed(json.loads(arrays["header"].tobytes()), path, value)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    np.savez(file, **arrays)


@pytest.mark.parametrize(
    ("path", "value"), [(("sizes",), ABSENT), (("pieces",), "1"), (("objective",), ABSENT)]
)
def test_a_damaged_estimate_is_refused(copied_run, path, value):
    edit_header(copied_run / "estimate.npz", path, value)
    line = refusal("verify", copied_run)
    assert "estimate.npz is damaged" in line and path[0] in line


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("memory",), ABSENT),
        (("memory", "history"), []),
        (("memory", "idle"), ABSENT),
        (("memory", "radius"), "wide"),
        (("request", "options"), 1),
    ],
)
def test_a_damaged_state_is_refused(tmp_path, monkeypatch, path, value):
    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("hdsa_tape.cli.study.store", stop)
    assert main("run", DECAY, "--out", tmp_path, check=False).returncode == 130
    edit_header(tmp_path / ".unfinished/state.npz", path, value)
    line = refusal("run", DECAY, "--resume", "--out", tmp_path)
    assert "state.npz is damaged" in line and ".".join(path) in line


def test_the_lock_is_on_a_file_that_is_open_for_writing_and_leaves_no_trace(copied_run):
    before = contents(copied_run)
    held = Folder(copied_run)
    held.open()
    try:
        assert fcntl.fcntl(held._lock, fcntl.F_GETFL) & os.O_RDWR
        with (copied_run / ".unfinished/lock").open() as file, pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert ht.load(copied_run).rank == 2  # reading needs no lock, and so no right to write
    finally:
        held.close()
    assert contents(copied_run) == before and not (copied_run / ".unfinished").exists()
