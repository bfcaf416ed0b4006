"""A researcher's own eigensolver, written with public names alone."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import hdsa_tape as ht


def eigenvectors(task):
    """All of them down to the threshold, descending."""
    units = np.eye(task.size)
    N = task.regularization(units)
    assert_allclose(task.solve(N), units, atol=1e-6)
    values, vectors = scipy.linalg.eigh(task.misfit(units), N)
    return vectors[:, values >= task.threshold][:, ::-1]


def analysed(plume, eigensolver, **keywords):
    return ht.analyze(plume[0].problem, eigensolver=eigensolver, progress=False, **keywords)


def test_its_vectors_give_the_indices_and_serve_the_decisions(plume, tmp_path):
    result = analysed(plume, eigenvectors)
    for name, expected in plume[1].indices()[0].items():
        assert_allclose(result.indices[name], expected, rtol=1e-6)
    assert result.diagnostics["warnings"] == plume[0].diagnostics["warnings"]
    ours = ht.forecast(plume[0]).total
    for name, total in ht.forecast(result).total.items():
        assert_allclose(total["wind"], ours[name]["wind"], rtol=1e-6)
    result.save(tmp_path / "run")
    assert ht.load(tmp_path / "run").settings["eigensolver"] == "user"


def test_it_sees_the_free_entries_of_an_unconverged_estimate():
    problem = ht.build("plume", cells=10)
    problem.bounds = (0.0, None)
    ht.invert(problem, max_iterations=3, progress=False)
    sizes = []

    def counting(task):
        sizes.append(task.size)
        return eigenvectors(task)

    ours = ht.analyze(problem, progress=False)
    theirs = ht.analyze(problem, eigensolver=counting, progress=False)
    assert sizes[0] < ours.estimate.function_space().dim()
    assert theirs.set_indices == pytest.approx(ours.set_indices, rel=1e-5)


def test_missing_vectors_are_a_warning(plume):
    with pytest.warns(RuntimeWarning, match="left out"):
        result = analysed(plume, lambda task: eigenvectors(task)[:, 2:])
    assert any("left out" in warning for warning in result.diagnostics["warnings"])


def test_rough_vectors_are_a_warning(plume):
    def rough(task):
        vectors = eigenvectors(task)
        noise = np.random.default_rng(0).standard_normal(vectors.shape)
        return vectors + 0.01 * np.abs(vectors).max() * noise

    result = analysed(plume, rough)
    assert any("numerical error" in warning for warning in result.diagnostics["warnings"])


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda task: None, "must be an array with a row for each"),
        (lambda task: np.ones((3, 2)), "must be an array with a row for each"),
        (lambda task: np.full((task.size, 2), np.nan), "not finite"),
    ],
)
def test_what_is_no_block_is_refused(plume, returned, message):
    with pytest.raises(ht.InputError, match=message):
        analysed(plume, returned)
