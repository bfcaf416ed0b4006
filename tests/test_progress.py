import io
import re
import sys
from itertools import groupby

import pytest

from hdsa_tape import progress
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.progress import Progress, reported


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work(monkeypatch, stream, *, steps, seconds_each, **options):
    clock = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: clock[0])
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


class Watched:
    """A stream, and a clock that only `spend` moves, in work that pauses each second."""

    def __init__(self, monkeypatch, stream):
        self.now = 0.0
        self.stream = stream
        monkeypatch.setattr(progress, "monotonic", lambda: self.now)
        monkeypatch.setattr(sys, "stderr", stream)

    def spend(self, seconds):
        for _ in range(seconds):
            self.now += 1
            stop_if_interrupted()

    @property
    def lines(self):
        return [line.strip() for line in re.split("[\r\n]", self.stream.getvalue()) if line.strip()]


BOTH = pytest.mark.parametrize("stream", [io.StringIO, Terminal])


@BOTH
def test_work_without_a_count_shows_no_share_and_no_time_left(monkeypatch, stream):
    watched = Watched(monkeypatch, stream())
    with Progress("Work") as bar:
        for step in range(20):
            bar.update(None, f"step {step}")
            watched.spend(10)
    assert len(watched.lines) >= 8
    assert all(re.fullmatch(r"Work: 0\d:\d\d spent, step \d+", line) for line in watched.lines)


@BOTH
def test_a_time_left_that_is_overrun_is_dropped_for_good(monkeypatch, stream):
    watched = Watched(monkeypatch, stream())
    with Progress("Work") as bar:
        watched.spend(10)
        bar.update(0.5)
        watched.spend(4)
        assert "50%" in watched.lines[-1] and "left" in watched.lines[-1]
        watched.spend(10)
        overrun = len(watched.lines) - 1
        watched.spend(180)
        bar.update(0.75)
        watched.spend(5)
    assert "75%" in watched.lines[-1]
    assert not any("left" in line for line in watched.lines[overrun:])
    assert not any("00:00 left" in line for line in watched.lines)


@BOTH
def test_what_follows_the_last_step_is_not_under_a_finished_bar(monkeypatch, stream):
    watched = Watched(monkeypatch, stream())
    with Progress("Work") as bar:
        for share in 0.5, 0.999, 1.0:
            watched.spend(5)
            bar.update(share)
        watched.spend(170)
    assert any("99%" in line for line in watched.lines)
    assert not any("100%" in line for line in watched.lines)
    assert re.fullmatch(r"Work: 0[23]:\d\d spent", watched.lines[-1])


@BOTH
def test_a_call_is_never_silent_around_its_named_phases(monkeypatch, stream):
    watched = Watched(monkeypatch, stream())

    @reported("Call")
    def call(*, progress=True):
        watched.spend(20)
        with Progress("Phase", enabled=progress):
            watched.spend(20)
        watched.spend(20)

    call(progress=False)
    assert not watched.lines
    call()
    labels = [label for label, _ in groupby(line.partition(":")[0] for line in watched.lines)]
    assert labels == ["Call", "Phase", "Call"]


def test_a_phase_that_never_pauses_is_named_as_it_begins(monkeypatch):
    watched = Watched(monkeypatch, Terminal())
    with Progress("Call"):
        watched.spend(1)
        with Progress("Factorising"):
            assert watched.lines[-1] == "Factorising: 00:00 spent"
    assert not watched.stream.getvalue().split("\r")[-2].strip()


def test_a_call_that_cannot_be_switched_off_waits_longer(monkeypatch):
    watched = Watched(monkeypatch, io.StringIO())
    call = reported("Call")(watched.spend)
    call(9)
    assert not watched.lines
    call(11)
    assert watched.lines == ["Call: 00:10 spent"]
