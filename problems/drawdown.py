"""The drawdown of pumping tests in a confined aquifer: S ∂s/∂t = ∇·(T∇s) + Q δ(x − well)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import firedrake as fd
import numpy as np
from firedrake import dot, exp, grad
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.spatial.distance import pdist
from scipy.special import exp1
from ufl.core.expr import Expr

from hdsa_tape import InputError

from .common import nodal, nodes, real, search_tree
from .well_mesh import WellField, equivalent_radius, well_mesh
from .well_tests import Campaign, Uniform

Array = NDArray[np.float64]
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}
_EXACT = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15, "ksp_atol": 0.0}


class Aquifer:
    """A mesh and a time grid that suit a campaign in about this uniform aquifer.

    Attributes
    ----------
    space, times
        Linear elements, and times from 0 that then grow by a fixed factor.
    length
        The one that the mesh resolves: by default, the median distance between two wells.
    field
        The ground between the wells.
    """

    def __init__(
        self,
        campaign: Campaign,
        uniform: Uniform,
        *,
        cells: int,
        steps: int,
        length: float | None = None,
        boundary: float | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        self._tests = campaign.tests
        self._uniform = uniform
        self._cells = cells
        time = campaign.readings.time
        # The first steps are the least accurate, so they end well before the first reading.
        count = math.ceil(steps * math.log10(4 * time.max() / time.min()))
        self.times = np.append(0.0, np.geomspace(time.min() / 4, time.max(), count + 1))
        early, late = np.sqrt(uniform.diffusivity * np.array([time.min(), time.max()]))

        pumped = np.array([test.position for test in self._tests.values()])
        wells = np.unique(np.vstack([campaign.readings.coordinates, pumped]), axis=0)
        lone = len(wells) == 1
        gaps = np.array([late / 4]) if lone else search_tree(wells).query(wells, k=2)[0][:, 1]
        self.length = length or float(np.median(gaps if lone else pdist(wells)))
        self.field = WellField(wells, float(np.median(gaps)) / 2)
        least = 1.5 * self.field.radius
        if boundary is not None and boundary < least:
            raise InputError(f"option boundary must be at least {least:.3g}, to clear the wells")
        self._radius = boundary or float(np.clip(1.5 * late, 2 * least, 1000 * least))

        first = np.minimum(gaps, self.length) * min(0.3, 4 / cells)
        at = search_tree(wells).query(pumped)[1]
        # Flow within the first ring must be steady by the first reading.
        first[at] = np.clip(early / 2, first[at] / 30, first[at] / 3)
        self._first = dict(zip(self._tests, first[at], strict=True))
        mesh = well_mesh(self.field, first, self.length, self._radius, cells, comm or fd.COMM_WORLD)
        self.space = fd.FunctionSpace(mesh, "P", 1)
        points = nodes(self.space)
        self._hats = {
            name: nodal(self.space, np.hypot(*(points - test.position).T) < self._first[name] / 2)
            for name, test in self._tests.items()
        }
        self._sources = {name: self._source(name) for name in self._tests}

    def _source(self, name: str) -> fd.Function:
        """Return the density whose whole load, the test's rate, falls on the node of its well."""
        space = self.space
        density = fd.Function(space)
        load = fd.Cofunction(space.dual())
        load.dat.data_wo[:] = self._tests[name].rate * self._hats[name].dat.data_ro
        mass = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx)
        fd.solve(mass, density, load, solver_parameters=_EXACT)
        return density

    def inputs(self) -> dict[str, fd.Function]:
        """Return the nominal θ of the flow, by name."""
        values = {"ln_S": self._uniform.ln_S, "far_boundary": 0.0}
        values |= {f"rate_{name}": 1.0 for name in self._tests}
        values |= {f"skin_{well}": skin for well, skin in self._uniform.skins.items()}
        return {name: real(self.space.mesh(), value, name) for name, value in values.items()}

    def drawdowns(
        self, ln_T: fd.Function, theta: Mapping[str, fd.Function]
    ) -> Iterator[tuple[str, int, Expr]]:
        """Yield the test, the step and the drawdown, which at the pumped well is that inside it."""
        space = self.space
        S = exp(theta["ln_S"])
        T = exp(ln_T)
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        dx = fd.dx(degree=2)
        now, last, before, outflow = (fd.Constant(1.0) for _ in range(4))
        a = (S * now * u * v + T * dot(grad(u), grad(v))) * dx
        a += outflow * exp(theta["far_boundary"]) * T * u * v * fd.ds(degree=2)
        runs = {}
        for name in self._tests:
            s, old, older = (fd.Function(space) for _ in range(3))
            source = theta[f"rate_{name}"] * self._sources[name]
            L = (source - S * (last * old + before * older)) * v * dx
            problem = fd.LinearVariationalProblem(a, L, s)
            solver = fd.LinearVariationalSolver(problem, solver_parameters=_DIRECT)
            runs[name] = solver, s, old, older, self._with_well_loss(name, s, T, theta)
            yield name, 0, s
        # Steps in the outer loop, so that all tests share a step's matrix and its factors.
        for step in range(1, len(self.times)):
            values = *_time_derivative(self.times[: step + 1]), self._outflow(self.times[step])
            for constant, value in zip((now, last, before, outflow), values, strict=True):
                constant.assign(float(value))
            for name, (solver, s, old, older, drawdown) in runs.items():
                older.assign(old)
                old.assign(s)
                solver.solve()
                yield name, step, drawdown

    def _with_well_loss(
        self, name: str, s: fd.Function, T: Expr, theta: Mapping[str, fd.Function]
    ) -> Expr:
        """Add Q (ln(rₑ/r) + skin)/(2πT) at the node of the well, if that is read."""
        test = self._tests[name]
        if test.well not in self._uniform.skins:
            return s
        gap = fd.Constant(math.log(equivalent_radius(self._first[name], self._cells) / test.radius))
        rate = theta[f"rate_{name}"] * fd.Constant(test.rate / (2 * math.pi))
        loss = rate * (gap + theta[f"skin_{test.well}"]) / T * self._hats[name]
        return s + fd.Function(self.space).interpolate(loss)

    def _outflow(self, time: float) -> float:
        """Return −(∂s/∂r)/s of Theis's solution at the boundary, as if the aquifer went on."""
        u = min(self._radius**2 / (4 * self._uniform.diffusivity * time), 50.0)
        return 2 * math.exp(-u) / (self._radius * exp1(u))


def _time_derivative(times: Array) -> Array:
    """Return the weights of the last three states, latest first, in ∂s/∂t at the last time.

    They are exact for 1, t and ln t, since drawdown soon grows as ln t and its volume as t.
    """
    if len(times) < 4:
        return np.array([1.0, -1.0, 0.0]) / (times[-1] - times[-2])
    scaled = times[:-4:-1] / times[-1]
    return np.linalg.solve([np.ones(3), scaled, np.log(scaled)], [0.0, 1.0, 1.0]) / times[-1]
