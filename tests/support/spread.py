"""Run the less usual paths of the method on any number of ranks, and print numbers as JSON."""

import json

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)

from hdsa_tape import InverseProblem, Parameter, analyze, invert


def problem():
    """A source under total variation and a free scalar; θ is a whole field and two modes."""
    mesh = fd.UnitSquareMesh(6, 6)
    V, real = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    x, y = fd.SpatialCoordinate(mesh)
    z, u, source, shift = (fd.Function(V) for _ in range(4))
    drift, v = fd.Function(real), fd.TestFunction(V)
    data = fd.Function(V).interpolate(fd.sin(4 * x + y) + y**2)
    modes = [fd.Function(V).interpolate(mode) for mode in (x * y, fd.cos(5 * x))]
    with set_working_tape(), stop_annotating():
        continue_annotation()
        w = fd.TrialFunction(V)
        fd.solve((w * v + 0.05 * inner(grad(w), grad(v))) * dx == (z + source) * v * dx, u)
        M = fd.assemble((u + drift * x**2 + shift - data) ** 2 * dx)
        R = fd.assemble(2e-3 * fd.sqrt(inner(grad(z), grad(z)) + 1) * dx)
        return InverseProblem(
            ReducedFunctional(M + R, [Control(z), Control(drift)]),
            regularization=R,
            parameters={"shift": Control(shift), "source": Parameter(Control(source), basis=modes)},
        )


def numbers():
    taped = problem()
    start = analyze(taped, progress=False)
    invert(taped, tolerance=1e-12, progress=False)
    result = analyze(taped, lambda_floor=0.3, progress=False)
    name, position, largest = max(e for e in result.leading(60) if e[0] == "shift" and e[2] > 0)
    field, scalar = result.change(name, position)
    perturbation, (effect, _) = result.worst("shift")
    return [
        *start.indices["source"],
        start.diagnostics["newton_step"],
        start.first_order_update()(result.estimate),
        *result.at(0.3).indices["source"],
        *(value for _, _, value in result.leading(5)),
        *result.set_indices.values(),
        np.hypot(fd.norm(field), float(scalar)) / largest,
        fd.norm(perturbation),
        fd.norm(effect),
        result.diagnostics["nullity"],
        # Its random vectors depend on the ranks, so it agrees only to its own accuracy.
        *analyze(taped, eigensolver="randomized", progress=False).eigenvalues[2:4].round(-1),
        *analyze(taped, projected=False, progress=False).set_indices.values(),
    ]


if __name__ == "__main__":
    gathered = fd.COMM_WORLD.gather(numbers())
    if gathered:
        print(json.dumps(gathered))
