"""A result as words, as a table and on Matplotlib axes."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from hdsa_tape import HDSAError
from hdsa_tape.report import wording
from hdsa_tape.report.stops import threshold_stops, thresholds
from hdsa_tape.storage.indices_csv import indices_csv
from support.made_results import AWKWARD, awkward, made, varied


@pytest.fixture(scope="module")
def result():
    return varied()


def test_the_table_is_that_of_the_csv_file(result):
    pd.testing.assert_frame_equal(result.to_df(), pd.read_csv(io.StringIO(indices_csv(result))))
    assert list(awkward().to_df()["parameter"].unique()) == AWKWARD
    assert made({}).to_df().shape == (0, 3)


def test_plots_show_the_numbers_on_the_axes_given(result):
    entries, sets, spectrum = Figure().subplots(3)
    assert result.plot(ax=entries, count=4) is entries
    largest = np.sort(np.concatenate(list(result.indices.values())))[::-1]
    assert [bar.get_width() for bar in entries.patches] == list(largest[:4])
    result.plot(sets, kind="set_indices")
    labels = [label.get_text() for label in sets.get_yticklabels()]
    widths = [bar.get_width() for bar in sets.patches]
    assert dict(zip(labels, widths, strict=True)) == result.set_indices
    result.plot(spectrum, kind="spectrum")
    np.testing.assert_array_equal(spectrum.lines[0].get_ydata(), result.eigenvalues)
    with pytest.raises(HDSAError, match="kind"):
        result.plot(spectrum, kind="pie")


@pytest.mark.parametrize("kind", ["indices", "set_indices", "effects", "spectrum"])
def test_any_result_can_be_drawn(kind):
    figure = Figure()
    results = awkward(), varied(lambda_min=1e4, lambda_floor=None), made({}, regularized=False)
    for result, ax in zip(results, figure.subplots(3), strict=True):
        assert result.plot(ax, kind=kind).get_xlabel()
    figure.savefig(io.BytesIO(), dpi=30)  # a name read as a formula would fail here


def test_the_summary_names_the_leaders_and_gives_every_diagnostic(result):
    result = result.at(rank=3)  # this cuts the double eigenvalue
    text = " ".join(str(result).split())
    name, position, value = result.leading(1)[0]
    assert f"{name}[{position}] {value:.4g} at (1, {result.locations[name][position, 1]:g})" in text
    assert "Warning: λ_min cuts a cluster" in text
    assert all(sentence in text for sentence in result.diagnostics["findings"])


def test_names_stay_text_in_a_notebook_and_a_terminal():
    markup = awkward()._repr_html_()
    assert "<script" not in markup and "<img src" not in markup and "&lt;script&gt;" in markup
    assert "\x1b" not in made({"\x1b[2Jclear": 1, "b": 1}).summary()


def test_the_finding_follows_the_set_indices(result):
    def with_sets(**set_indices):
        other = replace(made(dict.fromkeys(set_indices, 1)), impact=None)  # as of format 1
        vars(other)["set_indices"] = set_indices
        return other

    clear = with_sets(a=0.5, b=2.0, c=0.1)
    assert wording.headline(clear) == "The estimate depends most on b."
    assert wording.details(clear) == [
        "A unit change of b can move the estimate by 2.",
        "A unit change of a can move the estimate by 0.5.",
        "Under a tenth of the largest effect comes from c.",
    ]
    assert "on a and b, about equally" in wording.headline(with_sets(a=1.0, b=0.99, c=0.5))
    assert "inform no direction" in wording.headline(result.at(rank=0))
    assert wording.verdict(varied(lambda_min=0.1)).startswith("The checks gave no warning")
    assert wording.verdict(result.at(rank=3)).startswith("Read this with care")


def test_there_is_a_stop_for_each_rank_that_a_threshold_gives(result):
    stops = threshold_stops(result)
    assert [stop.rank for stop in stops] == [10, 9, 8, 7, 6, 5, 4, 2, 1, 0]
    assert all(result.at(stop.lambda_min).rank == stop.rank for stop in stops)


def test_a_long_spectrum_has_few_stops_and_both_its_ends(result):
    values = np.geomspace(1e4, 0.11, 900)
    long = replace(
        result, expansion=replace(result.expansion, eigenvalues=values), rank=int(sum(values >= 1))
    )
    vars(long)["indices"] = result.indices
    ranks = list(thresholds(long))
    assert len(ranks) <= 5 and {0, 900} <= set(ranks)
