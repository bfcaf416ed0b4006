"""Later commands take up the stored analysis. A fresh analysis is the reference."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hdsa_tape as ht
from hdsa_tape.analysis.effects import Effects
from hdsa_tape.cli.restore import restore
from support.folders import DECAY, PLATE, document
from support.processes import cli, main

STRIP = Path(__file__).parents[1] / "support" / "strip.py"
AGAIN = "Analysing"
FILE = "curvature.npz"


@pytest.fixture(scope="module")
def strip_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strip") / "run"
    main("run", STRIP, "--set", "bounded=true", "--eigensolver", "lanczos", "--out", folder)
    return folder


def without_file(folder, tmp_path):
    """Return a copy such as the first release wrote."""
    return shutil.copytree(folder, tmp_path / "bare", ignore=shutil.ignore_patterns(FILE))


def answers(result):
    """Return numbers that need the pairs, solves beyond them, and the stored effects."""
    posterior = ht.posterior(result, sensitivities=False, progress=False)
    return [
        1 / (1 + result.expansion.eigenvalues),  # a free direction has λ = 1/rounding
        *result.indices.values(),
        list(result.ranking.values()),
        posterior.total.dat.data_ro,
        [posterior.quantities["mean"]["total"], ht.budget(result).estimate.total],
        result.change("rain", 7).dat.data_ro,
    ]


def assert_same(ours, theirs, tolerance):
    for found, expected in zip(ours, theirs, strict=True):
        assert found == pytest.approx(expected, rel=0, abs=tolerance * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        ["--set", "bounded=true"],
        ["--set", "prior=gradient", "--gauss-newton"],
        ["--max-iterations", "1", "--lambda-floor", "0.1"],
        ["--unprojected"],
        ["--eigensolver", "randomized"],
        ["--engine", "replay", "--set", "cells=20"],
    ],
    ids=" ".join,
)
def test_the_answers_are_those_of_a_new_analysis_at_a_few_actions(tmp_path, caplog, flags):
    main("run", STRIP, "--eigensolver", "lanczos", *flags, "--out", tmp_path / "run")
    taken_up = restore(tmp_path / "run")
    assert AGAIN not in caplog.text
    assert taken_up.solution.point.actions <= 5
    assert taken_up.diagnostics == ht.load(tmp_path / "run").diagnostics
    repeated = restore(without_file(tmp_path / "run", tmp_path))
    assert f"again: it has no {FILE}" in caplog.text
    assert repeated.solution.point.actions > 20
    assert_same(answers(taken_up), answers(repeated), 1e-8)


@pytest.mark.parametrize(
    "flags",
    [
        ["factor"],
        pytest.param(["factor", "--set", "bounded=true"], marks=pytest.mark.slow),
        pytest.param(
            ["capped", "--max-actions", "24", "--set", "prior=gradient"], marks=pytest.mark.slow
        ),
        pytest.param(
            ["capped", "--max-actions", "24", "--max-iterations", "1"], marks=pytest.mark.slow
        ),
    ],
    ids=" ".join,
)
def test_a_result_without_eigenpairs_repeats_no_recurrence(tmp_path, caplog, flags):
    # So many cells that the rain has no solve for each entry.
    finer = ["--set", "cells=140", "--lambda-min", "0.01"]
    main("run", STRIP, *finer, "--eigensolver", *flags, "--out", tmp_path / "run")
    taken_up = restore(tmp_path / "run")
    assert AGAIN not in caplog.text
    assert taken_up.settings["eigensolver"] == flags[0] and not taken_up.has_eigenpairs
    effects = Effects(taken_up)
    assert effects.impact.scores(effects.rank) == pytest.approx(taken_up.ranking, rel=1e-10)
    assert taken_up.curvature.informed().rank == taken_up.rank
    assert taken_up.solution.point.actions <= 16
    repeated = restore(without_file(tmp_path / "run", tmp_path))
    assert repeated.settings["eigensolver"] == flags[0]
    *found, change = answers(taken_up)[1:]
    expected = answers(repeated)[1:-1]
    if flags[0] == "factor":
        assert_same(found, expected, 3e-4)
    else:
        # Rounding decides which pairs are kept, and so what the last two have to sample.
        assert_same(found[:-2], expected[:-2], 3e-3)
        assert_same(found[-2:], expected[-2:], 2 * 0.0625)  # twice a deviation's stated error
    # A projection stops at 0.3% and magnifies rounding on the way, so two of them differ.
    exact = ht.analyze(taken_up.problem, 0.01, eigensolver="lanczos", trial=False, progress=False)
    assert_same([change], [exact.change("rain", 7).dat.data_ro], 3e-3)
    load = np.sin(np.arange(141.0))
    assert_same([taken_up.curvature.solve(load)], [exact.curvature.solve(load)], 1e-7)
    # Another Σ is another question.
    wider = taken_up.solution.covariance({"rain": 3.0})
    ours, theirs = (Effects(each, wider).impact for each in (taken_up, repeated))
    assert ours.scores(taken_up.rank) == pytest.approx(theirs.scores(repeated.rank), rel=1e-4)
    assert ours.scores(taken_up.rank)["rain"] > 2 * taken_up.ranking["rain"]
    taken_up.save(tmp_path / "copy")
    caplog.clear()
    assert restore(tmp_path / "copy").ranking == taken_up.ranking
    assert AGAIN not in caplog.text


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"gain": 1.001}, "the way in which the parameters enter"),
        ({"deviation": 0.3}, "a parameter's deviation"),
        ({"region": 0.5}, "the mesh or the region"),
        ({"lower": -4.0}, "a bound"),
        ({"mesh_unit": "km"}, "what the problem states"),
    ],
    ids=lambda given: next(iter(given)) if isinstance(given, dict) else "",
)
def test_an_edit_that_leaves_j_alone_is_noticed(strip_run, monkeypatch, caplog, edit, cause):
    monkeypatch.setenv("STRIP_EDITS", json.dumps(edit))
    result = restore(strip_run)
    assert f"again: {cause}" in caplog.text
    factor = edit.get("gain", 1.0) * edit.get("deviation", 0.2) / 0.2
    if "region" not in edit:
        assert result.ranking["decay"] == pytest.approx(
            factor * ht.load(strip_run).ranking["decay"], rel=1e-6
        )


def flip_a_byte(file, _):
    content = bytearray(file.read_bytes())
    content[content.index(b"controls_products_0_0.npy") + 400] ^= 1
    file.write_bytes(content)


def cut_off(file, _):
    file.write_bytes(file.read_bytes()[:5000])


def take_another(file, other):
    shutil.copy(other / FILE, file)


def scale_the_projection(file, _):
    with np.load(file) as archive:
        arrays = dict(archive)
    np.savez(file, **arrays | {"projection": 1.1 * arrays["projection"]})


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (flip_a_byte, "is damaged"),
        (cut_off, "is damaged"),
        (take_another, "is of another result"),
        (scale_the_projection, "is not that of this Hessian"),
    ],
)
def test_a_bad_file_is_named_and_passed_over(strip_run, decay_run, tmp_path, caplog, harm, cause):
    folder = shutil.copytree(strip_run, tmp_path / "run")
    harm(folder / FILE, decay_run)
    result = restore(folder)
    assert AGAIN in caplog.text and cause in caplog.text
    assert result.set_indices == pytest.approx(ht.load(strip_run).set_indices, rel=1e-8)


def test_the_file_follows_its_result(tmp_path, caplog):
    main("run", DECAY, "--out", tmp_path / "run")
    main("run", DECAY, "--out", tmp_path / "run", "--force", "--set", "weight=0.1")
    assert FILE in document(tmp_path / "run")["files"]
    assert not list(tmp_path.glob("run/*kept*"))
    higher = ht.load(tmp_path / "run").at(rank=1)
    higher.save(tmp_path / "higher")
    result = restore(tmp_path / "higher")
    assert AGAIN not in caplog.text
    assert result.curvature.informed().rank == 1
    assert abs(np.linalg.norm(result.change("lag"))) == pytest.approx(higher.indices["lag"][0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("writers", "readers", "method"),
    [(1, 2, "lanczos"), (2, 1, "lanczos"), (1, 2, "factor"), (2, 1, "capped")],
)
def test_it_serves_other_ranks(tmp_path, writers, readers, method):
    folder = tmp_path / "run"
    flags = ["--eigensolver", method, *(["--max-actions", "16"] if method == "capped" else [])]
    cli("run", PLATE, "--set", "cells=8", *flags, "--out", folder, ranks=writers, timeout=200)
    assert document(folder)["settings"]["eigensolver"] == method
    bare = without_file(folder, tmp_path)
    found = []
    for each in folder, bare:
        done = cli("budget", each, "--deviation", "0.1", ranks=readers, timeout=200)
        assert done.stderr.count(AGAIN) == (each == bare)
        (spread,) = json.loads((each / "budget.json").read_text())["spreads"]
        found.append([spread["total"], *(entry["share"] for entry in spread["entries"])])
        found[-1] += spread["entries"][5]["location"]
    # A new capped basis has other vectors, and its projections stop at 0.3%.
    tolerance = 3e-4 if method == "capped" else 1e-6
    assert found[0] == pytest.approx(found[1], rel=tolerance, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lanczos", "factor"])
def test_an_ensemble_writes_and_reads_it(tmp_path, method):
    # The indices of so large a field are sampled, by actions that the groups share.
    flags = ["--set", "cells=140", "--lambda-min", "0.01", "--eigensolver", method]
    cli("run", STRIP, *flags, "--ensemble", "2", "--out", tmp_path, ranks=2, timeout=200)
    assert document(tmp_path)["settings"]["eigensolver"] == method
    done = cli("verify", tmp_path, "--ensemble", "2", "--count", "1", ranks=2)
    assert AGAIN not in done.stderr
    assert json.loads((tmp_path / "verify.json").read_text())["passed"]
