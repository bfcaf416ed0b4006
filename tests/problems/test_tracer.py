"""The tracer against an independent NumPy implementation."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from firedrake.adjoint import annotate_tape, get_working_tape

import hdsa_tape
from hdsa_problems import tracer
from hdsa_problems.common import nodal, nodes

REFERENCES = Path(__file__).parents[1] / "reference"


def reference(name):
    return json.loads((REFERENCES / f"tracer_{name}.json").read_text())


@pytest.mark.parametrize(
    ("name", "max_iterations"), [("coarse_start", 0), ("full_converged", None)]
)
@pytest.mark.slow
def test_study_matches_the_reference(name, max_iterations):
    expected = reference(name)
    problem = hdsa_tape.build("tracer", **expected["options"])
    hdsa_tape.invert(problem, max_iterations=max_iterations, progress=False)
    result = hdsa_tape.analyze(problem, progress=False)

    assert result.engine == "frozen"
    for key, value in expected["start"].items():
        assert result.history[0][key] == pytest.approx(value, rel=1e-9)
    assert result.objective == pytest.approx(expected["objective"], abs=1e-8)
    assert result.alpha == pytest.approx(expected["alpha"], rel=1e-6)
    assert result.rank == expected["rank"]
    rank = result.rank
    np.testing.assert_allclose(result.eigenvalues[:rank], expected["eigenvalues"][:rank], rtol=1e-5)
    largest = max(max(indices) for indices in expected["indices"].values())
    assert list(result.indices) == list(expected["indices"])
    for key, indices in expected["indices"].items():
        np.testing.assert_allclose(result.indices[key], indices, rtol=0, atol=1e-4 * largest)
        assert result.set_indices[key] == pytest.approx(expected["set_indices"][key], rel=1e-3)


@pytest.mark.slow
def test_stock_pyadjoint_replays_the_tape_rightly():
    expected = reference("coarse_start")
    Jhat = tracer.tracer(**expected["options"]).functional
    assert not annotate_tape()
    assert not get_working_tape().get_blocks()

    space = Jhat.controls[0].control.function_space()
    # A visit elsewhere first, so that factors kept from an earlier κ would show.
    assert Jhat(tracer.true_log_permeability(space)) < 2
    assert Jhat(tracer.initial_log_permeability(space)) == pytest.approx(
        expected["objective"], rel=1e-10
    )
    gradient = Jhat.derivative().dat.data_ro
    assert np.linalg.norm(gradient) == pytest.approx(expected["gradient_norm"], rel=1e-9)


@pytest.mark.slow
def test_the_stabilised_scheme_matches_dense_supg_in_one_dimension():
    """Under a uniform flow along x, with a source that is free of y, each row of nodes is alike."""
    cells, steps, speed = 6, 2, 5.0
    space = tracer.function_space(cells)
    x = nodes(space)[:, 0]
    inputs = replace(tracer.nominal_inputs(space), source=nodal(space, x**2))
    *_, c = tracer.transport(
        nodal(space, 0.0), nodal(space, -speed * x), inputs, steps, stabilized=True
    )

    def gathered(local):
        return sum(np.pad(local, (i, cells - 1 - i)) for i in range(cells))

    h, dt, eta = 1 / cells, tracer.FINAL_TIME / steps, tracer.DIFFUSION
    tau = (4 * speed**2 / h**2 + (12 * eta / h**2) ** 2) ** -0.5
    slope, stiffness = gathered([[-0.5, 0.5], [-0.5, 0.5]]), gathered([[1, -1], [-1, 1]]) / h
    mass = gathered([[2, 1], [1, 2]]) * h / 6 + tau * speed * slope.T
    matrix = mass / dt + speed * slope + (eta + tau * speed**2) * stiffness
    expected, grid = np.zeros(cells + 1), np.linspace(0, 1, cells + 1)
    for _ in range(steps):
        expected = np.linalg.solve(matrix, mass @ (expected / dt + grid**2))
    np.testing.assert_allclose(c.dat.data_ro, np.interp(x, grid, expected), rtol=0, atol=1e-12)
