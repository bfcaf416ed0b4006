"""Build PETSc and Firedrake into the cache, from Debian's packages and PyPI."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import system_packages
from steps import SetupError, Workshop, cache_folder, run_script, say

FIREDRAKE = "2026.10.0"
PETSC = "3.26.0"

PACKAGES = [
    *("bison", "build-essential", "cmake", "flex", "gfortran", "ninja-build", "pkg-config"),
    *("libopenmpi-dev", "openmpi-bin", "libhwloc-dev"),
    *("libopenblas-dev", "libscalapack-openmpi-dev", "libmumps-dev", "libsuitesparse-dev"),
    *("libmetis-dev", "libptscotch-dev", "libhdf5-openmpi-dev", "zlib1g-dev"),
]
# What the source packages need to build. It is installed once, instead of into an isolated
# environment for each, where mpi4py and petsc4py would be compiled again.
BUILD_REQUIREMENTS = [
    *("Cython", "flit_core", "hatchling", "meson-python", "pkgconfig", "pybind11"),
    *("scikit-build-core", "setuptools_scm"),
    *("firedrake-rtree", "mpi4py", "numpy", "petsctools", "rtree", "scipy"),
]
ELSEWHERE = f"""Firedrake is not importable, and can be built here only on Debian and its kin.
Install, with your system's tools:
  - C, C++ and Fortran compilers, CMake, Ninja, Bison, Flex and pkg-config
  - MPI, BLAS, LAPACK, ScaLAPACK, MUMPS, SuiteSparse, PT-Scotch, zlib and parallel HDF5
  - PETSc {PETSC} built with those, and Firedrake {FIREDRAKE}
    (https://www.firedrakeproject.org/install.html)
Then activate that environment, or name its interpreter: make env PYTHON=/path/to/python"""


class Build(Workshop):
    """The steps of the build. Each can be run again after it was cut short."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.python = folder / "venv/bin/python"
        self.source = folder / "petsc-source"
        foreign = ("PETSC_DIR", "PETSC_ARCH", "PYTHONPATH", "MAKEFLAGS", "MFLAGS", "MAKELEVEL")
        self.env = {name: value for name, value in os.environ.items() if name not in foreign} | {
            "PATH": f"{self.python.parent}{os.pathsep}{os.environ['PATH']}",
            "OMP_NUM_THREADS": "1",
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        }

    def pip(self, *arguments: object, **variables: str) -> None:
        self.run(self.python, "-m", "pip", *arguments, env=self.env | variables)

    def compile(self, *arguments: str, optimization: str) -> None:
        """Build a package against this PETSc. A wheel from pip's cache may link to another."""
        self.pip(
            *("install", "--no-build-isolation", "--no-cache-dir", *arguments),
            PETSC_DIR=str(self.folder / "petsc"),
            CC="mpicc",
            CXX="mpicxx",
            CFLAGS=f"{optimization} -g0",
            HDF5_MPI="ON",
            HDF5_PKGCONFIG_NAME="hdf5-openmpi",
        )

    def tools(self) -> None:
        self.run(sys.executable, "-m", "venv", "--clear", self.folder / "venv")
        self.pip("install", "--upgrade", "pip", "setuptools>=77", "wheel")
        self.pip("install", *BUILD_REQUIREMENTS)

    def configure(self) -> None:
        shutil.rmtree(self.source, ignore_errors=True)
        self.pip(
            "download", "--no-deps", "--no-build-isolation", "-d", self.source, f"petsc=={PETSC}"
        )
        (archive,) = self.source.glob("petsc-*.tar.gz")
        self.run("tar", "--extract", "--strip-components=1", "--file", archive, cwd=self.source)
        hdf5 = subprocess.check_output(["pkg-config", "--libs", "hdf5-openmpi"], text=True).strip()
        scotch = "-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch -lscotcherr"
        self.run(
            *(self.python, "configure", f"--prefix={self.folder / 'petsc'}"),
            *(f"{language}OPTFLAGS=-O2" for language in ("C", "CXX", "F")),
            *(
                f"--with-{off}=0"
                for off in ("c2html", "cuda", "debugging", "fortran-bindings", "x")
            ),
            *(f"--with-{on}" for on in ("mumps", "suitesparse", "zlib")),
            "--with-scalapack-lib=-lscalapack-openmpi",
            "--with-hdf5-include=/usr/include/hdf5/openmpi",
            f"--with-hdf5-lib={hdf5} -lhdf5_hl",
            "--with-ptscotch-include=/usr/include/scotch",
            f"--with-ptscotch-lib={scotch}",
            cwd=self.source,
            env=self.env,
        )

    def petsc(self) -> None:
        # A compiler that was killed leaves an empty object file, which make takes for finished.
        for file in self.source.rglob("*.o"):
            if file.stat().st_size == 0:
                file.unlink()
        try:
            self.run("make", f"-j{len(os.sched_getaffinity(0))}", cwd=self.source, env=self.env)
            self.run("make", "install", cwd=self.source, env=self.env)
        except SetupError:
            self.stamp("configure").unlink()  # so that a damaged tree is not tried for ever
            raise

    def bindings(self) -> None:
        shutil.rmtree(self.source, ignore_errors=True)
        # These only forward calls, and take several times as long to compile with optimisation.
        jobs = [("--no-deps", f"petsc4py=={PETSC}"), ("--no-binary=h5py", "h5py")]
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda job: self.compile(*job, optimization="-O0"), jobs))
        self.compile("libsupermesh", optimization="-O2")

    def firedrake(self) -> None:
        self.compile(f"firedrake=={FIREDRAKE}", optimization="-O1")
        trial = "import firedrake as fd; fd.assemble(1 * fd.dx(fd.UnitIntervalMesh(2)))"
        self.run(self.python, "-c", trial, env=self.env)


def install() -> Path:
    """Return an interpreter that has Firedrake, building whatever the cache still lacks."""
    if not system_packages.has_apt():
        raise SetupError(ELSEWHERE)
    version = "{}.{}".format(*sys.version_info)
    folder = cache_folder() / f"firedrake-{FIREDRAKE}-python{version}"
    if any(character.isspace() for character in str(folder)):
        raise SetupError(f"PETSc cannot be built in '{folder}': set HDSA_TAPE_CACHE without spaces")
    with Build(folder) as build:
        finished = build.stamp("firedrake").exists()
        if not finished:
            say(f"Building Firedrake {FIREDRAKE} in {folder}, once for all checkouts.")
            say("This takes 7 to 20 minutes and 2 GB. If it is interrupted, it resumes.")
            say(f"Its log is {build.log}")
        debian_python = ["python3-dev", "python3-venv"] if sys.base_prefix == "/usr" else []
        system_packages.install(PACKAGES + debian_python)
        if not finished:
            build.work_through(
                [
                    (build.tools, "Installing Python's build tools"),
                    (build.configure, f"Fetching and configuring PETSc {PETSC}"),
                    (build.petsc, "Compiling PETSc (the longest step)"),
                    (build.bindings, "Compiling petsc4py, h5py and libsupermesh"),
                    (build.firedrake, "Compiling and trying Firedrake"),
                ]
            )
        return build.python


if __name__ == "__main__":
    run_script(lambda: say(f"Firedrake is ready for {install()}"))
