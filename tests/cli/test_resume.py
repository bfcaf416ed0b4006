import os
import resource
import shutil
import signal
from pathlib import Path

import pytest

from hdsa_tape import HDSAError, load
from hdsa_tape.report import saving
from hdsa_tape.storage.folder import Folder
from hdsa_tape.storage.rows import read_header
from support.folders import DECAY, PLATE, contents, document, numbers, refusal
from support.processes import cli, main, python


@pytest.fixture
def no_report(monkeypatch):
    """Spare the figures where a test makes dozens of runs."""
    monkeypatch.setattr(saving, "write_report", lambda folder: (folder / "report.html").touch())


def snapshots(arguments, folder, into):
    """Run, copying the folder before each rename or removal: all that a kill could leave."""
    copies, seen = [], []

    def watched(function):
        def call(*given, **options):
            if (now := contents(folder)) not in seen:
                seen.append(now)
                copies.append(shutil.copytree(folder, into / str(len(copies))))
            return function(*given, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("rename", "replace", "unlink"):
            patch.setattr(os, name, watched(getattr(os, name)))
        main(*arguments, "--out", folder)
    return copies


@pytest.fixture
def unfinished(no_report, tmp_path):
    """A run that stopped after its third iteration, and the problem's file."""
    file = shutil.copy(DECAY, tmp_path / "model.py")
    copies = snapshots(["run", file], tmp_path / "whole", tmp_path)
    states = filter(Path.exists, (copy / ".unfinished/state.npz" for copy in copies))
    third = next(state for state in states if len(read_header(state)["memory"]["history"]) == 4)
    return third.parents[1], file


def test_a_forced_run_survives_a_kill_at_every_moment(no_report, copied_run, tmp_path):
    old, request = numbers(copied_run), ["run", DECAY, "--set", "weight=0.03"]
    copies = snapshots([*request, "--force"], copied_run, tmp_path)
    new, found = numbers(copied_run), set()
    assert new != old and len(copies) > len(new["history"]) + 10
    for copy in copies:
        try:
            load(copy)
            assert numbers(copy) in (old, new)
            assert all((copy / name).exists() for name in document(copy)["files"])
            found.add("old" if numbers(copy) == old else "new")
        except HDSAError as error:
            assert "--resume" in str(error)
            found.add("between")
        main(*request, "--force", "--resume", "--out", copy)
        assert numbers(copy) == new
        assert set(contents(copy)) == set(contents(copied_run))
    assert found == {"old", "between", "new"}


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["INT state.npz 2", "KILL state.npz 4", "KILL indices.csv 2"])
def test_a_signalled_process_resumes_to_the_unbroken_result(decay_run, tmp_path, stop):
    stopped = cli("run", DECAY, "--out", tmp_path, env={"DECAY_STOP": stop}, check=False)
    if stop.startswith("INT"):
        assert stopped.returncode == 130
        assert "--resume" in stopped.stderr and "Traceback" not in stopped.stderr
    else:
        assert stopped.returncode == -signal.SIGKILL
    with pytest.raises(HDSAError, match="unfinished"):
        load(tmp_path)
    resumed = main("run", DECAY, "--out", tmp_path, "--resume")
    assert ("Resuming after iteration 2" in resumed.stdout) == (stop == "KILL state.npz 4")
    assert numbers(tmp_path) == numbers(decay_run)
    assert set(contents(tmp_path)) == set(contents(decay_run))


@pytest.mark.slow
@pytest.mark.parametrize("full_at", ["state.npz", "checkpoint.h5"])
def test_a_full_disk_loses_nothing(plate_run, tmp_path, full_at):
    limit = (plate_run / "checkpoint.h5").stat().st_size // 2
    if full_at == "state.npz":  # It grows with the history.
        limit = (plate_run / "estimate.npz").stat().st_size + 1000
    # A limit on the size of files fails a write as a full disk does. It must not hit pytest's own,
    # nor the caches that Firedrake writes to while it tapes.
    code = (
        "import resource, sys; from hdsa_tape import cli; from hdsa_tape.cli import study\n"
        "invert = study.Study._invert\n"
        "def limited(*given, **options):\n"
        f"    resource.setrlimit({resource.RLIMIT_FSIZE}, ({limit}, {limit}))\n"
        "    return invert(*given, **options)\n"
        "study.Study._invert = limited\n"
        "sys.exit(cli.main())"
    )
    done = python("-c", code, "run", PLATE, "--out", tmp_path, check=False)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert f"{full_at}: File too large" in done.stderr and "--resume" in done.stderr
    assert "Resuming" in main("run", PLATE, "--out", tmp_path, "--resume").stdout
    assert numbers(tmp_path) == numbers(plate_run)


def test_other_options_are_refused_by_name(unfinished):
    folder, file = unfinished
    before = (folder / ".unfinished/state.npz").read_bytes()
    for words, cause in [
        ([file], "unfinished run: use --resume"),
        ([file, "--resume", "--set", "weight=1"], "weight was 0.01, not 1.0"),
        ([file, "--resume", "--lambda-min", "2"], "lambda_min was the default, not 2.0"),
        ([file, "--resume", "--max-iterations", "5"], "max_iterations"),
        ([DECAY, "--resume"], "the problem was"),
        ([file, "--force", "--set", "fault=0"], "a fault"),
    ]:
        assert cause in refusal("run", *words, "--out", folder)
    assert (folder / ".unfinished/state.npz").read_bytes() == before
    main("run", file, "--resume", "--lambda-min", "1", "--set", "weight=1e-2", "--out", folder)


def test_an_edited_model_or_a_damaged_state_is_refused(unfinished):
    folder, file = unfinished
    file.write_text(file.read_text().replace("-0.4 * t", "-0.5 * t"))
    assert "have changed" in refusal("run", file, "--resume", "--out", folder)
    state = Path(folder, ".unfinished/state.npz")
    state.write_bytes(state.read_bytes()[:300])
    assert "state.npz is damaged" in refusal("run", file, "--resume", "--out", folder)


def test_the_last_iteration_can_be_analysed_with_other_options(unfinished):
    folder, file = unfinished
    third = document(folder.parent / "whole")["history"][3]["objective"]
    main("run", file, "--estimate", folder, "--gauss-newton", "--force", "--out", folder)
    assert load(folder).objective == third


def test_resuming_a_finished_run_changes_nothing(copied_run):
    before = contents(copied_run)
    assert "already finished" in main("run", DECAY, "--resume", "--out", copied_run).stdout
    assert "other options" in refusal("run", DECAY, "--resume", "--alpha=2", "--out", copied_run)
    assert contents(copied_run) == before


def test_a_run_that_left_lanczos_unrecorded_resumes_with_it(unfinished, copied_run):
    folder, file = unfinished
    named = ("--resume", "--eigensolver", "lanczos", "--out")
    assert "Resuming after" in main("run", file, *named, folder).stdout
    assert "already finished" in main("run", DECAY, *named, copied_run).stdout
    other = ("--resume", "--eigensolver", "randomized", "--out", copied_run)
    assert "eigensolver was the default, not randomized" in refusal("run", DECAY, *other)


def test_two_runs_cannot_share_a_folder(tmp_path):
    first = Folder(tmp_path)
    first.open()
    try:
        assert "another run is writing" in refusal("run", DECAY, "--force", "--out", tmp_path)
    finally:
        first.close()
