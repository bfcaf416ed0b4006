"""A problem file whose parts can be changed from outside, as an edit of the file would."""

import json
import os

import firedrake as fd
import numpy as np

from hdsa_tape import InverseProblem, Matern, Observations, Sensors, register


@register("strip")
def strip(*, cells: int = 60, prior: str = "matern", bounded: bool = False, comm=None):
    """The source in a strip, from readings at every second node."""
    edits = json.loads(os.environ.get("STRIP_EDITS", "{}"))
    mesh = fd.UnitIntervalMesh(cells, comm=comm or fd.COMM_WORLD)
    space = fd.FunctionSpace(mesh, "CG", 1)
    (x,) = fd.SpatialCoordinate(mesh)
    places = np.linspace(0, 1, cells // 2 + 1)[1:-1, None]
    values = np.sin(np.pi * places[:, 0]) * (0.15 + 0.02 * np.sin(9 * places[:, 0]))
    sensors = Sensors(
        Observations("u", places, values, standard_deviation=0.002), mesh, {"u": None}
    )
    matern = Matern(space, deviation=1.0, length=0.3)
    # Each of these is zero at the nominal θ, or leaves J as it is in some other way.
    gain = fd.Constant(edits.get("gain", 1.0))

    def model(z, theta):
        u, v = fd.Function(space), fd.TestFunction(space)
        decay = 1 + gain * theta["decay"]
        load = z + theta["rain"]
        residual = (fd.dot(fd.grad(u), fd.grad(v)) + (decay * u + u**2 - load) * v) * fd.dx
        fd.solve(residual == 0, u, bcs=fd.DirichletBC(space, 0, "on_boundary"))
        penalty = matern(z) if prior == "matern" else fd.assemble(0.1 * z.dx(0) ** 2 * fd.dx)
        return sensors.misfit("u", u), penalty, {"mean": fd.assemble(u * fd.dx)}

    return InverseProblem.from_function(
        model,
        fd.Function(space, name="source"),
        {
            "decay": fd.Function(fd.FunctionSpace(mesh, "R", 0)),
            "rain": fd.Function(space).interpolate(x),
        },
        deviations={"decay": edits.get("deviation", 0.2), "rain": Matern(space, 0.1, 0.4)},
        bounds=(edits.get("lower", -5.0), 1.5) if bounded else None,
        region=x < edits["region"] if "region" in edits else None,
        mesh_unit=edits.get("mesh_unit"),
    )
