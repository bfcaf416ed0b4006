"""`invert` under bounds against L-BFGS-B, and `choose_weight` against a sweep.

python studies/bounds_and_weight.py [CELLS]

The sweep inverts and ranks at 25 weights over four decades, each from the estimate before. For a
conductivity with 289 unknowns and 144 readings:

                  Weight   By the sweep   Inversions   Forward runs   Hessian actions
    Discrepancy   5.82     5.76           6            33             600
    L-curve       2.15     2.03           8            46             927
    Evidence      0.794    0.792          7            40             1685
    The sweep                             25           174            3918

Under bounds, on which 66 of the unknowns end, `invert` takes 9 forward runs and 99 Hessian actions.
L-BFGS-B takes 40 runs to come within 1e-4, and 145 to its end. The two estimates differ by 3e-8.
"""

from __future__ import annotations

import sys

import firedrake as fd
import numpy as np
from scipy import linalg, optimize

import hdsa_tape as ht

BOX = (-0.7, 0.7)
NOISE = 0.03
SWEEP = np.log(np.geomspace(1e-2, 1e2, 25))


class Plate:
    """The log conductivity of a heated plate, from 144 noisy temperatures."""

    def __init__(self, cells: int) -> None:
        mesh = fd.UnitSquareMesh(cells, cells)
        self.space, self.real = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
        x, y = fd.SpatialCoordinate(mesh)
        truth = fd.Function(self.space).interpolate(fd.sin(5 * x) * fd.cos(4 * y))
        line = np.linspace(0.11, 0.89, 12)
        points = np.array([(a, b) for a in line for b in line])
        clean = fd.PointEvaluator(mesh, points).evaluate(self.solve(truth, self.parameters()))
        noisy = clean + NOISE * np.random.default_rng(0).standard_normal(len(points))
        self.table = ht.Observations("temperature", points, noisy, standard_deviation=NOISE)

    def parameters(self) -> dict[str, fd.Function]:
        return {"heat": fd.Function(self.real, val=8), "cooling": fd.Function(self.real, val=1)}

    def solve(self, m: fd.Function, theta: dict[str, fd.Function]) -> fd.Function:
        u, w, v = fd.Function(self.space), fd.TrialFunction(self.space), fd.TestFunction(self.space)
        a = (fd.exp(m) * fd.dot(fd.grad(w), fd.grad(v)) + theta["cooling"] * w * v) * fd.dx
        walls = fd.DirichletBC(self.space, 0, "on_boundary")
        fd.solve(a == theta["heat"] * v * fd.dx, u, bcs=walls)
        return u

    def problem(
        self, weight: float = 1.0, start: fd.Function | None = None, bounds: object = None
    ) -> ht.InverseProblem:
        sensors = ht.Sensors(self.table, self.space.mesh(), {"temperature": None})

        def model(m: fd.Function, theta: dict[str, fd.Function]) -> tuple[float, float]:
            penalty = fd.assemble((10 * m**2 + fd.dot(fd.grad(m), fd.grad(m))) * fd.dx)
            return sensors.misfit("temperature", self.solve(m, theta)), weight * penalty

        m = fd.Function(self.space) if start is None else start
        return ht.InverseProblem.from_function(model, m, self.parameters(), bounds=bounds)


def compare_optimisers(plate: Plate) -> None:
    """Print the forward runs that each takes to the same estimate."""
    problem, size, path = plate.problem(bounds=BOX), plate.space.dim(), []

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
        point = ht.linearize(problem, z)
        path.append(point.z)
        return point.objective, point.gradient

    options = {"ftol": 0, "gtol": 1e-8}
    theirs = optimize.minimize(
        evaluate, np.zeros(size), jac=True, bounds=[BOX] * size, options=options
    )
    ours = ht.invert(problem, progress=False)
    near = next(i for i, z in enumerate(path, 1) if np.abs(z - theirs.x).max() < 1e-4)
    print(f"invert: {ours.model_runs} runs. {ours}")
    print(f"L-BFGS-B: {theirs.nfev} runs, {near} of them to come within 1e-4.")
    print(f"The estimates differ by at most {np.abs(ours.z - theirs.x).max():.0e}.")


def vertex(values: np.ndarray) -> float:
    """Return the weight at the top of the parabola through the largest values."""
    best = slice(values.argmax() - 1, values.argmax() + 2)
    a, b, _ = np.polyfit(SWEEP[best], values[best], 2)
    return float(np.exp(-b / (2 * a)))


def compare_rules(plate: Plate) -> None:
    """Print each rule's weight and cost, beside those of a warm-started sweep."""
    rows, estimate, runs, inverting, analysing = [], None, 0, 0, 0
    units = np.eye(plate.space.dim())
    for weight in np.exp(SWEEP[::-1]):
        problem = plate.problem(weight, estimate)
        inversion = ht.invert(problem, tolerance=1e-6, progress=False)
        result = ht.analyze(problem, tolerance=1e-2, progress=False)
        estimate, runs = inversion.estimate, runs + inversion.model_runs
        inverting += inversion.hessian_actions
        analysing += result.hessian_actions["analysis"]
        # The whole matrices are the reference, and no part of the sweep's cost.
        point = ht.linearize(problem)
        whole, misfit = point.hessian(units), point.action(units)[0]
        penalty = point.z @ (whole - misfit) @ point.z / 2
        volume = np.log(linalg.eigvalsh(whole, whole - misfit)).sum() / 2
        rows.append((point.objective - penalty, penalty / weight, point.objective + volume))
    misfit, penalty, surprise = np.array(rows[::-1]).T
    x, y = np.gradient(np.log(misfit), SWEEP), np.gradient(np.log(penalty), SWEEP)
    swept = {
        "discrepancy": np.exp(np.interp(np.log(len(plate.table) / 2), np.log(misfit), SWEEP)),
        "lcurve": vertex(
            (x * np.gradient(y, SWEEP) - y * np.gradient(x, SWEEP)) / np.hypot(x, y) ** 3
        ),
        "evidence": vertex(-surprise),
    }
    print(f"sweep: {runs} runs, {inverting} actions to invert and {analysing} to rank")
    for rule, expected in swept.items():
        choice = ht.choose_weight(plate.problem(), rule, progress=False)
        print(
            f"{rule}: {choice.weight:.3g} (sweep {expected:.3g}), {len(choice.curve)} inversions, "
            f"{choice.model_runs} runs, {choice.hessian_actions} actions"
        )


if __name__ == "__main__":
    heated = Plate(int(sys.argv[1]) if len(sys.argv) > 1 else 16)
    compare_optimisers(heated)
    compare_rules(heated)
