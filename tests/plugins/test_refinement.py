"""`refine` against solving the finer problem afresh."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import hdsa_tape as ht
from hdsa_problems.common import nodal, nodes
from hdsa_tape.problem.inverse_problem import model_of
from hdsa_tape.problem.transfer import transfer
from support import rod
from support.folders import DECAY, refusal
from support.processes import main

ROD = Path(rod.__file__)


def solved(problem, lambda_min=0.5):
    ht.invert(problem, tolerance=1e-11, progress=False)
    return ht.analyze(problem, lambda_min, progress=False)


@pytest.fixture(scope="module")
def coarse():
    return solved(ht.build(ROD, cells=4, square=0.1))


def test_it_reports_what_a_fresh_run_with_the_same_data_gives(coarse):
    found = ht.refine(coarse, cells=32, progress=False)
    fresh = solved(ht.build(ROD, cells=32, square=0.1, data=coarse.problem.observations))
    assert found.result.objective == pytest.approx(fresh.objective, rel=1e-9)
    assert found.result.history[0]["objective"] < fresh.history[0]["objective"] / 20
    expected = {n: fresh.set_indices[n] / old - 1 for n, old in coarse.set_indices.items()}
    assert found.set_changes == pytest.approx(expected, rel=1e-5)
    before, after = coarse.indices["decay"], fresh.indices["decay"]
    np.testing.assert_allclose(found.index_changes["decay"], (after - before) / max(before), 1e-5)
    assert found.index_changes["cooling"] is None
    effects = {name: abs(fresh.ranking[name] / old - 1) for name, old in coarse.ranking.items()}
    assert found.effect_changes == pytest.approx(effects, rel=1e-5)
    z = fresh.estimate
    moved = fd.errornorm(z, fd.Function(z.function_space()).interpolate(coarse.estimate))
    variation = (fd.norm(z) ** 2 - fd.assemble(z * fd.dx) ** 2) ** 0.5
    assert found.estimate_change == pytest.approx(moved / variation, rel=1e-6)
    again = ht.refine(found.result, cells=64, progress=False)
    assert again.unsettled == [] and again.same_ranking
    assert again.findings[0].startswith("With cells=64 in place of 32, the effects move by at most")


def test_scalar_controls_are_carried_over_and_a_moved_parameter_is_named():
    result = solved(ht.build(DECAY))
    found, fresh = ht.refine(result, weight=1.0), solved(ht.build(DECAY, weight=1.0))
    shares = np.abs(np.divide(result.estimate, fresh.estimate) - 1)
    assert found.estimate_change == pytest.approx(shares.max(), rel=1e-6)
    moved = [n for n, s in result.set_indices.items() if abs(fresh.set_indices[n] / s - 1) > 0.1]
    assert moved and sorted(found.unsettled) == sorted(moved)
    assert f"Warning: Not settled: {', '.join(found.unsettled)}." in str(found)


def test_a_problem_that_takes_no_data_is_told_that_they_changed(tmp_path):
    file = tmp_path / "own.py"
    file.write_text(
        "from hdsa_tape import register\nfrom support import rod\n"
        "@register('own')\ndef own(*, cells: int = 8):\n    return rod.rod(cells=cells)\n"
    )
    assert "other observations" in str(ht.refine(solved(ht.build(file)), cells=16))


def test_what_cannot_be_refined_is_named(coarse):
    for options, words in [
        ({}, "Give an option to change. Those of this problem are: cells=4"),
        ({"cells": 4}, "already has cells=4"),
        ({"seed": 1}, "the same as before"),
        ({"cell": 8}, "did you mean cells"),
        ({"cells": "many"}, "whole number"),
    ]:
        with pytest.raises(ht.InputError, match=words):
            ht.refine(coarse, **options)
    with pytest.raises(ht.InputError, match="made in a script"):
        ht.refine(solved(rod.rod(cells=4)), cells=8)


@pytest.mark.slow
def test_a_node_outside_the_old_mesh_takes_the_nearest_value():
    def controls(length):
        space = fd.VectorFunctionSpace(fd.IntervalMesh(8, length), "P", 1, dim=2)
        x = nodes(fd.FunctionSpace(space.mesh(), "P", 1)).reshape(-1, 1)
        problem = ht.InverseProblem.from_function(
            lambda z, _: (fd.assemble(z[0] ** 2 * fd.dx) + z[1] ** 2, None),
            [nodal(space, x * [1, -2]), float(length)],
        )
        return model_of(problem), x

    (old, _), (new, x) = controls(1), controls(2)
    z = transfer(old.controls, old.current(), new.controls, new.current())
    np.testing.assert_allclose(z, [*(np.minimum(x, 1) * [1, -2]).ravel(), 1], atol=1e-12)


@pytest.mark.slow
def test_the_command_adds_its_answer_to_the_report(tmp_path):
    main("run", ROD, "--set", "cells=4", "--out", tmp_path)
    assert "--set cells=96" in refusal("refine", tmp_path)
    assert "With cells=16 in place of 4" in main("refine", tmp_path, "--set", "cells=16").stdout
    stored = json.loads((tmp_path / "refine.json").read_text())
    assert stored["options"] == {"cells": [4, 16]} and stored["same_data"] is True
    assert stored["findings"][0] in (tmp_path / "report.html").read_text()
