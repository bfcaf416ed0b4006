"""Optimality systems on two ranks against dense algebra: by mesh, by experiments, and shared."""

import sys

import firedrake as fd
from firedrake import COMM_WORLD

from hdsa_tape import Matern
from hdsa_tape.derivatives.engines.ensemble import shared
from hdsa_tape.linalg.sparse import paired
from hdsa_tape.objective.restricted import restricted
from hdsa_tape.objective.weighted import Weighted
from hdsa_tape.problem.inverse_problem import model_of
from support import steady_models as steady


def compare(objective, z):
    space = objective.controls
    point = objective.at(z)
    steady.assert_matches_dense(space, point)
    steady.assert_matches_dense(space, point.gauss_newton(), weights=[1.0])
    free = 1.0 * (space.random(1, seed=5)[:, 0] < 0.7)
    weighted = Weighted(objective, 2.5).at(z)
    steady.assert_matches_dense(space, restricted(space, weighted, free), weights=[1.0])
    steady.assert_solves_with_prior(space, point)


def sets_that_differ_on_one_rank():
    model = model_of(steady.readings_at_every_node(), "auto")
    space = model.controls
    point = model.at(model.current())
    noise = space.random(1, seed=5)[:, 0]
    points = [
        restricted(space, point, 1.0 * (noise < 0.7 - change * COMM_WORLD.rank))
        for change in (0, 0.5)
    ]
    factors = [each.optimality_system().factorize() for each in points]
    for each, factor in zip(points, factors, strict=True):
        assert each.optimality_system().factorize() is factor


def by_mesh():
    sets_that_differ_on_one_rank()
    for make in steady.PROBLEMS.values():
        model = model_of(make(), "auto")
        for room, step in ((1e9, 1.0), (0.0, 1.01)):  # whole on every rank, and by MUMPS
            paired._PANEL_BYTES = room
            compare(model, step * model.current())


def by_ensemble():
    ensemble = fd.Ensemble(COMM_WORLD, 1)
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8, comm=ensemble.comm), "CG", 1)
    prior = Matern(V, 0.5, 0.5)

    def experiment(level):
        def model(m, theta):
            return steady.squares(steady.head(m, theta["load"], fd.Constant(level))), prior(m)

        return model

    own = experiment(0.3 * ensemble.ensemble_comm.rank)
    model = model_of(steady.problem_of(own, steady.wavy(V), ensemble=ensemble), "auto")
    compare(model, model.current())
    model = model_of(steady.problem_of(experiment(0.0), steady.wavy(V)), "auto")
    compare(shared(model, ensemble), model.current())


{"mesh": by_mesh, "ensemble": by_ensemble}[sys.argv[1]]()
if COMM_WORLD.rank == 0:
    print("matched")
