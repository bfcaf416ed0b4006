import csv
import hashlib
import json
import shutil
from dataclasses import fields

import numpy as np
import pytest

from hdsa_tape import HDSAError, analyze, build, invert, load
from hdsa_tape.cli.restore import restore
from hdsa_tape.storage.attachments import read_attachments, write_attachment
from support.folders import DECAY, PLATE, contents, document, numbers, refusal
from support.processes import main


def edit(folder, **changes):
    (folder / "result.json").write_text(json.dumps(document(folder) | changes))


def test_a_loaded_result_equals_the_saved_one(tmp_path):
    problem = build(PLATE)
    invert(problem)
    saved = analyze(problem)
    saved.save(tmp_path)
    loaded = load(tmp_path)
    arrays = ("expansion", "locations", "provenance", "problem", "subspace")
    for name in {field.name for field in fields(saved)} - set(arrays):
        assert getattr(loaded, name) == getattr(saved, name), name
    for name in ("indices", "set_indices", "eigenvalues", "locations"):
        np.testing.assert_equal(getattr(loaded, name), getattr(saved, name))
    higher = 1.01 * saved.eigenvalues[saved.rank - 1]
    assert loaded.at(higher).rank == saved.rank - 1
    for name, values in analyze(problem, higher).indices.items():
        assert loaded.at(higher).indices[name] == pytest.approx(values, abs=1e-7 * values.max())
    with pytest.raises(HDSAError, match="force=True"):
        saved.save(tmp_path)


def test_a_loaded_result_is_saved_with_its_fields(plate_run, tmp_path):
    load(plate_run).at(rank=1).save(tmp_path)
    assert load(tmp_path).rank == 1
    before, after = contents(plate_run), contents(tmp_path)
    assert set(before) - set(after) == {name for name in before if "changes" in name}
    assert after["checkpoint.h5"] == before["checkpoint.h5"]


def test_the_table_has_every_index_at_full_precision(plate_run):
    with (plate_run / "indices.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    for name, values in document(plate_run)["indices"].items():
        assert [float(row["index"]) for row in rows if row["parameter"] == name] == values
    assert [rows[-1][key] for key in ("position", "x", "y")] == ["1", "0.5", "1.0"]


def test_awkward_names_stay_text(tmp_path):
    main("run", DECAY, "--set", "names=awkward", "--out", tmp_path)
    with (tmp_path / "indices.csv").open(newline="", encoding="utf-8") as file:
        assert [row[0] for row in csv.reader(file)] == ["parameter", "'=1+1", '<script>é,"']
    assert list(load(tmp_path).indices) == ["=1+1", '<script>é,"']


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2}, "newer format 2"),
        ({"format_version": "1"}, "no valid format_version"),
        ({"rank": 1}, "indices do not agree"),
        ({"rank": 99}, "its rank is 99"),
        ({"objective": None}, "its objective is None"),
        ({"indices": {}}, "it lacks 'lag'"),
        ({"parameters": [3]}, "damaged"),
    ],
)
def test_a_changed_document_is_refused(copied_run, changes, cause):
    edit(copied_run, **changes)
    assert cause in refusal("report", copied_run)


@pytest.mark.parametrize("name", ["result.json", "arrays.npz"])
def test_a_cut_or_missing_file_is_named(copied_run, name):
    whole = (copied_run / name).read_bytes()
    for damaged in (b"", b"[]", whole[:100], whole[:-5], b"\xff" + whole[1:]):
        (copied_run / name).write_bytes(damaged)
        with pytest.raises(HDSAError, match=f"{name} is damaged"):
            load(copied_run)
    (copied_run / name).unlink()
    with pytest.raises(HDSAError, match=name):
        load(copied_run)


def test_pickled_arrays_are_not_loaded(copied_run):
    np.savez(copied_run / "arrays.npz", eigenvalues=np.array([{}], dtype=object))
    digest = hashlib.sha256((copied_run / "arrays.npz").read_bytes()).hexdigest()
    edit(copied_run, arrays_sha256=digest)
    with pytest.raises(HDSAError, match="allow_pickle=False"):
        load(copied_run)


def test_a_result_is_replaced_only_by_force_and_by_a_whole_one(copied_run):
    before = contents(copied_run)
    assert "--force" in refusal("run", DECAY, "--out", copied_run)
    assert "a fault" in refusal("run", DECAY, "--set", "fault=0", "--out", copied_run, "--force")
    assert contents(copied_run) == before


def test_force_removes_what_was_ours_and_nothing_else(plate_run, decay_run, tmp_path):
    folder = shutil.copytree(plate_run, tmp_path / "run")
    write_attachment(folder, "verify", {"steps": [1.0]})
    assert read_attachments(folder) == {"verify": {"steps": [1.0]}}
    theirs = ["notes.txt", "paraview/view.pvsm", "verify copy.json", "../outside.txt"]
    for name in theirs:
        shutil.copy(folder / "verify.json", folder / name)
    edit(folder, files=[*document(folder)["files"], "notes.txt", "paraview/../../outside.txt"])
    main("run", DECAY, "--out", folder, "--force")
    assert set(contents(folder)) == set(contents(decay_run)) | set(theirs[:-1])
    assert (tmp_path / "outside.txt").exists() and not read_attachments(folder)
    assert numbers(folder) == numbers(decay_run)


@pytest.mark.parametrize("name", ["indices.csv", "result.json"])
def test_a_users_file_of_one_of_our_names_is_kept(tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert "--force" in refusal("run", DECAY, "--out", tmp_path)
    main("run", DECAY, "--out", tmp_path, "--force")
    assert (tmp_path / name.replace(".", ".kept-1.")).read_text() == "mine"
    assert load(tmp_path).rank == 2


def test_a_folder_is_restored_with_its_data_from_anywhere(plate_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = (plate_run / "observations.csv").read_text()
    (tmp_path / "mine.csv").write_text(table.replace(",0.05", ",0.02"))
    main("run", PLATE, "--data", "mine.csv", "--lambda-min", "3", "--gauss-newton", "--out", "run")
    (tmp_path / "mine.csv").unlink()
    stored, live = load("run"), restore("run")
    assert live.objective == stored.objective != load(plate_run).objective
    assert live.history == stored.history
    assert live.set_indices == pytest.approx(stored.set_indices, rel=1e-12)


def test_a_changed_problem_is_not_restored(tmp_path):
    file = shutil.copy(DECAY, tmp_path / "model.py")
    main("run", file, "--out", tmp_path / "run")
    file.write_text(file.read_text().replace("-0.4 * t", "-0.5 * t"))
    with pytest.raises(HDSAError, match="have changed"):
        restore(tmp_path / "run")
