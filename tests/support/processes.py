"""Run the command line, Python scripts and mpiexec from a test."""

import contextlib
import io
import os
import signal
import subprocess
import sys
from pathlib import Path

SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MPLBACKEND": "Agg",
    # The meshes are tiny, so compiling a kernel takes far longer than running it.
    "PYOP2_CFLAGS": "-O0",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # Four ranks must run on two cores, beside other tests.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
}


def environment(**extra):
    """Return variables for a child. Those that MPI_Init left would make it join this job."""
    inherited = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "ORTE_", "HYDRA_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(inherited)}
    # Scripts among the tests import `support`.
    paths = [str(Path(__file__).parents[1]), *filter(None, [kept.get("PYTHONPATH")])]
    kept["PYTHONPATH"] = os.pathsep.join(paths)
    return kept | SETTINGS | {name: str(value) for name, value in extra.items()}


def run(command, *, ranks=1, cwd=None, env=None, timeout=600, check=True):
    """Run a command, under mpiexec if ranks > 1, and return its CompletedProcess with text."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    words = launcher + [str(word) for word in command]
    with subprocess.Popen(
        words,
        cwd=cwd,
        env=environment(**(env or {})),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as child:
        try:
            out, err = child.communicate(timeout=timeout)
        except BaseException:
            child.send_signal(signal.SIGTERM)  # unlike SIGKILL, mpiexec passes it on to the ranks
            raise
    assert not check or child.returncode == 0, f"{words} gave {child.returncode}:\n{out}\n{err}"
    return subprocess.CompletedProcess(words, child.returncode, out, err)


def python(*arguments, ranks=1, **options):
    """Run this interpreter. On several ranks, an exception on one ends them all."""
    guard = ["-m", "mpi4py"] if ranks > 1 else []
    return run([sys.executable, *guard, *arguments], ranks=ranks, **options)


def cli(*arguments, **options):
    """Run `hdsa-tape` as a new process."""
    return run([sys.executable, "-m", "hdsa_tape", *arguments], **options)


def main(*arguments, check=True):
    """Run `hdsa-tape` in this process, which spares the import of Firedrake."""
    from hdsa_tape import cli as module

    words = [str(word) for word in arguments]
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = module.main(words)
        except SystemExit as stop:
            status = stop.code
    assert not check or status == 0, f"{words} gave {status}:\n{out.getvalue()}\n{err.getvalue()}"
    return subprocess.CompletedProcess(words, status, out.getvalue(), err.getvalue())
