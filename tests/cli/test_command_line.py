import os
import shlex
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import least_squares

from hdsa_tape import load
from hdsa_tape.cli import COMMANDS
from support.folders import DECAY, PLATE, document, numbers, refusal
from support.processes import cli, environment, main, python


def test_help_imports_nothing_slow():
    done = python("-X", "importtime", "-m", "hdsa_tape", "--help")
    imported = {line.rpartition("|")[2].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert not imported & {"firedrake", "pyadjoint", "numpy", "mpi4py", "matplotlib", "pandas"}
    assert all(command in done.stdout for command in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(command):
    assert f"usage: hdsa-tape {command}" in main(command, "--help").stdout


def test_list_shows_options_with_types_defaults_and_descriptions():
    assert "cells=64" in main("list").stdout
    lines = [" ".join(line.split()) for line in main("list", DECAY).stdout.splitlines()]
    assert "weight=0.01 float Of the regularisation." in lines
    assert "names=plain plain|awkward How to call the parameters." in lines


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("trace", "unknown problem 'trace'; did you mean tracer?"),
        ("absent.py", "absent.py does not exist"),
        ("tracer --set cell=8", "no option 'cell'; did you mean cells?"),
        ("tracer --set cells=many", "cells must be a whole number, not 'many'"),
        ("tracer --set cells=-1", "cells must be"),
        ("tracer --set cells", "KEY=VALUE"),
        ("tracer --lambda-min 0", "--lambda-min: must be a positive"),
        ("tracer --lambda-min nan", "--lambda-min: must be a positive"),
        ("tracer --lambda-floor 2", "must not exceed --lambda-min"),
        ("tracer --max-iterations -1", "--max-iterations: must be a whole number"),
        ("tracer --engine fast", "--engine: invalid choice"),
        ("tracer --memory-budget lots", "memory budget"),
        ("tracer --ensemble 2", "mpiexec -n 2"),
        ("tracer --data absent.csv", "absent.csv"),
        ("tracer --estimate absent.h5", "absent.h5 does not exist"),
        ("tracer --quickly", "unrecognized arguments: --quickly"),
        (f"{shlex.quote(str(DECAY))} --data absent.csv", "takes no --data"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, words, cause):
    assert cause in refusal("run", *shlex.split(words), "--out", tmp_path / "new/run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("out", ["file", "file/run"])
def test_an_unwritable_folder_is_refused_before_the_problem_is_built(tmp_path, out):
    (tmp_path / "file").write_text("mine")
    line = refusal("run", DECAY, "--set", "fault=0", "--out", tmp_path / out)
    assert f"cannot write {tmp_path / out}" in line


def test_a_run_agrees_with_refitting(decay_run):
    times = np.arange(5.0)

    def fit(lag, offset):
        def residuals(z):
            misfit = z[0] * np.exp(-z[1] * (times + lag)) + offset - 3 * np.exp(-0.4 * times)
            return np.concatenate([misfit, 0.1 * z])

        return least_squares(residuals, [3, 0.4], "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)

    stored, h = document(decay_run), 1e-3
    assert stored["objective"] == pytest.approx(2 * fit(0.1, 0.05).cost, rel=1e-10)
    for name, (a, b) in {"lag": (h, 0), "offset": (0, h)}.items():
        slope = (fit(0.1 + a, 0.05 + b).x - fit(0.1 - a, 0.05 - b).x) / (2 * h)
        assert stored["indices"][name] == pytest.approx([np.linalg.norm(slope)], rel=1e-5)
    assert stored["format_version"] == 1 and stored["rank"] == 2 and stored["engine"] == "frozen"
    assert set(stored["hessian_actions"]) == set(stored["seconds"]) == {"inversion", "analysis"}
    assert stored["history"][-1]["gradient_norm"] == stored["gradient_norm"] <= 1e-8


def test_flags_reach_the_method_and_the_recorded_command_repeats_the_run(tmp_path):
    flags = "--max-iterations 3 --trust-region euclidean --lambda-min 2 --lambda-floor 0.5"
    flags += " --alpha 7 --gauss-newton --eigensolver randomized --seed 4 --memory-budget 1GB"
    shown = main("run", DECAY, "--set", "weight=0.02", *flags.split(), "--out", tmp_path).stdout
    result, first = load(tmp_path), numbers(tmp_path)
    assert "lag" in shown and "report.html" in shown
    assert (len(result.history), result.lambda_min, result.alpha) == (4, 2, 7)
    wanted = {"gauss_newton": True, "eigensolver": "randomized", "lambda_floor": 0.5}
    assert wanted.items() <= result.settings.items()
    main(*shlex.split(result.provenance["command"])[1:], "--force")
    assert numbers(tmp_path) == first


def test_the_memory_budget_holds_from_the_first_reading_of_the_tape(tmp_path, monkeypatch):
    from hdsa_tape.derivatives.tape import program

    limits, budget = [], program.MemoryBudget
    monkeypatch.setattr(
        program, "MemoryBudget", lambda *given: limits.append(given[1]) or budget(*given)
    )
    main("run", DECAY, "--memory-budget", "1GB", "--out", tmp_path / "limited")
    main("run", DECAY, "--out", tmp_path / "free")
    script = tmp_path / "own_tape.py"
    script.write_text(
        "import pyadjoint\nfrom support.decay import decay as _made\n\n\n"
        "def problem():\n    pyadjoint.set_working_tape(pyadjoint.Tape())\n    return _made()\n"
    )
    main("run", script, "--memory-budget", "2GB", "--out", tmp_path / "own")
    main("verify", tmp_path / "free", "--memory-budget", "3GB")
    assert limits == ["1GB", None, "2GB", "3GB"]


def test_unprojected_indices_on_the_replay_engine(decay_run, tmp_path):
    main("run", DECAY, "--unprojected", "--engine", "replay", "--out", tmp_path)
    result = load(tmp_path)
    assert result.engine == "replay" and not result.settings["projected"]
    assert result.set_indices == pytest.approx(load(decay_run).set_indices, rel=1e-6)


def test_the_written_observations_reproduce_the_run(plate_run, tmp_path):
    main("run", PLATE, "--data", plate_run / "observations.csv", "--out", tmp_path)
    assert numbers(tmp_path) == numbers(plate_run)


def test_check_prints_a_table_and_fails_on_a_model_that_cannot_be_repeated(tmp_path):
    assert "gradient" in main("check", DECAY).stdout.lower()
    file = tmp_path / "drifting.py"
    drift = "TIMES = (0.0, 1.0, 2.0, 3.0, 4.0)"
    source = DECAY.read_text().replace(drift, "import itertools; CALLS = itertools.count()")
    file.write_text(source.replace("in TIMES", "in range(2 + next(CALLS))"))
    failed = main("check", file, check=False)
    assert failed.returncode == 1 and "gradient" in failed.stdout.lower()


def test_report_is_written_again_without_firedrake(copied_run):
    (copied_run / "report.html").unlink()
    done = python("-X", "importtime", "-m", "hdsa_tape", "report", copied_run)
    assert "lag" in (copied_run / "report.html").read_text()
    assert "firedrake" not in done.stderr and "mpi4py" not in done.stderr
    assert "holds no result.json" in refusal("report", copied_run.parent)


def test_a_stored_result_and_every_kind_of_decision_show_without_firedrake(copied_run):
    script = (
        "import sys, hdsa_tape; import hdsa_tape.decisions.stored; "
        "result = hdsa_tape.load(sys.argv[1]); str(result), result.effects, result.fit.residuals; "
        "hdsa_tape.Answer; print(*sys.modules)"
    )
    assert not {"firedrake", "mpi4py"} & set(python("-c", script, copied_run).stdout.split())


def test_a_closed_pipe_is_no_crash():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "hdsa_tape", "list"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=environment())
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_of_several_ranks_one_speaks(tmp_path):
    done = cli("run", DECAY, "--lambda-min", "x", "--out", tmp_path, ranks=2, check=False)
    assert done.returncode == 2 and done.stderr.count("hdsa-tape: error") == 1


@pytest.mark.slow
def test_an_error_on_one_rank_ends_all(tmp_path):
    done = cli("run", DECAY, "--set", "fault=1", "--out", tmp_path, ranks=2, check=False)
    assert done.returncode == 1 and done.stderr.count("a fault in the model") == 1
    assert "Traceback" not in done.stderr and not (tmp_path / "result.json").exists()
