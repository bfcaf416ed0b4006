"""Correlated noise with one experiment on each member of an Ensemble, against dense algebra."""

import firedrake as fd
import numpy as np
import pytest

import hdsa_tape as ht
from support.stated_noise import Case, case

ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
OWN = "ab"[ensemble.ensemble_comm.rank]


def on_members(made: Case) -> ht.InverseProblem:
    made.space = fd.FunctionSpace(fd.UnitSquareMesh(3, 3, comm=ensemble.comm), "P", 1)

    def misfit(*call, experiment):
        return made.sensors.misfit(*call, experiment=experiment) if experiment == OWN else 0

    def model(z, theta):
        return made.model(z, theta, misfit)

    return ht.InverseProblem.from_function(model, *made.inputs(), ensemble=ensemble)


for kind in "map", "loggers":
    made = case(kind, None)
    problem = on_members(made)
    ht.invert(problem, tolerance=1e-11, progress=False)
    result = ht.analyze(problem, 1e-8, progress=False)
    F = made.jacobian()
    weighed = np.linalg.solve(made.covariance, F)
    H = F.T @ weighed + made.prior
    z = np.linalg.solve(H, weighed.T @ made.table.value)
    np.testing.assert_allclose(result.estimate.dat.data_ro, z[made.mine], rtol=1e-6)
    r = F @ z - made.table.value
    chi_squared = r @ np.linalg.solve(made.covariance, r) / len(r)
    assert result.fit.chi_squared == pytest.approx(chi_squared, rel=1e-6)
    spread = ht.posterior(result, tolerance=1e-8, test=False, progress=False).total.dat.data_ro
    np.testing.assert_allclose(spread**2, np.linalg.inv(H).diagonal()[made.mine], rtol=1e-6)

with pytest.raises(ht.TapeError, match="never calls misfit"):  # it ties the experiments together
    on_members(case("steady matrix", None))
