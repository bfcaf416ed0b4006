"""The study of what to measure runs to its end, on a mesh far too coarse to mean anything."""

from importlib import import_module
from pathlib import Path

import pytest


def test_small_samples_are_as_the_linear_prediction_has_them(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "studies")
    options = "--cells 4 --steps 1 --samples 2 --deviation 0.01 --continuation --out"
    import_module("measure_next").main([*options.split(), str(tmp_path)])

    def rows(table):
        lines = (tmp_path / f"{table}.md").read_text("utf-8").splitlines()[2:]
        return [line.strip("| ").split(" | ") for line in lines]

    now, after = rows("sampling")[:2]
    assert float(after[2]) < float(now[2])
    assert float(now[5]) == pytest.approx(1, abs=0.2)
    assert float(rows("continuation")[0][-1]) < 1e-6
