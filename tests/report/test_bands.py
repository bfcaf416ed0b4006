"""Bands and dates in a chart of the report."""

import hdsa_tape as ht
from support.browsing import figure, point_at
from support.melting import Dense, analysed


def test_a_series_by_date_is_drawn_in_nested_bands(tab, tmp_path):
    def by_date(losses):
        return {f"{2030 + k}-01-01": loss for k, loss in enumerate(losses)}

    result = analysed(Dense().problem(by_date))
    result.save(tmp_path)
    answer = ht.budget(result)
    answer.save(tmp_path)
    low, high = answer.series["volume lost"][["low", "high"]].iloc[-1]
    page, faults = tab
    faults.clear()
    page.goto((tmp_path / "report.html").as_uri() + "#decision-budget")
    shown = figure(page, "volume lost and its 95% band")
    shown.locator(".band").first.wait_for()
    heights = shown.locator(".band").evaluate_all("all => all.map(b => b.getBBox().height)")
    assert len(heights) == 4 and heights == sorted(heights, reverse=True)
    assert "2040" in shown.locator("svg text").all_text_contents()
    assert point_at(page, shown, 0.97, 0.97) == f"+ warming: {low:.4g} to {high:.4g} at 2042-01-01"
    assert not faults
