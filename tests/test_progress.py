import io
import sys

import pytest

from hdsa_tape import progress
from hdsa_tape.progress import Progress, convergence


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work(monkeypatch, stream, *, steps, seconds_each, **options):
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    monkeypatch.setattr(sys, "stderr", stream)
    with Progress("Work", **options) as bar:
        for step in range(1, steps + 1):
            clock[0] += seconds_each
            bar.update(step / steps, f"step {step}")
    return stream.getvalue()


def test_a_terminal_sees_one_line_with_the_time_left(monkeypatch):
    shown = work(monkeypatch, Terminal(), steps=4, seconds_each=20)
    assert "about 01:00 left, step 1" in shown
    assert "\r" in shown and "\n" not in shown


def test_a_log_gets_a_few_plain_lines(monkeypatch):
    log = work(monkeypatch, io.StringIO(), steps=1000, seconds_each=1)
    assert 5 <= len(log.splitlines()) <= 11
    assert "left" in log and "\r" not in log and "\x1b" not in log


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_quick_or_disabled_work_prints_nothing(monkeypatch, stream):
    assert not work(monkeypatch, stream(), steps=3, seconds_each=0.1)
    assert not work(monkeypatch, stream(), steps=3, seconds_each=100, enabled=False)


def test_convergence_is_measured_in_digits():
    assert convergence(1, 1e-2, 1e-8) == pytest.approx(0.5)
    assert convergence(1, 5, 1e-8) == convergence(1, float("nan"), 1e-8) == 0
    assert convergence(0, 0, 1e-8) == 1
