"""Runs on several ranks, by mesh, by Ensemble and by both, against one rank and fresh runs."""

import json
from pathlib import Path

import numpy as np
import pytest

from support.processes import cli, main, python

STUDY = ["run", "tracer", "--set", "cells=12", "--set", "steps=4", "--max-iterations", "3"]


def result_of(folder):
    return json.loads((folder / "result.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def one_rank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial") / "run"
    main(*STUDY, "--out", folder)
    return result_of(folder)


@pytest.mark.parametrize(("ranks", "groups"), [(2, 1), (2, 2), (4, 1), (4, 2), (4, 4)])
@pytest.mark.slow
def test_the_tracer_study_matches_one_rank(one_rank, tmp_path, ranks, groups):
    printed = cli(*STUDY, "--ensemble", groups, "--out", tmp_path / "run", ranks=ranks).stdout
    found = result_of(tmp_path / "run")
    assert printed.count("Taping") == 1
    assert found["rank"] == one_rank["rank"] > 0
    for key in ("objective", "gradient_norm", "alpha"):
        assert found[key] == pytest.approx(one_rank[key], rel=1e-8)
    kept = slice(found["rank"])
    np.testing.assert_allclose(found["eigenvalues"][kept], one_rank["eigenvalues"][kept], rtol=1e-8)
    largest = max(max(indices) for indices in one_rank["indices"].values())
    for name, indices in one_rank["indices"].items():
        np.testing.assert_allclose(found["indices"][name], indices, rtol=0, atol=1e-8 * largest)
        assert found["set_indices"][name] == pytest.approx(one_rank["set_indices"][name], rel=1e-8)


@pytest.mark.slow
def test_each_kind_of_block_matches_fresh_runs_on_two_ranks():
    names = [
        "krylov_solve",
        "dirichlet_value_reassigned_each_step",
        "point_sources",
        "real_multiplier_in_a_mixed_space",
        "stokes_with_a_component_condition_and_a_null_space",
        "scaled_assignment_beside_a_projection",
        "nonlinear_sensors_of_a_gradient",
        "numbers_between_assemblies",
        "cell_problem",
        "cavity",
        "steady_density",
        "assigned",
        "subdomains",
        "conditionals_on_facets",
    ]
    printed = python(Path(__file__).with_name("run_models.py"), *names, ranks=2).stdout
    assert printed.splitlines() == [*names, "refused on 2 ranks"]


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.slow
def test_sparse_algebra_matches_dense_algebra_and_firedrakes_assembly(ranks):
    printed = python(Path(__file__).with_name("run_sparse.py"), ranks=ranks).stdout
    assert printed == f"matched on {ranks} ranks\n"


@pytest.mark.parametrize("ranks_of_a_member", [1, 2])
@pytest.mark.slow
def test_experiments_on_two_members_match_one_rank(ranks_of_a_member):
    script = Path(__file__).with_name("run_experiments.py")
    printed = python(script, ranks_of_a_member, ranks=2 * ranks_of_a_member).stdout
    assert printed == "matched on 2 members\n"
