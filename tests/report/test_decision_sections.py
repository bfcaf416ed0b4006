"""The sections on decisions, in a real browser."""

from matplotlib.figure import Figure

import hdsa_tape as ht
from support.folders import DECAY


def decide(problem, folder, deviations=None):
    ht.invert(problem, progress=False)
    result = ht.analyze(problem, progress=False)
    result.save(folder)
    decisions = [
        ht.verify(result, 2, progress=False),
        ht.predict(result, dict.fromkeys(result.indices, 0.1)),
        ht.budget(result, deviations),
        ht.global_indices(result, 2, deviations=deviations, progress=False),
    ]
    if problem.data:
        decisions += [ht.forecast(result), ht.influence(result)]
    for decision in decisions:
        decision.save(folder)
    return decisions


def section(page, decision):
    return page.locator("section", has=page.locator("h2", has_text=decision.title))


def test_each_decision_has_its_section_and_the_sensors_their_map(show, tmp_path):
    decisions = decide(ht.build("plume", cells=6), tmp_path)
    page = show(tmp_path)
    assert len(decisions) == 6
    for decision in decisions:
        text = section(page, decision).inner_text()
        assert all(sentence in text for sentence in decision.findings)
        assert decision.plot(Figure().subplots()).has_data()
    maps = section(page, decisions[-1]).locator("figure")
    assert [figure.locator("circle").count() for figure in maps.all()] == [81, 81]


def test_names_stay_text(show, tmp_path):
    decisions = decide(ht.build(DECAY, names="awkward"), tmp_path, 0.01)
    page = show(tmp_path)
    for decision in decisions:
        assert {"=1+1", '<script>é,"'} <= set(
            section(page, decision).locator("td").all_inner_texts()
        )
        assert "<script>" not in decision._repr_html_()
