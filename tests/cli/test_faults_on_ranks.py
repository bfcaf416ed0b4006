"""An exception on one rank ends the job. A hang would run into the timeout."""

import sys
from pathlib import Path

import pytest

from support.processes import cli, run

FAULTY = Path(__file__).parents[1] / "support" / "faulty.py"


def script(fault, *words):
    """Run it without mpi4py's own guard, as users do."""
    return run([sys.executable, FAULTY, *words], ranks=2, env={"FAULT": fault}, check=False)


def command(fault, *words):
    return cli(*words, ranks=2, env={"FAULT": fault}, check=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [
        "taping 0 raise",
        "analysis 1 raise",
        "second 0 refuse",
        "taping 1 exit",
        "optimizer 1 raise",
        "preconditioner 0 raise",
    ],
)
def test_a_command_ends_with_one_line(tmp_path, fault):
    done = command(fault, "run", FAULTY, "--out", tmp_path)
    assert done.returncode == 1 and done.stderr.count("the fault") == 1, done.stderr
    assert "Traceback" not in done.stderr and not (tmp_path / "result.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("callback 1 raise", ["catch"]),
        ("taping 0 raise", []),
        ("taping 1 raise", ["catch"]),
        ("callback 0 exit", []),
        ("callback 0 refuse", []),
        ("arrays 1 raise", []),
    ],
)
def test_a_script_ends_even_if_it_catches_the_error(fault, words):
    done = script(fault, *words)
    assert done.returncode != 0 and "the fault" in done.stderr, done.stderr


LATE = """
from mpi4py import MPI
from hdsa_tape import HDSAError, SolveError
from hdsa_tape.user_code import call_user

def model():
    raise SolveError("the fault")

comm = MPI.COMM_WORLD
if comm.rank == 1:
    comm.Barrier()  # until the other has given up
try:
    call_user(comm, model)
except SolveError:
    comm.Barrier()
    comm.recv(source=0)
except HDSAError:
    comm.Barrier()
    comm.Barrier()
"""


@pytest.mark.slow
def test_a_rank_that_raises_too_late_is_not_left_waiting():
    done = run([sys.executable, "-c", LATE], ranks=2, check=False)
    assert done.returncode != 0 and "ending all ranks" in done.stderr, done.stderr


def test_an_error_on_all_ranks_is_said_once(tmp_path):
    done = command("taping all raise", "run", FAULTY, "--out", tmp_path)
    assert done.returncode == 1 and done.stderr.count("OSError: the fault") == 1


@pytest.mark.slow
def test_an_error_of_one_member_of_an_ensemble_is_raised_on_all():
    done = script("member 1 raise", "catch")
    assert done.returncode == 0 and done.stdout.count("OSError('the fault')") == 2, done.stderr


@pytest.mark.slow
def test_a_script_goes_on_from_an_error_on_all_ranks():
    done = script("callback all raise", "catch")
    assert done.returncode == 0 and done.stdout.count("caught") == 2, done.stderr
    done = script("analysis all raise")
    assert done.returncode == 0 and "could not be run again: the fault" in done.stdout, done.stderr
