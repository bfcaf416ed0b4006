"""A problem whose prior and whose uncertain input vary in space. As a script it prints JSON."""

import json
import warnings

import firedrake as fd
from firedrake import dx, grad, inner

import hdsa_tape as ht

QUIET = {"progress": False}


def in_cells(mesh, left, right):
    """A map that jumps at x = 500 m."""
    x, _ = fd.SpatialCoordinate(mesh)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(x < 500, left, right)
    )


@ht.register("error-map")
def problem(*, cells: int = 10, error: float = 0.3) -> ht.InverseProblem:
    """A source is estimated from a head, to which a recharge adds that is known on the left."""
    mesh = fd.SquareMesh(cells, cells, 1000.0)
    V = fd.FunctionSpace(mesh, "P", 1)
    x, y = fd.SpatialCoordinate(mesh) / 1000
    data = fd.Function(V).interpolate(fd.sin(4 * x + y))
    flow = fd.as_vector([2 + 0 * x, x])
    prior = ht.Matern(V, in_cells(mesh, 0.1, 2.0), 300 + 200 * y, anisotropy=(2, flow))

    def model(z, theta):
        head, u, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
        fd.solve((u * v + 5e4 * inner(grad(u), grad(v))) * dx == (z + theta["rain"]) * v * dx, head)
        mean = fd.assemble(1e-6 * head * dx)
        return fd.assemble(2e-4 * (head - data) ** 2 * dx), prior(z), {"mean": mean}

    known_on_left = ht.Matern(V, in_cells(mesh, 0, error), 400.0, anisotropy=(3, (1, 0)))
    rain = ht.Parameter(fd.Function(V), deviation=known_on_left, unit="mm")
    return ht.InverseProblem.from_function(model, fd.Function(V), {"rain": rain}, mesh_unit="m")


def analysed(**options):
    built = ht.build("error-map")
    ht.invert(built, tolerance=1e-10, **QUIET)
    return ht.analyze(built, **options, **QUIET)


def found(result):
    """Return some numbers, and what a bad map and a rough one are told."""
    field = result.problem.deviations["rain"]
    mesh = field.space.mesh()
    spread = ht.budget(result).quantities["mean"]
    numbers = [spread.from_parameters, spread.from_noise, fd.norm(field.variance())]
    texts = [repr(field)]
    try:
        ht.Matern(field.space, in_cells(mesh, 1, -1), 400.0)
    except ht.InputError as error:
        texts.append(str(error))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ht.Matern(field.space, 1.0, in_cells(mesh, 250, 25_000))
    return [*numbers, fd.norm(result.estimate)], texts + [str(x.message) for x in caught]


if __name__ == "__main__":
    gathered = fd.COMM_WORLD.gather(found(analysed()))
    if gathered:
        print(json.dumps(gathered))
