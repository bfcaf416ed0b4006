"""Bounded indices beside those from inverting again, on any number of ranks, as JSON."""

import json

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

import hdsa_tape as ht


class Source:
    """A source and a scalar drift, from their smoothed sum; θ is a diffusivity and a level."""

    def __init__(self, cells=8):
        self.mesh = fd.UnitSquareMesh(cells, cells)
        self.space = fd.FunctionSpace(self.mesh, "CG", 1)
        self.real = fd.FunctionSpace(self.mesh, "R", 0)
        self.x, self.y = fd.SpatialCoordinate(self.mesh)
        self.data = fd.Function(self.space).interpolate(fd.sin(5 * self.x + self.y) + self.y**2)
        self.ceiling = fd.Function(self.space).interpolate(1.5 + self.y)

    def model(self, controls, theta):
        (z, drift), u = controls, fd.Function(self.space)
        w, v = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        operator = (w * v + theta["diffusivity"] * inner(grad(w), grad(v))) * dx
        fd.solve(operator == (z + theta["level"]) * v * dx, u)
        misfit = fd.assemble(100 * (u + drift * self.x**2 - self.data) ** 2 * dx)
        return misfit, fd.assemble((0.1 * z**2 + 0.01 * inner(grad(z), grad(z))) * dx)

    def problem(self, bounds, diffusivity=0.03):
        theta = {"diffusivity": diffusivity, "level": 0.1}
        return ht.InverseProblem.from_function(
            self.model,
            [fd.Function(self.space, name="z"), fd.Function(self.real, name="drift")],
            {name: fd.Function(self.real, val=value) for name, value in theta.items()},
            bounds=bounds,
        )


def compare(source):
    """Return an unprojected index, the same from central differences, and the diagnostics."""
    bounds = [(-0.5, source.ceiling), (0.0, None)]

    def estimate(**theta):
        problem = source.problem(bounds, **theta)
        return problem, ht.invert(problem, tolerance=1e-12, progress=False).estimate

    problem = estimate()[0]
    result = ht.analyze(problem, projected=False, progress=False)
    (z, a), (w, b) = (estimate(diffusivity=0.03 + h)[1] for h in (1e-6, -1e-6))
    projected = ht.analyze(problem, progress=False)
    checked = ht.verify(projected, 2, step=4e-7, progress=False)
    return {
        "index": result.set_indices["diffusivity"],
        "again": np.hypot(fd.errornorm(z, w), float(a) - float(b)) / 2e-6,
        "verify": [row["steps"][-1]["error"] for row in checked.parameters],
        "far": ht.predict(projected, {"level": 0.5}, exact=True, progress=False).change,
        "weight": ht.choose_weight(projected, data_count=24, progress=False).weight,
        "bounds": result.diagnostics["bounds"],
        "warnings": projected.diagnostics["warnings"],
    }


if __name__ == "__main__":
    gathered = fd.COMM_WORLD.gather(compare(Source()))
    if gathered:
        print(json.dumps(gathered))
