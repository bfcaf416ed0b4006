"""`hdsa-tape verify`, `budget` and `sample`, and the decisions on two ranks."""

import json
from pathlib import Path

import numpy as np
import pytest

from support.folders import DECAY, contents, refusal
from support.processes import main, python


def test_the_commands_add_their_files_and_change_no_other_but_the_report(tmp_path):
    main("run", DECAY, "--out", tmp_path)
    before = contents(tmp_path)
    printed = main("verify", tmp_path, "--step", "0.01").stdout
    stored = json.loads((tmp_path / "verify.json").read_text())
    assert {entry["parameter"] for entry in stored["parameters"]} == {"lag", "offset"}
    for entry in stored["parameters"]:
        assert [step["step"] for step in entry["steps"]] == [0.01, 0.0025]
        assert all(f"{step['up']:.4g}" in printed for step in entry["steps"])
    main("budget", tmp_path, "--deviation", "0.1", "--deviation", "lag=0")
    spread = json.loads((tmp_path / "budget.json").read_text())["spreads"][0]
    assert spread["set_shares"] == {"lag": 0, "offset": 1}
    printed = main("sample", tmp_path, "--deviation", "lag=0.1", "--samples", "3").stdout
    assert "Over 3 samples" in printed and "standard deviation: offset" in printed
    after = contents(tmp_path)
    assert [name for name in before if before[name] != after[name]] == ["report.html"]
    main("run", DECAY, "--out", tmp_path, "--force", "--set", "weight=0.1")
    assert contents(tmp_path).keys() == before.keys()


SERIES = """
import hdsa_tape as ht

@ht.register("melt")
def melt():
    def model(z, theta):
        lost = {2020 + n: n * (z + theta["snow"]) for n in (1, 2, 3)}
        return (z - 1) ** 2 / 2, None, {"lost": lost}

    return ht.InverseProblem.from_function(model, 0.0, {"snow": 0.0}, deviations={"snow": 0.75})
"""


@pytest.mark.parametrize("command", ["posterior", "budget"])
def test_a_command_picks_a_time_of_a_series(tmp_path, command):
    script = tmp_path / "melt.py"
    script.write_text(SERIES)
    main("run", script, "--out", tmp_path / "run")
    printed = main(command, tmp_path / "run", "--quantity", "lost at 2022").stdout
    assert "deviation of lost at time 2022 is 2.5" in printed and "time 2023" not in printed


def test_the_commands_refuse_in_one_line(tmp_path):
    assert "does not exist" in refusal("verify", tmp_path / "none")
    main("run", DECAY, "--out", tmp_path)
    assert "lag, offset" in refusal("budget", tmp_path, "--deviation", "lagg=1")
    assert "NAME=X" in refusal("sample", tmp_path, "--deviation", "lag=-1")
    assert "--deviation" in refusal("budget", tmp_path)
    main("sample", tmp_path, "--deviation", "0.1", "--samples", "2")
    (journal,) = tmp_path.glob("samples-*.json")
    journal.write_text(journal.read_text().replace('"indices"', '"other"'))
    assert "damaged" in refusal("sample", tmp_path, "--deviation", "0.1")


@pytest.mark.slow
def test_a_shared_mesh_and_an_ensemble_give_the_numbers_of_one_rank(tmp_path):
    script = Path(__file__).parents[1] / "support" / "decisions_on_ranks.py"
    for found in json.loads(python(script, tmp_path, ranks=2).stdout.splitlines()[-1]):
        assert found["computed"] == [2, 0]  # half of the samples, and then none
        for kind in "mesh", "ensemble":
            for key, expected in found["alone"].items():
                tolerance = 1e-6 * np.abs(expected).max()
                np.testing.assert_allclose(found[kind][key], expected, 0, tolerance, err_msg=key)
