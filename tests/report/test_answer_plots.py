"""Answers on Matplotlib axes, and maps of controls that are numbers."""

from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure

import hdsa_tape as ht
from support.well import well


def axes():
    return Figure(layout="constrained").subplots()


@pytest.fixture(scope="module")
def numbers():
    """A result whose controls are numbers of very different sizes."""
    problem = well()
    ht.invert(problem, progress=False)
    return ht.analyze(problem, progress=False)


@pytest.mark.parametrize("lowest", [-1.0, 1.0])
def test_a_change_diverges_from_zero(run, lowest):
    values = np.linspace(lowest, 4, run.result.estimate.function_space().dim())
    maps = {"Up": ht.ControlMap(values, change=True)}
    ax = ht.Answer.of(run.result, "mine", title="Mine", notes=["So."], maps=maps).plot(axes())
    assert ax.collections[0].get_cmap().name == "RdBu_r"
    assert ax.collections[0].get_clim() == (-4, 4)
    assert ax.get_xlabel() == "x (km)"


def test_the_picks_are_numbered(run):
    assert [text.get_text() for text in run.answers[2].plot(axes()).texts] == ["1", "2"]


def test_the_ticks_of_a_verification_do_not_overlap(run):
    ax = run.answers[0].plot(axes())
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    labels = [own for own in ax.get_xticklabels(which="both") if own.get_text()]
    labels = [own for own in labels if low <= own.get_position()[0] <= high]
    boxes = sorted((label.get_window_extent() for label in labels), key=lambda box: box.x0)
    assert len(boxes) >= 2
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


@pytest.mark.parametrize("decide", [ht.posterior, ht.marginalize])
def test_numbers_of_different_units_share_no_scale(numbers, decide):
    answer = decide(numbers, deviations=0.01)
    ax = answer.plot(axes())
    widths = np.array([[bar.get_width() for bar in bars] for bars in ax.containers])
    assert np.abs(widths).max(axis=0) == pytest.approx(1)
    table = next(iter(answer.tables.values()))
    totals = table["Total"] if decide is ht.posterior else table.iloc[:, -1]
    assert {f"{value:.3g}" for value in totals} <= {own.get_text() for own in ax.texts}


def test_maps_of_numbers_become_a_table(numbers, show, tmp_path):
    values = 1.0 + np.arange(len(numbers.estimates))
    answer = ht.Answer.of(numbers, "mine", title="Mine", notes=["So."], maps={"Mine": values})
    numbers.save(tmp_path)
    answer.save(tmp_path)
    cells = show(tmp_path).locator("#decision-mine td.number").all_inner_texts()
    assert list(map(float, cells)) == values.tolist()
    assert [own.get_text() for own in answer.plot(axes()).texts] == cells
