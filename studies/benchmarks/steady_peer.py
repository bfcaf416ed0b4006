"""hIPPYlib's side of steady.py, which runs it under a Python that has legacy FEniCS."""

from __future__ import annotations

import json
import sys
from typing import Any

import dolfin as dl
import hippylib as hp
import measure
import numpy as np
from measure import seconds

ACCURACY = 1e-2
"""hIPPYlib is timed at its fastest setting that gives all 50 eigenvalues this accurately."""


def main(task: dict[str, Any]) -> None:
    mesh = dl.UnitSquareMesh(task["cells"], task["cells"], "right")
    U, V = dl.FunctionSpace(mesh, "P", 2), dl.FunctionSpace(mesh, "P", 1)
    dx, wall = dl.dx(metadata={"quadrature_degree": 4}), dl.DirichletBC(U, 0.0, "on_boundary")

    def residual(u: Any, m: Any, v: Any) -> Any:
        return dl.exp(m) * dl.inner(dl.grad(u), dl.grad(v)) * dx - dl.Constant(1.0) * v * dx

    equation = hp.PDEVariationalProblem([U, V, U], residual, wall, wall, is_fwd_linear=True)
    prior = hp.LaplacianPrior(V, task["gamma"], task["delta"])
    misfit = hp.DiscreteStateObservation(
        hp.assemblePointwiseObservation(U, np.array(task["sensors"]))
    )
    misfit.d.set_local(np.array(task["values"]))
    misfit.noise_variance = task["sigma"] ** 2
    model = hp.Model(equation, prior, misfit)
    point = model.generate_vector()
    shape = dl.Expression("0.5 * sin(3 * x[0]) * cos(2 * x[1])", degree=1)
    point[hp.PARAMETER].axpy(1.0, dl.interpolate(shape, V).vector())
    hessian = hp.ReducedHessian(model, misfit_only=True)
    direction, image = (model.generate_vector(hp.PARAMETER) for _ in range(2))
    hp.parRandom.normal(1.0, direction)

    def linearize() -> None:
        model.solveFwd(point[hp.STATE], point)
        model.solveAdj(point[hp.ADJOINT], point)
        model.setPointForHessianEvaluations(point, gauss_newton_approx=False)
        hessian.mult(direction, image)

    new_point = seconds(linearize, 5)
    single = seconds(lambda: hessian.mult(direction, image), 25)

    # A direct solve with H_R is faster here than hIPPYlib's default multigrid.
    solver = hp.PETScLUSolver(mesh.mpi_comm(), "petsc")
    solver.set_operator(dl.as_backend_type(prior.R))
    pairs, trials = task["pairs"], []

    def eigenpairs(oversampling: int, passes: int) -> dict[str, float]:
        sketch, found = hp.MultiVector(direction, pairs + oversampling), []
        hp.parRandom.normal(1.0, sketch)
        time = seconds(
            lambda: found.append(hp.doublePassG(hessian, prior.R, solver, sketch, pairs, passes))
        )
        error = float(np.abs(found[0][0] / task["exact"] - 1).max())
        return {"eigenpairs": time, "actions": (passes + 1) * sketch.nvec(), "error": error}

    for passes in (1, 2):
        for oversampling in (0, 10, 20, 35, 50, 75, 100):
            trials.append(eigenpairs(oversampling, passes))
            if trials[-1]["error"] <= ACCURACY:
                break
    best = min(trials, key=lambda trial: (max(trial["error"], ACCURACY), trial["eigenpairs"]))
    measure.report(new_point=new_point, single=single, **best)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
