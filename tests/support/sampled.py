"""Small problems whose posteriors are known, and the chains on several ranks as a script."""

import json
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
import sympy

import hdsa_tape as ht
from hdsa_tape.decisions.sampling import mixing


def analysed(problem, **options):
    ht.invert(problem, tolerance=1e-10, progress=False)
    return ht.analyze(problem, progress=False, trial=False, **options)


def normal(precision, centre, bounds=None, *, runs=None):
    """The result for J = ½ (z − c)ᵀP (z − c), half of which is R. The sum of z is forecast."""
    half = np.asarray(precision) / 2

    def model(z, theta):
        if runs is not None:
            runs()
        gap = z["z"] - centre
        term = ht.Term(gap @ half @ gap / 2, half @ gap, half)
        return term, term, {"sum": ht.Term(z["z"].sum(), np.ones(len(gap)))}

    start = {"z": np.full(len(centre), 0.1)}
    return analysed(ht.InverseProblem.from_arrays(model, start, bounds=bounds))


def decaying(deviations, units=(1.0, 1.0)):
    """Readings of gain·a·exp(−kt) + offset, with the noise 0.1 exp(level), and no Gauss–Newton."""
    times = np.linspace(0, 4, 4)
    data = 2.8 * np.exp(-0.45 * times) + 0.1 * np.random.default_rng(1).standard_normal(4)
    z = sympy.symbols("a k")
    theta = gain, offset, level = sympy.symbols("gain offset level")
    a, k = z[0] / units[0], z[1] / units[1]
    residuals = [
        gain * a * sympy.exp(-k * t) + offset - d for t, d in zip(times, data, strict=True)
    ]
    misfit = 50 * sum(r**2 for r in residuals) * sympy.exp(-2 * level)
    x = [*z, *theta]
    terms = [
        sympy.lambdify(x, [term, [term.diff(s) for s in x], sympy.hessian(term, x)])
        for term in (misfit, (a - 2) ** 2 / 2 + 5 * (k - 0.5) ** 2)
    ]

    def model(z, theta):
        return tuple(ht.Term(*term(*z["z"], *theta.values())) for term in terms)

    start = {"z": np.multiply([2.0, 0.5], units)}
    nominal = {"gain": 1.0, "offset": 0.0, "level": 0.0}
    return ht.InverseProblem.from_arrays(model, start, nominal, deviations=deviations)


def source(cells, *, upper=None, comm=None, seminorm=False):
    """A source along a rod from its temperature. It is linear in that and in both parameters."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=comm or fd.COMM_WORLD), "P", 1)
    (x,) = fd.SpatialCoordinate(space.mesh())
    data = fd.Function(space).interpolate(fd.sin(5 * x))

    def model(z, theta):
        u, trial, v = fd.Function(space), fd.TrialFunction(space), fd.TestFunction(space)
        a = (0.002 * trial.dx(0) * v.dx(0) + trial * v) * fd.dx
        fd.solve(a == (z + theta["leak"]) * v * fd.dx, u)
        misfit = fd.assemble(200 * (u + theta["bias"] * x - data) ** 2 * fd.dx)
        penalty = fd.assemble((0.05 * z.dx(0) ** 2 + (0.0 if seminorm else 2.0) * z**2) * fd.dx)
        return misfit, penalty, {"heat": fd.assemble(z * x * fd.dx)}

    leak = fd.Function(space)
    return ht.InverseProblem.from_function(
        model,
        fd.Function(space, name="source"),
        {"leak": leak, "bias": fd.Function(fd.FunctionSpace(space.mesh(), "R", 0))},
        deviations={"leak": ht.Matern(space, 0.1, 0.4), "bias": 0.05},
        bounds=None if upper is None else (None, upper),
    )


def _on_ranks(folder):
    """Print the forecast alone, on a shared mesh and by two groups, which then go on as one."""

    def heat(result, runs, **options):
        samples = ht.sample_posterior(result, runs, parameters=True, progress=False, **options)
        return samples, samples.to_arviz().posterior["heat"].to_numpy().tolist()

    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    grouped = analysed(source(12, upper=0.7, comm=ensemble.comm), ensemble=ensemble)
    grouped.save(folder / "groups")
    heat(grouped, 700, ensemble=ensemble, directory=folder / "groups")
    samples, by_groups = heat(grouped, 1800, ensemble=ensemble, directory=folder / "groups")
    samples.save(folder / "groups")
    _, alone = heat(analysed(source(12, upper=0.7, comm=ensemble.comm)), 750)

    shared = analysed(source(12, upper=0.7))
    shared.save(folder / "shared")
    # Runs on a shared mesh are slow where ranks share cores, so short chains must do.
    mixing.FEWEST_EFFECTIVE = 10
    mixing.MOST_R_HAT = 1.3
    heat(shared, 330, chains=2, directory=folder / "shared")
    on_mesh, _ = heat(shared, 600, chains=2, directory=folder / "shared")
    on_mesh.save(folder / "shared")
    found = {"alone": alone, "groups": by_groups}
    for name, answer in {"of_groups": samples, "of_mesh": on_mesh}.items():
        found[name] = answer.quantities["heat"] | {"shares": answer.shares["heat"]}
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    _on_ranks(Path(sys.argv[1]))
